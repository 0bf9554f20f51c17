"""Load, prepare or describe a data set from any supported source."""

import difflib
import logging
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, Union

from fairneg.data.dataset import Dataset
from fairneg.data.options import PATHS, DataOptions, merge_options, needs_option
from fairneg.data.prepared import PREPARED, read_prepared, save_data
from fairneg.data.preprocessing.group_choice import remedy
from fairneg.data.preprocessing.pipeline import assemble
from fairneg.data.readers.archives import file_at
from fairneg.data.sources.builtin import BUILTINS, builtin_names, load_builtin
from fairneg.data.sources.discovery import SourceFiles, discover_files
from fairneg.data.sources.targets import with_targets
from fairneg.data.sources.user_files import read_user_files
from fairneg.data.sources.user_groups import warn_of_small_user_groups, with_user_groups
from fairneg.data.summary import DataSummary, summarize
from fairneg.errors import InputError, argument, listed
from fairneg.settings.config_errors import SettingValues
from fairneg.system.storage import require_vacant

if TYPE_CHECKING:
    import pandas as pd

log = logging.getLogger(__name__)

Source: TypeAlias = Union[str, Path, Dataset, "pd.DataFrame"]
FRAME_OPTIONS = ("items", "users", "targets")


def is_frame(value: object) -> bool:
    """Return whether a value is a DataFrame, without importing pandas."""
    return "pandas" in sys.modules and isinstance(value, sys.modules["pandas"].DataFrame)


def _load(
    source: Source, base_options: DataOptions | None, fields: SettingValues, strict: bool
) -> Dataset:
    items, users, targets = (
        fields.pop(k) if is_frame(fields.get(k)) else None for k in FRAME_OPTIONS
    )
    options = merge_options(base_options, fields)
    if users is None and options.users:
        users = file_at(options.users.expanduser())
    for name in ("user_group_col", "users_columns"):
        if users is None and getattr(options, name):
            raise needs_option(name, argument("users"))
    if users is None and options.head_share and options.missing_values:
        raise InputError(
            f"{argument('missing_values')} has no effect with {argument('head_share')}. Leave it "
            "out."
        )
    is_for_users = users is not None and not is_raw(source)
    of_items = options.model_copy(update={"missing_values": None}) if is_for_users else options
    data = _load_interactions(source, of_items, items, strict)
    if users is not None:
        data = with_user_groups(data, users, options)
    if targets is None and options.targets:
        targets = file_at(options.targets.expanduser())
    if targets is not None:
        data = with_targets(data, targets, options)
    if data is not source:
        warn_of_small_user_groups(data)
    return data


def is_raw(source: Source) -> bool:
    """Return whether the source is the user's own interactions, which are not yet split."""
    if not isinstance(source, str | Path):
        return is_frame(source)
    return source not in builtin_names() and not PREPARED.holds(Path(source).expanduser())


def _from_files(
    source_files: SourceFiles, options: DataOptions, items: "pd.DataFrame | None", strict: bool
) -> Dataset:
    """Build a data set from the user's own files, and say what of them it lacks."""
    given = {path.expanduser().resolve() for name in PATHS if (path := getattr(options, name))}
    if unread := [f.name for f in source_files.unread if Path(f.label).resolve() not in given]:
        log.warning(
            f"Not read in %s: %s. To use such a file, name it with {argument('valid')}, "
            f"{argument('test')}, {argument('items')} or {argument('users')}.",
            *(source_files.source, listed(unread, quoted=False)),
        )
    rows = read_user_files(source_files, options, items)
    data = assemble(rows, options, strict)
    if rows.ignored_times:
        log.warning(
            "The random split ignores the times in %r, so models learn from the future. To test on "
            f"it instead, give {argument('split', 'date')}. {argument('split', 'random')} ends "
            "this notice.",
            rows.ignored_times,
        )
    for drop in data.origin["dropped"]:
        if fix := remedy(drop["reason"]):
            log.info("The %s were dropped. %s.", drop["reason"], fix)
    return data


def _load_interactions(
    source: Source, options: DataOptions, items: "pd.DataFrame | None", strict: bool
) -> Dataset:
    if is_frame(source):
        source_files = SourceFiles("dataframe", "the DataFrame", {"train": source})
        return _from_files(source_files, options, items, strict)
    if not isinstance(source, str | Path | Dataset) or source == "":
        kind = "empty" if isinstance(source, str) else f"a {type(source).__name__}"
        raise InputError(
            f"The data cannot be {kind}. Give a path, a DataFrame or one of {', '.join(BUILTINS)}."
        )
    if isinstance(source, str | Path) and is_raw(source):
        if not (path := Path(source).expanduser()).exists():
            raise InputError(_not_found_message(path))
        return _from_files(discover_files(path), options, items, strict)
    if items is not None:
        raise InputError("`items` cannot apply to data that is built in or already prepared.")
    if isinstance(source, Dataset):
        return _already_split(source, options, f"the data set {source.name}")
    if source in builtin_names():
        return load_builtin(str(source), options)
    path = Path(source).expanduser()
    return _already_split(read_prepared(path), options, f"the prepared folder {path}")


def load_data(source: Source, options: DataOptions | None = None, **fields: Any) -> Dataset:
    """Read, filter and split a data set.

    Args:
        source: A built-in name, a file, a folder, a zip archive, a DataFrame or a `Dataset`. A
            built-in name takes precedence over a path of that name: write `./demo` for the path.
        options: How to read, filter and split the data.
        **fields: Fields of `DataOptions`, which override `options`. `items`, `users` and
            `targets` may be DataFrames.

    Returns:
        The data set, with training, validation and test splits.

    Raises:
        InputError: If the source cannot be read or used, or an option does not apply to it. The
            message names the file, the line and the fix.
        FairNegError: If the download of a built-in data set has the wrong checksum.
    """
    return _load(source, options, fields, strict=True)


def prepare(
    source: Source, out: str | Path, options: DataOptions | None = None, **fields: Any
) -> Dataset:
    """Load a data set as `load_data` does, and save it as a prepared folder.

    Args:
        source: Any source that `load_data` accepts.
        out: The folder to write. It must be new, be empty, or hold the same data already.
        options: How to read, filter and split the data.
        **fields: Fields of `DataOptions`, which override `options`.

    Returns:
        The data set that was saved.

    Raises:
        InputError: If the source cannot be loaded, or `out` holds other files or is not writable.
    """
    out = Path(out).expanduser()
    if PREPARED.holds(out):
        PREPARED.read(out)
    else:
        require_vacant(out)
    data = load_data(source, options, **fields)
    save_data(data, out)
    return data


def describe(data: Source, options: DataOptions | None = None, **fields: Any) -> DataSummary:
    """Summarise a data set.

    A group without validation or test interactions causes a warning here. In `load_data` it is an
    error, unless there are more than 20 groups.

    Args:
        data: Any source that `load_data` accepts.
        options: How to read, filter and split the data.
        **fields: Fields of `DataOptions`, which override `options`.

    Returns:
        JSON values under the keys `name`, `synthetic`, `users`, `items`, `interactions`, `groups`,
        `splits`, `fingerprint` and `origin`. `items_without_interactions` counts the `items` that
        are only in the file of items, also by their `groups`, and is None without such a file.
        Each of `groups` also has any `target`, and with several attributes, its `attribute`.
        With user groups, `user_groups` has each one's number of `users` and `interactions`,
        `users_without_group` counts the rest, and `small_user_groups` names those that are left
        out of the metrics, for having fewer than `min_group_users` evaluated users.
        After a split by date, `periods` has the `start` of `valid` and `test`, their `users`,
        `items` and `interactions`, and of those the `new_users`, `new_items` and `left_out`.

    Raises:
        InputError: If the source cannot be read or used, or an option does not apply to it.
    """
    return summarize(_load(data, options, fields, strict=False))


def _already_split(data: Dataset, options: DataOptions, what: str) -> Dataset:
    """Return `data`, after rejecting any option that differs from how it was prepared."""
    matching = [name for name, value in options.given.items() if data.origin.get(name) == value]
    options.require_only(
        matching,
        f"{what}, which is already filtered and split",
        "Leave that out, or start from the original files.",
    )
    return data


def _not_found_message(path: Path) -> str:
    siblings = [str(entry) for entry in path.parent.glob("*")]
    names = {Path(name).name.casefold(): name for name in (*siblings, *BUILTINS)}
    nearest = difflib.get_close_matches(path.name.casefold(), names, n=1, cutoff=0.7)
    hint = f" Did you mean {names[nearest[0]]!r}?" if nearest else ""
    return f"{path} does not exist, and is not a built-in data set ({', '.join(BUILTINS)}).{hint}"
