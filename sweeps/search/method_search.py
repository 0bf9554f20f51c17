"""The search for one method, like an Optuna study: its trials and its pruning decisions.

A trial is one config, trained on several seeds. It observes only the method's first
`config.sees` trials, both when it is proposed and when it is considered for pruning.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from analysis.constraints import total_violation
from analysis.pareto import as_costs, costs_of, on_front
from search_spaces import Arm, Spec
from sweeps.search import pruning
from sweeps.search.proposer import Observation, Proposer
from sweeps.search.pruning import Curve
from sweeps.state.records import DONE, PRUNED, RUNNING, SEARCH, ConfigRecord, RunRecord

# Pruning takes time for each comparison trial, so only the latest are used. They tend to be best.
_MAX_COMPARISONS = 128


@dataclass
class SearchTrial:
    """The state of one trial, derived from the records of its config and its runs.

    Attributes:
        config: The proposed config.
        runs: The ended runs by key, without their histories.
        state: `running`, `done`, `pruned` or `failed`, in the search stage.
        valid: The mean validation metrics over the search seeds, once the trial is done.
        confirming: Whether the config was chosen for the confirm stage.
        curve: The learning curve of the first seed, if pruning is on.
        extrapolated: The final metrics that the sampler is given for a pruned trial. They are
            computed when a later trial first observes it.
    """

    config: ConfigRecord
    runs: dict[str, RunRecord] = field(default_factory=dict)
    state: str = RUNNING
    valid: dict[str, float] | None = None
    confirming: bool = False
    curve: Curve | None = None
    extrapolated: dict[str, float] | None = None

    def ended_runs(self, stage: str) -> list[RunRecord]:
        """Return the ended runs of a stage, ordered by seed."""
        return sorted((r for r in self.runs.values() if r.stage == stage), key=lambda r: r.seed)

    @property
    def first_seed_metrics(self) -> dict[str, float] | None:
        """The validation metrics of the first search run, even if that run was pruned."""
        return next((run.valid for run in self.ended_runs(SEARCH)), None)


def pareto_front(trials: list[SearchTrial], spec: Spec) -> list[SearchTrial]:
    """Return the completed trials that are Pareto-optimal on the validation objectives."""
    done = [trial for trial in trials if trial.state == DONE]
    costs = costs_of([trial.valid or {} for trial in done], spec.objectives)
    return [trial for trial, is_on in zip(done, on_front(costs), strict=True) if is_on]


class MethodSearch:
    """The trials of one method.

    Attributes:
        trials: Every trial, in the order of proposal.
        n_settled: The number of leading trials that have all ended.
        budget: The number of trials to run. It is lowered when the time budget runs out.
        keys: The metrics that pruning compares.
    """

    def __init__(self, spec: Spec, arm: Arm) -> None:
        self.spec, self.arm, self.proposer = spec, arm, Proposer(spec, arm)
        self.trials: list[SearchTrial] = []
        self.n_settled, self.budget = 0, arm.budget
        self.keys = pruning.pruning_metrics(spec.objectives, list(spec.constraints))

    @property
    def is_finished(self) -> bool:
        """Whether every trial of the budget has been proposed and has ended."""
        return self.n_settled == len(self.trials) >= self.budget

    @property
    def depends_on_history(self) -> bool:
        """Whether sampling or pruning uses the results of earlier trials."""
        return self.proposer.is_adaptive or self.spec.search.prune

    def may_propose(self, window: int) -> bool:
        """Return whether all the trials that the next trial must observe have ended."""
        return not self.depends_on_history or len(self.trials) - self.n_settled < window

    def history(self, n_observed: int) -> Iterator[Observation]:
        """Yield every trial for the sampler, with results for only the first `n_observed`.

        Later trials appear as running even if they have ended, so timing cannot affect a proposal.
        """
        for trial in self.trials:
            config = trial.config
            state = trial.state if config.number < n_observed else RUNNING
            if state == PRUNED and trial.extrapolated is None:
                trial.extrapolated = self._extrapolate(trial)
            valid = {DONE: trial.valid, PRUNED: trial.extrapolated}.get(state)
            yield Observation(config.point, state, valid, config.sampler_notes)

    def _extrapolate(self, trial: SearchTrial) -> dict[str, float] | None:
        """Return the final metrics of a pruned trial's first run, predicted if it stopped early.

        All earlier trials have ended by now, so the prediction is deterministic. If none of them is
        comparable, the metrics at which the run stopped are returned.
        """
        if trial.curve is None or trial.curve.is_complete:
            return trial.first_seed_metrics
        completed = [
            (other.curve, costs_of([other.first_seed_metrics or {}], self.keys)[0])
            for other in self.trials[: trial.config.number][-_MAX_COMPARISONS:]
            if other.curve is not None and other.curve.is_complete
        ]
        if (costs := pruning.extrapolate(trial.curve, completed)) is None:
            return trial.first_seed_metrics
        return dict(zip(self.keys, as_costs(costs, self.keys)[0].tolist(), strict=True))

    def finalists(self) -> list[SearchTrial]:
        """Return the trials to confirm: trial 0, the Pareto front and the feasible Pareto front."""
        done = [trial for trial in self.trials if trial.state == DONE]
        feasible = [
            trial for trial in done if not total_violation(trial.valid or {}, self.spec.constraints)
        ]
        chosen = [trial for trial in done[:1] if trial.config.number == 0]
        chosen += pareto_front(done, self.spec) + pareto_front(feasible, self.spec)
        return list({trial.config.id: trial for trial in chosen}.values())

    def _comparison_trials(self, trial: SearchTrial) -> list[SearchTrial]:
        """Return the observed trials that pruning compares `trial` with."""
        if not self.spec.search.prune:
            return []
        return self.trials[: trial.config.sees][-_MAX_COMPARISONS:]

    def _comparison_curves(self, trial: SearchTrial) -> list[Curve]:
        return [other.curve for other in self._comparison_trials(trial) if other.curve is not None]

    def curve_of(self, run: RunRecord, config: ConfigRecord) -> Curve:
        """Return a run's learning curve."""
        return Curve.from_history(
            run.history,
            self.keys,
            config.settings,
            warm_up=run.worker.get("warm_up_epochs", 0),
            is_complete=run.state == DONE,
        )

    def rungs(self, trial: SearchTrial, run: RunRecord) -> list[int]:
        """Return the epochs at which a run may be pruned. Only a trial's first seed has any."""
        is_prunable = (run.stage, run.seed) == (SEARCH, 0) and self._comparison_trials(trial)
        return pruning.rungs(trial.config.settings.get("epochs", 0)) if is_prunable else []

    def pruning_rung(self, trial: SearchTrial, run: RunRecord, after: int) -> int | None:
        """Return the first rung past the epoch `after` at which the run is pruned, or None."""
        due = [rung for rung in self.rungs(trial, run) if after < rung <= len(run.history)]
        if not due:
            return None
        curve = self.curve_of(run, trial.config)
        others = self._comparison_curves(trial)
        return next((rung for rung in due if pruning.should_prune(curve, rung, others)), None)

    def races_seeds(self, trial: SearchTrial) -> bool:
        """Return whether the trial's other seeds must wait for the result of its first seed."""
        return bool(self._comparison_trials(trial))

    def loses_seed_race(self, trial: SearchTrial) -> bool:
        """Return whether the trial's first seed is clearly dominated by a completed trial."""

        def seed_costs(each: SearchTrial) -> np.ndarray:
            return costs_of([run.valid or {} for run in each.ended_runs(SEARCH)], self.keys)

        others = [
            seed_costs(other) for other in self._comparison_trials(trial) if other.state == DONE
        ]
        return pruning.loses_seed_race(seed_costs(trial)[0], others)
