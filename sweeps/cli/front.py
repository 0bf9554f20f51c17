"""`fairneg front`."""

from typing import Annotated, Any

import typer

from sweeps.cli.options import Sweeps, TrackingUri
from sweeps.cli.output import JsonFlag, console, print_json

_FAILURES_SHOWN = 10


def print_failures(failures: list[dict[str, Any]]) -> None:
    """Print the first few failed runs with their errors."""
    for run in failures[:_FAILURES_SHOWN]:
        print(f"Failed: {run['config']}, {run['stage']} seed {run['seed']}: {run['error']}")
    if len(failures) > _FAILURES_SHOWN:
        print(f"...and {len(failures) - _FAILURES_SHOWN} more; --json lists all.")


def format_mean_std(summary: dict[str, Any], split: str, key: str) -> str:
    """Format a config's metric as its mean ± standard deviation over seeds."""
    mean, std = summary[split], summary[f"{split}_std"]
    if mean is None:
        return "failed" if summary["failed_seeds"] else "-"
    return f"{mean[key]:.4f}" + (f" ±{std[key]:.4f}" if std else "")


def print_front(front: dict[str, Any], everything: bool = False) -> None:
    """Print the overall Pareto front, then each method's own front and default config."""
    from rich.table import Table

    from analysis.pareto import costs_of
    from sweeps.progress.display import describe_params

    objectives, data, out = front["objectives"], front["data"], console()
    summaries = [
        summary
        for summary in front["configs"]
        if everything
        or summary["on_method_front"]
        or summary["is_default"]
        or summary["confirm_seeds"]
    ]
    summaries.sort(
        key=lambda summary: (
            "" if summary["on_front"] else summary["method"],
            costs_of([summary["valid"]], objectives).tolist(),
        )
    )
    table = Table(box=None, pad_edge=False)
    table.add_column("config", no_wrap=True)
    columns = [(split, key) for split in ("valid", "test") for key in objectives]
    for split, key in columns:
        table.add_column(f"{split}\n{key.replace('_at_', '@')}", no_wrap=True)
    # On a narrow terminal, the hyperparameters are listed below the table.
    wide = out.width >= 18 * len(columns) + 50
    if wide:
        table.add_column("hyperparameters")
    lines = []
    for summary in summaries:
        name = ("* " if summary["on_front"] else "  ") + summary["id"]
        params = describe_params({key: summary["params"][key] for key in summary["searched"]})
        if summary["is_default"]:
            params += " (defaults)"
        cells = [name, *(format_mean_std(summary, *column) for column in columns)]
        if wide:
            cells.append(params)
        table.add_row(*cells, style="bold" if summary["on_front"] else None)
        lines.append(f"{name}: {params}")
    note = " (synthetic)" if data["synthetic"] else ""
    print(f"{len(front['configs'])} configs on {data['name']}{note}")
    if summaries:
        out.print(table)
        if not wide:
            print("", *lines, sep="\n")
        print(
            "\n* marks the Pareto front over all methods, by validation metrics.\n"
            "± is the standard deviation over seeds.\n"
            "Test values come from fresh seeds, and never influenced the search."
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

    result = read_front(sweeps, tracking_uri)
    if as_json:
        print_json(result)
    else:
        print_front(result, everything)
