"""Training curves: metrics, the group sampling distribution p, and gradients, by epoch."""

from dataclasses import replace

import numpy as np
import pandas as pd

from analysis.report import words
from analysis.report.figures.charts import Chart, Panel, Series, Style, group_styles
from analysis.report.figures.front_charts import styles_of
from analysis.report.findings import Findings
from fairneg.metrics import group_key

_MAX_GROUPS = 12
_MEAN_NOTE = "Means over seeds, up to the epoch at which the first of them stopped."


def _line(style: Style, curve: pd.Series, dashed: bool = False) -> Series:
    return Series(style, curve.index.tolist(), curve.tolist(), "dashes" if dashed else "line")


def _by_group(findings: Findings, chart: Chart, label: str, *keys: str) -> Chart:
    """Add a panel per featured config that logged `keys`. The second key's lines are dashed."""
    styles = group_styles(findings.data["groups"][:_MAX_GROUPS])
    for summary in findings.featured_models:
        if not findings.curves(summary, [group_key(keys[0], next(iter(styles)))]):
            continue
        curves = findings.curves(
            summary, [group_key(key, group) for key in keys for group in styles]
        )
        lines = [
            _line(style, curves[group_key(key, group)], dashed=key != keys[0])
            for key in keys
            for group, style in styles.items()
            if group_key(key, group) in curves
        ]
        chart.panels.append(Panel(summary["id"], "epoch", label, lines))
    return chart


def _group_limit_note(findings: Findings) -> str:
    if len(findings.data["groups"]) > _MAX_GROUPS:
        return f" Only the first {_MAX_GROUPS} groups are shown."
    return ""


def metrics_by_epoch(findings: Findings) -> Chart:
    """Plot the objectives by epoch for each method's featured config."""
    styles = styles_of(findings)
    curves = {
        e["method"]: findings.curves(e, findings.objectives) for e in findings.featured_models
    }
    ids = ", ".join(summary["id"] for summary in findings.featured_models)
    caption = f"On validation, for {ids}. {_MEAN_NOTE}"
    chart = Chart("metrics_by_epoch", "Metrics by epoch", caption)
    for key in findings.objectives:
        lines = [
            _line(styles[method], by_key[key]) for method, by_key in curves.items() if key in by_key
        ]
        chart.panels.append(Panel("", "epoch", words.axis_name(key), lines))
    return chart


def p_by_epoch(findings: Findings) -> Chart:
    """Plot p by epoch for the methods that update it, or if none does, for all that log it."""
    caption = (
        f"p is each group's share of the fair negatives. {_MEAN_NOTE}{_group_limit_note(findings)}"
    )
    chart = _by_group(
        findings, Chart("p_by_epoch", "Sampling of groups by epoch", caption), "p", "p"
    )
    moving = [panel for panel in chart.panels if any(np.ptp(s.y) > 1e-9 for s in panel.series)]
    return replace(chart, panels=moving or chart.panels)


def gradients(findings: Findings) -> Chart:
    """Plot the per-group gradient norms that `log_gradients` recorded."""
    caption = (
        "The gradient norm of each group's items as positives (solid) and as negatives "
        f"(dashed), per training interaction. {_MEAN_NOTE}{_group_limit_note(findings)}"
    )
    chart = Chart("gradients", "Gradients by group", caption)
    return _by_group(findings, chart, "gradient norm", "grad_pos", "grad_neg")
