"""Re-rank one trained model for several floors of exposure, and measure each result."""

from collections.abc import Sequence

from fairneg.data import Interactions
from fairneg.evaluation import Evaluator
from fairneg.reranking.floor_solver import FloorSolution, FloorSolver
from fairneg.reranking.tallies import (
    catalogue_chunks,
    tallies_of,
    with_test,
)
from fairneg.reranking.weights import Reranking
from fairneg.scorers import Scorer


class FloorReranker:
    """Fits offsets to the lists that one model gives all its users, and measures them."""

    def __init__(self, scorer: Scorer, valid: Evaluator) -> None:
        self.scorer, self.valid = scorer, valid

    def _solve(
        self, scorer: Scorer, known: Interactions, floors: Sequence[float]
    ) -> list[FloorSolution]:
        valid = self.valid
        return FloorSolver(scorer, valid.data, known, valid.device, valid.ks[0]).solve(floors)

    def estimate_ndcg(self, bound: float) -> float:
        """Return the validation NDCG at the first k, with this floor."""
        return self.rerank([bound])[0].valid[f"ndcg_at_{self.valid.ks[0]}"]

    def rerank(
        self,
        bounds: Sequence[float],
        test: Evaluator | None = None,
        tested: Scorer | None = None,
        jackknife: bool = False,
    ) -> list[Reranking]:
        """As `Reranker.rerank`. If `tested` is a refit, it gets offsets of its own.

        Offsets read no held-out interaction, so they need no `jackknife`.
        """
        valid, data, scorer = self.valid, self.valid.data, self.scorer
        solutions = self._solve(scorer, data.train, bounds)
        chunks, weights = catalogue_chunks(valid, scorer), [each.weights for each in solutions]
        metrics = list(map(valid.metrics, tallies_of(valid, chunks, weights)))
        if tested is not None and tested is not scorer:
            scorer, solutions = tested, self._solve(tested, data.train.union(data.valid), bounds)
        found = [
            Reranking(
                bound=solution.floor,
                parity="exposure_floor",
                weights=solution.weights,
                fitted_disparity=solution.lowest,
                reached=solution.reached,
                small_groups=(),
                valid=values,
                test=None,
                test_error=None,
                cross_fitted_disparity=values[f"exposure_min_at_{valid.ks[0]}"],
            )
            for solution, values in zip(solutions, metrics, strict=True)
        ]
        if test is None:
            return found
        chunks, weights = catalogue_chunks(test, scorer), [each.weights for each in found]
        results = zip(
            found, tallies_of(test, chunks, weights, len(weights)), solutions, strict=True
        )
        return [with_test(each, test, tally, s.multipliers > 0) for each, tally, s in results]
