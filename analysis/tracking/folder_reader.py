"""Read a sweep's configs and ended runs from its folder, and derive each config's state."""

import json
from collections import defaultdict
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from analysis.tracking.records import (
    DONE,
    FAILED,
    PRUNED,
    RUNNING,
    SEARCH,
    ConfigRecord,
    RecordStore,
    RunRecord,
)
from analysis.tracking.sweep_format import STATUS


def _is_finished(folder: Path) -> bool:
    try:
        return bool(json.loads((folder / STATUS).read_bytes())["state"] == "finished")
    except (OSError, ValueError, KeyError):
        return False


def _state(config: ConfigRecord, runs: list[RunRecord], seeds: int, has_ended: bool) -> str:
    states = [run.state for run in runs if run.stage == SEARCH]
    lost_race = any(run.lost_race for run in runs)
    if PRUNED in states or lost_race or (config.origin or {}).get("was_pruned"):
        return PRUNED
    has_all_seeds = len(states) >= (1 if config.is_deterministic else seeds)
    if not (has_all_seeds or (has_ended and states)):
        return RUNNING
    return FAILED if FAILED in states else DONE if has_all_seeds else PRUNED


def read_folder(
    folder: Path, spec: dict[str, Any], ended: Collection[str]
) -> Iterator[tuple[ConfigRecord, str, list[RunRecord]]]:
    """Yield each config and each re-ranked point, with its state and its ended runs.

    In format version 1, a config that lost the race after its first seed looks like one that awaits
    its second. It has ended if the sweep has, or if it is among the ids in `ended`.
    """
    is_finished, store, by_config = _is_finished(folder), RecordStore(folder), defaultdict(list)
    for run in store.runs(history=False):
        by_config[run.config].append(run)
    for config in store.configs():
        runs = by_config[config.id]
        state = _state(config, runs, spec["seeds"], is_finished or config.id in ended)
        yield config, state, runs
        for bound in spec.get("rerank_bounds", ()) if state == DONE else ():
            yield config.at_bound(bound), state, [run.at_bound(bound) for run in runs]
