"""What a sweep's run adds to training: re-ranking and fresh splits. Nothing here needs Ray."""

from analysis.tracking.records import (
    FIRST_CONFIRM_SEED,
    RERANKED_NDCG,
    SEARCH,
    Outcome,
    RerankedOutcome,
    split_of,
)
from fairneg.data import Dataset
from fairneg.data.preprocessing.backtest import other_split
from fairneg.reranking.weights import Reranking
from fairneg.training.result import Result
from fairneg.training.trainer import Trainer
from sweeps.search.trial import RerankingJob


class RunResult(Outcome):
    """The fields of a run's record that are set when it succeeds."""

    best_epoch: int
    reranked: list[RerankedOutcome]


def visible_data(data: Dataset, stage: str, seed: int) -> Dataset:
    """Return the data that a run may see. Outside the search, `data` must have its test split."""
    if stage == SEARCH:
        return data.without_test()
    return other_split(data, split) if (split := split_of(stage, seed)) else data


def _outcome(model: Result | Reranking, reranking: Reranking | None, seed: int) -> Outcome:
    error = model.test_error.to_text() if model.test_error else None
    missed = reranking.missed_bound if reranking else None
    outcome = Outcome(valid=model.valid, test=model.test, sampling_error=error, missed_bound=missed)
    if model.test_by_group and seed == FIRST_CONFIRM_SEED:
        outcome["by_group"] = model.test_by_group.to_text()
    return outcome


def step_run(trainer: Trainer, reranking: RerankingJob) -> None:
    """Train one epoch, and at a rung add the re-ranked NDCG to its row of the history."""
    row, bound = trainer.step(), reranking["search_bound"]
    if bound is not None and row["epoch"] in reranking["epochs"] and trainer.best is not None:
        row[RERANKED_NDCG] = trainer.reranked_ndcg(bound)


def finish_run(trainer: Trainer, reranking: RerankingJob) -> tuple[RunResult, dict[str, str]]:
    """Return the result fields of a finished run's record, and re-ranking's warnings by kind."""
    result = trainer.result(jackknife=True)
    points = trainer.rerank(reranking["bounds"], jackknife=True)
    warnings = result.reranking.warnings() if result.reranking else {}
    # A point that misses its bound is marked wherever it is shown, so it needs no warning.
    for point in points:
        warnings |= {kind: text for kind, text in point.warnings().items() if kind != "not_reached"}
    reranked: list[RerankedOutcome] = [
        {"bound": p.bound, **_outcome(p, p, trainer.seed)} for p in points
    ]
    outcome = _outcome(result, result.reranking, trainer.seed)
    return {"best_epoch": result.best_epoch, "reranked": reranked, **outcome}, warnings
