"""Re-rank one trained model for several bounds, and measure each result honestly."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import chain

import numpy as np

from fairneg.evaluation import Evaluator, Tally
from fairneg.reranking.cell_solver import CellSolver
from fairneg.reranking.cross_fitting import FOLDS, CrossFitting, exposure_errors
from fairneg.reranking.policies import POLICIES, Parity
from fairneg.reranking.solver import Solution, WeightSolver
from fairneg.reranking.tallies import (
    Chunks,
    added,
    candidate_chunks,
    catalogue_chunks,
    tallies_of,
    with_test,
)
from fairneg.reranking.weights import Reranking, Scale
from fairneg.scorers import Scorer


class Reranker:
    """Fits group weights to one model's validation lists, for a bound on a disparity."""

    def __init__(
        self, scorer: Scorer, valid: Evaluator, scale: Scale | None, parity: Parity
    ) -> None:
        """Without a `scale`, the one that predicts the validation hits better is taken."""
        self.scorer, self.valid, self.parity = scorer, valid, parity
        self.scales: tuple[Scale, ...] = (scale,) if scale else ("logit", "probability")
        self.sample_rows, self.sample = next(candidate_chunks(valid, scorer))
        self.rows = np.arange(len(self.sample.scores))

    def solver(self, without_fold: int | None = None) -> WeightSolver:
        """Return a solver for the sampled users, or for those outside one fold."""
        rows, k = self.rows[self.rows % FOLDS != without_fold], self.valid.ks[0]
        if self.parity == "intersection":
            user_groups = self.valid.user_sums.groups[self.sample_rows[rows]]
            return CellSolver(self.sample, rows, self.scales, k, user_groups)
        return WeightSolver(self.sample, rows, self.scales, self.parity, k)

    def estimate_ndcg(self, bound: float) -> float:
        """Return the validation NDCG at the first k within the bound, without cross-fitting."""
        return self.solver().solve(bound).ndcg

    def _chunks(self, split: Evaluator, scorer: Scorer) -> Chunks:
        """Return the split's users, with every item that any weights can bring into their lists."""
        if split.data.membership.overlaps:
            return catalogue_chunks(split, scorer)
        if split is not self.valid:
            return candidate_chunks(split, scorer)
        return chain([(self.sample_rows, self.sample)], candidate_chunks(split, scorer, skip=1))

    def _cross_fit(self, solutions: Sequence[Sequence[Solution]]) -> list[dict[str, float]]:
        """Score each fold of users with its `solutions`, which were fitted to the other folds."""
        valid = self.valid
        tallies: dict[tuple[int, int], Tally] = {}  # By the bound's index, and the fold.
        fold_of = np.zeros(valid.n_users, np.int64)
        for split_rows, chunk in self._chunks(valid, self.scorer):
            for fold in range(FOLDS):
                rows = np.arange(fold, len(chunk.scores), FOLDS)
                fold_of[split_rows[rows]] = fold
                for index, solution in enumerate(solutions[fold]):
                    count = partial(chunk.count, rows, solution.weights, valid.ks)
                    tally = valid.tally(split_rows[rows], count)
                    tallies[index, fold] = added(tallies.get((index, fold)), tally)
        results, fairness = [], CrossFitting(valid, fold_of, self.parity == "intersection")
        for index, fitted in enumerate(zip(*solutions, strict=True)):
            folds = [tallies[index, fold] for fold in range(FOLDS)]
            results.append(valid.metrics(sum(folds[1:], folds[0])))
            if any(solution.weights.changes_lists for solution in fitted):
                results[-1] |= fairness.metrics(folds)
        return results

    @cached_property
    def _own_metrics(self) -> dict[str, float]:
        return self.valid(self.scorer)

    def _reranking(
        self, solver: WeightSolver, bound: float, valid: dict[str, float]
    ) -> tuple[Reranking, Solution]:
        """Return a bound's weights, or none if they miss it and only make the model worse."""
        k, groups = self.valid.ks[0], np.array(self.valid.data.group_names, object)
        ndcg, disparity = f"ndcg_at_{k}", f"{POLICIES[self.parity].metric}_at_{k}"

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

        solution = solver.solve(bound)
        if outcome(solution, valid).missed_bound:
            own = self._own_metrics
            if valid[ndcg] <= own[ndcg] and valid[disparity] >= own[disparity]:
                solution, valid = solver.without_weights(bound), dict(own)
        return outcome(solution, valid), solution

    def rerank(
        self,
        bounds: Sequence[float],
        test: Evaluator | None = None,
        tested: Scorer | None = None,
        jackknife: bool = False,
    ) -> list[Reranking]:
        """Return the re-ranking for each bound.

        `test` is only scored, with the final weights, and by `tested` if that is another model.
        With `jackknife`, each fold's weights are scored on it too, for `exposure_errors`.
        """
        by_fold = [list(map(each.solve, bounds)) for each in map(self.solver, range(FOLDS))]
        solver, cross_fitted = self.solver(), zip(bounds, self._cross_fit(by_fold), strict=True)
        found = [self._reranking(solver, bound, valid) for bound, valid in cross_fitted]
        if test is None:
            return [each for each, _ in found]
        chunks = self._chunks(test, self.scorer if tested is None else tested)
        weights, fitted = [each.weights for each, _ in found], POLICIES[self.parity].fitted
        weights += [solution.weights for solution in chain(*by_fold) if jackknife]
        tallies = tallies_of(test, chunks, weights, len(bounds))
        ratio, results = len(test.held_out) / len(self.sample.held_out), []
        for index, (each, solution) in enumerate(found):
            each = with_test(each, test, tallies[index], solution.binds)
            if each.test_error and each.weights.changes_lists:
                error = each.test_error.with_fitting_error(fitted, ratio)
                if refitted := list(map(test.metrics, tallies[len(bounds) + index :: len(bounds)])):
                    error = error.plus(exposure_errors(refitted, fitted))
                each = replace(each, test_error=error)
            results.append(each)
        return results
