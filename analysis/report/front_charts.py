"""The figures of results: the Pareto plot, recall by group, and the ablation."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from analysis.report import words
from analysis.report.charts import (
    INK,
    Chart,
    Kind,
    Panel,
    Series,
    Style,
    group_styles,
    method_styles,
)
from analysis.report.findings import Findings
from analysis.summaries import Entry
from fairneg.metrics import group_key

_PICK, _UNNAMED = Style("the pick", INK, hollow=True), Style("", "#999999")
# A model that has learned little is fair for free, and would squeeze the rest of the plot.
_WORTH_SHOWING = 0.75


def styles_of(found: Findings) -> dict[str, Style]:
    """The style of each method, the same in every figure."""
    baselines = {method: own[0]["is_baseline"] for method, own in found.by_method.items()}
    return method_styles(baselines, found.reference["method"] if found.reference else None)


def hover(entry: Entry, split: str, keys: Sequence[str]) -> list[str]:
    """The lines to show for a config's point."""
    values = (f"{words.metric_name(key)} {entry[split][key]:.4f}" for key in keys)
    return [entry["id"], *values, *words.searched(entry)]


def _half_widths(found: Findings, entries: Sequence[Entry], split: str, key: str) -> list[float]:
    if split == "valid":
        return [(entry["valid_std"] or {}).get(key, np.nan) for entry in entries]
    return [(value := found.on_test(entry, key)).high - value.mean for entry in entries]


def _view(found: Findings, key: str) -> tuple[float, float]:
    """An axis's range, the same on both splits, around the configs that matter."""
    utility = found.axes.utility
    floor = _WORTH_SHOWING * max(entry["valid"][utility] for entry in found.entries)
    worthy = [e for e in found.entries if e["on_method_front"] and e["valid"][utility] >= floor]
    worthy += [found.by_id[config] for config in found.roles]
    ends = []
    for split in words.SPLITS:
        shown = [entry for entry in worthy if entry[split]]
        reach = np.nan_to_num(_half_widths(found, shown, split, key))
        centres = np.array([entry[split][key] for entry in shown])
        ends += [*(centres - reach), *(centres + reach)]
    low, high = max(min(ends), 0), max(ends)
    margin = 0.06 * (high - low) or 0.1 * high or 0.1
    return float(low - margin), float(high + margin)


def _pareto_panel(found: Findings, split: str, x: str, y: str) -> Panel:
    def series(style: Style, entries: list[Entry], kind: Kind) -> Series:
        xs, ys = ([entry[split][key] for entry in entries] for key in (x, y))
        texts = [hover(entry, split, (x, y)) for entry in entries] if kind != "line" else None
        if kind != "points":
            return Series(style, xs, ys, kind, hover=texts)
        across, up = (_half_widths(found, entries, split, key) for key in (x, y))
        return Series(style, xs, ys, kind, across, up, texts)

    shown = [entry for entry in found.entries if entry[split]]
    drawn = []
    if split == "valid" and len(found.objectives) == 2:
        front = sorted((entry for entry in shown if entry["on_front"]), key=lambda e: e[split][x])
        drawn.append(series(_UNNAMED, front, "line"))
    for kind in ("faint", "points"):
        for method, style in styles_of(found).items():
            own = [entry for entry in found.by_method[method] if entry[split]]
            if own := [entry for entry in own if entry["on_method_front"] == (kind == "points")]:
                drawn.append(series(style, own, kind))
    if found.pick[split]:
        drawn.append(series(_PICK, [found.pick], "ring"))
    x_range, y_range = _view(found, x), _view(found, y)
    inside = sum(
        x_range[0] <= e[split][x] <= x_range[1] and y_range[0] <= e[split][y] <= y_range[1]
        for e in shown
    )
    title = "Search, on validation" if split == "valid" else "Confirm stage, on test"
    title += f" ({inside} of {len(shown)} configs in view)" * (inside < len(shown))
    return Panel(title, words.axis_name(x), words.axis_name(y), drawn, (), x_range, y_range)


def pareto(found: Findings) -> Chart:
    """The first objective, or the utility, against each of the others."""
    axes, objectives = found.axes, found.objectives
    y = axes.utility if axes.utility in objectives or len(objectives) == 1 else objectives[0]
    others = [key for key in objectives if key != y] or [axes.fairness]
    splits = [split for split in ("valid", "test") if any(e[split] for e in found.entries)]
    caption = (
        "Each point is a config. Large points are on their method's front, and the grey line joins "
        "the front of all methods. Bars are a standard deviation over the search seeds on "
        "validation, and a 95% interval over the confirm seeds on test; one seed gives no bar."
    )
    panels = [_pareto_panel(found, split, x, y) for x in others for split in splits]
    return Chart("pareto", "The trade-off", caption, panels)


def _dots(found: Findings, style: Style, rows: dict[float, Entry], key: str) -> Series:
    values = [found.value(entry, key) for entry in rows.values()]
    texts = [
        [entry["id"], style.name, words.plus_minus(value)]
        for entry, value in zip(rows.values(), values, strict=True)
    ]
    halves = [value.high - value.mean for value in values]
    return Series(style, [value.mean for value in values], list(rows), x_error=halves, hover=texts)


def _basis(found: Findings) -> str:
    return "Test split, with 95% intervals." if found.split == "test" else "Validation split."


def recall_by_group(found: Findings) -> Chart:
    """A row per method, and a dot per group."""
    entries = [entry for entry in found.featured if entry[found.split]]
    key, styles = f"recall_at_{found.k}", group_styles(found.data["groups"])
    # Groups with equal recall would hide each other.
    shifts = np.linspace(-0.2, 0.2, len(styles)).tolist()
    series = [
        _dots(found, style, {n + shift: e for n, e in enumerate(entries)}, group_key(key, group))
        for shift, (group, style) in zip(shifts, styles.items(), strict=True)
    ]
    panel = Panel("", words.metric_name(key), "", series, [entry["id"] for entry in entries])
    caption = f"The closer together a row's points, the fairer the config. {_basis(found)}"
    return Chart("recall_by_group", "Recall by group", caption, [panel])


def ablation(found: Findings) -> Chart:
    """Where several labels are fixed variants of one method: each label's objectives."""
    fixed = [entry for entry in found.featured if not entry["searched"] and entry[found.split]]
    classes = Counter(found.settings(entry)["method"] for entry in fixed)
    chart = Chart("ablation", "Ablation", f"Each variant at fixed settings. {_basis(found)}")
    if max(classes.values(), default=0) > 1:
        styles, labels = styles_of(found), [entry["method"] for entry in fixed]
        for key in found.objectives:
            series = [_dots(found, styles[e["method"]], {n: e}, key) for n, e in enumerate(fixed)]
            chart.panels.append(Panel("", words.axis_name(key), "", series, labels))
    return chart
