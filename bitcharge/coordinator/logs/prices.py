"""Lay a tariff over the days of a log."""

import math
from dataclasses import replace
from pathlib import Path

from bitcharge.common.tariff import Tariff, read_tariff
from bitcharge.coordinator.logs.log import Log
from bitcharge.coordinator.logs.options import LogOptions
from bitcharge.errors import InputError
from bitcharge.tables.series import SeriesHints
from bitcharge.tables.times import DAY_S

WEEK_S = 7 * DAY_S


def read_prices(path: Path | str, log: Log, options: LogOptions) -> Tariff:
    column = options.named_columns().get("price")
    hints = SeriesHints(column, options.date_order, options.decimal_mark)
    return read_tariff(path, log.clock, hints)


def covering(tariff: Tariff, first_s: float, end_s: float) -> Tariff:
    """With a price for all of this time. Other dates borrow its whole weeks, or else its days."""
    if tariff.start_s <= first_s and end_s <= tariff.end_s:
        return tariff
    clock = tariff.clock
    own_end_s = tariff.end_s if tariff.end_s < math.inf else tariff.times_s[-1] + DAY_S
    span_s = clock.wall_s(own_end_s) - clock.wall_s(tariff.start_s)
    period_s = span_s // WEEK_S * WEEK_S or span_s // DAY_S * DAY_S
    if not period_s:
        raise InputError(
            f"{tariff.name} has prices for less than a day, and the log needs more. "
            "Give prices for the log's dates, or times of day with no date."
        )
    own = dict(zip(tariff.times_s, tariff.prices, strict=True))
    lent = [(clock.wall_s(at_s), price) for at_s, price in own.items()]
    lent = [row for row in lent if row[0] < lent[0][0] + period_s]
    first, last = (int((at_s - tariff.start_s) // period_s) for at_s in (first_s, end_s))
    borrowed = {
        clock.unix_s(wall_s + turn * period_s): price
        for turn in range(first - 1, last + 2)
        for wall_s, price in lent
    }
    rows = {at_s: price for at_s, price in borrowed.items() if tariff.is_stale(at_s)} | own
    times_s, prices = zip(*sorted(rows.items()), strict=True)
    return replace(tariff, times_s=times_s, prices=prices, end_s=math.inf)
