"""The blocks that a report is made of, and the page that holds them. All text is escaped."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass

from jinja2 import Environment, PackageLoader, StrictUndefined

from bitcharge.coordinator.report.chart import CANVAS, Chart, draw
from bitcharge.version import __version__


@dataclass(frozen=True)
class Fact:
    """A headline figure at the top of the page."""

    label: str
    value: str
    note: str = ""


@dataclass(frozen=True)
class Text:
    title: str
    paragraphs: Sequence[str]


@dataclass(frozen=True)
class Table:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    """Cells are shown as `str` gives them, so format numbers first."""
    note: str = ""
    most_rows: int = 100
    """Further rows are left out, and the page says how many."""
    prose: bool = False
    """The cells are sentences, not numbers: align them left, and stack them on a phone."""


@dataclass(frozen=True)
class Bars:
    title: str
    rows: Sequence[tuple[str, float, str]]
    """Label, value, and the value as it should read. The first bar is emphasised."""
    note: str = ""

    def percent(self, value: float) -> float:
        longest = max(length for _, length, _ in self.rows)
        return round(100 * value / longest, 1) if value > 0 and longest > 0 else 0.0


@dataclass(frozen=True)
class Picture:
    title: str
    png: bytes
    note: str = ""

    @property
    def address(self) -> str:
        return "data:image/png;base64," + base64.b64encode(self.png).decode()


@dataclass(frozen=True)
class Part:
    """A heading over all blocks that follow. In print it begins a new page."""

    title: str


Block = Part | Text | Table | Bars | Picture | Chart


def render_page(title: str, subtitle: str, facts: Sequence[Fact], blocks: Sequence[Block]) -> str:
    environment = Environment(
        loader=PackageLoader(__package__, "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("page.html").render(
        title=title,
        subtitle=subtitle,
        facts=facts,
        blocks=[(type(block).__name__, block) for block in blocks],
        draw=draw,
        canvas=CANVAS,
        version=__version__,
    )
