"""Draw a chart for the page, as the JSON that plotly.js takes."""

import html
import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from analysis.report.figures.charts import CROSS, SHAPES, Panel, Series, Style

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

_MODES = dict.fromkeys(("line", "dashes", "steps", "joined"), "lines+markers")
_MODES |= {"band": "lines", "curve": "lines"}
_SIZES = {"faint": 5, "ring": 22, "cross": 11, "line": 7, "dashes": 7, "steps": 7}
_LABEL_WIDTH, _HOVER_WIDTH = 22, 34


def _text(text: str) -> str:
    """Escape a label, since Plotly interprets HTML tags, entities and TeX in it."""
    return html.escape(text, quote=False).replace("$", "&#36;")


def _wrapped(text: str, width: int) -> str:
    return "<br>".join(map(_text, textwrap.wrap(text, width, break_on_hyphens=False)))


def _numbers(values: Sequence[float]) -> list[float | None]:
    return [float(f"{value:.6g}") if math.isfinite(value) else None for value in values]


def _trace(series: Series) -> dict[str, Any]:
    style, kind = series.style, series.kind
    trace: dict[str, Any] = {"name": _text(style.name), "legendgroup": style.name, "meta": kind}
    trace |= {"x": _numbers(series.x), "y": _numbers(series.y)}
    if series.hover is not None:
        lines = ["<br>".join(_wrapped(t, _HOVER_WIDTH) for t in point) for point in series.hover]
        trace |= {"hovertext": lines, "hoverinfo": "text"}
    elif kind in ("band", "curve"):
        trace["hoverinfo"] = "skip"
    if kind == "bars":
        bars = {"type": "bar", "orientation": "h", "marker": {"color": style.colour}}
        return trace | bars | {"hoverinfo": "x+name"}
    for axis, errors in (("x", series.x_error), ("y", series.y_error)):
        if errors is not None:
            red, green, blue = bytes.fromhex(style.colour[1:])
            options = {"color": f"rgba({red},{green},{blue},0.63)", "thickness": 1, "width": 0}
            trace[f"error_{axis}"] = {"array": _numbers(errors)} | options
    trace["mode"] = _MODES.get(kind, "markers")
    trace["line"] = {"color": style.colour, "width": 11 if kind == "band" else 1.8}
    trace["line"]["dash"] = "6px,4px" if kind == "dashes" or style.dashed else "solid"
    trace["line"]["shape"] = "hv" if kind == "steps" else "linear"
    trace["marker"] = {
        "symbol": f"{style.shape}-open" if style.hollow else style.shape,
        "color": style.colour,
        "size": _SIZES.get(kind, 7 if style.dashed else 9)
        * (1.25 if "triangle" in style.shape else 1),
        "maxdisplayed": 6 if kind in ("line", "dashes", "steps") else 0,
        "opacity": 0.35 if kind == "faint" else 1,
        "line": {"width": 1.6 if style.hollow else 0.0},
    }
    return trace


def _axis(label: str, span: tuple[float, float] | None) -> dict[str, Any]:
    axis = {"title": {"text": _text(label), "standoff": 8}, "automargin": True, "zeroline": False}
    axis |= {"gridcolor": "#e8e8e8", "showline": True, "linecolor": "#999999"}
    return axis | ({"range": list(span)} if span else {})


def plot(panel: Panel) -> dict[str, Any]:
    """Return a panel's `data` and `layout` for `Plotly.newPlot`."""
    axes = {"xaxis": _axis(panel.x_label, panel.x_range)}
    axes["yaxis"] = _axis(panel.y_label, panel.y_range)
    axes["xaxis"]["type"] = "log" if panel.log_x else "linear"
    if rows := len(panel.rows):
        labels = [_wrapped(label, _LABEL_WIDTH) + " " for label in panel.rows]
        axes["yaxis"] |= {"tickvals": list(range(rows)), "ticktext": labels}
        axes["yaxis"] |= {"range": [rows - 0.5, -0.5], "fixedrange": True}
    lines = max((len(textwrap.wrap(label, _LABEL_WIDTH)) for label in panel.rows), default=0)
    layout = {
        "height": 80 + max(38, 16 * lines + 6) * rows if rows else 460 if panel.x_range else 330,
        "margin": {"l": 10, "r": 10, "t": 24, "b": 10},
        "font": {"family": "system-ui, sans-serif", "size": 12, "color": "#222222"},
        "showlegend": False,
        "hovermode": "closest",
        "hoverlabel": {"bgcolor": "white", "namelength": -1, "font": {"color": "#222222"}},
    }
    return {"data": [_trace(series) for series in panel.series], "layout": layout | axes}


def figure(panel: Panel) -> "Figure":
    """Return a panel as a figure of its own, with a title and a legend entry per style."""
    from plotly.graph_objects import Figure

    drawn = Figure(plot(panel))
    last = {trace.name: index for index, trace in enumerate(drawn.data) if trace.name}
    for index, trace in enumerate(drawn.data):
        trace.showlegend = index in last.values()
    options = {"showlegend": True, "template": "plotly_white", "margin_t": 48}
    return drawn.update_layout(title=_text(panel.title), **options)


def outline(style: Style) -> str:
    """Return the points of a marker's SVG polygon, centred on the origin, for the legend."""
    if style.shape == CROSS:
        return "-5,-5 5,5 0,0 5,-5 -5,5 0,0"
    corners, rotation = SHAPES[style.shape]
    angles = (math.radians(rotation + 360 * n / corners) for n in range(corners))
    return " ".join(f"{-6 * math.sin(a):.2f},{-6 * math.cos(a):.2f}" for a in angles)
