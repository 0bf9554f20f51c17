"""Whether each bound held in each period, for data that is split by date."""

import math
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from analysis.constraints import constraint_values
from analysis.intervals import by_fresh_split
from analysis.report.findings import Findings
from analysis.report.tables.result_tables import config_cell
from analysis.report.tables.table_formats import Cell, Table
from analysis.summaries import ConfigSummary, bound_metric, distinct
from fairneg.errors import InputError
from fairneg.metrics import metric_name


def _data_folder(findings: Findings) -> Path | None:
    return next((source.folder / "data" for source in findings.sources if source.folder), None)


def stored_manifest(findings: Findings) -> dict[str, Any]:
    """Return the manifest of the sweep's copy of its data, or nothing if that is not at hand."""
    from fairneg.data.prepared import PREPARED  # Lazy: pyarrow is slow to import.

    with suppress(InputError):
        if folder := _data_folder(findings):
            return PREPARED.read(folder)
    return {}


def is_dated(findings: Findings) -> bool:
    """Return whether the data is split by date. Without the sweep's folder, its spec must tell."""
    splits = [source.manifest["spec"]["prepare"].get("split") for source in findings.sources]
    return "date" in splits or "periods" in stored_manifest(findings)


def periods_note(findings: Findings) -> str:
    """Say when the held-out periods begin and what is new in them, or nothing without dates."""
    from fairneg.data.periods import describe_periods

    periods = stored_manifest(findings).get("periods")
    return " ".join(describe_periods(periods)) if periods else ""


def _period_names(findings: Findings, numbers: list[int]) -> list[str]:
    from fairneg.data.periods import time_text
    from fairneg.data.prepared import read_prepared
    from fairneg.data.preprocessing.backtest import earlier_dates

    names = [f"{number} earlier" if number else "test" for number in numbers]
    with suppress(InputError):
        if folder := _data_folder(findings):
            data = read_prepared(folder)
            starts = [time_text(earlier_dates(data, number).test) for number in numbers]
            return [f"{name}, from {start}" for name, start in zip(names, starts, strict=True)]
    return names


def _bounds(summary: ConfigSummary) -> dict[str, float]:
    """Return a config's bounds by metric: the spec's constraints, and its own for re-ranking."""
    own = {bound_metric(summary): summary["settings"]["rerank"]} if summary["is_reranked"] else {}
    return dict(summary["constraints"]) | own


def _holds(key: str, value: float, bound: float) -> bool:
    return constraint_values({key: value}, {key: bound})[key] <= 0


def backtest(findings: Findings) -> Table:
    """Tabulate the pick and each config with a bound, on the test period and the earlier ones."""
    earlier, pick = by_fresh_split(findings.runs), findings.by_id[findings.pick["id"]]
    numbers = sorted({0, *(int(n) for table in earlier.values() for n in table.index)})[::-1]
    names = _period_names(findings, numbers)
    others = [s for s in distinct(findings.summaries) if s is not pick and _bounds(s)]
    rows, records, verdict = [], [], ""
    for summary in (each for each in (pick, *others) if each["test"]):
        periods = earlier[summary["id"]].to_dict("index") if summary["id"] in earlier else {}
        periods[0], bounds = summary["test"], _bounds(summary)
        for key in dict.fromkeys([*bounds, *(findings.objectives if summary is pick else ())]):
            bound, cells, outcomes = bounds.get(key), [], []
            for number, name in zip(numbers, names, strict=True):
                if math.isnan(value := periods.get(number, {}).get(key, math.nan)):
                    cells.append(Cell("", True))
                    continue
                held = None if bound is None else _holds(key, value, bound)
                outcomes.append(bool(held))
                mark = {None: "", True: " held", False: " missed"}[held]
                cells.append(Cell(f"{value:.4f}{mark}", True))
                record = {"config": summary["id"], "metric": key, "bound": bound, "period": name}
                records.append(record | {"value": value, "held": held})
            limit, tally = "", ""
            if bound is not None:
                limit, tally = f"{bound:g}", f"{sum(outcomes)} of {len(outcomes)}"
            if tally and summary is pick:
                verdict += (
                    f"The selected config's bound on {metric_name(key)} held in {tally} periods. "
                )
            labels = config_cell(summary), Cell(metric_name(key)), Cell(limit, True)
            rows.append([*labels, *cells, Cell(tally, True)])
    caption = verdict + (
        "Each period has its own models and re-ranking weights, fitted on what came before it. "
        "Values are means over the confirm seeds. The earlier periods' rows helped to choose these "
        "configs, so only the test period is free of that choice."
        if earlier
        else "Values are means over the confirm seeds. Set confirm_splits to add earlier periods."
    )
    header = ["config", "metric", "bound", *names, "held in"]
    return Table("backtest", "Bounds by period", caption, header, rows, pd.DataFrame(records))
