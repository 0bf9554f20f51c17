"""Each item group's share of the catalogue, of demand, and of exposure before and after."""

from contextlib import suppress

import numpy as np
import pandas as pd

from analysis.report.figures.charts import Chart, Panel, Series, group_styles
from analysis.report.findings import Findings
from analysis.report.tables.table_formats import Cell, Table
from analysis.summaries import ConfigSummary, is_point
from analysis.tracking.records import CONFIRM, FIRST_CONFIRM_SEED, RecordStore, run_key
from fairneg.errors import InputError, listed
from fairneg.metrics.group_values import GroupValues
from fairneg.reranking.policies import FLOOR
from fairneg.settings.group_limits import FEW_GROUPS

_MAX_ROWS, _QUANTILES = 2000, 200
_TITLE = "Shares of exposure, before and after"
_SHARES = ("catalogue", "demand", "target", "exposure before", "exposure after")


def _recorded(findings: Findings, summary: ConfigSummary) -> GroupValues | None:
    source, config = findings.origin(findings.by_id.get(summary["trained_config"], summary))
    with suppress(FileNotFoundError):
        if source.folder is not None:
            key = run_key(config, CONFIRM, FIRST_CONFIRM_SEED)
            run = RecordStore(source.folder).run(key, history=False)
            run = run.at_bound(summary["params"]["rerank"]) if is_point(summary) else run
            return GroupValues.from_text(run.by_group) if run.by_group else None
    return None


def _frame(findings: Findings, before: GroupValues, after: GroupValues) -> pd.DataFrame | None:
    """Return a row per group, the furthest below its target first, or None without the data."""
    from fairneg.data.prepared import read_prepared  # Lazy: pyarrow is slow to import.

    folder = findings.origin(findings.pick)[0].folder
    try:
        data = read_prepared(folder / "data") if folder else None
    except InputError:
        return None
    if data is None or data.fingerprint != findings.data["fingerprint"]:
        return None
    membership, columns = data.membership, {"group": data.group_names}
    if data.attributes:
        columns["attribute"] = tuple(
            np.repeat(list(data.attributes), list(data.attributes.values()))
        )
    sizes = membership.sizes, data.group_counts(data.all_interactions())
    shares = *map(membership.shares, sizes), data.target_shares, before.exposure, after.exposure
    frame = pd.DataFrame(columns | dict(zip(_SHARES, shares, strict=True)))
    targets = frame["target"].where(frame["target"] > 0)
    frame["before / target"], frame["after / target"] = (
        before.exposure / targets,
        after.exposure / targets,
    )
    frame["recall before"], frame["recall after"] = before.recall, after.recall
    return frame.assign(binds=after.binds > 0).sort_values("after / target", kind="stable")


def _cell(column: str, value: object, digits: int) -> Cell:
    if not isinstance(value, float):
        return Cell({True: "binds", False: ""}[value] if isinstance(value, bool) else str(value))
    text = f"{value:.{digits}%}" if column in _SHARES else f"{value:.3f}"
    return Cell("" if np.isnan(value) else text, True)


def _what_binds(pick: ConfigSummary, frame: pd.DataFrame) -> str:
    binding = frame[frame["binds"]]
    if not pick["is_reranked"]:
        return ""
    if pick["settings"].get("rerank_for") == FLOOR:
        return (
            f" The floor binds for {len(binding):,} of {len(frame):,} groups. It holds over all "
            "users; over the test split's, a small group's share varies."
        )
    if binding.empty:
        return " The bound does not bind."
    of = f" for {listed(binding['attribute'].unique())}" if "attribute" in frame else ""
    return f" The bound binds{of}."


def _distribution(frame: pd.DataFrame, names: dict[str, str]) -> Chart:
    levels, styles = np.linspace(0, 1, _QUANTILES + 1), group_styles(list(names.values()))
    series = [
        Series(
            styles[name],
            (100 * levels).tolist(),
            frame[f"{when} / target"].quantile(levels).tolist(),
            "curve",
        )
        for when, name in names.items()
    ]
    panel = Panel(
        "",
        "groups, from the least exposed (%)",
        "exposure over target",
        series,
        y_range=(0, 2),
        is_cropped=True,
    )
    caption = "How each group's share of exposure compares with its target. At 1 they are equal."
    return Chart("exposure_distribution", _TITLE, caption, [panel])


def shares(findings: Findings) -> list[Chart | Table]:
    """Return the table, and for many groups their distribution, once the pick is confirmed.

    Before is the pick's own model without weights, or else the most accurate config.
    """
    pick = findings.pick
    base = (
        findings.by_id[pick["trained_config"]]
        if is_point(pick)
        else findings.references.get("best", pick)
    )
    before, after = _recorded(findings, base), _recorded(findings, pick)
    if before is None or after is None or (frame := _frame(findings, before, after)) is None:
        return []
    caption = (
        f"Before is {base['id']} and after is {pick['id']}, in the test split's top "
        f"{pick['settings']['ks'][0]}, on one seed. Demand is the share of all interactions. The "
        f"groups furthest below their targets come first.{_what_binds(pick, frame)}"
    )
    if len(frame) > _MAX_ROWS:
        caption += f" These are the first {_MAX_ROWS:,}; the CSV file has all."
    is_many = len(frame) > FEW_GROUPS
    rows = [
        [_cell(column, value, 4 if is_many else 1) for column, value in row.items()]
        for row in frame.head(_MAX_ROWS).to_dict("records")
    ]
    table = Table("shares", _TITLE, caption, list(frame), rows, frame, is_typeset=not is_many)
    names = {"before": f"before: {base['id']}", "after": f"after: {pick['id']}"}
    return [_distribution(frame, names), table] if is_many else [table]
