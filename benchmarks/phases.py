"""Time the phases of fairneg's epochs."""

import time
from collections import Counter
from collections.abc import Callable
from typing import Any
from unittest import mock

import pandas as pd

from fairneg import Trainer


def time_epochs(trainer: Trainer, epochs: int) -> pd.DataFrame:
    """Return the seconds of each phase, with one row per epoch. `other` is the remainder."""
    spent: Counter[str] = Counter()

    def timed(phase: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            started = time.perf_counter()
            result = function(*arguments)
            spent[phase] += time.perf_counter() - started
            return result

        return call

    engine, rows = trainer.method.engine, []
    with (
        mock.patch.object(engine, "sample", timed("sample", engine.sample)),
        mock.patch.object(engine, "fit", timed("train", engine.fit)),
        mock.patch.object(engine, "group_bce", timed("gbce", engine.group_bce)),
        mock.patch.object(trainer, "validate", timed("validate", trainer.validate)),
    ):
        for _ in range(epochs):
            spent.clear()
            seconds = trainer.step()["seconds"]
            rows.append({**spent, "other": seconds - spent.total()})
    return pd.DataFrame(rows).fillna(0)
