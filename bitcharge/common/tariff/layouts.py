"""Bring each known export into one shape: a table with a column of times and one of prices.

- aWATTar lists `start_timestamp` and `end_timestamp` in milliseconds, `marketprice` and `unit`.
- evcc lists `start`, `end` and `value`, which its older releases call `price`.
- Energy-Charts has the two lists `unix_seconds` and `price`, side by side with one `unit`.
- ENTSO-E has both ends of a period in one cell, and a second auction's rows for some zones.
"""

import json
import re
from collections.abc import Sequence
from dataclasses import replace

from bitcharge.common.tariff.units import names_unit
from bitcharge.errors import InputError
from bitcharge.tables.columns import Kind, column_kinds, named_columns
from bitcharge.tables.grids import Exact, too_many_rows
from bitcharge.tables.series import (
    SeriesHints,
    SeriesTable,
    best_column,
    end_columns,
    names_time,
    split_at_spaces,
    time_columns,
)
from bitcharge.tables.table import MAX_ROWS, Row, Table, parse_table
from bitcharge.tables.text import decode, quote, words
from bitcharge.tables.times import parse_stamp
from bitcharge.tables.workbooks import is_workbook

EXAMPLE = "Write rows like 22:00,0.18 or 2024-06-30 22:00,0.18 (time and price)."

_PRICE_NAME = re.compile(r"pri[cjsx]|preis|pre[cz]|hinta|cena|tari[fe]|cost|\b(rate|value)\b")
_OTHER_PRICE_NAME = re.compile(r"intraday|feed|export|einspeis")
_PERIOD = re.compile(r"(.*\d[:.]\d\d.*?) [-\u2013] (\d.*)")
_HOURS = re.compile(r"(\d\d?:\d\d)[-\u2013](\d\d?:\d\d)")
"""Only with no date before it. After a date, `-05:00` is an offset."""
_SECOND_AUCTION = re.compile(r"sequence [2-9]")


def find_prices(data: bytes, name: str, hints: SeriesHints) -> SeriesTable:
    table = _energy_charts(data, name) or parse_table(data, name, _header_score)
    table = _split_periods(_first_auction(_with_units_row(split_at_spaces(table))))
    if not table.rows:
        raise InputError(f"{name} has no prices. {EXAMPLE}")
    kinds = [column_kinds(table, column) for column in range(len(table.columns))]
    time = time_columns(table, kinds, EXAMPLE)
    ends = end_columns(table, kinds, time)
    others = [column for column in range(len(kinds)) if column not in (*time, *ends)]

    def rank(column: int) -> tuple[bool, ...]:
        title = table.columns[column]
        is_price = _PRICE_NAME.search(words(title)) is not None
        has_figures = any(re.search(r"\d", cell) for cell in table.cells(column))
        is_other = _OTHER_PRICE_NAME.search(words(title)) is not None
        return has_figures, not is_other, is_price, names_unit(title), Kind.NUMBER in kinds[column]

    if hints.column is not None:
        price = named_columns(table, "price", hints.column)[0]
    else:
        price = best_column(table, "price", "price", others, rank, EXAMPLE)
    return SeriesTable(table, time, price, ends[0] if ends else None, hints)


def _header_score(cells: Sequence[str]) -> int:
    has_time = any(names_time(cell) or "mtu" in words(cell) for cell in cells)
    return has_time + any(_PRICE_NAME.search(words(cell)) or names_unit(cell) for cell in cells)


def _energy_charts(data: bytes, name: str) -> Table | None:
    content = "" if is_workbook(data) else decode(data, name).content
    if not (content.lstrip().startswith("{") and '"unix_seconds"' in content):
        return None
    try:
        document = json.loads(content)
        pairs = list(zip(document["unix_seconds"], document["price"], strict=True))
    except (ValueError, LookupError, TypeError, RecursionError):
        raise InputError(
            f"{name} is not a whole answer from Energy-Charts' /price, with a price for each of "
            "its unix_seconds. Fetch it again."
        ) from None
    if len(pairs) > MAX_ROWS:
        raise too_many_rows(name, MAX_ROWS)
    rows = (Row(line, tuple(map(_spell, pair))) for line, pair in enumerate(pairs, 1))
    columns = ("time", f"price ({document.get('unit') or 'EUR/MWh'})")
    return Table(name, columns, tuple(rows), line_word="record")


def _spell(value: object) -> str:
    return Exact.of(value) if isinstance(value, int | float) else str(value)


def _with_units_row(table: Table) -> Table:
    """A row such as `,EUR/MWh` below the header belongs to it."""
    first = table.rows[0].cells if table.rows else ()
    if not any(map(names_unit, first)) or re.search(r"\d", "".join(first)):
        return table
    columns = (f"{title} {unit}".strip() for title, unit in zip(table.columns, first, strict=True))
    return replace(table, columns=tuple(columns), rows=table.rows[1:])


def _first_auction(table: Table) -> Table:
    column = table.find("sequence")
    if column is None:
        return table
    rows = [row for row in table.rows if not _SECOND_AUCTION.search(row.cells[column].lower())]
    if not 0 < len(rows) < len(table.rows):
        return table
    notice = f"{table.name}: only the rows of {quote(rows[0].cells[column])} were read."
    return replace(table, rows=tuple(rows), notices=(*table.notices, notice))


def _split_periods(table: Table) -> Table:
    """A column of cells like `22:00 - 06:00` keeps the starts, and a new one gets the ends."""
    for column in range(len(table.columns)):
        if any(_period(row.cells[column])[1] for row in table.rows[:3]):
            break
    else:
        return table
    rows = []
    for row in table.rows:
        start, end = _period(row.cells[column])
        rows.append(row._replace(cells=(*row.cells[:column], start, *row.cells[column + 1 :], end)))
    return replace(table, columns=(*table.columns, "end"), rows=tuple(rows))


def _period(cell: str) -> tuple[str, str]:
    match = _PERIOD.fullmatch(cell[:200]) or _HOURS.fullmatch(cell)
    if match and parse_stamp(match[1]) and parse_stamp(match[2]):
        return match[1], match[2]
    return cell, ""
