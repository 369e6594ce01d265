"""What a column holds, judged by its cells, and which column a flag names."""

import re
from collections import Counter
from collections.abc import Sequence
from enum import Enum, auto
from functools import lru_cache

from bitcharge.errors import InputError
from bitcharge.tables.numbers import is_missing, parse_quantity
from bitcharge.tables.table import Row, Table
from bitcharge.tables.text import quote, words
from bitcharge.tables.times import DAY_S, Stamp, parse_duration_s, parse_stamp, parse_time

_SAMPLE_CELLS = 60
_TIME_OF_DAY_NAME = re.compile(r"(?!.*(dat|fecha|pvm)).*(time|zeit|tij?d|\bh?ora|heure|aika|klo)")


class Kind(Enum):
    MOMENT = auto()
    """A date with a time."""
    DATE = auto()
    TIME = auto()
    DURATION = auto()
    NUMBER = auto()


@lru_cache(maxsize=256)
def _kinds_of_cell(cell: str) -> set[Kind]:
    kinds = set()
    if stamp := parse_stamp(cell):
        has_time = stamp.time_s is not None
        kinds.add(Kind.TIME if not stamp.days else Kind.MOMENT if has_time else Kind.DATE)
    if parse_duration_s(cell) is not None:
        kinds.add(Kind.DURATION)
    if parse_quantity(cell):
        kinds.add(Kind.NUMBER)
    return kinds


def column_kinds(table: Table, column: int) -> set[Kind]:
    """Every kind that a fair part of the cells could be: `10.20` is a time and a number."""
    sample = _sample([row.cells[column] for row in table.rows[:: len(table.rows) // 500 + 1]])
    sample = sample or _sample(table.cells(column))
    counts = Counter(kind for cell in sample for kind in _kinds_of_cell(cell))
    kinds = {kind for kind, count in counts.items() if count * 3 >= len(sample)}
    if (
        _TIME_OF_DAY_NAME.match(words(table.columns[column]))
        and sample
        and all(map(parse_time, sample))
    ):
        return kinds - {Kind.DATE} | {Kind.TIME}
    # Spreadsheets leave out a time of 00:00, so bare dates may stand among moments.
    if Kind.DATE in kinds and counts[Kind.MOMENT]:
        kinds = kinds - {Kind.DATE} | {Kind.MOMENT}
    return kinds


def _sample(cells: list[str]) -> list[str]:
    filled = [cell for cell in cells if cell and not is_missing(cell)]
    return filled[:: len(filled) // _SAMPLE_CELLS + 1]


def named_columns(table: Table, role: str, name: str) -> tuple[int, ...]:
    """The columns that `--column ROLE=NAME` means. NAME may be `DATE+TIME`."""
    if (column := table.find(name)) is not None:
        return (column,)
    parts = [table.find(part) for part in name.split("+")]
    if len(parts) != 2 or None in parts:
        raise InputError(
            f"--column {role}: {table.name} has no column {quote(name)}. "
            f"Its columns are {table.list_columns()}."
        )
    return tuple(part for part in parts if part is not None)


def join_names(table: Table, columns: Sequence[int]) -> str:
    return " + ".join(table.columns[column] for column in columns)


def join_cells(row: Row, columns: Sequence[int]) -> str:
    if len(columns) == 1:
        return str(row.cells[columns[0]])
    return " ".join(row.cells[column] for column in columns).strip()


def read_stamp(row: Row, columns: Sequence[int]) -> Stamp | None:
    """From one column, or from a date's and a time's."""
    stamp = parse_stamp(row.cells[columns[0]])
    if len(columns) == 1 or stamp is None:
        return stamp
    cell = row.cells[columns[1]]
    time = parse_time(cell) or parse_stamp(cell)
    if stamp.days and time and time.time_s is not None:
        offset_s = stamp.offset_s if time.offset_s is None else time.offset_s
        return Stamp(stamp.days, time.time_s, offset_s, stamp.short_year)
    # A sheet without number formats shows a time as a fraction of a day.
    if stamp.days and (fraction := day_fraction(cell)) is not None:
        return stamp._replace(time_s=round(fraction * DAY_S, 0))
    return None


def day_fraction(cell: str) -> float | None:
    quantity = parse_quantity(cell)
    value = min(quantity.readings.values()) if quantity and not quantity.unit else -1
    return value if 0 <= value < 1 else None
