"""Ask an Optuna sampler for a method's next config.

A proposal is a pure function of the search seed, the trial's number and the trials it observes.
A resumed repeatable search therefore proposes the same configs as an uninterrupted one.
"""

import math
import warnings
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import optuna
import torch
from optuna import samplers
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)
from optuna.trial import FrozenTrial, TrialState

from analysis.constraints import constraint_values
from analysis.pareto import costs_of, ranks
from analysis.tracking.records import DONE, FAILED, OLD_RANK, PRUNED, RUNNING, SamplerNotes
from fairneg.errors import InputError
from fairneg.metrics import higher_is_better
from fairneg.settings.config_errors import SettingError, SettingValues
from fairneg.settings.plugins import import_class
from fairneg.system.runtime import computing
from search_spaces import Arm, Choice, Range, Spec
from sweeps.search.ehvi.batch_sampler import BatchEhviSampler
from sweeps.search.ehvi.sampler import INITIAL_DESIGN_SIZE, PARTIAL, EhviSampler

Proposal = tuple[SettingValues, SamplerNotes]
"""A point, and the sampler's system attributes to store with it."""

_STATES = {
    DONE: TrialState.COMPLETE,
    PRUNED: TrialState.PRUNED,
    FAILED: TrialState.FAIL,
    RUNNING: TrialState.RUNNING,
}
_STARTUP_TRIALS = 8
_SAMPLER_ATTEMPTS, _RANDOM_ATTEMPTS = 3, 200
# Sampling time grows with the length of the history, so a sampler sees only this many trials.
_MAX_HISTORY = 128
# A batch of proposals also accounts for this many of the latest running trials.
_MAX_RUNNING = 96
_SAMPLERS: dict[str, Callable[..., samplers.BaseSampler]] = {
    "ehvi": EhviSampler,
    "tpe": partial(samplers.TPESampler, n_startup_trials=_STARTUP_TRIALS),
    "gp": partial(samplers.GPSampler, n_startup_trials=_STARTUP_TRIALS),
    "nsga2": partial(samplers.NSGAIISampler, population_size=_STARTUP_TRIALS),
    "random": samplers.RandomSampler,
    "grid": samplers.RandomSampler,  # `Proposer` walks the grid itself.
}


@dataclass(frozen=True)
class Observation:
    """An earlier trial, as the sampler observes it.

    Attributes:
        point: The hyperparameter values.
        state: `running`, `done`, `pruned` or `failed`.
        valid: The mean validation metrics over the search seeds; extrapolated for a pruned trial.
        sampler_notes: The system attributes that the sampler set on the trial.
        is_partial: Whether this is a pruned trial that is passed to the sampler as complete.
    """

    point: SettingValues
    state: str
    valid: dict[str, float] | None = None
    sampler_notes: SamplerNotes = field(default_factory=dict)
    is_partial: bool = False


def _distribution(dimension: Range | Choice) -> BaseDistribution:
    if isinstance(dimension, Choice):
        return CategoricalDistribution(list(dimension.values))
    low, log = dimension.low, dimension.log
    high = dimension.high if dimension.step is None else dimension.nearest(dimension.high)
    if dimension.is_int:
        return IntDistribution(int(low), int(high), log=log, step=int(dimension.step or 1))
    return FloatDistribution(low, high, log=log, step=dimension.step)


def find_sampler(name: str) -> Callable[..., samplers.BaseSampler]:
    """Return what builds a built-in sampler, or the user's `module:Class`, from a `seed`.

    Raises:
        InputError: The class is no Optuna sampler, or cannot be built from a seed alone.
    """
    if builtin := _SAMPLERS.get("ehvi" if name == "auto" else name):
        return builtin
    try:
        found = import_class(name, samplers.BaseSampler)
        found(seed=0)
    except InputError as error:
        raise SettingError(("search", "sampler"), str(error)) from error
    except TypeError as error:
        problem = f"{name} is built with the one argument `seed` ({error}). Let it take that."
        raise SettingError(("search", "sampler"), problem) from error
    return found


class Proposer:
    """Proposes distinct configs for one method, starting with the one nearest to its defaults."""

    def __init__(self, spec: Spec, arm: Arm) -> None:
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        self.spec, self.arm = spec, arm
        self.sampler: str = "ehvi" if spec.search.sampler == "auto" else spec.search.sampler
        self.samplers = {name: find_sampler(name) for name in (self.sampler, "random")}
        self.directions: list[Any] = [
            "maximize" if higher_is_better(k) else "minimize" for k in spec.objectives
        ]
        self.distributions = {key: _distribution(arm.space[key]) for key in arm.space}
        self._identities: dict[str, str] = {}

    def _identity(self, point: SettingValues) -> str:
        """Return `Arm.identity`, cached, since every proposal needs that of each earlier one."""
        if (key := repr(point)) not in self._identities:
            self._identities[key] = self.arm.identity(point)
        return self._identities[key]

    @property
    def is_adaptive(self) -> bool:
        """Whether proposals depend on earlier results."""
        return self.sampler not in ("random", "grid")

    @property
    def max_batch(self) -> int:
        """The most points to propose at once. Optuna's GP takes as long for each as for one."""
        return 1 if self.sampler == "gp" else 32

    def _make_sampler(self, name: str, size: int | None, *seed_keys: int) -> samplers.BaseSampler:
        entropy = [self.spec.search.seed, zlib.crc32(self.arm.label.encode()), *seed_keys]
        seed = int(np.random.SeedSequence(entropy).generate_state(1)[0])
        if name == "ehvi" and size is not None:
            return BatchEhviSampler(seed, size)
        return self.samplers[name](seed=seed)

    def as_trial(
        self, observation: Observation, attributes: dict[str, object] | None = None
    ) -> FrozenTrial:
        """Convert an observation to an Optuna trial, with `attributes` as its user attributes."""
        valid = observation.valid if observation.state == DONE else None
        bounds = self.spec.constraints
        return optuna.trial.create_trial(
            state=_STATES[observation.state],
            params=self.arm.start | observation.point,
            distributions=self.distributions,
            values=[valid[key] for key in self.spec.objectives] if valid else None,
            system_attrs=dict(observation.sampler_notes),
            user_attrs={PARTIAL: True} if observation.is_partial else attributes,
            constraints=constraint_values(valid, bounds) if valid and bounds else None,
        )

    def _sampler_history(self, history: Sequence[Observation]) -> list[Observation]:
        """Return the trials to give the sampler: all, or the best and the latest if too many."""
        # Optuna's multi-objective samplers ignore the values of pruned trials, and GPSampler skips
        # such trials. So they are passed as complete, with their extrapolated values.
        return [
            replace(each, state=DONE, is_partial=True) if each.state == PRUNED else each
            for each in self._best_and_latest(history)
        ]

    def _best_and_latest(self, history: Sequence[Observation]) -> list[Observation]:
        if len(history) <= _MAX_HISTORY:
            return list(history)
        half = _MAX_HISTORY // 2
        older = [each for each in history[:-half] if each.state in (DONE, PRUNED)]
        rank = ranks(
            costs_of([observation.valid or {} for observation in older], self.spec.objectives)
        )
        if self.sampler == "ehvi":
            # Always keep the initial design, from which EHVI takes its reference point.
            rank[:INITIAL_DESIGN_SIZE] = -1
        best = np.sort(np.argsort(rank, kind="stable")[:half])
        return [older[index] for index in best] + list(history[-half:])

    def _ask(
        self, name: str, history: Sequence[Observation], *seed_keys: int, size: int | None = None
    ) -> list[Proposal]:
        """Sample one point, or a batch of `size`, from a new in-memory study of `history`."""
        # Use one thread, since the workers have the other cores.
        with warnings.catch_warnings(), computing(1, 0, torch.device("cpu")):
            warnings.simplefilter("ignore")
            sampler = self._make_sampler(name, size, *seed_keys)
            study = optuna.create_study(directions=self.directions, sampler=sampler)
            if history:
                study.add_trials(map(self.as_trial, history))
            for _ in range(size or 1):
                study.ask(self.distributions)
        return [
            (
                {key: self._round(key, trial.params[key]) for key in self.distributions},
                {key: value for key, value in trial.system_attrs.items() if "generation" in key},
            )
            for trial in study.get_trials(deepcopy=False)[len(history) :]
        ]

    def _round(self, key: str, value: Any) -> Any:
        """Round a float to four significant digits, so a user can retype it exactly from a table.

        A range that is narrow for its magnitude gets more digits.
        """
        dimension = self.arm.space[key]
        if isinstance(dimension, Choice) or dimension.is_int:
            return value
        width = dimension.high - dimension.low
        digits = 4 + (max(int(math.log10(abs(value) / width)), 0) if value and width else 0)
        return dimension.nearest(value if dimension.step else float(f"{value:.{digits}g}"))

    def _is_turn_of_defaults(self, history: Sequence[Observation], tried: set[str]) -> bool:
        """The defaults come first, but last in a search that begins with an old front."""
        waits = (
            history and OLD_RANK in history[0].sampler_notes and len(history) + 1 < self.arm.budget
        )
        return not waits and self._identity(self.arm.start) not in tried

    def _propose(self, history: Sequence[Observation], tried: set[str]) -> Proposal:
        number = len(history)
        if self._is_turn_of_defaults(history, tried):
            return dict(self.arm.start), self._ask(self.sampler, [], 0)[0][1]
        point: SettingValues = {}
        notes: SamplerNotes = {}
        if self.sampler != "grid":
            for attempt in range(_SAMPLER_ATTEMPTS + _RANDOM_ATTEMPTS):
                name = self.sampler if attempt < _SAMPLER_ATTEMPTS else "random"
                seen = [] if name == "random" else self._sampler_history(history)
                ((point, new_notes),) = self._ask(name, seen, number, attempt)
                notes = notes | new_notes
                if self._identity(point) not in tried:
                    return point, notes
        if self.arm.size is None:
            return point, notes
        untried = (each for each in self.arm.grid() if self._identity(each) not in tried)
        return next(untried, point or dict(self.arm.start)), notes

    def propose(self, history: Sequence[Observation]) -> Proposal:
        """Return the next point, and the sampler's system attributes to store with it.

        If the sampler keeps repeating earlier points, this falls back to random sampling and then,
        in a finite space, to the first untried grid point.
        """
        return self._propose(history, {self._identity(each.point) for each in history})

    def propose_batch(self, history: Sequence[Observation], size: int) -> list[Proposal]:
        """Return 1 to `size` new and distinct points. Each accounts for those before it."""
        history, tried = list(history), {self._identity(each.point) for each in history}
        batch: list[Proposal] = []

        def add(proposal: Proposal) -> None:
            batch.append(proposal)
            history.append(Observation(proposal[0], RUNNING, sampler_notes=proposal[1]))
            tried.add(self._identity(proposal[0]))

        if self._is_turn_of_defaults(history, tried):
            add(self._propose(history, tried))
        if self.is_adaptive and len(batch) < size:
            ended = [each for each in history if each.state != RUNNING]
            running = [each for each in history if each.state == RUNNING][-_MAX_RUNNING:]
            seen = self._sampler_history(ended) + running
            # The initial design is built around the first trial, which has to stay first.
            seen.sort(key=lambda each: each.point != history[0].point)
            for proposal in self._ask(self.sampler, seen, len(history), 0, size=size - len(batch)):
                if self._identity(proposal[0]) not in tried:
                    add(proposal)
        while len(batch) < (1 if self.is_adaptive else size):
            add(self._propose(history, tried))
        return batch
