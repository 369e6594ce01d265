"""Charts as SVG paths, which cost far less time and space than a plotting library's.

Only the marks are SVG, stretched to whatever width the page has. The labels are HTML placed
around them, so they keep their size on a phone.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import cycle, pairwise
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bitcharge.coordinator.report.axes import Axis, linear_axis, log_axis, time_axis

Floats = NDArray[np.float64]
Colour = Literal["blue", "orange", "green", "purple", "red", "grey", "ink"]
COLOURS: tuple[Colour, ...] = ("blue", "orange", "green", "purple", "red", "grey")
CANVAS = 2000
MOST_POINTS = 1200
HEADROOM = 0.05


@dataclass(frozen=True)
class Series:
    label: str
    """Series with the same label share a colour and a legend entry. An empty one has no entry."""
    x: ArrayLike
    """In rising order, except for dots."""
    y: ArrayLike
    """One value per x, or a single one for a level line. NaN leaves a gap."""
    style: Literal["line", "dashed", "thin", "area", "dots", "halos"] = "line"
    colour: Colour | None = None
    steps: bool = False
    """Hold each value until the next x."""


@dataclass(frozen=True)
class Chart:
    title: str
    x_label: str
    y_label: str
    series: Sequence[Series]
    note: str = ""
    y_from: float | None = 0.0
    """Where the y axis starts. None is the lowest value."""
    y_to: float | None = None
    log_y: bool = False
    x_origin: datetime | None = None
    """If given, x is in hours since this moment, and is labelled with times and dates."""


@dataclass(frozen=True)
class Mark:
    style: str
    colour: str
    path: str


@dataclass(frozen=True)
class Drawing:
    marks: list[Mark]
    legend: dict[str, Mark]
    x_ticks: list[tuple[float, str]]
    """Percent along the axis, and label."""
    y_ticks: list[tuple[float, str]]


def draw(chart: Chart) -> Drawing:
    points = [_points(series) for series in chart.series]
    x_axis = _x_axis(chart, _finite([x for x, _ in points]))
    y_axis = _y_axis(chart, _finite([y for _, y in points]))
    taken = {series.colour for series in chart.series}
    spare = cycle([colour for colour in COLOURS if colour not in taken] or COLOURS)
    marks: list[Mark] = []
    legend: dict[str, Mark] = {}
    for series, (x, y) in zip(chart.series, points, strict=True):
        known = legend.get(series.label)
        colour = series.colour or (known.colour if known else next(spare))
        path = _path(series.style, x_axis.share(x) * CANVAS, (1 - y_axis.share(y)) * CANVAS)
        marks.append(Mark(series.style, colour, path))
        if series.label:
            legend.setdefault(series.label, marks[-1])
    return Drawing(marks, legend, _placed_ticks(x_axis), _placed_ticks(y_axis))


def _points(series: Series) -> tuple[Floats, Floats]:
    x = np.asarray(series.x, dtype=float)
    y = np.broadcast_to(np.asarray(series.y, dtype=float), x.shape)
    if len(x) > MOST_POINTS:
        kept = _extremes(y)
        x, y = x[kept], y[kept]
    if series.steps:
        return np.repeat(x, 2)[1:], np.repeat(y, 2)[:-1]
    return x, y


def _extremes(y: Floats) -> list[int]:
    """The ends, lowest and highest of each stretch: thinning must not hide an overload."""
    edges = np.linspace(0, len(y), MOST_POINTS // 3 + 1).astype(int).tolist()
    lows, highs = np.where(np.isnan(y), np.inf, y), np.where(np.isnan(y), -np.inf, y)
    kept = {0}
    for start, end in pairwise(edges):
        low, high = int(lows[start:end].argmin()), int(highs[start:end].argmax())
        kept |= {start + low, start + high, end - 1}
    return sorted(kept)


def _finite(arrays: list[Floats]) -> Floats:
    values = np.concatenate([np.empty(0), *arrays])
    values = values[np.isfinite(values)]
    return values if len(values) else np.zeros(1)


def _x_axis(chart: Chart, x: Floats) -> Axis:
    low, high = float(x.min()), float(x.max())
    if chart.x_origin is not None:
        return time_axis(low, high, chart.x_origin)
    return linear_axis(low, high, whole=bool((x == x.round()).all()))


def _y_axis(chart: Chart, y: Floats) -> Axis:
    if chart.log_y:
        y = y[y > 0] if (y > 0).any() else np.ones(1)
        return log_axis(chart.y_from or float(y.min()), chart.y_to or float(y.max()))
    low = float(y.min()) if chart.y_from is None else chart.y_from
    margin = HEADROOM * (float(y.max()) - low)
    high = float(y.max()) + margin if chart.y_to is None else chart.y_to
    return linear_axis(low - margin if chart.y_from is None else low, high)


def _placed_ticks(axis: Axis) -> list[tuple[float, str]]:
    return [(round(100 * float(axis.share(value)), 2), label) for value, label in axis.ticks]


def _path(style: str, x: Floats, y: Floats) -> str:
    runs: list[list[tuple[int, int]]] = [[]]
    for across, down in zip(x.tolist(), y.tolist(), strict=True):
        if math.isnan(across + down):
            runs.append([])
        elif runs[-1][-1:] != [point := (round(across), round(down))]:
            runs[-1].append(point)
    if style in ("dots", "halos"):
        runs = [[point] for run in runs for point in run]
    elif style == "area":
        runs = [[(run[0][0], CANVAS), *run, (run[-1][0], CANVAS)] for run in runs if run]
    # A stroke of no length with round caps is a dot that stays round however the SVG is stretched.
    return "".join("M" + " ".join(f"{a} {b}" for a, b in run) + "h0" for run in runs if run)
