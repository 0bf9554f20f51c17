"""A sweep's folder: create it, decide whether a command may resume it, and hold its lock."""

import re
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from analysis.tracking.client import follow_move
from analysis.tracking.credentials import redact
from analysis.tracking.records import ConfigRecord, RecordStore, RunRecord
from analysis.tracking.sweep_format import SWEEP_FORMAT, software_versions
from fairneg import __version__
from fairneg.data import Dataset, describe, save_data
from fairneg.data.lists.references import is_moved, keep_copies
from fairneg.data.preprocessing.split import is_split_at_random
from fairneg.errors import InputError, argument
from fairneg.metrics.registry import describe_metrics
from fairneg.system.storage import (
    PARTIAL,
    require_vacant,
    require_writable,
    staged_folder,
    write_atomic,
)
from fairneg.training.resolve_config import resolve
from search_spaces import Arm, Spec, dump_spec, plan_arms
from search_spaces.dimensions import widens
from search_spaces.spec import STORED
from sweeps.state.status import LOCK
from sweeps.state.validation_facts import validation_facts

DATA = "data"
# Spec keys that may change on resuming. For `data` and `prepare`, the data's fingerprint is
# compared instead. The rest affect no run's result, though `resources` and `search.asynchronous`
# can change the proposals.
_MAY_CHANGE = (
    "data",
    "prepare",
    "resources",
    "tracking",
    "storage_path",
    "checkpoint_seconds",
    "time_budget",
    "search.asynchronous",
)
_MAY_GROW = ("trials", "confirm_seeds", "confirm_splits")


def _flatten(value: Any, path: str = "") -> dict[str, Any]:
    if not isinstance(value, dict) or not value:
        return {path: value}
    inner = (_flatten(item, f"{path}.{key}" if path else key) for key, item in value.items())
    return {key: item for flat in inner for key, item in flat.items()}


def _widens(spec: Spec, stored: Spec) -> bool:
    """Return whether each method keeps its fixed settings, and all values of its search space."""
    try:
        new, old = ({arm.label: arm for arm in plan_arms(each)} for each in (spec, stored))
    except InputError:
        return False
    return new.keys() == old.keys() and all(
        (arm.method, arm.fixed) == (old[label].method, old[label].fixed)
        and widens(arm.space, old[label].space)
        for label, arm in new.items()
    )


def differences(manifest: dict[str, Any], spec: Spec, data: Dataset) -> list[str]:
    """List the changes in the spec or the data that prevent resuming the sweep of `manifest`."""
    stored = Spec.model_validate(manifest["spec"], context=STORED)
    old, new = (
        _flatten(s.model_dump(mode="json", exclude=set(_MAY_CHANGE))) for s in (stored, spec)
    )
    old |= {key: new[key] for key in old.keys() & new.keys() if is_moved(old[key], new[key])}
    found = []
    if manifest["data"]["fingerprint"] != data.fingerprint:
        was = "{name} ({fingerprint})".format(**manifest["data"])
        found.append(f"data: was {was}, now {data.name} ({data.fingerprint})")
    changed = {
        key: (before, now)
        for key in sorted(old.keys() | new.keys())
        if (before := old.get(key, "not set")) != (now := new.get(key, "not set"))
        and not (key in _MAY_CHANGE or (key in _MAY_GROW and now > before))
    }
    of_space = {key for key in changed if key.partition(".")[0] in ("space", "methods")}
    allowed = of_space if of_space and _widens(spec, stored) else ()
    found += [f"{k}: was {was}, now {now}" for k, (was, now) in changed.items() if k not in allowed]
    return found


def manifest_to_resume(out: Path, spec: Spec, data: Dataset) -> dict[str, Any] | None:
    """Return the manifest of the sweep in `out`, or None if `out` is vacant. Nothing is written.

    Raises:
        InputError: `out` holds a different sweep or other files, or is not writable.
    """
    if not SWEEP_FORMAT.holds(out):
        require_vacant(out)
        return None
    manifest = SWEEP_FORMAT.read(out)
    if found := differences(manifest, spec, data):
        raise InputError(
            f"{out} holds a different sweep:\n  " + "\n  ".join(found) + "\n"
            "Only `trials`, `confirm_seeds`, `confirm_splits` and the ranges may grow. Undo the "
            f"change, or choose another {argument('out')} and add "
            f"{argument('start_from', str(out))}."
        )
    require_writable(out)
    return manifest


def new_name(out: Path) -> str:
    """Name a sweep or a study after its folder. A random suffix makes it unique on a server."""
    stem = re.sub(r"[^\w.\- ]", "_", out.resolve().name)[:80]
    return f"{stem}-{uuid.uuid4().hex[:6]}"


def _how_split(data: Dataset) -> str:
    if data.origin.get("split") == "date":
        return "by one date for all users"
    if data.origin.get("split") == "time":
        return "by each user's time"
    if "test" in data.origin or not is_split_at_random(data):
        return "as given"
    return f"at random for each user, with seed {data.origin.get('split_seed', 0)}"


def new_manifest(out: Path, spec: Spec, arms: list[Arm], data: Dataset) -> dict[str, Any]:
    """Return a new sweep's manifest."""
    summary = dict(describe(data))
    return {
        "name": new_name(out),
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "split": _how_split(data),
        "versions": software_versions(),
        "fairneg": __version__,
        "data": {key: summary[key] for key in ("fingerprint", "users", "items", "interactions")}
        | {"name": data.name, "synthetic": data.synthetic, "groups": list(data.group_names)}
        | ({"overlaps": True, "attributes": data.attributes} if data.combinations else {})
        | ({"user_groups": list(data.user_group_names)} if data.user_group_names else {})
        | {key: summary[key] for key in ["users_without_group"] if key in summary},
        "spec": spec.model_dump(mode="json"),
        "metrics": describe_metrics(spec.metrics),
        "validation": validation_facts(data, resolve(arms[0].settings(arms[0].start))),
        "may_be_asynchronous": True,
        "train_interactions": len(data.train),
        "dropped_settings": {arm.label: list(arm.dropped) for arm in arms},
        "tracking_uri": None,
        "storage": None,
    }


def _without_credentials(manifest: dict[str, Any]) -> dict[str, Any]:
    def clean(values: dict[str, Any], *keys: str) -> dict[str, Any]:
        return values | {key: redact(values[key]) for key in keys if values.get(key)}

    spec = clean(manifest["spec"], "storage_path")
    return clean(manifest, "tracking_uri", "storage") | {"spec": spec}


def write_manifest(folder: Path, manifest: dict[str, Any]) -> dict[str, Any]:
    """Store the manifest, the spec and its lists, without credentials. Return the manifest."""
    manifest = _without_credentials(manifest)
    # The stored spec names the folder's own copy of the data, so that it works after a move.
    values = manifest["spec"] | {"data": f"./{DATA}", "prepare": {}}
    spec = Spec.model_validate(values, context=STORED)
    keep_copies(folder, text := dump_spec(spec))
    write_atomic(folder / "spec.yaml", text)
    SWEEP_FORMAT.write(folder, manifest)
    return SWEEP_FORMAT.read(folder)


def create(
    out: Path,
    manifest: dict[str, Any],
    data: Dataset,
    records: Iterable[ConfigRecord | RunRecord] = (),
) -> None:
    """Create the folder of a new sweep atomically, with any records from another sweep."""
    try:
        with staged_folder(out) as stage:
            save_data(data, stage / DATA)
            store = RecordStore(stage)
            for record in records:
                store.add_run(record) if isinstance(record, RunRecord) else store.add_config(record)
            write_manifest(stage, manifest)
    except (InputError, OSError):
        # If another driver created the folder at the same moment, the lock decides which one runs.
        if not SWEEP_FORMAT.holds(out):
            raise


def _remove_partial_files(folder: Path) -> None:
    """Remove what a killed driver left half written."""
    for parent in (folder, folder / "runs", folder / "configs"):
        for path in parent.glob(f".*{PARTIAL}"):
            if path.is_dir():
                shutil.rmtree(path)
            else:
                path.unlink()


@contextmanager
def driver_lock(folder: Path) -> Iterator[None]:
    """Hold the folder's exclusive driver lock. It is released even if the process is killed."""
    lock = FileLock(folder / LOCK)
    try:
        # `status` holds the lock for an instant to see whether it is free.
        lock.acquire(timeout=1)
    except Timeout:
        raise InputError(
            f"Another sweep is running in {folder}. Follow it with `fairneg status`, stop it, or "
            f"choose another {argument('out')}."
        ) from None
    try:
        _remove_partial_files(folder)
        follow_move(folder)
        yield
    finally:
        lock.release()
