"""Describe a figure as plain data, which plotly and matplotlib can both draw."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

# Okabe and Ito's palette without its pale yellow, then two colours from Paul Tol's.
_METHOD_COLOURS = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#E69F00",
    "#CC79A7",
    "#56B4E9",
    "#882255",
    "#999933",
)
# Tol's muted palette, so that a group is not mistaken for a method.
_GROUP_COLOURS = (
    "#332288",
    "#CC6677",
    "#44AA99",
    "#C9A227",
    "#AA4499",
    "#117733",
    "#66B2DD",
    "#882255",
)
Kind = Literal[
    "points", "faint", "ring", "cross", "band", "curve", "line", "dashes", "steps", "joined", "bars"
]
_LINE_KINDS = ("curve", "line", "steps", "joined")
INK = "#222222"
# Each shape is a regular polygon: (corners, degrees from upright).
SHAPES = {
    "circle": (24, 0),
    "square": (4, 45),
    "diamond": (4, 0),
    "triangle-up": (3, 0),
    "triangle-down": (3, 180),
    "pentagon": (5, 0),
    "triangle-left": (3, 90),
    "triangle-right": (3, 270),
    "hexagon": (6, 0),
}
# The one other shape, which is drawn over a point.
CROSS = "x-thin"


@dataclass(frozen=True)
class Style:
    """A legend entry. Styles differ in shape as well as in colour."""

    name: str
    colour: str
    shape: str = "circle"
    hollow: bool = False
    dashed: bool = False


@dataclass(frozen=True)
class Series:
    """Points in one style.

    `faint` points are background, and a `ring` or a `cross` marks a point. A `curve` is a line
    without markers, and a `band` is a wide, pale one.
    """

    style: Style
    x: Sequence[float]
    y: Sequence[float]
    kind: Kind = "points"
    x_error: Sequence[float] | None = None
    y_error: Sequence[float] | None = None
    hover: Sequence[Sequence[str]] | None = None


@dataclass(frozen=True)
class Panel:
    """One pair of axes. If `rows` is set, y is an index into those labels, from the top.

    A panel `is_cropped` if some of its points lie outside its ranges.
    """

    title: str
    x_label: str
    y_label: str
    series: list[Series]
    rows: Sequence[str] = ()
    x_range: tuple[float, float] | None = None
    y_range: tuple[float, float] | None = None
    log_x: bool = False
    is_cropped: bool = False


@dataclass(frozen=True)
class Chart:
    """Panels that share a legend. `name` is the stem of its files. `notes` explain gaps."""

    name: str
    title: str
    caption: str
    panels: list[Panel] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def legend(self) -> list[Style]:
        styles = [s.style for panel in self.panels for s in panel.series if s.style.name]
        foreground = (s.style for panel in self.panels for s in panel.series if s.kind != "faint")
        return [style for style in dict.fromkeys([*foreground, *styles]) if style.name]

    @property
    def lined(self) -> set[Style]:
        """The styles whose legend entry also shows their line."""
        return {s.style for panel in self.panels for s in panel.series if s.kind in _LINE_KINDS}


def _shape(number: int) -> str:
    return list(SHAPES)[number % len(SHAPES)]


def method_styles(baselines: dict[str, bool], reference: str | None) -> dict[str, Style]:
    """Return a style per method, given whether each is a baseline. Baselines are hollow."""
    others = sorted((m for m in baselines if m != reference), key=baselines.__getitem__)
    colours = {method: _METHOD_COLOURS[n % len(_METHOD_COLOURS)] for n, method in enumerate(others)}
    shapes = {m: _shape(n) for n, m in enumerate(sorted(baselines, key=baselines.__getitem__))}
    return {
        method: Style(
            name=f"{method} (baseline)" if is_baseline else method,
            colour=colours.get(method, INK),
            shape=shapes[method],
            hollow=is_baseline,
        )
        for method, is_baseline in baselines.items()
    }


def reranked_style(own: Style, variant: str, number: int) -> Style:
    """Return the style of a method's re-ranked points: its colour, dashes, and another shape."""
    shape = next(s for s in (_shape(number), _shape(number + 1)) if s != own.shape)
    return replace(own, name=variant, shape=shape, dashed=True)


def group_styles(names: Sequence[str]) -> dict[str, Style]:
    """Return a style per name, for groups or anything else that is not a method."""
    return {
        name: Style(name, _GROUP_COLOURS[n % len(_GROUP_COLOURS)], _shape(n))
        for n, name in enumerate(names)
    }
