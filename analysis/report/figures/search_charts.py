"""Figures of the search: its progress, and hyperparameter importance and sensitivity."""

from collections import Counter

import numpy as np

from analysis.hypervolume import hypervolume_by_trial
from analysis.importance import importances, is_number, spans_magnitudes, why_no_importances
from analysis.report import words
from analysis.report.figures.charts import Chart, Panel, Series, Style, group_styles
from analysis.report.figures.front_charts import hover, styles_of, with_crosses
from analysis.report.findings import Findings
from analysis.summaries import ConfigSummary
from fairneg.metrics import metric_name

_ALWAYS_SHOWN = ("beta", "gamma")


def progress(findings: Findings) -> Chart:
    """Plot hypervolume against the number of trials, if any method had more than one."""
    table = hypervolume_by_trial(findings.runs)
    caption = "On validation. A curve that is still rising suggests running more trials."
    chart = Chart("hypervolume", "Hypervolume against trials", caption)
    if table["trials"].max() > 1:
        series = []
        for variant, style in styles_of(findings).items():
            subset = table[table["variant"] == variant]
            trials, volumes = subset["trials"].tolist(), subset["hypervolume"].tolist()
            series.append(Series(style, trials, volumes, "steps" if len(subset) > 1 else "points"))
        chart.panels.append(Panel("", "trials", "hypervolume", series))
    return chart


def importance(findings: Findings) -> Chart:
    """Plot importances with a panel per method and a bar per hyperparameter and objective."""
    table = importances(findings.runs)
    styles = group_styles([*map(metric_name, findings.objectives)])
    caption = (
        "A setting's importance is its share of an objective's variance on validation, by fANOVA "
        "over the finished configs. It is a rough guide, as a few very poor configs can dominate."
    )
    chart = Chart("importance", "Which settings matter", caption)
    configs = findings.trained_runs.drop_duplicates("config")
    for method in dict.fromkeys([*findings.by_method, *configs["method"]]):
        subset = table[table["method"] == method]
        settings = (
            subset.groupby("setting")["share"].sum().sort_values(ascending=False).index.tolist()
        )
        bars = [
            Series(
                styles[metric_name(str(key))],
                shares["share"].tolist(),
                [settings.index(setting) for setting in shares["setting"]],
                "bars",
            )
            for key, shares in subset.groupby("metric")
        ]
        if bars:
            chart.panels.append(
                Panel(method, "share of variance", "", bars, rows=settings, x_range=(0, 1))
            )
        else:
            states = Counter(configs.loc[configs["method"] == method, "config_state"])
            cause = why_no_importances(findings.by_method.get(method, []), states)
            chart.notes.append(f"{method} has no importances: {cause}.")
    return chart


def _response(style: Style, summaries: list[ConfigSummary], setting: str, key: str) -> Series:
    summaries = sorted(summaries, key=lambda summary: summary["params"][setting])
    x, y = [s["params"][setting] for s in summaries], [s["valid"][key] for s in summaries]
    texts = [hover(summary, "valid", [key]) for summary in summaries]
    if len(summaries[0]["searched"]) > 1:
        return Series(style, x, y, hover=texts)
    spread = [(summary["valid_std"] or {}).get(key, np.nan) for summary in summaries]
    return Series(style, x, y, "joined", y_error=spread, hover=texts)


def sensitivities(findings: Findings) -> list[Chart]:
    """Plot the objectives against beta, gamma, and any hyperparameter searched on its own."""
    styles, methods_by_setting = styles_of(findings), dict[str, list[str]]()
    for method, subset in findings.by_method.items():
        for setting in subset[0]["searched"]:
            numeric = all(is_number(summary["params"][setting]) for summary in subset)
            is_plotted = setting in _ALWAYS_SHOWN or len(subset[0]["searched"]) == 1
            if is_plotted and numeric and len(subset) > 1:
                methods_by_setting.setdefault(setting, []).append(method)
    caption = (
        "On validation. Points are joined, with error bars of one standard deviation over seeds, "
        "if no other hyperparameter was searched. Unjoined points also differ in the others."
    )
    charts = []
    for setting, methods in sorted(methods_by_setting.items()):
        charts.append(Chart(f"sensitivity_{setting}", f"Sensitivity to {setting}", caption))
        for key in findings.objectives:
            series = [_response(styles[m], findings.by_method[m], setting, key) for m in methods]
            log_x = setting not in _ALWAYS_SHOWN and spans_magnitudes(series[0].x)
            charts[-1].panels.append(
                Panel("", setting, words.axis_name(key), with_crosses(series), log_x=log_x)
            )
    return charts
