"""Tabulate the reproduced results beside the paper's."""

from pathlib import Path

import jinja2
import pandas as pd

from analysis import compare_methods
from analysis.report.tables.result_tables import PAPER_METRICS
from fairneg.metrics import metric_name, parse_metric
from sweeps.reproduction.plan import PAPER, Part

_KEYS = {k: [f"{name}_at_{k}" for name in PAPER_METRICS] for k in (20, 30)}


def _records(table: pd.DataFrame, *columns: str) -> list[dict[str, object]]:
    kept = table[["method", "metric", *columns, "low", "high"]].astype(object)
    return list(kept.where(kept.notna(), None).to_dict("records"))


def results(part: Part, runs: pd.DataFrame) -> Part:
    """Return a table's results. As in the paper, their intervals cover the seeds alone."""
    data = {"": runs.drop(columns="sampling_error")}
    rows = pd.concat(compare_methods(data, metrics=keys) for keys in _KEYS.values())
    rows["paper"] = [
        PAPER.get((part["data"], part["backbone"], method, k), {}).get(name)
        for method, (name, k) in zip(rows["method"], map(parse_metric, rows["metric"]), strict=True)
    ]
    tests = compare_methods(data).query("against == 'uns' and metric == 'ndcg_at_20'")
    gains = tests[tests["method"].isin(runs.loc[~runs["is_baseline"], "method"])]
    gains = gains.assign(low=gains["difference_low"], high=gains["difference_high"])
    bounds = next(iter(runs.attrs["sweeps"].values()))["spec"].get("rerank_bounds") or [None]
    found = _records(rows, "mean", "paper"), _records(gains, "verdict", "difference", "p_holm")
    return {"rows": found[0], "gains": found[1], "rerank": bounds[0]}


def markdown(part: Part) -> str:
    """Return the Markdown tables of one data set and backbone, one table for each k."""
    template = jinja2.Template(Path(__file__).with_name("table.md.jinja").read_text("utf-8"))
    return template.render(part, key_sets=_KEYS.values(), metric_name=metric_name).strip() + "\n"
