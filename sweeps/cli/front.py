"""`fairneg front`."""

from typing import Annotated, Any

import typer

from sweeps.cli.options import Sweeps, TrackingUri
from sweeps.cli.output import JsonFlag, console, print_json

_FAILURES_SHOWN = 10


def print_failures(failures: list[dict[str, Any]]) -> None:
    """Name the failed runs."""
    for run in failures[:_FAILURES_SHOWN]:
        print(f"Failed: {run['config']}, {run['stage']} seed {run['seed']}: {run['error']}")
    if len(failures) > _FAILURES_SHOWN:
        print(f"...and {len(failures) - _FAILURES_SHOWN} more; --json lists all.")


def mean_and_spread(entry: dict[str, Any], split: str, key: str) -> str:
    """A metric of a config, with its standard deviation over seeds."""
    mean, spread = entry[split], entry[f"{split}_std"]
    if mean is None:
        return "failed" if entry["failed_seeds"] else "-"
    return f"{mean[key]:.4f}" + (f" ±{spread[key]:.4f}" if spread else "")


def print_front(front: dict[str, Any], everything: bool = False) -> None:
    """Print the overall front, then each method's own front and its defaults."""
    from rich.table import Table

    from analysis.pareto import costs_of
    from sweeps.progress.display import describe_params

    objectives, data, out = front["objectives"], front["data"], console()
    entries = [
        entry
        for entry in front["configs"]
        if everything or entry["on_method_front"] or entry["is_default"] or entry["confirm_seeds"]
    ]
    entries.sort(
        key=lambda e: (
            "" if e["on_front"] else e["method"],
            costs_of([e["valid"]], objectives).tolist(),
        )
    )
    table = Table(box=None, pad_edge=False)
    table.add_column("config", no_wrap=True)
    columns = [(split, key) for split in ("valid", "test") for key in objectives]
    for split, key in columns:
        table.add_column(f"{split}\n{key.replace('_at_', '@')}", no_wrap=True)
    # On a narrow terminal the settings get a list of their own.
    wide = out.width >= 18 * len(columns) + 50
    if wide:
        table.add_column("searched")
    lines = []
    for entry in entries:
        name = ("* " if entry["on_front"] else "  ") + entry["id"]
        searched = describe_params({key: entry["params"][key] for key in entry["searched"]})
        searched += " (defaults)" * entry["is_default"]
        cells = [name, *(mean_and_spread(entry, *column) for column in columns), *[searched] * wide]
        table.add_row(*cells, style="bold" if entry["on_front"] else None)
        lines.append(f"{name}: {searched}")
    print(f"{len(front['configs'])} configs on {data['name']}" + " (synthetic)" * data["synthetic"])
    if entries:
        out.print(table)
        if not wide:
            print("", *lines, sep="\n")
        print(
            "\n* is on the front of all methods, by validation.\n"
            "± is the standard deviation over seeds.\n"
            "Test values come from fresh seeds, and never steered the search."
        )
    print_failures(front["failed"])


def front(
    sweeps: Sweeps,
    everything: Annotated[bool, typer.Option("--all", help="List every finished config.")] = False,
    tracking_uri: TrackingUri = None,
    as_json: JsonFlag = False,
) -> None:
    """Print the Pareto front beside the baselines."""
    from analysis.front import read_front

    found = read_front(sweeps, tracking_uri)
    print_json(found) if as_json else print_front(found, everything)
