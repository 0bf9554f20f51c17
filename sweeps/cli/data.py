"""`fairneg data`: prepare and describe data sets."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sweeps.cli.command import Command
from sweeps.cli.data_options import SOURCES, with_data_options
from sweeps.cli.output import JsonFlag, console, print_json

if TYPE_CHECKING:
    from fairneg.data.summary import DataSummary

app = typer.Typer(help="Prepare and describe data sets.", no_args_is_help=True)


@app.command(cls=Command)
@with_data_options
def prepare(
    source: Annotated[str, typer.Argument(metavar="SOURCE", help=SOURCES)],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write.")],
    as_json: JsonFlag = False,
    **data_options: Any,
) -> None:
    """Filter and split a data set, and save it as Parquet files."""
    import shlex

    import fairneg.data

    _print_summary(
        fairneg.data.describe(fairneg.data.prepare(source, out, **data_options)), as_json
    )
    # A bare `demo` would mean the built-in data set, not this folder.
    folder = f"./{out}" if str(out) in fairneg.data.BUILTINS else str(out)
    console(stderr=True).print(f"Next: fairneg sweep --data {shlex.quote(folder)}", soft_wrap=True)


@app.command(cls=Command)
@with_data_options
def describe(
    data: Annotated[str, typer.Argument(metavar="DATA", help=SOURCES)],
    as_json: JsonFlag = False,
    **data_options: Any,
) -> None:
    """Print the size, the groups and the fingerprint of a data set."""
    import fairneg.data

    _print_summary(fairneg.data.describe(data, **data_options), as_json)


def _print_summary(summary: "DataSummary", as_json: bool) -> None:
    if as_json:
        print_json(summary)
        return
    from rich.table import Column, Table

    from fairneg.data.periods import describe_periods
    from fairneg.data.preprocessing.losses import count_by_group
    from fairneg.settings.group_limits import FEW_GROUPS

    numbers = (Column(name, justify="right") for name in ("items", "interactions", "share"))
    table = Table("group", *numbers, box=None, pad_edge=False)
    groups = list(summary["groups"].items())
    if hidden := max(len(groups) - FEW_GROUPS, 0):
        groups = sorted(groups, key=lambda pair: -pair[1]["interactions"])[:FEW_GROUPS]
    for name, group in groups:
        name += f" ({group['attribute']})" if "attribute" in group else ""
        share = group["interactions"] / summary["interactions"]
        table.add_row(name, f"{group['items']:,}", f"{group['interactions']:,}", f"{share:.1%}")
    label = summary["name"] + (" (synthetic)" if summary["synthetic"] else "")
    sizes = "{users:,} users, {items:,} items, {interactions:,} interactions".format_map(summary)
    splits = ", ".join(f"{count:,} {name}" for name, count in summary["splits"].items())
    out = console()
    out.print(f"{label}: {sizes}", table, sep="\n")
    if hidden:
        out.print(f"...and {hidden:,} smaller groups; --json lists them.")
    if (unused := summary["items_without_interactions"]) and unused["items"]:
        out.print(f"Items without interactions, never recommended: {count_by_group(unused)}")
    if users := summary.get("user_groups"):
        sizes = ", ".join(f"{group['users']:,} {name}" for name, group in users.items())
        out.print(f"User groups: {sizes}; {summary['users_without_group']:,} without a group")
        if small := summary["small_user_groups"]:
            out.print(f"Too small to measure: {', '.join(small)}")
    if periods := summary.get("periods"):
        out.print(*describe_periods(periods), sep="\n")
    out.print(f"Split: {splits}\nFingerprint: {summary['fingerprint']}")
