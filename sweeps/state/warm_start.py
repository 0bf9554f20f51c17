"""Start a sweep from another one.

On the same data, it takes the configs that fit the new spec, with their runs. On other data, no
score carries over, so it only tries the configs of the old front first.
"""

import logging
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

from analysis.tracking.records import (
    DONE,
    FAILED,
    PRUNED,
    SEARCH,
    ConfigRecord,
    Origin,
    RecordStore,
    RunRecord,
    trial_state,
)
from analysis.tracking.sweep_format import SWEEP_FORMAT
from fairneg.data import Dataset
from fairneg.errors import InputError, argument
from fairneg.methods.registry import find_method
from fairneg.settings.config_errors import SettingValues
from fairneg.training.resolve_config import resolve, unused_settings
from search_spaces import Arm, Spec
from search_spaces.dimensions import holds
from sweeps.state.configs import config_record, resolved
from sweeps.state.old_front import old_front_configs
from sweeps.state.seeds import stage_seeds
from sweeps.state.status import read_status

log = logging.getLogger(__name__)


def _effective(settings: SettingValues, epochs: int) -> SettingValues:
    """Return the settings that would affect a run of that many epochs."""
    unused = unused_settings(resolve(settings | {"epochs": epochs}))
    return {key: value for key, value in settings.items() if key not in {*unused, "epochs"}}


def _in_arm(old: ConfigRecord, arm: Arm, number: int) -> ConfigRecord | None:
    """Return the config as a trial of `arm`, or None if the arm lacks it. `epochs` may differ."""
    before = resolved(old.settings) if old.settings.get("method") == arm.method else None
    if before is None or not before.keys() >= arm.space.keys():
        return None
    new = config_record(arm, number, {k: each.nearest(before[k]) for k, each in arm.space.items()})
    if not (resolved(new.settings) and all(holds(arm.space[k], before[k]) for k in new.searched)):
        return None
    epochs = before["epochs"]
    return new if _effective(new.settings, epochs) == _effective(before, epochs) else None


def _is_reusable(run: RunRecord, old: ConfigRecord, new: ConfigRecord, spec: Spec) -> bool:
    """Return whether the new sweep would record the same run."""
    limits = {config.settings["epochs"] for config in (old, new)}
    depends_on_limit = run.epochs >= min(limits) or find_method(new.settings["method"]).uses_epochs
    if run.state == FAILED or (len(limits) > 1 and depends_on_limit):
        return False
    has_bounds = set(spec.rerank_bounds) <= {each["bound"] for each in run.reranked}
    has_metrics = {*spec.objectives, *spec.constraints} <= (run.valid or {}).keys()
    return has_metrics and (has_bounds if run.state == DONE else spec.search.prune)


def inherited_records(
    folder: Path, spec: Spec, arms: list[Arm], data: Dataset
) -> list[ConfigRecord | RunRecord]:
    """Return the records that a new sweep takes from the one in `folder`, which is only read.

    Raises:
        InputError: `folder` holds no sweep, or none of the spec's configs.
    """
    manifest, is_finished = SWEEP_FORMAT.read(folder), read_status(folder)["state"] == "finished"
    if manifest["data"]["fingerprint"] != data.fingerprint:
        return list(old_front_configs(folder, arms))
    old_seeds, old_prune = manifest["spec"]["seeds"], manifest["spec"]["search"]["prune"]
    given, leave_out = argument("start_from", str(folder)), f"leave out {argument('start_from')}"
    store, runs_of = RecordStore(folder), defaultdict(list)
    for run in store.runs():
        runs_of[run.config].append(run)
    records: list[ConfigRecord | RunRecord] = []
    configs, used, name = store.configs(), set(), manifest["name"]
    for arm in arms:
        seeds, points = stage_seeds(spec, arm.is_deterministic), set[str]()
        for old in configs:
            new = _in_arm(old, arm, len(points))
            if new is None or (point := arm.identity(new.point)) in points:
                continue
            points.add(point)
            used.add(old.id)
            runs = [r for r in runs_of[old.id] if _is_reusable(r, old, new, spec)]
            searched = [run for run in runs_of[old.id] if run.stage == SEARCH]
            state = trial_state(old, searched, old_seeds, old_prune, is_finished)
            has_all_runs = bool(searched) and all(run in runs for run in searched)
            was_pruned = spec.search.prune and has_all_runs and state == PRUNED
            origin = Origin(sweep=name, config=old.id, was_pruned=was_pruned)
            records.append(replace(new, origin=origin))
            records += [
                replace(run, config=new.id, worker=run.worker | {"sweep": name}, lost_race=None)
                for run in runs
                if run.seed in seeds[run.stage]
            ]
    if not used:
        raise InputError(
            f"{given}: none of its configs is in this spec's search space. Keep its "
            f"fixed settings and include its ranges, or {leave_out}."
        )
    log.info(
        "Starting from %d of the %d configs in %s, with %d of their %d runs.",
        *(len(used), len(configs), folder),
        sum(isinstance(record, RunRecord) for record in records),
        sum(len(runs_of[config]) for config in used),
    )
    return records
