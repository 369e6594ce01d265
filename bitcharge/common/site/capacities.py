"""The content of a capacity file: one number, or a table of time and kW.

A limit that is misread can trip a breaker, so any row in doubt refuses the whole file.
"""

import re

from bitcharge.common.units import MAX_CAPACITY_KW
from bitcharge.errors import InputError
from bitcharge.tables.columns import read_stamp
from bitcharge.tables.numbers import NumberReader, parse_quantity
from bitcharge.tables.series import (
    UNITS_PER_KW,
    Point,
    Series,
    SeriesHints,
    SeriesTable,
    header_score,
    in_order,
    is_daily,
    stamp_wall_s,
)
from bitcharge.tables.table import MAX_ROWS, parse_table
from bitcharge.tables.text import decode, fold, quote
from bitcharge.tables.times import DAY_S
from bitcharge.tables.workbooks import is_workbook

_WEEKDAY = re.compile(
    r"^(days?|tage?|jours?|dag|dia|giorno)$|week|wochentag|^(mon|sat|sun)(\b|\w*day)"
)
# A spreadsheet's error, such as #N/A, is no comment.
_COMMENT = re.compile(r"(?m)(^|[ \t])#(?![A-Z/]{3}).*$|^```.*$")
_LABEL_OF_ONE_NUMBER = re.compile(r"(?i)^(capacity|limit)?[ _(]*(kw)?\)?\s*[\n=:]\s*(?=.*\Z)")
# People end a period at 07:59:59 or 07:59 as well as at 08:00.
_GAPS_AFTER_AN_END_S = (0, 1, 60)


def parse_capacity(
    data: bytes, name: str, hints: SeriesHints | None = None, max_rows: int = MAX_ROWS
) -> Series:
    """A single number comes back as a daily series of one point."""
    hints = hints or SeriesHints()
    if not is_workbook(data):
        # Comments become empty lines, so that the others keep their numbers.
        content = _COMMENT.sub("", decode(data, name).content)
        text = content.strip()
        if not text:
            raise InputError(f"{name} is empty. Write the capacity in kW, such as 30.")
        text = _LABEL_OF_ONE_NUMBER.sub("", text) or text
        if not re.search(r"\b\d", text) and (header_score([text]) or re.search("[,;\t]", text)):
            raise InputError(
                f"{name} has a header but no rows. Add some like 08:00,30 (time and kW)."
            )
        if "\n" not in text and (parse_quantity(text) or not re.search(r"\d[:/-]\d", text)):
            return Series(name, (Point(0.0, None, _single_kw(text, name, hints)),), daily=True)
        data = content.encode()
    table = parse_table(data, name, header_score, max_rows=max_rows)
    if len(table.rows) == 1 and len(table.columns) == 1 and parse_quantity(table.rows[0].cells[0]):
        found = SeriesTable(table, (), 0, None, hints)
        power_kw = _single_kw(table.rows[0].cells[0], name, hints) / _units_per_kw(found)
        return Series(name, (Point(0.0, None, power_kw),), daily=True)
    return _read_rows(SeriesTable.find(table, "capacity", hints))


def _single_kw(text: str, name: str, hints: SeriesHints) -> float:
    quantity = parse_quantity(text)
    if quantity and quantity.is_ambiguous and "," in text and hints.decimal is None:
        raise InputError(
            f"{name}: {quote(text)} may have a decimal mark or a thousands separator. "
            "Write it like 1234.5."
        )
    return _checked_kw(text, NumberReader(hints.decimal or "."), 1.0, name)


def _checked_kw(cell: str, numbers: NumberReader, units_per_kw: float, where: str) -> float:
    try:
        value, unit = numbers.quantity(cell)
    except ValueError as error:
        raise InputError(f"{where}: {error}. Write the capacity in kW, such as 30.") from None
    # "7400 W" is refused because, cut short, it would read as 7400 kW.
    if unit not in ("", "kw"):
        raise InputError(f"{where}: {quote(cell)} is not in kW. Write it in kW, such as 7.4.")
    power_kw = value if unit else value / units_per_kw
    if not 0 <= power_kw <= MAX_CAPACITY_KW:
        raise InputError(f"{where}: {quote(cell)} is not from 0 to {MAX_CAPACITY_KW:,.0f} kW.")
    return power_kw


def _units_per_kw(found: SeriesTable) -> float:
    unit = found.stated_unit or "kw"
    if unit not in UNITS_PER_KW:
        raise InputError(
            f"{found.table.name}: the column {quote(found.power_name)} is not in kW. "
            "Convert it to kW, and rename it."
        )
    return UNITS_PER_KW[unit]


def _read_rows(found: SeriesTable) -> Series:
    table = found.table
    stamps = found.stamps()
    order = found.order(stamps)
    daily = is_daily(stamps)
    numbers = found.numbers()
    units_per_kw = _units_per_kw(found)
    if daily and any(_WEEKDAY.search(fold(name)) for name in table.columns):
        raise InputError(f"{table.name}: rows cannot depend on weekdays. Give each row its date.")
    points = []
    for row, stamp in zip(table.rows, stamps, strict=True):
        if row.fault:
            raise InputError(f"{table.where(row)}: {row.fault}.")
        wall_s = stamp_wall_s(stamp, order, daily)
        if stamp is None or wall_s is None:
            raise found.bad_time(row)
        power_kw = _checked_kw(row.cells[found.power], numbers, units_per_kw, table.where(row))
        points.append(Point(wall_s, stamp.offset_s, power_kw))
    offsets = {point.offset_s for point in points}
    if len(offsets) > 1 and (daily or None in offsets):
        raise InputError(f"{table.name}: its times differ in their offsets. Give all or none one.")
    _check_ends(found, points, order, daily)
    notices = table.notices
    if len({(point.wall_s, point.offset_s) for point in points}) < len(set(points)):
        notices += (f"{table.name} gives a time twice. The lower capacity counts.",)
    return Series(table.name, in_order(points, daily), daily, notices)


def _check_ends(found: SeriesTable, points: list[Point], order: str, daily: bool) -> None:
    """A row holds until the next begins, so a stated end must be such a beginning."""
    if found.end is None:
        return
    starts_s = {point.wall_s % DAY_S if daily else point.wall_s for point in points}
    last_s = None if daily else max(starts_s)
    for row, point in zip(found.table.rows, points, strict=True):
        stamp = read_stamp(row, (found.end,))
        end_s = stamp.wall_s(order) if stamp and stamp.days else None
        if stamp and stamp.time_s is not None and not stamp.days:
            end_s = point.wall_s + (stamp.time_s - point.wall_s) % DAY_S
        ends_s = [] if end_s is None else [end_s + gap_s for gap_s in _GAPS_AFTER_AN_END_S]
        if daily:
            ends_s = [each_s % DAY_S for each_s in ends_s]
        if point.wall_s != last_s and starts_s.isdisjoint(ends_s):
            raise InputError(
                f"{found.table.where(row)}: no row begins where this one ends, at "
                f"{quote(row.cells[found.end])}. Add one, so that every time has a capacity."
            )
