import json
from dataclasses import replace

import pytest

from analysis.tracking.records import (
    ConfigRecord,
    RecordStore,
    RunRecord,
    is_divergence,
    trial_state,
)

CONFIG = ConfigRecord("uns-003", "uns", 3, {}, [], {}, is_default=False, sees=1)


@pytest.mark.parametrize(
    ("error", "kind", "expected"),
    [
        ("My loss is NaN.", "diverged", True),
        ("ValueError: my solver diverged in epoch 3", "other", False),
        ("Training diverged in epoch 3.", None, True),
        ("The worker was lost.", None, False),
    ],
)
def test_the_kind_tells_a_divergence_and_the_words_only_without_one(
    tmp_path, error, kind, expected
):
    store = RecordStore(tmp_path)
    store.add_run(run := RunRecord("a", "search", 0, "failed", error=error, error_kind=kind))
    stored = json.loads((tmp_path / "runs" / f"{run.key}.json").read_text())
    assert ("error_kind" in stored) == (kind is not None)
    read = store.run(run.key, history=False)
    assert is_divergence(read.error, read.error_kind) == expected


@pytest.mark.parametrize(
    ("states", "prune", "has_ended", "expected"),
    [
        ([], True, True, "running"),
        (["done"], True, False, "running"),
        (["done"], True, True, "pruned"),
        (["lost race"], True, False, "pruned"),
        (["pruned"], True, False, "pruned"),
        (["failed"], True, False, "failed"),
        (["failed"], False, False, "running"),
        (["done", "failed"], False, False, "failed"),
        (["done", "done"], True, False, "done"),
    ],
)
def test_the_state_of_a_trial_with_two_seeds(states, prune, has_ended, expected):
    runs = [RunRecord(CONFIG.id, "search", seed, state) for seed, state in enumerate(states)]
    runs = [replace(r, state="done", lost_race=True) if r.state == "lost race" else r for r in runs]
    runs.append(RunRecord(CONFIG.id, "confirm", 10**6, "failed"))
    assert trial_state(CONFIG, runs, 2, prune, has_ended) == expected
