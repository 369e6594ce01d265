"""Charts as files for a paper. They have no title, since a caption goes below them.

matplotlib takes long to load, so import this module only where a figure is wanted.
"""

import re
from io import BytesIO
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bitcharge.coordinator.report.chart import COLOURS, Chart, Series
from bitcharge.coordinator.report.output import FigureFormat

# Okabe and Ito's colours, which most colour-blind readers can tell apart.
INKS = {
    "blue": "#0072b2",
    "orange": "#e69f00",
    "green": "#009e73",
    "purple": "#cc79a7",
    "red": "#d55e00",
    "grey": "#777777",
    "ink": "#000000",
}
LOOKS: dict[str, dict[str, Any]] = {
    "line": {"linewidth": 1.4},
    "area": {"linewidth": 1.4},
    "dashed": {"linewidth": 1.1, "linestyle": "--"},
    "thin": {"linewidth": 0.6},
    "dots": {"linestyle": "none", "marker": "o", "markersize": 3},
    "halos": {"linestyle": "none", "marker": "o", "markersize": 7, "fillstyle": "none"},
}
SIZE_INCHES = (6.0, 3.6)
DOTS_PER_INCH = 200
LEGEND_COLUMNS = 4
SETTINGS: Any = {
    # Text stays text, which an editor can change. Publishers refuse the default Type 3 fonts.
    "svg.fonttype": "none",
    "pdf.fonttype": 42,
    # With this and no dates, the same run gives the same bytes.
    "svg.hashsalt": "bitcharge",
}
NO_DATE = {FigureFormat.SVG: {"Date": None}, FigureFormat.PDF: {"CreationDate": None}}


def figure_bytes(figure: Figure, kind: FigureFormat, dots_per_inch: int = DOTS_PER_INCH) -> bytes:
    content = BytesIO()
    with rc_context(SETTINGS):
        figure.savefig(content, format=kind.value, dpi=dots_per_inch, metadata=NO_DATE.get(kind))
    return content.getvalue()


def chart_files(charts: list[Chart], kind: FigureFormat) -> dict[str, bytes]:
    """Each chart under a file name that is made from its title."""
    files: dict[str, bytes] = {}
    for chart in charts:
        stem = "-".join(re.findall(r"\w+", chart.title.lower().replace("'", "")))[:80]
        if f"{stem}.{kind}" in files:
            stem += f"-{len(files) + 1}"
        files[f"{stem}.{kind}"] = figure_bytes(_figure(chart), kind)
    return files


def _figure(chart: Chart) -> Figure:
    figure = Figure(figsize=SIZE_INCHES, layout="constrained")
    axes = figure.subplots()
    taken = {series.colour for series in chart.series}
    spare = cycle([colour for colour in COLOURS if colour not in taken] or COLOURS)
    legend: dict[str, Any] = {}
    for series in chart.series:
        if series.label in legend and not series.colour:
            ink = legend[series.label].get_color()
        else:
            ink = INKS[series.colour or next(spare)]
        line = _plot(axes, series, ink)
        if series.label:
            legend.setdefault(series.label, line)
    _frame(axes, chart)
    if len(legend) > 1:
        # A dollar sign in an EV's id would start a formula.
        labels = [label.replace("$", r"\$") for label in legend]
        figure.legend(
            legend.values(), labels, loc="outside lower center", ncols=LEGEND_COLUMNS, frameon=False
        )
    return figure


def _plot(axes: Axes, series: Series, ink: str) -> Any:
    x = np.asarray(series.x, float)
    y = np.broadcast_to(np.asarray(series.y, float), x.shape)
    drawstyle = "steps-post" if series.steps else "default"
    (line,) = axes.plot(x, y, color=ink, drawstyle=drawstyle, **LOOKS[series.style])
    return line


def _frame(axes: Axes, chart: Chart) -> None:
    axes.set(xlabel=chart.x_label, ylabel=chart.y_label)
    has_positive = any(np.any(np.asarray(series.y, float) > 0) for series in chart.series)
    if chart.log_y and has_positive:
        axes.set_yscale("log")
        axes.set_ylim(chart.y_from or None, chart.y_to)
    else:
        axes.ticklabel_format(useOffset=False)
        # A little room on either side, so that an axis hides no line or dot that lies on it.
        axes.set_ylim(chart.y_from, chart.y_to)
        low, high = axes.get_ylim()
        heights = (np.asarray(line.get_ydata(), float) for line in axes.lines)
        highest = max(np.nanmax(each, initial=low) for each in heights)
        high = highest if chart.y_to is None and highest > low else high
        axes.set_ylim(low - 0.03 * (high - low), high + 0.05 * (high - low))
    axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    axes.grid(alpha=0.3)
    axes.spines[["top", "right"]].set_visible(False)
