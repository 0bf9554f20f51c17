"""One method's search: its configs, what each of them may see, and how they are judged."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from analysis.constraints import violations
from analysis.pareto import as_costs, costs_of, on_front
from search_spaces import Arm, Spec
from sweeps.search import pruning
from sweeps.search.proposer import Observation, Proposer
from sweeps.search.pruning import Curve
from sweeps.state.records import DONE, PRUNED, RUNNING, SEARCH, ConfigRecord, RunRecord

# Judging costs time for each rival, and the latest ones are the strongest.
_MOST_RIVALS = 128


@dataclass
class SearchTrial:
    """A config, its ended runs (without their histories), and what follows from them.

    Attributes:
        valid: The mean over the search seeds, once it is done.
        curve: That of its first seed, if the search prunes.
        outlook: What the sampler is told of it, once it is pruned and seen.
    """

    config: ConfigRecord
    runs: dict[str, RunRecord] = field(default_factory=dict)
    state: str = RUNNING
    valid: dict[str, float] | None = None
    confirming: bool = False
    curve: Curve | None = None
    outlook: dict[str, float] | None = None

    def ended(self, stage: str) -> list[RunRecord]:
        """The ended runs of a stage, by seed."""
        return sorted((r for r in self.runs.values() if r.stage == stage), key=lambda r: r.seed)

    @property
    def first_seed(self) -> dict[str, float] | None:
        """What its first run reached, also if that was pruned."""
        return next((run.valid for run in self.ended(SEARCH)), None)


def front_of(trials: list[SearchTrial], spec: Spec) -> list[SearchTrial]:
    """The finished entries that no other of them dominates on validation."""
    done = [trial for trial in trials if trial.state == DONE]
    costs = costs_of([trial.valid or {} for trial in done], spec.objectives)
    return [trial for trial, is_on in zip(done, on_front(costs), strict=True) if is_on]


class MethodSearch:
    """The first `settled` entries have all ended. `budget` falls if the time runs out."""

    def __init__(self, spec: Spec, arm: Arm) -> None:
        self.spec, self.arm, self.proposer = spec, arm, Proposer(spec, arm)
        self.trials: list[SearchTrial] = []
        self.settled, self.budget = 0, arm.budget
        self.keys = pruning.judged_keys(spec.objectives, list(spec.constraints))

    @property
    def searched(self) -> bool:
        """Whether the whole budget has been proposed and has ended."""
        return self.settled == len(self.trials) >= self.budget

    @property
    def looks_back(self) -> bool:
        """Whether a trial depends on the results of earlier ones."""
        return self.proposer.learns or self.spec.search.prune

    def may_propose(self, window: int) -> bool:
        """Whether the results that the next trial is to see are in."""
        return not self.looks_back or len(self.trials) - self.settled < window

    def history(self, sees: int) -> Iterator[Observation]:
        """Every trial, but the results of only the first `sees`."""
        for trial in self.trials:
            config = trial.config
            state = trial.state if config.number < sees else RUNNING
            if state == PRUNED and trial.outlook is None:
                trial.outlook = self._outlook(trial)
            valid = {DONE: trial.valid, PRUNED: trial.outlook}.get(state)
            yield Observation(config.point, state, valid, config.sampler_notes)

    def _outlook(self, trial: SearchTrial) -> dict[str, float] | None:
        """What its first run reached, or would have if it was stopped. All earlier ones ended."""
        if trial.curve is None or trial.curve.is_whole:
            return trial.first_seed
        finished = [
            (other.curve, costs_of([other.first_seed or {}], self.keys)[0])
            for other in self.trials[: trial.config.number][-_MOST_RIVALS:]
            if other.curve is not None and other.curve.is_whole
        ]
        if (costs := pruning.forecast(trial.curve, finished)) is None:
            return trial.first_seed
        return dict(zip(self.keys, as_costs(costs, self.keys)[0].tolist(), strict=True))

    def finalists(self) -> list[SearchTrial]:
        """Its front, its front within the constraints, and the config at its defaults."""
        done = [trial for trial in self.trials if trial.state == DONE]
        within = [e for e in done if not violations(e.valid or {}, self.spec.constraints)]
        chosen = [trial for trial in done[:1] if trial.config.number == 0]
        chosen += front_of(done, self.spec) + front_of(within, self.spec)
        return list({trial.config.id: trial for trial in chosen}.values())

    def _rivals(self, trial: SearchTrial) -> list[SearchTrial]:
        return self.trials[: trial.config.sees][-_MOST_RIVALS:] if self.spec.search.prune else []

    def _curves(self, trial: SearchTrial) -> list[Curve]:
        return [rival.curve for rival in self._rivals(trial) if rival.curve is not None]

    def curve_of(self, run: RunRecord, config: ConfigRecord) -> Curve:
        """A run's history as pruning reads it."""
        warm_up, whole = run.worker.get("warm_up_epochs", 0), run.state == DONE
        return Curve.of(run.history, self.keys, config.settings, warm_up, whole)

    def rungs(self, trial: SearchTrial, run: RunRecord) -> list[int]:
        """The epochs at which a run is judged. Only a config's first run is."""
        judged = (run.stage, run.seed) == (SEARCH, 0) and self._rivals(trial)
        return pruning.rungs(trial.config.settings.get("epochs", 0)) if judged else []

    def stops_at(self, trial: SearchTrial, run: RunRecord, after: int) -> int | None:
        """The first rung beyond the epoch `after` at which the run fell behind, if there is one."""
        due = [rung for rung in self.rungs(trial, run) if after < rung <= len(run.history)]
        if not due:
            return None
        curve = self.curve_of(run, trial.config)
        rivals = self._curves(trial)
        return next((rung for rung in due if pruning.falls_behind(curve, rung, rivals)), None)

    def races(self, trial: SearchTrial) -> bool:
        """Whether its other seeds wait for its first."""
        return bool(self._rivals(trial))

    def loses_race(self, trial: SearchTrial) -> bool:
        """Whether its first seed has shown enough."""

        def costs(of: SearchTrial) -> np.ndarray:
            return costs_of([run.valid or {} for run in of.ended(SEARCH)], self.keys)

        rivals = [costs(rival) for rival in self._rivals(trial) if rival.state == DONE]
        return pruning.loses_race(costs(trial)[0], rivals)
