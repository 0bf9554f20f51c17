"""Re-rank one trained model for several bounds, and measure each result honestly."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import chain

import numpy as np

from fairneg.evaluation import Evaluator, Tally, select_users
from fairneg.metrics.sampling_error import SamplingError
from fairneg.reranking.candidates import Candidates, Rows, column_starts
from fairneg.reranking.cross_fitting import FOLDS, cross_fitted_fairness
from fairneg.reranking.solver import Solution, WeightSolver
from fairneg.reranking.weights import GroupWeights, Parity, Reranking, Scale
from fairneg.scorers import Scorer

# The most candidates that are held at once. Weights are fitted to as many users as that allows.
_MAX_CELLS = 2**22
# The metrics that inherit the validation split's noise through the weights.
_BALANCED = {
    "recall": ("recall_disp", "recall_min", "recall"),
    "exposure": ("exposure_disp", "exposure"),
}


def _candidate_chunks(
    split: Evaluator, scorer: Scorer, skip: int = 0
) -> Iterator[tuple[Rows, Candidates]]:
    """Yield the split's rows in a fixed random order, so that the first chunk is a sample."""
    starts, k, sized = split.data.group_starts, max(split.ks), split.checked(scorer)
    order = np.random.RandomState(0).permutation(split.n_users)
    size = max(_MAX_CELLS // column_starts(starts, k)[-1], FOLDS)
    for first in range(skip * size, len(order), size):
        rows = order[first : first + size]
        held_out = select_users(split.held_out, rows)
        yield rows, Candidates.collect(split.ranker_for(rows), sized, held_out, starts, k)


def _added(total: Tally | None, more: Tally) -> Tally:
    return more if total is None else total + more


def _solve(solver: WeightSolver, bounds: Sequence[float]) -> list[Solution]:
    return [solver.solve(bound) for bound in bounds]


class Reranker:
    """Fits group weights to one model's validation lists. The catalogue is scored once a split."""

    def __init__(
        self, scorer: Scorer, valid: Evaluator, scale: Scale | None, parity: Parity
    ) -> None:
        """Without a `scale`, the one that predicts the validation hits better is taken."""
        self.scorer, self.valid, self.parity = scorer, valid, parity
        self.scales: tuple[Scale, ...] = (scale,) if scale else ("logit", "probability")
        self.sample_rows, self.sample = next(_candidate_chunks(valid, scorer))
        self.rows = np.arange(len(self.sample.scores))

    def solver(self, without_fold: int | None = None) -> WeightSolver:
        """Return a solver for the sampled users, or for those outside one fold."""
        rows = self.rows[self.rows % FOLDS != without_fold]
        return WeightSolver(self.sample, rows, self.scales, self.parity, self.valid.ks[0])

    def _cross_fit(self, bounds: Sequence[float]) -> list[dict[str, float]]:
        """Score each fold of users with weights that were fitted to the other folds."""
        valid = self.valid
        solutions = [_solve(self.solver(fold), bounds) for fold in range(FOLDS)]
        tallies: dict[tuple[int, int], Tally] = {}  # By the bound's index, and the fold.
        relevant, users = np.zeros((FOLDS, valid.data.n_groups)), np.zeros(FOLDS)
        later_chunks = _candidate_chunks(valid, self.scorer, skip=1)
        for split_rows, chunk in chain([(self.sample_rows, self.sample)], later_chunks):
            for fold in range(FOLDS):
                rows = np.arange(fold, len(chunk.scores), FOLDS)
                relevant[fold] += chunk.relevant(rows)
                users[fold] += len(rows)
                for index, solution in enumerate(solutions[fold]):
                    count = partial(chunk.count, rows, solution.weights, valid.ks)
                    tally = valid.tally(split_rows[rows], count)
                    tallies[index, fold] = _added(tallies.get((index, fold)), tally)
        results = []
        for index, fitted in enumerate(zip(*solutions, strict=True)):
            folds = [tallies[index, fold] for fold in range(FOLDS)]
            results.append(valid.metrics(sum(folds[1:], folds[0])))
            if any(solution.weights.shifts.any() for solution in fitted):
                results[-1] |= cross_fitted_fairness(valid, folds, relevant, users)
        return results

    def _score(
        self, split: Evaluator, scorer: Scorer, weights: Sequence[GroupWeights]
    ) -> list[tuple[dict[str, float] | None, SamplingError | None]]:
        tallies: dict[int, Tally] = {}
        for split_rows, chunk in _candidate_chunks(split, scorer):
            for index, each in enumerate(weights):
                count = partial(chunk.count, np.arange(len(split_rows)), each, split.ks)
                tally = split.tally(split_rows, count, bootstrap=True)
                tallies[index] = _added(tallies.get(index), tally)
        fitted_to = self.sample.relevant(self.rows).sum()
        ratio = len(split.held_out.items) / fitted_to
        results: list[tuple[dict[str, float] | None, SamplingError | None]] = []
        for each, tally in zip(weights, tallies.values(), strict=True):
            error = split.sampling_error(tally)
            if each.shifts.any():
                error = error.with_fitting_error(_BALANCED[self.parity], ratio)
            results.append((split.metrics(tally), error))
        return results

    @cached_property
    def _own_metrics(self) -> dict[str, float]:
        return self.valid(self.scorer)

    def _reranking(self, solver: WeightSolver, bound: float, valid: dict[str, float]) -> Reranking:
        """Return a bound's weights, or none if they miss it and only make the model worse."""
        k, groups = self.valid.ks[0], np.array(self.valid.data.group_names, object)
        ndcg, disparity = f"ndcg_at_{k}", f"{self.parity}_disp_at_{k}"

        def outcome(solution: Solution, metrics: dict[str, float]) -> Reranking:
            return Reranking(
                bound=bound,
                parity=self.parity,
                weights=solution.weights,
                fitted_disparity=solution.disparity,
                reached=solution.reached,
                small_groups=tuple(groups[solver.too_small]),
                valid=metrics,
                test=None,
                test_error=None,
                cross_fitted_disparity=metrics[disparity],
            )

        fitted = outcome(solver.solve(bound), valid)
        if fitted.missed_bound:
            own = self._own_metrics
            if valid[ndcg] <= own[ndcg] and valid[disparity] >= own[disparity]:
                return outcome(solver.without_weights(bound), dict(own))
        return fitted

    def rerank(
        self, bounds: Sequence[float], test: Evaluator | None = None, tested: Scorer | None = None
    ) -> list[Reranking]:
        """Return the re-ranking for each bound.

        `test` is only scored, with the final weights, and by `tested` if that is another model.
        """
        solver, cross_fitted = self.solver(), zip(bounds, self._cross_fit(bounds), strict=True)
        found = [self._reranking(solver, bound, valid) for bound, valid in cross_fitted]
        if test is None:
            return found
        scorer = self.scorer if tested is None else tested
        tests = self._score(test, scorer, [each.weights for each in found])
        return [
            replace(each, test=metrics, test_error=error)
            for each, (metrics, error) in zip(found, tests, strict=True)
        ]
