"""From the bytes of a file or of a server's answer to a `Tariff`."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from bitcharge.common.tariff.layouts import EXAMPLE, find_prices
from bitcharge.common.tariff.prices import Tariff
from bitcharge.common.tariff.units import Unit, check_plausible
from bitcharge.errors import InputError
from bitcharge.tables.columns import join_names
from bitcharge.tables.numbers import DECIMAL_FIX, is_missing
from bitcharge.tables.series import SeriesHints, SeriesTable, is_daily, stamp_wall_s
from bitcharge.tables.table import MAX_BYTES, Row
from bitcharge.tables.text import fold, quote, read_bytes, words
from bitcharge.tables.times import DAY_S, HOUR_S, Stamp, parse_stamp
from bitcharge.tables.zones import Clock, MachineClock, find_zone

_ZONES_IN_NAMES = {"cet": "Europe/Berlin", "eet": "Europe/Helsinki", "wet": "Europe/Lisbon"}
_MONEY = re.compile(
    r"(?i)(?:[€£$¢]|\b(?:eur|usd|gbp|chf|nok|sek|dkk)\b"
    r"|(?<=\d) ?(?:euro?|cents?|ct|[øö]re|kr|[cp]))"
    r"(?: ?/ ?[km]wh)?"
)
_NOT_PUBLISHED = "n/e"
"""ENTSO-E's word for a price that is not expected yet."""
_SUM = re.compile(r"total|sum|average|mean|gesamt|mittel|durchschnitt")


class _Entry(NamedTuple):
    row: Row
    wall_s: float
    offset_s: int | None
    price: float | None


def read_tariff(
    path: Path | str, clock: Clock | None = None, hints: SeriesHints | None = None
) -> Tariff:
    return parse_tariff(read_bytes(path, MAX_BYTES), str(path), clock, hints)


def parse_tariff(
    data: bytes, name: str, clock: Clock | None = None, hints: SeriesHints | None = None
) -> Tariff:
    """`clock` is the site's, by default this machine's. A bad tariff raises `InputError`."""
    clock = clock or MachineClock()
    found, unit = _without_units(find_prices(data, name, hints or SeriesHints()))
    stamps = found.stamps()
    daily = is_daily(stamps)
    order = found.order(stamps)
    entries = list(_entries(found, stamps, order, daily))
    if not clock.has_zone or daily:
        times_s = [entry.wall_s % DAY_S if daily else entry.wall_s for entry in entries]
    else:
        times_s = _unix_times_s(entries, _own_clock(found) or clock)
    by_time = _by_time(found, entries, times_s, may_repeat=not (daily or clock.has_zone))
    priced = {at_s: entry.price for at_s, entry in by_time.items() if entry.price is not None}
    if not priced:
        raise InputError(f"{name} has no prices. {EXAMPLE}")
    prices = tuple(map(unit.per_kwh, priced.values()))
    notices = (
        *found.table.notices,
        *check_plausible(name, prices, unit),
        *_doubts(found, by_time, math.inf if daily else max(priced), clock),
    )
    end_s = math.inf if daily else _end_s(found, by_time, max(priced), order)
    return Tariff(name, tuple(priced), prices, daily, end_s, clock, unit, notices)


def _without_units(found: SeriesTable) -> tuple[SeriesTable, Unit]:
    """The table with bare numbers as its prices, and the one unit that it names anywhere."""
    table = found.table
    column = found.power
    labels = [at for at, title in enumerate(table.columns) if words(title) in ("unit", "currency")]
    rows = []
    first_rows: dict[Unit, Row] = {}
    for row in table.rows:
        cell = row.cells[column]
        beside = [*_MONEY.findall(cell), *(row.cells[at] for at in labels)]
        if any(beside) and re.search(r"\d", cell):
            text = " ".join([found.power_name, *beside, "kWh"])
            first_rows.setdefault(Unit.named_in(text), row)
        if _MONEY.search(cell):
            bare = _MONEY.sub("", cell).strip()
            row = row._replace(cells=(*row.cells[:column], bare, *row.cells[column + 1 :]))
        rows.append(row)
    if len(first_rows) > 1:
        raise InputError(
            f"{table.where([*first_rows.values()][1])} has another unit than the rows before it. "
            "Give all prices in one unit."
        )
    unit = next(iter(first_rows), Unit.named_in(found.power_name))
    return replace(found, table=replace(table, rows=tuple(rows))), unit


def _entries(
    found: SeriesTable, stamps: list[Stamp | None], order: str, daily: bool
) -> Iterator[_Entry]:
    table = found.table
    numbers = found.numbers(DECIMAL_FIX)
    for row, stamp in zip(table.rows, stamps, strict=True):
        cell = row.cells[found.power]
        wall_s = stamp_wall_s(stamp, order, daily)
        if stamp is None or wall_s is None:
            is_remark = not (cell or row.cells[found.time[0]][:1].isdigit())
            if is_remark or row.cells[0].startswith("#") or _SUM.search(fold(" ".join(row.cells))):
                continue
            raise found.bad_time(row)
        if row.fault:
            raise InputError(f"{table.where(row)} cannot be read: {row.fault}.")
        price = None
        if not is_missing(cell) and fold(cell) != _NOT_PUBLISHED:
            try:
                price = numbers.read(cell)
            except ValueError as error:
                raise InputError(f"{table.where(row)}: the price {error}. {EXAMPLE}") from None
        # In a daily table, 24:00 only closes the day.
        if not (daily and wall_s == DAY_S and any(s and s.time_s == 0 for s in stamps)):
            yield _Entry(row, wall_s, stamp.offset_s, price)


def _own_clock(found: SeriesTable) -> Clock | None:
    """That which a name like `MTU (CET/CEST)` gives."""
    title = words(join_names(found.table, found.time)).split()
    zone = next((_ZONES_IN_NAMES[word] for word in title if word in _ZONES_IN_NAMES), None)
    return Clock(find_zone(zone)) if zone else None


def _unix_times_s(entries: list[_Entry], clock: Clock) -> list[float]:
    """When clocks go back, a time that the file gives again is that of the repeated hour."""
    step = -1 if entries and entries[0].wall_s > entries[-1].wall_s else 1
    seen = set()
    times_s = []
    for entry in entries[::step]:
        if entry.offset_s is None:
            times_s.append(clock.unix_s(entry.wall_s, second_time=entry.wall_s in seen))
        else:
            times_s.append(entry.wall_s - entry.offset_s)
        seen.add(entry.wall_s)
    return times_s[::step]


def _by_time(
    found: SeriesTable, entries: list[_Entry], times_s: list[float], may_repeat: bool
) -> dict[float, _Entry]:
    """In order of time. A clock with no zone has no room for a repeated hour: its first counts."""
    by_time: dict[float, _Entry] = {}
    for entry, at_s in zip(entries, times_s, strict=True):
        other = by_time.setdefault(at_s, entry)
        # Some exports fill in the hour that is skipped when clocks go forward.
        if other.price is None or (entry.price is not None and entry.wall_s > other.wall_s):
            by_time[at_s] = entry
        elif entry.wall_s == other.wall_s and entry.price not in (None, other.price):
            if may_repeat and HOUR_S <= at_s % DAY_S < 4 * HOUR_S:
                continue
            raise InputError(
                f"{found.table.where(entry.row)} gives another price for the time of "
                f"{found.table.line_word} {other.row.line}. Keep the prices of one area only."
            )
    return dict(sorted(by_time.items()))


def _end_s(found: SeriesTable, by_time: dict[float, _Entry], last_s: float, order: str) -> float:
    """Where the file does not say, the last price lasts as long as those before it."""
    last = by_time[last_s]
    if last_s < max(by_time):
        return min(at_s for at_s in by_time if at_s > last_s)
    end = None if found.end is None else parse_stamp(last.row.cells[found.end])
    end_wall_s = stamp_wall_s(end, order, daily=False)
    if end_wall_s is not None and end_wall_s > last.wall_s:
        return last_s + end_wall_s - last.wall_s
    steps_s = [later - earlier for earlier, later in pairwise(by_time)][-3:]
    # Prices that change seldom, as a contract's do, hold until further notice.
    return last_s + max(steps_s) if steps_s and min(steps_s) <= DAY_S else math.inf


def _doubts(
    found: SeriesTable, by_time: dict[float, _Entry], last_s: float, clock: Clock
) -> Iterator[str]:
    table = found.table
    blank = [entry for at_s, entry in by_time.items() if entry.price is None and at_s < last_s]
    if blank:
        yield (f"{table.where(blank[0].row)} has no price, and was left out ({len(blank)} in all).")
    if not clock.has_zone and all(entry.offset_s == 0 for entry in by_time.values()):
        yield (
            f"{table.name} has its times in UTC, and {quote(join_names(table, found.time))} was "
            "taken as the site's own clock. If that is not UTC, give the site's --timezone."
        )
