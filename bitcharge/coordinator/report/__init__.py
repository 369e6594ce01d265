"""Self-contained HTML reports: no scripts, no links to load, and small whatever the run's size."""

from bitcharge.coordinator.report.chart import Chart, Series
from bitcharge.coordinator.report.limits import LimitUse
from bitcharge.coordinator.report.page import (
    Bars,
    Block,
    Fact,
    Part,
    Picture,
    Table,
    Text,
    render_page,
)

__all__ = [
    "Bars",
    "Block",
    "Chart",
    "Fact",
    "LimitUse",
    "Part",
    "Picture",
    "Series",
    "Table",
    "Text",
    "render_page",
]
