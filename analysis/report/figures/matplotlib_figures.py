"""Draw a chart for a paper, as PDF and PNG. Nothing here touches pyplot's global state."""

import io
import logging
import math
from functools import cache
from typing import Any

import matplotlib
import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from analysis.report.figures.charts import CROSS, SHAPES, Chart, Panel, Series, Style

_FONT = "DejaVu Sans"
_COLUMN_INCHES = 3.5
_RC_PARAMS: dict[Any, Any] = {
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e8e8e8",
    "text.parse_math": False,
    "text.usetex": False,
}


@cache
def _family_with(character: str) -> str | None:
    """Return an installed font family that has a glyph for this character, or None."""
    fonts = font_manager.fontManager.ttflist
    for font in sorted(fonts, key=lambda font: (font.name != _FONT, "Sans" not in font.name)):
        usable = font.style == "normal" and "Last Resort" not in font.name
        if usable and font_manager.get_font(font.fname).get_char_index(ord(character)):
            return str(font.name)
    return None


def _text(text: str) -> str:
    """Replace each character that no font has with its code point, to avoid empty boxes."""
    return "".join(c if c.isascii() or _family_with(c) else f"[U+{ord(c):04X}]" for c in text)


def _marker(style: Style, size: float) -> dict[str, Any]:
    if style.shape == CROSS:
        return {"marker": "x", "color": style.colour, "markersize": size, "markeredgewidth": 0.9}
    corners, rotation = SHAPES[style.shape]
    face = "none" if style.hollow else style.colour
    options = {"marker": (corners, 0, rotation), "markerfacecolor": face, "color": style.colour}
    return options | {"markersize": size, "markeredgewidth": 0.9 if style.hollow else 0.0}


def _draw(axes: Axes, series: Series) -> None:
    kind, style = series.kind, series.style
    dash = "--" if kind == "dashes" or style.dashed else "-"
    if kind in ("band", "curve"):
        width = 7 if kind == "band" else 1.1
        axes.plot(series.x, series.y, dash, color=style.colour, lw=width, solid_capstyle="round")
        return
    if kind in ("line", "dashes", "steps"):
        shape = "steps-post" if kind == "steps" else None
        # A few markers tell the lines apart in black and white.
        marks = _marker(style, 4.5)
        marks["markevery"] = max(len(series.x) // 5, 1)
        axes.plot(series.x, series.y, linestyle=dash, drawstyle=shape, linewidth=1.1, **marks)
        return
    options = _marker(
        style, {"faint": 3, "ring": 13, "cross": 8}.get(kind, 4.5 if style.dashed else 6)
    )
    for name, errors in (("xerr", series.x_error), ("yerr", series.y_error)):
        options[name] = None if errors is None else np.nan_to_num(errors)
    axes.errorbar(
        series.x,
        series.y,
        linestyle="-" if kind == "joined" else "none",
        linewidth=1.1,
        elinewidth=0.6,
        ecolor=style.colour + "a0",
        alpha=(0.2 if style.dashed else 0.3) if kind == "faint" else None,
        **options,
    )


def _fill(axes: Axes, panel: Panel) -> None:
    for index, series in enumerate(panel.series):
        if series.kind == "bars":
            height = 0.8 / len(panel.series)
            rows = np.array(series.y) - 0.4 + (index + 0.5) * height
            axes.barh(rows, series.x, height, color=series.style.colour)
        else:
            _draw(axes, series)
    axes.set(title=_text(panel.title), xlabel=_text(panel.x_label), ylabel=_text(panel.y_label))
    if panel.log_x:
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("")
    if panel.x_range:
        axes.set_xlim(panel.x_range)
    if panel.y_range:
        axes.set_ylim(panel.y_range)
    if panel.rows:
        axes.set_yticks(range(len(panel.rows)), [_text(row) for row in panel.rows])
        axes.set_ylim(len(panel.rows) - 0.5, -0.5)


def _height(panel: Panel) -> float:
    if panel.x_range:
        return 3.3
    return 0.9 + 0.25 * len(panel.rows) if panel.rows else 2.6


def _legend_entry(chart: Chart, style: Style) -> Line2D:
    dash: Any = ("--" if style.dashed else "-") if style in chart.lined else "none"
    return Line2D(
        [], [], linestyle=dash, linewidth=1.1, **_marker(style, 4.5 if style.dashed else 6)
    )


def _legend_columns(legend: list[Style], inches: float) -> int:
    """Return the number of columns of the legend with the fewest rows that fits this width."""
    widths = [0.45 + 0.056 * len(_text(style.name)) for style in legend]
    for rows in range(1, len(widths)):
        columns = math.ceil(len(widths) / rows)
        if sum(column.max() for column in np.array_split(widths, columns)) <= inches:
            return columns
    return 1


def _figure(chart: Chart) -> Figure:
    columns = min(len(chart.panels), 2)
    rows, legend = math.ceil(len(chart.panels) / columns), chart.legend
    height = max(map(_height, chart.panels))
    legend_columns = _legend_columns(legend, columns * _COLUMN_INCHES)
    size = (
        columns * _COLUMN_INCHES,
        rows * height + 0.17 * math.ceil(len(legend) / legend_columns) + 0.1,
    )
    figure = Figure(figsize=size, layout="constrained")
    for index, panel in enumerate(chart.panels, 1):
        _fill(figure.add_subplot(rows, columns, index), panel)
    if legend:
        figure.legend(
            [_legend_entry(chart, style) for style in legend],
            [_text(style.name) for style in legend],
            loc="outside lower center",
            ncols=legend_columns,
            frameon=False,
            handlelength=2.6 if chart.lined else 2,
            handletextpad=0.4 if chart.lined else 0.1,
            columnspacing=1,
        )
    return figure


def draw(chart: Chart) -> dict[str, bytes]:
    """Return the chart as PDF and PNG bytes, by suffix, one or two paper columns wide."""
    logging.getLogger("fontTools").setLevel(logging.ERROR)
    texts = [style.name for style in chart.legend]
    texts += [text for p in chart.panels for text in (p.title, p.x_label, p.y_label, *p.rows)]
    needed = {_family_with(c) for c in "".join(texts) if not c.isascii()}
    others = sorted(family for family in needed if family not in (None, _FONT))
    # Publishers ask for TrueType (42), but matplotlib cannot embed every fallback font that way.
    fonts: dict[Any, Any] = {"font.family": [_FONT, *others], "pdf.fonttype": 3 if others else 42}
    files = {}
    with matplotlib.rc_context(_RC_PARAMS | fonts):
        figure = _figure(chart)
        for suffix in ("pdf", "png"):
            figure.savefig(buffer := io.BytesIO(), format=suffix, dpi=300)
            figure.set_layout_engine("none")  # The first file has settled the layout.
            files[suffix] = buffer.getvalue()
    return files
