"""The flags that control how data is loaded, shared by every command that takes data."""

import functools
import inspect
import json
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

SOURCES = (
    "A file of interactions, a folder or zip archive of them, a prepared folder, or a built-in "
    "name: demo, ml1m-2, ml1m-4, amazon-2, amazon-4, gowalla, yelp2018."
)
# The fields of DataOptions, repeated here because importing that class would slow down `--help`.
_PANELS: dict[str, dict[str, tuple[Any, str, str]]] = {
    "Data": {
        "items": (Path, "FILE", "A file with the group of each item."),
        "users": (Path, "FILE", "A file with the group of each user."),
        "group_col": (list[str], "NAME", "The column with the items' groups. Repeat it for more."),
        "groups": (str, "A,B", "Keep the items of these groups."),
        "min_rating": (float, "X", "Keep the rows with at least this rating."),
        "weight_col": (str, "NAME", "The column with each row's weight, a number above 0."),
    },
    "Forming groups": {
        "several_groups": (
            str,
            "HOW",
            "For an item in several: drop (default), first, rarest or all.",
        ),
        "other_group": (str, "NAME", "Keep the items outside the chosen groups, under this name."),
        "max_groups": (int, "N", "Pool the smallest groups, so that N remain."),
        "head_share": (float, "X", "Group by popularity: this share of the items is the head."),
        "targets": (Path, "FILE", "Each group's target share of exposure, as group,share."),
    },
    "Filtering and splitting": {
        "min_count": (int, "N", "Drop users, then items, with fewer rows (MovieLens: 6, else 1)."),
        "k_core": (int, "N", "Keep the k-core: every user and item has at least N rows."),
        "split": (
            str,
            "HOW",
            "random (default), time (each user's latest), or date (one for all).",
        ),
        "valid_from": (str, "T", "With --split date: when validation begins, as 2024-02-01."),
        "test_from": (str, "T", "With --split date: when test begins (default: the latest fifth)."),
        "split_seed": (int, "N", "The seed of the split (default: 0)."),
        "valid": (Path, "FILE", "Your own validation interactions."),
        "test": (Path, "FILE", "Your own test interactions."),
    },
    "Columns that are not detected": {
        **{
            f"{role}_col": (str, "NAME", f"The name of the {role} column.")
            for role in ("user", "item", "rating", "time")
        },
        "user_group_col": (str, "NAME", "The name of the group column in --users."),
        "columns": (str, "A,B", "The columns of a file without a header, such as user,item,group."),
        "items_columns": (str, "A,B", "The same for --items, such as item,group."),
        "users_columns": (str, "A,B", "The same for --users, such as user,group."),
    },
    "How values are written": {
        "group_separator": (str, "MARK", "What joins an item's groups in one cell, or none."),
        "missing_values": (str, "A,B", "The texts that mean no group (nan, N/A, ...), or none."),
        "time_format": (str, "FORMAT", "How dates are written, such as %d/%m/%Y."),
        "encoding": (str, "NAME", "The encoding of files that are not Unicode."),
    },
}
FLAGS = tuple(name for flags in _PANELS.values() for name in flags)


def with_data_options(
    command: Callable[..., None], names: Collection[str] = FLAGS
) -> Callable[..., None]:
    """Add data flags to a command, and pass those that were given as `**data_options`."""

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        command(**{k: v for k, v in arguments.items() if v is not None or k not in names})

    original = [
        p for p in inspect.signature(command).parameters.values() if p.name != "data_options"
    ]
    added = [
        inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            default=None,
            annotation=Annotated[
                kind | None,
                typer.Option(
                    f"--{name.replace('_', '-')}", metavar=metavar, help=text, rich_help_panel=panel
                ),
            ],
        )
        for panel, flags in _PANELS.items()
        for name, (kind, metavar, text) in flags.items()
        if name in names
    ]
    run.__signature__ = inspect.Signature([*original, *added])  # type: ignore[attr-defined]
    run.__annotations__ = {each.name: each.annotation for each in (*original, *added)}
    return run


def as_overrides(data_options: Mapping[str, object]) -> list[str]:
    """Convert the data flags to `--set` overrides of a spec's `prepare` section."""
    return [
        f"prepare.{k}={json.dumps(v, default=str, ensure_ascii=False)}"
        for k, v in data_options.items()
    ]
