"""Dates that a spreadsheet read in the wrong order, which it can do only up to the 12th."""

from collections import Counter
from collections.abc import Sequence
from datetime import date, timedelta
from functools import lru_cache
from itertools import zip_longest
from typing import Literal

from bitcharge.tables.times import Stamp

_EPOCH = date(1970, 1, 1)
_SHORT_STAY_DAYS, _ODD_STAY_DAYS = 5, 20


@lru_cache(maxsize=4096)
def swapped(day: int) -> int:
    """Both count from 1970."""
    old = _EPOCH + timedelta(day)
    return (date(old.year, old.day, old.month) - _EPOCH).days if old.day <= 12 else day


def looks_swapped(
    arrivals: Sequence[Stamp | None], departures: Sequence[Stamp | None], order: str
) -> Literal["surely", "perhaps", "faintly"] | None:
    """Surely, if swapping mends stays of a month. Perhaps, if it draws scattered dates together."""
    stays = Counter(
        (start.day(order), end and end.day(order))
        for start, end in zip_longest(arrivals, departures)
        if start
    )
    mended = broken = 0
    for (start, end), count in stays.items():
        if start is not None and end is not None:
            was, would_be = end - start, swapped(end) - swapped(start)
            mended += count * (abs(was) >= _ODD_STAY_DAYS and 0 <= would_be <= _SHORT_STAY_DAYS)
            broken += count * (abs(would_be) >= _ODD_STAY_DAYS and 0 <= was <= _SHORT_STAY_DAYS)
    if mended >= 2 and mended > 2 * broken:
        return "surely" if mended >= 3 and mended > 20 * broken else "perhaps"
    days = {start for start, _ in stays if start is not None}
    others = set(map(swapped, days))
    is_late = any((_EPOCH + timedelta(day)).day > 12 for day in days)
    if broken or not days:
        return None
    is_closer = (max(others) - min(others)) * 2 < max(days) - min(days)
    if is_closer and (mended or (is_late and len(days - others) >= 3)):
        return "perhaps"
    # A few rows, or a log that ends by the 12th, can show no more than this.
    runs, other_runs = (sum(day + 1 in each for day in each) for each in (days, others))
    return "faintly" if mended or other_runs > runs + (0 if is_closer else 2) else None
