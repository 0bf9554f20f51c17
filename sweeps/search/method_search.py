"""The search for one method, like an Optuna study: its trials and its pruning decisions.

A trial is one config, trained on several seeds. In a repeatable search it observes only the
method's first `config.sees` trials, both when it is proposed and when it may be pruned. In an
asynchronous search it observes whatever has been reported, also by trials that are still running.

With `rerank_bounds`, a method has two Pareto fronts, and both are searched. Proposals, or their
batches, alternate between the models' own metrics and their metrics at one re-ranking bound. A
trial is pruned only if it falls behind on both.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from statistics import median_low

from analysis.constraints import total_violation
from analysis.pareto import as_costs, costs_of
from analysis.tracking.records import (
    DONE,
    OLD_RANK,
    PRUNED,
    RERANKED_NDCG,
    RUNNING,
    SEARCH,
    ConfigRecord,
    RunRecord,
    mean_metrics,
)
from fairneg.metrics import metric_of
from fairneg.reranking.policies import policy_of
from search_spaces import Arm, Spec
from sweeps.search import pruning
from sweeps.search.proposer import Observation, Proposal, Proposer
from sweeps.search.pruning import Curve
from sweeps.search.trial import RerankingJob, SearchTrial, feasible_front, pareto_front, points_of
from sweeps.state.configs import config_record
from sweeps.state.seeds import stage_seeds

# Pruning takes time for each comparison trial, so only the latest are used. They tend to be best.
_MAX_COMPARISONS = 128
# A pruned trial's predicted metrics are cached once this many runs have completed.
_ENOUGH_TO_PREDICT = 8


def _search_bound(spec: Spec, arm: Arm) -> float | None:
    """Return the loosest bound within a constraint on its metric, or else the median bound."""
    if not arm.rerank_bounds:
        return None
    key = f"{policy_of(arm.fixed).metric}_at_{arm.fixed['ks'][0]}"
    if key not in spec.constraints:
        return median_low(arm.rerank_bounds)
    loosest_first = sorted(arm.rerank_bounds, reverse=not metric_of(key).higher_is_better)
    within = (
        b for b in loosest_first if not total_violation({key: b}, {key: spec.constraints[key]})
    )
    return next(within, loosest_first[-1])


class MethodSearch:
    """The trials of one method.

    Attributes:
        trials: Every trial, in the order of proposal.
        n_settled: The number of leading trials that have all ended.
        completed: The trials whose first seed trained to its end, in the order they finished it.
        contenders: The finished trials that may be on a Pareto front. `fronts` drops the others.
        budget: The number of trials to run. It is lowered when the time budget runs out.
        keys: The metrics that pruning compares.
        seeds: The seeds of each stage.
        bound: The re-ranking bound that sampling and pruning look at; None without re-ranking.
    """

    def __init__(self, spec: Spec, arm: Arm, n_train: int | None = None) -> None:
        self.spec, self.arm, self.proposer, self.n_train = spec, arm, Proposer(spec, arm), n_train
        self.trials: list[SearchTrial] = []
        self.completed: list[SearchTrial] = []
        self.contenders: list[SearchTrial] = []
        self.n_settled, self.budget = 0, arm.budget
        self.keys = pruning.pruning_metrics(spec.objectives, list(spec.constraints))
        self.bound, self.ndcg_key = _search_bound(spec, arm), f"ndcg_at_{arm.fixed['ks'][0]}"
        self.seeds = stage_seeds(spec, arm.is_deterministic)
        self._observations: dict[tuple[str, float | None], Observation] = {}

    @property
    def is_finished(self) -> bool:
        """Whether every trial of the budget has been proposed and has ended."""
        return self.n_settled == len(self.trials) >= self.budget

    @property
    def priority(self) -> tuple[bool, float, int]:
        """The lowest goes next: closed forms, then by any old front, then by fewest trials."""
        rank = self.trials[0].config.sampler_notes.get(OLD_RANK) if self.trials else None
        return not self.arm.is_closed_form, math.inf if rank is None else rank, len(self.trials)

    @property
    def depends_on_history(self) -> bool:
        """Whether sampling or pruning uses the results of earlier trials."""
        return self.proposer.is_adaptive or self.spec.search.prune

    def next_config(self, proposal: Proposal) -> ConfigRecord:
        """Return the record of the next trial."""
        point, notes = proposal
        return replace(config_record(self.arm, len(self.trials), point), sampler_notes=notes)

    def history(self, n_observed: int, reranked: bool) -> Iterator[Observation]:
        """Yield every trial for the sampler, with results for only the first `n_observed`.

        Later trials appear as running even if they have ended, so timing cannot affect a proposal.
        """
        bound = self.bound if reranked else None
        for trial in self.trials:
            config = trial.config
            state = trial.state if config.number < n_observed else RUNNING
            if state not in (DONE, PRUNED):
                yield Observation(config.point, state, None, config.sampler_notes)
            elif known := self._observations.get((config.id, bound)):
                yield known
            else:
                final = self._final(trial, bound)
                yield (observation := Observation(config.point, state, final, config.sampler_notes))
                # A prediction from few completed runs is made again once there are more.
                if len(self.completed) >= _ENOUGH_TO_PREDICT or not config.is_asynchronous:
                    self._observations[config.id, bound] = observation

    def _final(self, trial: SearchTrial, bound: float | None) -> dict[str, float] | None:
        """Return an ended trial's final metrics, predicted if its run stopped early.

        In a repeatable search, all earlier trials have ended by now, so the prediction is
        deterministic. If no trial is comparable, the metrics at which the run stopped are returned.
        """
        if trial.curve is None or trial.curve.is_complete:
            return mean_metrics(trial.seed_metrics(bound))
        pool = (
            self.completed if trial.config.is_asynchronous else self.trials[: trial.config.number]
        )
        completed = [t for t in pool[-_MAX_COMPARISONS:] if t.curve and t.curve.is_complete]
        if bound is not None and (predicted := self._predict_reranked(trial, completed, bound)):
            return predicted
        finals = [
            (other.curve, costs_of(other.seed_metrics()[:1], self.keys)[0])
            for other in completed
            if other.curve
        ]
        if (costs := pruning.extrapolate(trial.curve, finals)) is None:
            return trial.seed_metrics()[0]
        return dict(zip(self.keys, as_costs(costs, self.keys)[0].tolist(), strict=True))

    def _predict_reranked(
        self, trial: SearchTrial, completed: list[SearchTrial], bound: float
    ) -> dict[str, float] | None:
        """Return the completed trials' mean point, with its utility scaled to the predicted NDCG.

        Re-ranking gives all of a method's models much the same disparity.
        """
        curves = [other.reranked_curve for other in completed if other.reranked_curve]
        finals = [(curve, curve.costs[-1]) for curve in curves if len(curve.costs)]
        costs = pruning.extrapolate(trial.reranked_curve, finals) if trial.reranked_curve else None
        if costs is None:
            return None
        mean = mean_metrics([other.seed_metrics(bound)[0] for other in completed])
        ratio = -costs[0] / max(mean[self.ndcg_key], 1e-12)
        return {k: mean[k] * (ratio if metric_of(k).is_utility else 1) for k in self.keys}

    def fronts(self) -> list[SearchTrial]:
        """Return the models' own validation Pareto front, and that of their re-ranked points."""
        self.contenders.sort(key=lambda trial: trial.config.number)
        pools = self.contenders, points_of(self.contenders)
        fronts = [trial for pool in pools for trial in pareto_front(pool, self.spec)]
        numbers = {trial.config.number for trial in fronts}
        self.contenders = [trial for trial in self.contenders if trial.config.number in numbers]
        return fronts

    def starting_trials(self) -> list[SearchTrial]:
        """Return the first trial and the defaults, if done. They are confirmed in any case."""
        starts = (t for t in self.trials if t.config.number == 0 or t.config.is_default)
        return [trial for trial in starts if trial.state == DONE]

    def finalists(self) -> list[SearchTrial]:
        """Return the trials to confirm: the first, the defaults, and those on a Pareto front.

        The models' own front and that of their re-ranked points both count, and so do the fronts
        of those that meet the constraints.
        """
        chosen = self.starting_trials()
        for pool in (self.trials, points_of(self.trials)):
            chosen += pareto_front(pool, self.spec) + feasible_front(pool, self.spec)
        numbers = dict.fromkeys(each.config.number for each in chosen)
        by_number = {trial.config.number: trial for trial in self.trials}
        return [by_number[number] for number in numbers]

    def _comparison_trials(self, trial: SearchTrial) -> list[SearchTrial]:
        """Return the observed trials that pruning compares `trial` with."""
        if not self.spec.search.prune:
            return []
        if trial.config.is_asynchronous:
            first = max(trial.config.number - _MAX_COMPARISONS, 0)
            nearby = self.trials[first : first + _MAX_COMPARISONS + 1]
            return [other for other in nearby if other is not trial]
        return self.trials[: trial.config.sees][-_MAX_COMPARISONS:]

    def curves_of(self, run: RunRecord, config: ConfigRecord) -> tuple[Curve, Curve | None]:
        """Return a run's learning curve, and with re-ranking that of its re-ranked NDCG."""
        curve = partial(
            Curve.from_history,
            settings=config.settings,
            warm_up=run.worker.get("warm_up_epochs", 0),
            is_complete=run.state == DONE,
            n_train=self.n_train,
        )
        if self.bound is None:
            return curve(run.history, self.keys), None
        ndcgs = {row["epoch"]: row[RERANKED_NDCG] for row in run.history if RERANKED_NDCG in row}
        if run.state == DONE:
            ndcgs[run.epochs] = run.metrics_at(self.bound)[self.ndcg_key]
        rows = [{"epoch": epoch, self.ndcg_key: ndcg} for epoch, ndcg in ndcgs.items()]
        return curve(run.history, self.keys), curve(rows, [self.ndcg_key])

    def reranking_job(self, trial: SearchTrial, run: RunRecord) -> RerankingJob:
        """Return how a run is re-ranked."""
        is_compared = self.spec.search.prune and (run.stage, run.seed) == (SEARCH, 0)
        has_rungs = is_compared and self.bound is not None
        epochs = pruning.rungs(trial.config.settings.get("epochs", 0)) if has_rungs else []
        return RerankingJob(bounds=self.arm.rerank_bounds, search_bound=self.bound, epochs=epochs)

    def rungs(self, trial: SearchTrial, run: RunRecord) -> list[int]:
        """Return the epochs at which a run may be pruned. Only a trial's first seed has any."""
        is_prunable = (run.stage, run.seed) == (SEARCH, 0) and self.races_seeds(trial)
        return pruning.rungs(trial.config.settings.get("epochs", 0)) if is_prunable else []

    def pruning_rung(self, trial: SearchTrial, run: RunRecord, after: int) -> int | None:
        """Return the first rung past the epoch `after` at which the run is pruned, or None."""
        due = [rung for rung in self.rungs(trial, run) if after < rung <= len(run.history)]
        if not due:
            return None
        curve, reranked = self.curves_of(run, trial.config)
        if trial.config.is_asynchronous:  # Other runs are compared with this one while it trains.
            trial.curve, trial.reranked_curve = curve, reranked
        others = self._comparison_trials(trial)
        views = [(curve, [other.curve for other in others if other.curve])]
        if reranked is not None:
            views.append(
                (reranked, [other.reranked_curve for other in others if other.reranked_curve])
            )
        for rung in due:
            if all(pruning.should_prune(own, rung, theirs) for own, theirs in views):
                return rung
        return None

    def races_seeds(self, trial: SearchTrial) -> bool:
        """Return whether the trial's other seeds must wait for the result of its first seed."""
        return trial.config.races_seeds(self.spec.search.prune)

    def loses_seed_race(self, trial: SearchTrial, first_seed: RunRecord) -> bool:
        """Return whether the trial's first seed is clearly dominated by a finished trial."""
        if len(self.seeds[SEARCH]) == 1 or not self.races_seeds(trial):
            return False
        is_asynchronous = trial.config.is_asynchronous
        pool = self.completed if is_asynchronous else self._comparison_trials(trial)
        others = [other for other in pool[-_MAX_COMPARISONS:] if other.state == DONE]
        return all(
            pruning.loses_seed_race(
                costs_of([first_seed.metrics_at(bound)], self.keys)[0],
                [costs_of(other.seed_metrics(bound), self.keys) for other in others],
            )
            for bound in {None, self.bound}
        )
