"""What a sweep's run adds to plain training: the re-ranked metrics. Nothing here needs Ray."""

from typing import Any

from fairneg.trainer import Trainer
from sweeps.state.records import RERANKED_NDCG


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
    warnings: dict[str, str] = {}
    # The bounds ascend, so the loosest one that was not reached is named.
    for each in filter(None, [result.reranking, *points]):
        warnings |= each.warnings()
    reranked = [{"bound": each.bound, "valid": each.valid, "test": each.test} for each in points]
    fields = {"best_epoch": result.best_epoch, "valid": result.valid, "test": result.test}
    return fields | {"reranked": reranked}, warnings
