"""Figures of the results: the Pareto front, values by group, and the ablation."""

import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from analysis.pareto import as_costs, costs_of
from analysis.pick import best
from analysis.report import words
from analysis.report.breakdowns import Breakdown
from analysis.report.figures.charts import (
    CROSS,
    INK,
    Chart,
    Kind,
    Panel,
    Series,
    Style,
    group_styles,
    method_styles,
    reranked_style,
)
from analysis.report.findings import Findings
from analysis.summaries import (
    ConfigSummary,
    FrontFlag,
    Split,
    distinct,
    grouped_by,
    is_point,
    means_on,
)
from fairneg.metrics import group_key, metric_name
from fairneg.settings.group_limits import FEW_GROUPS

_PICK, _UNNAMED = Style("selected config", INK, hollow=True), Style("", "#e4e4e4")
_MISSED = Style(words.MISSED.strip("()"), "#CC0000", CROSS, hollow=True)
_NOISE = Style("", "#888888", dashed=True)
# The view covers the fronts down to the first share of the best utility, and each variant's top
# down to the second. A poor model is often trivially fair, and would squeeze the rest of the plot.
_FRONT_FLOOR, _TOP_FLOOR = 0.8, 0.65


def styles_of(findings: Findings) -> dict[str, Style]:
    """Return each variant's style, which is the same in every figure."""
    baselines = {
        method: configs[0]["is_baseline"] for method, configs in findings.by_method.items()
    }
    own = method_styles(baselines, findings.reference["method"] if findings.reference else None)
    styles, numbers = {}, itertools.count(len(own))
    for variant, (first, *_) in findings.by_variant.items():
        style = own.get(first["method"], _UNNAMED)
        if is_point(first):
            style = reranked_style(style, variant, next(numbers))
        styles[variant] = style
    return styles


def _title(summary: ConfigSummary) -> list[str]:
    return [summary["id"], *[words.MISSED] * summary["missed_bound"]]


def hover(summary: ConfigSummary, split: Split, keys: Sequence[str]) -> list[str]:
    """Return the lines of the tooltip for a config's point."""
    values = (f"{metric_name(key)} {means_on(summary, split)[key]:.4f}" for key in keys)
    return [*_title(summary), *values, *words.searched(summary)]


def with_crosses(drawn: list[Series]) -> list[Series]:
    """Add a cross over each point whose tooltip says that it missed its bound."""
    missed = [
        point
        for series in drawn
        if series.hover is not None and series.kind != "ring"
        for point in zip(series.x, series.y, series.hover, strict=True)
        if words.MISSED in point[2]
    ]
    if not missed:
        return drawn
    xs, ys, texts = zip(*missed, strict=True)
    return [*drawn, Series(_MISSED, xs, ys, "cross", hover=texts)]


def _half_widths(
    findings: Findings, summaries: Sequence[ConfigSummary], split: Split, key: str
) -> list[float]:
    """Return the error bars. With the many points of re-ranking, only tuned configs have one."""
    is_crowded = any(map(is_point, findings.summaries))

    def half_width(summary: ConfigSummary) -> float:
        if is_crowded and summary["id"] not in findings.roles:
            return np.nan
        if split == "valid":
            return float((summary["valid_std"] or {}).get(key, np.nan))
        return findings.on_test(summary, key).half_width

    return [half_width(summary) for summary in summaries]


def _in_view(findings: Findings) -> list[ConfigSummary]:
    """Return the configs that the axes must cover, judged on validation."""
    utility = findings.axes.utility
    top = max(summary["valid"][utility] for summary in findings.summaries)
    chosen: list[ConfigSummary] = [findings.pick, *findings.references.values()]
    for configs in findings.by_variant.values():
        front = [summary for summary in configs if summary["on_method_front"]]
        chosen += [s for s in front if s["valid"][utility] >= _FRONT_FLOOR * top]
        chosen += [s for s in [best(front, utility)] if s["valid"][utility] >= _TOP_FLOOR * top]
    return chosen


def _axis_range(findings: Findings, key: str) -> tuple[float, float]:
    """Return an axis range for both splits. Error bars do not widen it."""
    values = [means[key] for s in _in_view(findings) for means in (s["valid"], s["test"]) if means]
    low, high = min(values), max(values)
    margin = 0.07 * (high - low) or 0.1 * high or 0.1
    return float(low - margin), float(high + margin)


def pareto_panel(findings: Findings, split: Split, x: str, y: str) -> Panel:
    """Plot the configs and their fronts on one split, by the metrics `x` and `y`."""

    def series(style: Style, summaries: list[ConfigSummary], kind: Kind) -> Series:
        xs, ys = ([means_on(summary, split)[key] for summary in summaries] for key in (x, y))
        if kind in ("band", "curve"):
            return Series(style, xs, ys, kind)
        texts = [hover(summary, split, (x, y)) for summary in summaries]
        if kind != "points":
            return Series(style, xs, ys, kind, hover=texts)
        x_error, y_error = (_half_widths(findings, summaries, split, key) for key in (x, y))
        return Series(style, xs, ys, kind, x_error=x_error, y_error=y_error, hover=texts)

    def line(summaries: Sequence[ConfigSummary], flag: FrontFlag) -> list[ConfigSummary]:
        front = [summary for summary in summaries if summary[flag] and summary[split]]
        # A front of more objectives is a surface, which no line can show.
        is_curve = len(findings.objectives) == 2
        return sorted(distinct(front), key=lambda summary: summary["valid"][x]) if is_curve else []

    shown = distinct([summary for summary in findings.summaries if summary[split]])
    by_variant, styles = grouped_by(shown, "variant"), styles_of(findings)
    drawn = [series(_UNNAMED, line(shown, "on_front"), "band")] if split == "valid" else []
    for kind in ("faint", "curve", "points"):
        for variant, style in styles.items():
            if kind == "curve":
                configs = line(findings.by_variant[variant], "on_method_front")
            else:
                own = by_variant.get(variant, [])
                configs = [s for s in own if s["on_method_front"] == (kind == "points")]
            if configs:
                drawn.append(series(style, configs, kind))
    if findings.pick[split]:
        drawn.append(series(_PICK, [findings.pick], "ring"))
    x_range, y_range = _axis_range(findings, x), _axis_range(findings, y)
    if (noise := findings.pick["noise_level"].get(x)) is not None:
        drawn.insert(0, Series(_NOISE, [noise, noise], y_range, "curve"))
    inside = sum(
        x_range[0] <= means[x] <= x_range[1] and y_range[0] <= means[y] <= y_range[1]
        for means in (means_on(summary, split) for summary in shown)
    )
    title = "Search, on validation" if split == "valid" else "Confirm stage, on test"
    if inside < len(shown):
        title += f" ({inside} of {len(shown)} in view)"
    panel = Panel(title, words.axis_name(x), words.axis_name(y), with_crosses(drawn))
    return replace(panel, x_range=x_range, y_range=y_range, is_cropped=inside < len(shown))


def pareto_axes(findings: Findings) -> tuple[str, list[str]]:
    """Return the metric of the y axis, and those to plot it against."""
    axes, objectives = findings.axes, findings.objectives
    y = axes.utility if axes.utility in objectives or len(objectives) == 1 else objectives[0]
    return y, [key for key in objectives if key != y] or [axes.fairness]


def pareto(findings: Findings) -> Chart:
    """Plot utility, or else the first objective, against each other objective."""
    (y, others), objectives = pareto_axes(findings), findings.objectives
    splits = [split for split in words.SPLITS if any(s[split] for s in findings.summaries)]
    has_points = any(map(is_point, findings.summaries))
    caption = "Each point is a config, and the ring marks the selected one."
    if len(objectives) == 2:
        caption += (
            " A line joins each method's validation Pareto front, and the grey band is the front "
            "of all methods."
        )
        caption += " A dashed line joins the front of a method's re-ranked points." * has_points
    caption += (
        " Error bars show one standard deviation over the search seeds on validation, if there are "
        "several."
    )
    if scope := words.interval_scope(findings.summaries):
        caption += f" On test they show a 95% confidence interval {scope}."
    if any(key in findings.pick["noise_level"] for key in others):
        caption += " The dashed vertical line is the disparity that sampling noise alone gives."
    if has_points:
        caption += " Only the configs in the comparison table have error bars."
    if any(summary["missed_bound"] for summary in findings.summaries):
        caption += " A red cross marks a config that missed its bound."
    panels = [pareto_panel(findings, split, x, y) for x in others for split in splits]
    return Chart("pareto", "The trade-off", caption, panels)


def parallel_coordinates(findings: Findings) -> Chart:
    """With three or more objectives, plot each config of the front as a line across them."""
    keys, styles = findings.objectives, styles_of(findings)
    front = [summary for summary in distinct(findings.summaries) if summary["on_front"]]
    costs = costs_of([summary["valid"] for summary in front], keys)
    worst, width = costs.max(0), np.ptp(costs, axis=0)
    scaled = np.where(width > 0, (worst - costs) / np.where(width > 0, width, 1), 1).tolist()
    rows, lines = list(range(len(keys))), []
    for summary, values in zip(front, scaled, strict=True):
        texts = [hover(summary, "valid", keys)] * len(keys)
        lines.append(Series(styles[summary["variant"]], values, rows, "joined", hover=texts))
        if summary["id"] == findings.pick["id"]:
            lines.append(Series(_PICK, values, rows, "ring", hover=texts))
    ends = zip(keys, *as_costs([worst, worst - width], keys), strict=True)
    ranges = ", ".join(f"{metric_name(key)} {low:.4f} to {high:.4f}" for key, low, high in ends)
    caption = (
        "Each line is a config of the Pareto front, on validation. Lines that cross between two "
        f"objectives show a trade-off between them. From left to right: {ranges}."
    )
    labels = [metric_name(key) for key in keys]
    scale = "from the front's worst (0) to its best (1)"
    panel = Panel("", scale, "", with_crosses(lines), rows=labels, x_range=(-0.04, 1.04))
    panels = [panel] if len(keys) > 2 else []
    return Chart("parallel_coordinates", "All objectives at once", caption, panels)


def _dots(findings: Findings, style: Style, rows: dict[float, ConfigSummary], key: str) -> Series:
    values = [findings.value(summary, key) for summary in rows.values()]
    texts = [
        [*_title(summary), style.name, words.plus_minus(value)]
        for summary, value in zip(rows.values(), values, strict=True)
    ]
    half_widths = [value.half_width for value in values]
    return Series(
        style, [value.mean for value in values], list(rows), x_error=half_widths, hover=texts
    )


def _split_note(findings: Findings) -> str:
    return "Test split, with 95% intervals." if findings.split == "test" else "Validation split."


def by_group(findings: Findings, breakdown: Breakdown) -> Chart:
    """Plot a breakdown with a row per variant and a point per group."""
    summaries = [s for s in findings.featured if breakdown.is_recorded(s, findings.split)]
    styles = group_styles(breakdown.few_groups_in(summaries, findings))
    # Groups with equal values would hide each other.
    shifts = np.linspace(-0.2, 0.2, len(styles)).tolist()
    series = [
        _dots(
            findings,
            style,
            {n + shift: summary for n, summary in enumerate(summaries)},
            group_key(breakdown.key, group),
        )
        for shift, (group, style) in zip(shifts, styles.items(), strict=True)
    ]
    rows = [words.config_name(summary) for summary in summaries]
    panels = [Panel("", breakdown.label, "", with_crosses(series), rows=rows)] if series else []
    caption = f"The closer together a row's points, the fairer the config. {_split_note(findings)}"
    if len(breakdown.groups) > FEW_GROUPS:
        caption += f" These are the {len(styles)} groups that the selected config serves worst."
    return Chart(breakdown.figure, breakdown.title, caption, panels)


def ablation(findings: Findings) -> Chart:
    """Plot the objectives of unsearched configs, if several are variants of one method."""
    fixed = [
        summary
        for summary in findings.featured
        if not summary["searched"] and not is_point(summary) and summary[findings.split]
    ]
    classes = Counter(summary["settings"]["method"] for summary in fixed)
    chart = Chart(
        "ablation", "Ablation", f"Each variant at fixed settings. {_split_note(findings)}"
    )
    if max(classes.values(), default=0) > 1:
        styles, labels = styles_of(findings), [summary["method"] for summary in fixed]
        for key in findings.objectives:
            series = [
                _dots(findings, styles[s["method"]], {n: s}, key) for n, s in enumerate(fixed)
            ]
            chart.panels.append(
                Panel("", words.axis_name(key), "", with_crosses(series), rows=labels)
            )
    return chart
