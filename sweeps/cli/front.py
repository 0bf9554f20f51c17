"""`fairneg front`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated

import typer

from sweeps.cli.options import DataSet, Sweeps, TrackingUri
from sweeps.cli.output import JsonFlag, console, print_json

if TYPE_CHECKING:
    from analysis.front import FailedRun, Front
    from analysis.intervals import FreshSplits
    from analysis.summaries import ConfigSummary, Split

_FAILURES_SHOWN = 10
MISSED_MARK = "!"


def print_failures(failures: Sequence["FailedRun"]) -> None:
    """Print the first few failed runs with their errors."""
    for run in failures[:_FAILURES_SHOWN]:
        config = ": ".join(filter(None, [str(run.get("data_set", "")), run["config"]]))
        print(f"Failed: {config}, {run['stage']} seed {run['seed']}: {run['error']}")
    if len(failures) > _FAILURES_SHOWN:
        print(f"...and {len(failures) - _FAILURES_SHOWN} more; --json lists all.")


def _plus_minus(mean: float, spread: float | None) -> str:
    return f"{mean:.4f}" + ("" if spread is None else f" ±{spread:.4f}")


def format_test_mean(results: "ConfigSummary | FreshSplits", key: str) -> str:
    """Format a metric's test mean ± half of its interval."""
    if (mean := (results["test"] or {}).get(key)) is None:
        return "-"
    ends = (results["test_interval"] or {}).get(key)
    return _plus_minus(mean, max(ends[1] - mean, mean - ends[0]) if ends else None)


def format_mean(summary: "ConfigSummary", split: "Split", key: str) -> str:
    """Format a metric's mean ± its seeds' standard deviation, or on test, half of its interval."""
    if split == "test":
        has_failed = summary["failed_seeds"] and not summary["test"]
        return "failed" if has_failed else format_test_mean(summary, key)
    mean = summary["valid"].get(key)
    return "-" if mean is None else _plus_minus(mean, (summary["valid_std"] or {}).get(key))


def spread_note(summaries: Sequence["ConfigSummary"]) -> str:
    """Say what ± means for these configs."""
    from analysis.report.words import interval_scope

    notes = []
    if any(summary["valid_std"] for summary in summaries):
        notes.append("On validation, ± is the standard deviation over seeds.")
    if scope := interval_scope(summaries):
        notes.append(f"On test, ± is half of a 95% interval {scope}.")
    return " ".join(notes)


def _main_rows(
    summaries: Sequence["ConfigSummary"], objectives: list[str]
) -> list["ConfigSummary"]:
    """Return the fronts and the confirmed configs, or with re-ranked points only the highlights."""
    from analysis.pick import Axes, best, tuned_configs
    from analysis.summaries import grouped_by, is_point

    if not any(map(is_point, summaries)):
        return [
            s for s in summaries if s["on_method_front"] or s["is_default"] or s["confirm_seeds"]
        ]
    ids = set(tuned_configs(summaries, objectives))
    for configs in grouped_by(summaries, "variant").values():
        fairest = best(configs, Axes.of(objectives).fairness, *objectives)
        ids.add(fairest["same_as"] or fairest["id"])
    return [s for s in summaries if s["on_front"] or s["is_default"] or s["id"] in ids]


def _describe(summary: "ConfigSummary") -> str:
    from analysis.summaries import shown_params
    from sweeps.progress.display import describe_params

    return describe_params(shown_params(summary)) + (" (defaults)" if summary["is_default"] else "")


def marked_id(summary: "ConfigSummary") -> str:
    """Return a config's id, with a mark if it missed its bound."""
    return summary["id"] + (f" {MISSED_MARK}" if summary["missed_bound"] else "")


def _name(summary: "ConfigSummary") -> str:
    return f"{'*' if summary['on_front'] else ' '} {marked_id(summary)}"


def _print_table(rows: list["ConfigSummary"], front: "Front") -> None:
    from rich.table import Table

    from analysis.report.words import SPLITS

    out, table = console(), Table(box=None, pad_edge=False, collapse_padding=True)
    table.add_column("config", no_wrap=True)
    columns = [(split, key) for split in SPLITS for key in front["objectives"]]
    for split, key in columns:
        table.add_column(f"{split}\n{key.replace('_at_', '@')}", no_wrap=True)
    wide = out.width >= 18 * len(columns) + 50
    if wide:
        table.add_column("hyperparameters")
        table.collapse_padding = False
    for summary in rows:
        cells = [_name(summary), *(format_mean(summary, *column) for column in columns)]
        if wide:
            cells.append(_describe(summary))
        table.add_row(*cells, style="bold" if summary["on_front"] else None)
    out.print(table)
    if not wide:
        # On a narrow terminal, the hyperparameters are listed below the table, once per model.
        by_id = {summary["id"]: summary for summary in front["configs"]}
        models = {row["trained_config"]: by_id.get(row["trained_config"], row) for row in rows}
        print("", *(f"{_name(model)}: {_describe(model)}" for model in models.values()), sep="\n")


def print_front(front: "Front", everything: bool = False) -> None:
    """Print the overall Pareto front, then each variant's main configs, or else `everything`."""
    from analysis.pareto import costs_of
    from analysis.report.words import count, data_name
    from analysis.summaries import distinct, is_point

    objectives, configs = front["objectives"], front["configs"]
    rows = distinct(configs if everything else _main_rows(configs, objectives))
    rows.sort(
        key=lambda summary: (
            "" if summary["on_front"] else summary["variant"],
            costs_of([summary["valid"]], objectives).tolist(),
        )
    )
    trained, points = sum(not is_point(s) for s in configs), sum(map(is_point, distinct(configs)))
    counts = count(trained, "config") + (
        f" and {count(points, 're-ranked point')}" if points else ""
    )
    print(f"{counts} on {data_name(front['data'])}")
    if rows:
        _print_table(rows, front)
        print("\n* marks the Pareto front over all methods, by validation metrics.")
        if points:
            print("ID@B is the config ID with rerank=B. Identical points are shown once.")
        if any(row["missed_bound"] for row in rows):
            print(f"{MISSED_MARK} marks a config that misses its re-ranking bound.")
        if points and len(rows) < (total := trained + points):
            print(f"These are {len(rows)} of {total} rows. `fairneg front --all` lists all.")
        if note := spread_note(rows):
            print(note)
        print("Test values come from fresh seeds, and never influenced the search.")
    print_failures(front["failed"])


def front(
    sweeps: Sweeps,
    everything: Annotated[
        bool, typer.Option("--all", help="List every finished config and point.")
    ] = False,
    data_set: DataSet = None,
    tracking_uri: TrackingUri = None,
    as_json: JsonFlag = False,
) -> None:
    """Print the Pareto front beside the baselines."""
    from analysis.front import read_front

    result = read_front(sweeps, tracking_uri, data_set=data_set)
    if as_json:
        print_json(result)
    else:
        print_front(result, everything)
