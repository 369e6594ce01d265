"""The look that all figures share."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from bitcharge.coordinator.paper.plan import Rows
from bitcharge.coordinator.report.figures import INKS

BLUE = INKS["blue"]
GREEN = INKS["green"]
ORANGE = INKS["orange"]
RED = INKS["red"]
PURPLE = INKS["purple"]
GREY = INKS["grey"]
SKY = "#56b4e9"
PALETTE = (BLUE, ORANGE, GREEN, RED, PURPLE, SKY)
STYLES = {
    "AIMD as printed": (ORANGE, "--"),
    "AIMD corrected": (SKY, "--"),
    "QAIMD as printed, random start": (ORANGE, "--"),
    "search": (GREEN, "-"),
    "equal split": (GREY, "-."),
    "optimum": ("black", ":"),
    "equilibrium": (RED, "-"),
}
WIDTH_INCHES, DOTS_PER_INCH = 8.0, 140


def style(rule: str) -> dict[str, Any]:
    """Warm colours are the rules as printed, and blue ones the corrected."""
    colour, line = STYLES.get(rule, (RED if "printed" in rule else BLUE, "-"))
    return {"color": colour, "linestyle": line, "label": rule}


def panels(
    x_label: str,
    y_label: str,
    rows: int = 1,
    columns: int = 1,
    *,
    share_x: bool = True,
    share_y: bool = True,
) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(WIDTH_INCHES, 2.0 + 2.5 * rows), layout="constrained")
    grid = figure.subplots(rows, columns, sharex=share_x, sharey=share_y, squeeze=False)
    for axes in grid.flat:
        axes.grid(alpha=0.3)
        axes.set_axisbelow(True)
        axes.spines[["top", "right"]].set_visible(False)
    for axes in grid[-1]:
        axes.set_xlabel(x_label)
    for axes in grid[:, 0]:
        axes.set_ylabel(y_label)
    return figure, list(grid.flat)


def band(axes: Axes, rows: Rows, x: str, y: str, **look: Any) -> None:
    """The mean over the seeds, shaded from the lowest to the highest."""
    groups = rows.by(x)
    values = np.array([group.column(y) for group in groups.values()])
    axes.plot(list(groups), values.mean(axis=1), marker="o", markersize=3, **look)
    low, high = values.min(axis=1), values.max(axis=1)
    axes.fill_between(list(groups), low, high, color=look["color"], alpha=0.18, linewidth=0)


def _plain_ticks(axis: Axis) -> None:
    """Label a logarithmic axis with ordinary numbers."""
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(NullLocator())


def finish(figure: Figure) -> None:
    """Add one legend below all panels, where it hides nothing."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            if axis.get_scale() != "linear":
                _plain_ticks(axis)
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    columns = min(max(95 // (max(map(len, entries)) + 7), 3), 5)
    figure.legend(
        entries.values(), entries.keys(), loc="outside lower center", ncols=columns, frameon=False
    )
