"""Numbers as people write them: either decimal mark, grouped thousands, a unit beside them."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from bitcharge.errors import InputError
from bitcharge.tables.grids import Exact
from bitcharge.tables.table import Table
from bitcharge.tables.text import fold, quote

_NUMBER = re.compile(
    r"(?P<sign>[-+]?)(?P<digits>[.,]?[0-9](?:[0-9.,]|[ '][0-9])*)(?P<exponent>[eE][-+]?[0-9]{1,3})?"
    r" ?(?P<unit>[A-Za-z%]*)"
)
_PLAIN = re.compile(r"-?[0-9]{1,15}(?:([.,])[0-9]{1,20})?")
_EITHER_WAY = re.compile(r"-?[1-9][0-9]{0,2}[.,][0-9]{3}")
_SPELLED_WITH = {
    mark: re.compile(rf"([0-9]*|[1-9][0-9]{{0,2}}([{group} '][0-9]{{3}})+)([{mark}][0-9]*)?")
    for mark, group in (".,", ",.")
}
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'"})
_MISSING = frozenset(["", "-", "--", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "\\n"])
_LONGEST_NUMBER = 60
DECIMAL_FIX = ", or give --decimal point or --decimal comma"


class Quantity(NamedTuple):
    readings: dict[str, float]
    """The value under each decimal mark that the spelling allows: `1,234` has two that differ."""
    unit: str
    """In lower case, or empty."""

    @property
    def is_ambiguous(self) -> bool:
        return len(set(self.readings.values())) > 1


def is_missing(cell: str) -> bool:
    return fold(cell) in _MISSING


def parse_quantity(cell: str) -> Quantity | None:
    """None unless the cell is a finite number, with at most a unit after it."""
    text = cell if cell.isascii() else unicodedata.normalize("NFKC", cell).translate(_TYPOGRAPHY)
    if text.endswith("-"):
        text = "-" + text[:-1]
    elif text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    match = _NUMBER.fullmatch(text) if len(text) <= _LONGEST_NUMBER else None
    if match is None:
        return None
    readings = {}
    for mark, spelling in _SPELLED_WITH.items():
        if spelling.fullmatch(match["digits"]) and (mark == "." or not isinstance(cell, Exact)):
            digits = re.sub(f"[^0-9{mark}]", "", match["digits"]).replace(",", ".")
            readings[mark] = float(match["sign"] + digits + (match["exponent"] or "")) + 0.0
    if match["exponent"] and len(readings) > 1:
        readings = dict([min(readings.items(), key=lambda item: abs(item[1]))])
    if not readings or not all(map(math.isfinite, readings.values())):
        return None
    return Quantity(readings, match["unit"].lower())


def marks_shown(cells: Iterable[str]) -> tuple[set[str], str | None]:
    """The decimal marks that some cell proves, and a cell that could be read either way."""
    proven: set[str] = set()
    doubtful = None
    for cell in dict.fromkeys(cell for cell in cells if not isinstance(cell, Exact)):
        if plain := _PLAIN.fullmatch(cell):
            if _EITHER_WAY.fullmatch(cell):
                doubtful = doubtful or cell
            elif plain[1]:
                proven.add(plain[1])
            continue
        quantity = parse_quantity(cell) if "," in cell or "." in cell else None
        if quantity and len(quantity.readings) == 1:
            proven.update(quantity.readings)
        elif quantity and quantity.is_ambiguous:
            doubtful = doubtful or cell
    return proven, doubtful


@dataclass(frozen=True)
class NumberReader:
    decimal: str = "."
    """Decides only the cells that can be read either way. `7,5` is always seven and a half."""

    @classmethod
    def for_columns(
        cls,
        table: Table,
        columns: Sequence[int],
        fallback: str | None = None,
        fix: str = "",
        trust_points: bool = True,
    ) -> "NumberReader":
        """Let the cells of these columns settle the decimal mark for each other.

        With `trust_points`, a point is a decimal point unless some cell has a comma.
        """
        cells = [row.cells[column] for row in table.rows for column in columns]
        if trust_points and fallback is None and not any("," in cell for cell in cells):
            return cls(".")
        proven, doubtful = marks_shown(cells)
        if doubtful is None or len(proven) == 1:
            return cls(min(proven, default="."))
        if fallback:
            return cls(fallback)
        # Spreadsheets separate by semicolons exactly where the comma is the decimal mark.
        if not proven and table.separator == ";" and not any("." in cell for cell in cells):
            return cls(",")
        row = next(row for row in table.rows if doubtful in row.cells)
        raise InputError(
            f"{table.where(row)}: {quote(doubtful)} may have a decimal mark or a thousands "
            f"separator. Write numbers like 1234.5{fix}."
        )

    def quantity(self, cell: str) -> tuple[float, str]:
        """The value and its unit. Raises ValueError with the reason."""
        if (plain := _PLAIN.fullmatch(cell)) and plain[1] in (None, self.decimal):
            return float(cell.replace(",", ".")) + 0.0, ""
        quantity = parse_quantity(cell)
        if quantity is None:
            raise ValueError(f"{quote(cell)} is not a finite number" if cell else "it is empty")
        readings = quantity.readings
        return readings.get(self.decimal, min(readings.values())), quantity.unit

    def read(self, cell: str, unit: str = "") -> float:
        """The value of a cell that may have `unit` beside it, and no other."""
        value, found = self.quantity(cell)
        if found not in ("", unit.lower()):
            raise ValueError(f"{quote(cell)} is not a plain number")
        return value
