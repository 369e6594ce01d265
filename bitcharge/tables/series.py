"""Tables of time and one figure: a capacity that varies, solar generation, or a price."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

from bitcharge.errors import InputError
from bitcharge.tables.columns import (
    Kind,
    column_kinds,
    join_cells,
    join_names,
    named_columns,
    read_stamp,
)
from bitcharge.tables.numbers import NumberReader
from bitcharge.tables.table import Row, Table
from bitcharge.tables.text import quote, words
from bitcharge.tables.times import DAY_S, AmbiguousDates, Stamp, choose_order, offset_in_name

UNITS_PER_KW = {"kw": 1.0, "w": 1000.0, "mw": 0.001}

_EXAMPLE = "Write rows like 08:00,30 or 2024-06-30 08:00,30 (time and kW)."
_TIME_NAME = re.compile(
    r"time|dat[eoau]|zeit|heure|tij?d|\bh?ora\b|fecha|aika|measured|start|begin|\b(from|von|ab|van)\b"
)
_END_NAME = re.compile(r"\b(end\w*|to|until|bis|tot|till?|fin|fine|hasta|slutt?)\b")
_HOUR_NAME = re.compile(r"(hour|hr|stunde|heure|uur|hora|ora)( of (the )?day)?")
_POWER_NAME = re.compile(
    r"power|capacit|limit|solar|\bpv|generat|produ[ck]|output|yield|leistung|kapa[zs]it|grenze"
    r"|erzeug|ertrag|puissance|vermogen|opwek|poten[cz]|effekt|teho"
)
_GENERATION_NAME = re.compile(r"solar|\bpv|\bac\b|generat|produ[ck]|yield|erzeug|ertrag|opwek")
_UNIT_NAME = re.compile(r"\b([km]?wh?|k?va|a(?=$)|amps?|amperes?)\b|kwh?$|%|\bw(?=atts?\b)")


class Point(NamedTuple):
    wall_s: float
    """The time as written, counted like Unix time. In a daily series, from midnight."""
    offset_s: int | None
    power_kw: float


@dataclass(frozen=True)
class Series:
    name: str
    points: tuple[Point, ...]
    """In order of time. Each holds until the next."""
    daily: bool
    notices: tuple[str, ...] = ()


@dataclass(frozen=True)
class SeriesHints:
    """What the user has said. The order and the mark count only where the file leaves doubt."""

    column: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    unit: str | None = None


def names_time(title: str) -> bool:
    name = words(title)
    return bool(_TIME_NAME.search(name) or _HOUR_NAME.fullmatch(name))


def header_score(cells: Sequence[str]) -> int:
    names = [words(cell) for cell in cells]
    has_time = any(map(names_time, cells))
    return has_time + any(_POWER_NAME.search(name) or _UNIT_NAME.search(name) for name in names)


@dataclass(frozen=True)
class SeriesTable:
    """A table whose columns of time and of power have been found."""

    table: Table
    time: tuple[int, ...]
    power: int
    end: int | None
    """A column that says when each row stops holding."""
    hints: SeriesHints

    @classmethod
    def find(cls, table: Table, role: str, hints: SeriesHints) -> "SeriesTable":
        table = split_at_spaces(table)
        if not table.rows:
            raise InputError(f"{table.name} has no rows. Add some like 08:00,30 (time and kW).")
        kinds = [column_kinds(table, column) for column in range(len(table.columns))]
        time = time_columns(table, kinds, _EXAMPLE)
        ends = end_columns(table, kinds, time)
        if hints.column is not None:
            power = named_columns(table, role, hints.column)[0]
        else:
            others = [i for i in range(len(kinds)) if i not in time and i not in ends]
            power = _power_column(table, role, others, kinds)
        return cls(table, time, power, ends[0] if ends else None, hints)

    @property
    def power_name(self) -> str:
        return self.table.columns[self.power]

    @property
    def stated_unit(self) -> str | None:
        """As the name of the power's column gives it, in lower case."""
        name = words(self.power_name)
        found = [match[0] for match in _UNIT_NAME.finditer(name)]
        # Sunshine on a square metre is not the power of a plant.
        return (
            "w/m2"
            if re.search(r"\b(w m2|ghi|dni|poa)\b|irradia|einstrahl", name)
            else found[-1]
            if found
            else None
        )

    def numbers(self, fix: str = "") -> NumberReader:
        cells = self.table.cells(self.power)
        # Beside 950, or in watts, 1.200 may well be twelve hundred.
        is_large = self.stated_unit == "w" or any(c.isdigit() and len(c) == 3 for c in cells)
        trust_points = self.table.separator == "," or not is_large
        return NumberReader.for_columns(
            self.table, [self.power], self.hints.decimal, fix, trust_points
        )

    def stamps(self) -> list[Stamp | None]:
        offset_s = offset_in_name(join_names(self.table, self.time))
        by_hour = _HOUR_NAME.fullmatch(words(self.table.columns[self.time[-1]])) is not None
        stamps = []
        for row in self.table.rows:
            cell = row.cells[self.time[-1]]
            if by_hour and cell.isdigit():
                cells = list(row.cells)
                cells[self.time[-1]] = f"{cell}:00"
                row = row._replace(cells=tuple(cells))
            stamp = read_stamp(row, self.time)
            if stamp and stamp.offset_s is None and offset_s is not None:
                stamp = stamp._replace(offset_s=offset_s)
            stamps.append(stamp)
        return stamps

    def order(self, stamps: Sequence[Stamp | None]) -> str:
        def jumps(order: str) -> int:
            # Swapping day and month turns the step over midnight into one of a month.
            times_s = [at_s for s in stamps if s and (at_s := s.wall_s(order)) is not None]
            steps_s = [later - earlier for earlier, later in pairwise(sorted(times_s))]
            is_dense = sum(step_s < DAY_S for step_s in steps_s) * 2 > len(steps_s)
            return sum(step_s >= DAY_S for step_s in steps_s) if is_dense else 0

        texts = self.table.cells(self.time[0])
        cells = [(text, stamp) for text, stamp in zip(texts, stamps, strict=True) if stamp]
        try:
            return choose_order(cells, join_names(self.table, self.time), jumps)
        except AmbiguousDates as error:
            if self.hints.date_order:
                return self.hints.date_order
            raise InputError(
                f"{self.table.name}: the dates {error}. Write them like 2024-06-30, "
                "or in a replay give --date-order."
            ) from None

    def bad_time(self, row: Row) -> InputError:
        return InputError(
            f"{self.table.where(row)}: {quote(join_cells(row, self.time))} is not a time like "
            "the others. Write them all like 08:00, or all like 2024-06-30 08:00."
        )


def stamp_wall_s(stamp: Stamp | None, order: str, daily: bool) -> float | None:
    """None unless the stamp is of the same sort as the rest of its series."""
    if stamp is None or daily == bool(stamp.days):
        return None
    wall_s = stamp.time_s if daily else stamp.wall_s(order)
    # Keeps clear of the years 1 and 9999, where date arithmetic overflows.
    return wall_s if wall_s is not None and -3e9 < wall_s < 2e11 else None


def is_daily(stamps: Sequence[Stamp | None]) -> bool:
    return sum(bool(stamp and stamp.days) for stamp in stamps) * 2 < sum(map(bool, stamps))


def in_order(points: Sequence[Point], daily: bool) -> tuple[Point, ...]:
    """Sorted by time. Where a time is given twice, the lower power counts."""
    if daily and any(point.wall_s == 0 for point in points):
        points = [point for point in points if point.wall_s < DAY_S]
    lowest: dict[float, Point] = {}
    for point in sorted(points, key=lambda point: -point.power_kw):
        point = point._replace(wall_s=point.wall_s % DAY_S) if daily else point
        lowest[point.wall_s - (point.offset_s or 0)] = point
    return tuple(lowest[at_s] for at_s in sorted(lowest))


def split_at_spaces(table: Table) -> Table:
    """People also type `08:00 30`."""
    if len(table.columns) > 1:
        return table
    rows = []
    for row in table.rows:
        match = re.fullmatch(r"(.*\S) +(\S*\d(?: ?[A-Za-z]+)?)", row.cells[0][:200])
        rows.append(row._replace(cells=match.groups() if match else (row.cells[0], "")))
    name = "column 2" if table.columns[0] == "column 1" else table.columns[0]
    return replace(table, columns=("time", name), rows=tuple(rows))


def end_columns(table: Table, kinds: list[set[Kind]], time: tuple[int, ...]) -> list[int]:
    return [
        column
        for column, name in enumerate(table.columns)
        if column not in time and _END_NAME.search(words(name))
        if kinds[column] & {Kind.MOMENT, Kind.DATE, Kind.TIME}
    ]


def time_columns(table: Table, kinds: list[set[Kind]], example: str) -> tuple[int, ...]:
    def first(kind: Kind) -> tuple[int, ...]:
        found = []
        for column, name in enumerate(map(words, table.columns)):
            # A power of 7.40 passes for a time, and one of 45000 for a spreadsheet's date.
            is_named = _TIME_NAME.search(name) or (column == 0 and not _UNIT_NAME.search(name))
            if kind in kinds[column] and (Kind.NUMBER not in kinds[column] or is_named):
                found.append((bool(_END_NAME.search(name)), column))
        return (min(found)[1],) if found else ()

    hours = tuple(i for i, name in enumerate(table.columns) if _HOUR_NAME.fullmatch(words(name)))
    columns = first(Kind.MOMENT) or first(Kind.DATE) + (first(Kind.TIME) or hours[:1])
    if not columns:
        row = table.rows[0]
        raise InputError(
            f"{table.where(row)}: found no time in {quote(' '.join(row.cells))}. {example}"
        )
    return columns


def _power_column(table: Table, role: str, others: list[int], kinds: list[set[Kind]]) -> int:
    def rank(column: int) -> tuple[bool, ...]:
        name = words(table.columns[column])
        unit = _UNIT_NAME.search(name)
        is_power = bool(_POWER_NAME.search(name) or (unit and unit[0] in UNITS_PER_KW))
        wanted = _GENERATION_NAME if role == "solar" else re.compile("capacit|limit|kapa|grenze")
        is_wanted = wanted.search(name) is not None
        return is_power and is_wanted, is_power, Kind.NUMBER in kinds[column]

    return best_column(table, role, "power", others, rank, "Write rows like 08:00,30 (kW).")


def best_column(
    table: Table,
    role: str,
    what: str,
    others: list[int],
    rank: Callable[[int], tuple[bool, ...]],
    example: str,
) -> int:
    """The one of the `others` that ranks highest. A tie is for the user to settle."""
    others = [column for column in others if any(table.cells(column))]
    if not others:
        raise InputError(f"{table.name} has times but no {what}. {example}")
    best = [column for column in others if rank(column) == max(map(rank, others))]
    if len(best) > 1:
        one, other = (quote(table.columns[column]) for column in best[:2])
        raise InputError(
            f"{table.name}: both {one} and {other} could be the {what}. Keep only one, "
            f"or in a replay choose with --column {role}=NAME."
        )
    return best[0]
