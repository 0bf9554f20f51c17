"""A trial of a method's search, and the re-ranked points that its trained models give."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import TypedDict

from analysis.constraints import total_violation
from analysis.pareto import costs_of, on_front
from analysis.tracking.records import DONE, RUNNING, SEARCH, ConfigRecord, RunRecord, mean_metrics
from search_spaces import Spec
from sweeps.search.pruning import Curve


class RerankingJob(TypedDict):
    """A run's re-ranking `bounds`, and the `epochs` at which it logs its NDCG at `search_bound`."""

    bounds: Sequence[float]
    search_bound: float | None
    epochs: list[int]


@dataclass(eq=False)
class SearchTrial:
    """The state of one trial, derived from the records of its config and its runs.

    Attributes:
        config: The proposed config.
        runs: The ended runs by key, without their histories.
        state: `running`, `done`, `pruned` or `failed`, in the search stage.
        valid: The mean validation metrics over the search seeds, once the trial is done.
        confirming: Whether the config was chosen for the confirm stage.
        curve: The learning curve of the first seed, if pruning is on.
        reranked_curve: The same for the NDCG after re-ranking, if the sweep re-ranks.
        points: Once the trial is done, a derived trial for each of the spec's `rerank_bounds`.
    """

    config: ConfigRecord
    runs: dict[str, RunRecord] = field(default_factory=dict)
    state: str = RUNNING
    valid: dict[str, float] | None = None
    confirming: bool = False
    curve: Curve | None = None
    reranked_curve: Curve | None = None
    points: list["SearchTrial"] = field(default_factory=list)

    def ended_runs(self, stage: str) -> list[RunRecord]:
        """Return the ended runs of a stage, ordered by seed."""
        return sorted((r for r in self.runs.values() if r.stage == stage), key=lambda r: r.seed)

    def seed_metrics(self, bound: float | None = None) -> list[dict[str, float]]:
        """Return each search seed's validation metrics, re-ranked if a `bound` is given."""
        return [run.metrics_at(bound) for run in self.ended_runs(SEARCH)]

    def update_results(self, bounds: Sequence[float]) -> None:
        """Derive `valid` and `points` from the runs of a trial that is done."""
        self.valid = mean_metrics(self.seed_metrics())
        self.points = [
            SearchTrial(
                config=self.config.at_bound(bound),
                runs={
                    run.key: run for run in (each.at_bound(bound) for each in self.runs.values())
                },
                state=DONE,
                valid=mean_metrics(self.seed_metrics(bound)),
                confirming=self.confirming,
            )
            for bound in bounds
        ]


def points_of(trials: Iterable[SearchTrial]) -> list[SearchTrial]:
    """Return the re-ranked points of all these trials."""
    return [point for trial in trials for point in trial.points]


def pareto_front(trials: Iterable[SearchTrial], spec: Spec) -> list[SearchTrial]:
    """Return the completed trials that are Pareto-optimal on the validation objectives."""
    done = [trial for trial in trials if trial.state == DONE]
    costs = costs_of([trial.valid or {} for trial in done], spec.objectives)
    return [trial for trial, is_on in zip(done, on_front(costs), strict=True) if is_on]


def feasible_front(trials: Iterable[SearchTrial], spec: Spec) -> list[SearchTrial]:
    """Return the Pareto front of the completed trials that meet the spec's constraints."""
    done = (trial for trial in trials if trial.state == DONE)
    return pareto_front(
        (t for t in done if not total_violation(t.valid or {}, spec.constraints)), spec
    )
