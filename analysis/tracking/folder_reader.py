"""Read a sweep's configs and ended runs from its folder, each config with its state."""

import json
from collections import defaultdict
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from analysis.tracking.records import DONE, ConfigRecord, RecordStore, RunRecord, trial_state
from analysis.tracking.sweep_format import STATUS


def _is_finished(folder: Path) -> bool:
    try:
        return bool(json.loads((folder / STATUS).read_bytes())["state"] == "finished")
    except (OSError, ValueError, KeyError):
        return False


def read_folder(
    folder: Path, spec: dict[str, Any], ended: Collection[str] = ()
) -> Iterator[tuple[ConfigRecord, str, list[RunRecord]]]:
    """Yield each config and each re-ranked point, with its state and its ended runs.

    In format version 1, a config that lost the race after its first seed looks like one that awaits
    its second. It has ended if the sweep has, or if it is among the ids in `ended`.
    """
    is_finished, store, by_config = _is_finished(folder), RecordStore(folder), defaultdict(list)
    for run in store.runs(history=False):
        by_config[run.config].append(run)
    for config in store.configs():
        runs, has_ended = by_config[config.id], is_finished or config.id in ended
        state = trial_state(config, runs, spec["seeds"], spec["search"]["prune"], has_ended)
        yield config, state, runs
        for bound in spec.get("rerank_bounds", ()) if state == DONE else ():
            yield config.at_bound(bound), state, [run.at_bound(bound) for run in runs]
