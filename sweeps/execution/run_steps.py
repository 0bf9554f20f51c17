"""What a sweep's run adds to training: re-ranking and fresh splits. Nothing here needs Ray."""

from typing import Any

from analysis.tracking.records import RERANKED_NDCG, SEARCH, split_of
from fairneg.data import Dataset
from fairneg.data.preprocessing.split import resplit
from fairneg.reranking.weights import Reranking
from fairneg.training.result import Result
from fairneg.training.trainer import Trainer


def visible_data(data: Dataset, stage: str, seed: int) -> Dataset:
    """Return the data that a run may see. Outside the search, `data` must have its test split."""
    if stage == SEARCH:
        return data.without_test()
    return resplit(data, split) if (split := split_of(stage, seed)) else data


def _metrics(outcome: Result | Reranking) -> dict[str, Any]:
    error = outcome.test_error and outcome.test_error.to_text()
    reranking = outcome.reranking if isinstance(outcome, Result) else outcome
    return {
        "valid": outcome.valid,
        "test": outcome.test,
        "sampling_error": error,
        "missed_bound": reranking and reranking.missed_bound,
    }


def step_run(trainer: Trainer, reranking: dict[str, Any]) -> None:
    """Train one epoch, and at a rung add the re-ranked NDCG to its row of the history."""
    row = trainer.step()
    if row["epoch"] in reranking["epochs"] and trainer.best is not None:
        row[RERANKED_NDCG] = trainer.reranked_ndcg(reranking["search_bound"])


def finish_run(
    trainer: Trainer, reranking: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, str]]:
    """Return the result fields of a finished run's record, and re-ranking's warnings by kind."""
    result, points = trainer.result(), trainer.rerank(reranking["bounds"])
    warnings = result.reranking.warnings() if result.reranking else {}
    # A point that misses its bound is marked wherever it is shown, so it needs no warning.
    for point in points:
        warnings |= {kind: text for kind, text in point.warnings().items() if kind != "not_reached"}
    reranked = [{"bound": each.bound} | _metrics(each) for each in points]
    return {"best_epoch": result.best_epoch, "reranked": reranked} | _metrics(result), warnings
