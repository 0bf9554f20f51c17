"""Load a sweep's data so that the runs which are to come match the stored ones.

A sweep holds a copy of its data, as the release that began it read the files. A later release may
read the same files differently, or measure other user groups.
"""

import logging
from collections.abc import Callable, Mapping
from dataclasses import replace
from datetime import datetime
from pathlib import Path

from analysis.tracking.sweep_format import SWEEP_FORMAT
from fairneg.data import DataOptions, Dataset, load_data
from fairneg.data.dataset import Origin
from fairneg.data.load import Source
from fairneg.data.options import PATHS
from fairneg.data.prepared import PREPARED, READING, read_prepared
from fairneg.data.preprocessing.group_cells import has_wide_separator
from fairneg.data.preprocessing.group_names import comparison_key
from fairneg.data.preprocessing.spelling import plain_form
from fairneg.data.sources.discovery import discover_files
from fairneg.data.table import is_missing_marker
from fairneg.errors import InputError, argument
from sweeps.state.folder import DATA

log = logging.getLogger(__name__)


def load_for_sweep(
    source: Source,
    options: DataOptions,
    folder_of: Callable[[str], Path],
    frames: Mapping[str, Source],
) -> Dataset:
    """Load the data, or the sweep's own copy if only the way of reading the files has changed.

    Args:
        source: Anything that `load_data` accepts.
        options: How to read, filter and split it.
        folder_of: Gives the sweep's folder, which need not exist, for the name of its data.
        frames: Any DataFrames of `items` and `users`.
    """
    try:
        data = load_data(source, options, **frames)
    except InputError as error:
        if not (isinstance(source, str | Path) and (path := Path(source).expanduser()).is_file()):
            raise
        folder = folder_of(discover_files(path).name)
        if stored := _earlier_reading(folder, source, options, None):
            log.warning("A new sweep would refuse these files: %s", error)
            return stored
        raise
    folder = folder_of(data.name)
    return _earlier_reading(folder, source, options, data) or measured_as_in(folder, data)


def measured_as_in(folder: Path, data: Dataset) -> Dataset:
    """Return `data`, measuring the same user groups as any sweep on these data in `folder`."""
    if not data.user_group_names or not PREPARED.holds(folder / DATA):
        return data
    stored = read_prepared(folder / DATA)
    if stored.fingerprint != data.fingerprint:
        return data
    if counted := sorted(set(data.small_user_groups) - set(stored.small_user_groups)):
        log.warning(
            "In this sweep, %s count in user_gap and intersection_disp after all, as they do in "
            "the stored runs of %s. Only a new sweep leaves them out.",
            *(", ".join(map(repr, counted)), folder),
        )
    return replace(data, min_group_users=stored.min_group_users)


def _earlier_reading(
    folder: Path, source: Source, options: DataOptions, data: Dataset | None
) -> Dataset | None:
    """Return the sweep's copy if it is an earlier reading of what is now `data`, or is refused."""
    if not (SWEEP_FORMAT.holds(folder) and PREPARED.holds(folder / DATA)):
        return None
    manifest = PREPARED.read(folder / DATA)
    if manifest.get("reading") == READING or (data and data.fingerprint == manifest["fingerprint"]):
        return None
    stored = read_prepared(folder / DATA)
    before, now = _options_in(stored.origin), _options_in(data.origin if data else options.given)
    if not (before == now if data else before.items() >= now.items()):
        return None
    began = datetime.fromisoformat(SWEEP_FORMAT.read(folder)["created"]).timestamp()
    if not (_has_outdated_names(stored) or _is_older(source, options, began + 1)):
        return None
    log.warning(
        "This release reads the files differently from the one that began %s. The sweep goes on "
        "with its own copy of the data, with the groups %s: neither the notices above nor any "
        f"change to the files apply to it. For the new reading, choose another {argument('out')}.",
        *(folder, ", ".join(map(repr, (*stored.group_names[:10], *stored.user_group_names[:10])))),
    )
    return stored


def _options_in(origin: Origin) -> Origin:
    """Return the source and the options, with each file's name in place of its path."""
    return {
        key: Path(value).name if key in ("source", *PATHS) else value
        for key, value in origin.items()
        if key in ("source", *DataOptions.model_fields)
    }


def _has_outdated_names(data: Dataset) -> bool:
    """Return whether the data has ids or groups that are now missing, merged or split."""
    groups = data.group_names, data.user_group_names
    ids = data.user_ids, data.item_ids
    return (
        any(is_missing_marker(name) for names in (*groups, *ids) for name in names)
        or any(has_wide_separator(name) for names in groups for name in names)
        or any(len(set(map(comparison_key, names))) < len(names) for names in groups)
        or any(len(set(map(plain_form, names))) < len(names) for names in ids)
    )


def _is_older(source: Source, options: DataOptions, time: float) -> bool:
    """Return whether the data comes from files, and none of them has changed since `time`."""
    if not isinstance(source, str | Path):
        return False
    given = [Path(path).expanduser() for name in PATHS if (path := getattr(options, name))]
    if (path := Path(source).expanduser()).exists():
        found = discover_files(path) if path.is_file() else None
        beside = [found.items, *found.interactions.values()] if found else []
        labels = (Path(getattr(file, "label", path)) for file in beside)
        given += [path, *filter(Path.exists, labels)]
    files = [file for path in given for file in (path.rglob("*") if path.is_dir() else [path])]
    return bool(files) and all(file.exists() and file.stat().st_mtime < time for file in files)
