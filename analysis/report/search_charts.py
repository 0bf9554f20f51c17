"""The figures of the search: its progress, and which settings matter."""

import numpy as np

from analysis.hypervolume import hypervolume_by_trial
from analysis.importance import importances, is_number, spans_magnitudes
from analysis.report import words
from analysis.report.charts import Chart, Panel, Series, Style, group_styles
from analysis.report.findings import Findings
from analysis.report.front_charts import hover, styles_of
from analysis.summaries import Entry

_ALWAYS_SHOWN = ("beta", "gamma")


def progress(found: Findings) -> Chart:
    """Hypervolume against trials, if there was a search."""
    table = hypervolume_by_trial(found.runs)
    caption = "On validation. A curve that still rises at its end asks for more trials."
    chart = Chart("hypervolume", "Hypervolume against trials", caption)
    if table["trials"].max() > 1:
        series = []
        for method, style in styles_of(found).items():
            own = table[table["method"] == method]
            trials, volumes = own["trials"].tolist(), own["hypervolume"].tolist()
            series.append(Series(style, trials, volumes, "steps" if len(own) > 1 else "points"))
        chart.panels.append(Panel("", "trials", "hypervolume", series))
    return chart


def importance(found: Findings) -> Chart:
    """A panel per method, and a bar per setting and objective."""
    table, styles = (
        importances(found.runs),
        group_styles([*map(words.metric_name, found.objectives)]),
    )
    caption = (
        "Each setting's share of an objective's variance on validation, by fANOVA, over the "
        "finished configs. A rough guide: a few very poor configs can decide it."
    )
    chart = Chart("importance", "Which settings matter", caption)
    for method in found.by_method:
        own = table[table["method"] == method]
        settings = own.groupby("setting")["share"].sum().sort_values(ascending=False).index.tolist()
        bars = [
            Series(
                styles[words.metric_name(str(key))],
                shares["share"].tolist(),
                [settings.index(setting) for setting in shares["setting"]],
                "bars",
            )
            for key, shares in own.groupby("metric")
        ]
        if bars:
            chart.panels.append(Panel(method, "share of variance", "", bars, settings, (0, 1)))
    return chart


def _response(style: Style, entries: list[Entry], setting: str, key: str) -> Series:
    entries = sorted(entries, key=lambda entry: entry["params"][setting])
    x, y = [e["params"][setting] for e in entries], [e["valid"][key] for e in entries]
    texts = [hover(entry, "valid", [key]) for entry in entries]
    if len(entries[0]["searched"]) > 1:
        return Series(style, x, y, hover=texts)
    spread = [(entry["valid_std"] or {}).get(key, np.nan) for entry in entries]
    return Series(style, x, y, "joined", y_error=spread, hover=texts)


def sensitivities(found: Findings) -> list[Chart]:
    """A figure for beta, for gamma, and for any setting that a method searched alone."""
    styles, searchers = styles_of(found), dict[str, list[str]]()
    for method, own in found.by_method.items():
        for setting in own[0]["searched"]:
            numeric = all(is_number(entry["params"][setting]) for entry in own)
            wanted = setting in _ALWAYS_SHOWN or len(own[0]["searched"]) == 1
            if wanted and numeric and len(own) > 1:
                searchers.setdefault(setting, []).append(method)
    caption = (
        "On validation. A line, with a standard deviation over seeds, means that nothing else was "
        "searched. Loose points also differ in their other settings."
    )
    charts = []
    for setting, methods in sorted(searchers.items()):
        charts.append(Chart(f"sensitivity_{setting}", f"Sensitivity to {setting}", caption))
        for key in found.objectives:
            series = [_response(styles[m], found.by_method[m], setting, key) for m in methods]
            log_x = setting not in _ALWAYS_SHOWN and spans_magnitudes(series[0].x)
            charts[-1].panels.append(Panel("", setting, words.axis_name(key), series, log_x=log_x))
    return charts
