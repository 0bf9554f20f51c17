"""Ask Optuna for a method's next config.

A proposal is a pure function of the search seed, the trial's number and the trials shown to it.
So a resumed sweep proposes what an uninterrupted one would have.
"""

import itertools
import json
import math
import warnings
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import optuna
import torch
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)
from optuna.trial import FrozenTrial, TrialState

from analysis.constraints import excesses
from analysis.pareto import costs_of, ranks
from fairneg.metrics import higher_is_better
from fairneg.runtime import computing
from search_spaces import Arm, Choice, Range, Spec
from sweeps.search.ehvi.sampler import OPENING, PARTIAL, EhviSampler
from sweeps.state.records import DONE, FAILED, PRUNED, RUNNING

Point = dict[str, Any]

_STATES = {
    DONE: TrialState.COMPLETE,
    PRUNED: TrialState.PRUNED,
    FAILED: TrialState.FAIL,
    RUNNING: TrialState.RUNNING,
}
_STARTUP_TRIALS = 8
_INFORMED_TRIES, _RANDOM_TRIES = 3, 200
# A sampler's cost grows with the trials that it sees, and the driver has workers to feed.
_MOST_SHOWN = 128


@dataclass(frozen=True)
class Observation:
    """An earlier trial. `valid` is its mean over the search seeds, or if pruned a forecast."""

    point: Point
    state: str
    valid: dict[str, float] | None = None
    sampler_notes: dict[str, Any] = field(default_factory=dict)
    is_partial: bool = False


def _distribution(dimension: Range | Choice) -> BaseDistribution:
    if isinstance(dimension, Choice):
        return CategoricalDistribution(list(dimension.values))
    low, log = dimension.low, dimension.log
    high = dimension.high if dimension.step is None else dimension.nearest(dimension.high)
    if dimension.is_int:
        return IntDistribution(int(low), int(high), log=log, step=int(dimension.step or 1))
    return FloatDistribution(low, high, log=log, step=dimension.step)


def _identity(point: Point) -> str:
    return json.dumps(point, sort_keys=True)


class Proposer:
    """Proposes distinct configs for one method. The first is the nearest to its defaults."""

    def __init__(self, spec: Spec, arm: Arm) -> None:
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        self.spec, self.arm = spec, arm
        self.sampler = "ehvi" if spec.search.sampler == "auto" else spec.search.sampler
        self.directions: list[Any] = [
            "maximize" if higher_is_better(k) else "minimize" for k in spec.objectives
        ]
        self.distributions = {key: _distribution(arm.space[key]) for key in arm.space}

    @property
    def learns(self) -> bool:
        """Whether proposals depend on earlier results."""
        return self.sampler not in ("random", "grid")

    def _make_sampler(self, name: str, *path: int) -> optuna.samplers.BaseSampler:
        entropy = [self.spec.search.seed, zlib.crc32(self.arm.label.encode()), *path]
        seed = int(np.random.SeedSequence(entropy).generate_state(1)[0])
        if name == "ehvi":
            return EhviSampler(seed)
        if name == "tpe":
            return optuna.samplers.TPESampler(seed=seed, n_startup_trials=_STARTUP_TRIALS)
        if name == "gp":
            return optuna.samplers.GPSampler(seed=seed, n_startup_trials=_STARTUP_TRIALS)
        if name == "nsga2":
            return optuna.samplers.NSGAIISampler(seed=seed, population_size=_STARTUP_TRIALS)
        return optuna.samplers.RandomSampler(seed=seed)

    def as_trial(self, seen: Observation, attributes: dict[str, Any] | None = None) -> FrozenTrial:
        """An observation as Optuna records it."""
        valid = seen.valid if seen.state == DONE else None
        bounds = self.spec.constraints
        return optuna.trial.create_trial(
            state=_STATES[seen.state],
            params=seen.point,
            distributions=self.distributions,
            values=[valid[key] for key in self.spec.objectives] if valid else None,
            system_attrs=dict(seen.sampler_notes),
            user_attrs={PARTIAL: True} if seen.is_partial else attributes,
            constraints=excesses(valid, bounds) if valid and bounds else None,
        )

    def _shown(self, history: Sequence[Observation]) -> list[Observation]:
        """All of a short history. Of a long one, the best and the latest."""
        # Samplers for several objectives read no value of a pruned trial, and GP skips it whole.
        history = [
            replace(s, state=DONE, is_partial=True) if s.state == PRUNED else s for s in history
        ]
        if len(history) <= _MOST_SHOWN:
            return list(history)
        half = _MOST_SHOWN // 2
        older = [seen for seen in history[:-half] if seen.state == DONE]
        rank = ranks(costs_of([seen.valid or {} for seen in older], self.spec.objectives))
        if self.sampler == "ehvi":  # Its reference point comes from the opening.
            rank[:OPENING] = -1
        best = np.sort(np.argsort(rank, kind="stable")[:half])
        return [older[place] for place in best] + list(history[-half:])

    def _ask(self, name: str, history: Sequence[Observation], *path: int) -> tuple[Point, dict]:
        # One thread, since the workers have the other cores.
        with warnings.catch_warnings(), computing(1, 0, torch.device("cpu")):
            warnings.simplefilter("ignore")
            sampler = self._make_sampler(name, *path)
            study = optuna.create_study(directions=self.directions, sampler=sampler)
            if name != "random":
                study.add_trials(self.as_trial(seen) for seen in self._shown(history))
            asked = study.ask(self.distributions).params
        notes = study.get_trials(deepcopy=False)[-1].system_attrs
        point = {key: self._tidy(key, value) for key, value in asked.items()}
        return point, {key: value for key, value in notes.items() if "generation" in key}

    def _tidy(self, key: str, value: Any) -> Any:
        """Four digits are enough, and let a user retype a config from a table exactly."""
        dimension = self.arm.space[key]
        if isinstance(dimension, Choice) or dimension.is_int:
            return value
        width = dimension.high - dimension.low
        digits = 4 + (max(int(math.log10(abs(value) / width)), 0) if value and width else 0)
        return dimension.nearest(value if dimension.step else float(f"{value:.{digits}g}"))

    def _grid(self) -> Iterator[Point]:
        space = self.arm.space
        for values in itertools.product(*(dimension.grid() for dimension in space.values())):
            yield dict(zip(space, values, strict=True))

    def propose(self, history: Sequence[Observation]) -> tuple[Point, dict[str, Any]]:
        """The point that follows `history`, and the sampler's notes on it."""
        number = len(history)
        if number == 0:
            return dict(self.arm.start), self._ask(self.sampler, [], 0)[1]
        taken = {_identity(seen.point) for seen in history}
        point: Point = {}
        notes: dict[str, Any] = {}
        if self.sampler != "grid":
            for attempt in range(_INFORMED_TRIES + _RANDOM_TRIES):
                name = self.sampler if attempt < _INFORMED_TRIES else "random"
                point, new_notes = self._ask(name, history, number, attempt)
                notes = notes | new_notes
                if _identity(point) not in taken:
                    return point, notes
        if self.arm.size is None:
            return point, notes
        return next(point for point in self._grid() if _identity(point) not in taken), notes
