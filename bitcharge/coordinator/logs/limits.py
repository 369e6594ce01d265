"""Lay a capacity table or a solar series over the days of a log."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

from bitcharge.common.site.capacities import parse_capacity
from bitcharge.coordinator.logs.log import Log
from bitcharge.coordinator.logs.options import LogOptions
from bitcharge.coordinator.logs.solar import read_solar_series
from bitcharge.tables.series import Series, SeriesHints
from bitcharge.tables.table import MAX_BYTES
from bitcharge.tables.text import read_bytes
from bitcharge.tables.times import DAY_S
from bitcharge.tables.zones import Clock, wall_datetime

_Step = tuple[float, float]
"""A time and the kW from then on."""


@dataclass(frozen=True)
class Steps:
    """Each power holds from its time until the next. The first also holds before its time."""

    times_s: tuple[float, ...]
    power_kw: tuple[float, ...]
    notices: tuple[str, ...] = ()

    @classmethod
    def of(cls, steps: Iterable[_Step], notices: Iterable[str] = ()) -> "Steps":
        # Where two fall on one time, the lower is the one that stays.
        by_time = dict(sorted(steps, key=lambda step: (step[0], -step[1])))
        return cls(tuple(by_time), tuple(by_time.values()), tuple(notices))

    def lowest_kw(self, start_s: float, end_s: float) -> float:
        """What can be drawn throughout a slot."""
        return min(power_kw for _, power_kw in self.between(start_s, end_s))

    def between(self, start_s: float, end_s: float) -> list[_Step]:
        first, end = bisect_right(self.times_s, start_s), bisect_left(self.times_s, end_s)
        later = zip(self.times_s[first:end], self.power_kw[first:end], strict=True)
        return [(start_s, self.power_kw[max(0, first - 1)]), *later]


def read_capacity(path: Path | str, log: Log, options: LogOptions | None = None) -> Steps:
    hints = _hints(options or LogOptions(), "capacity")
    series = parse_capacity(read_bytes(path, MAX_BYTES), str(path), hints)
    days = _days_with_cars(log)
    if series.daily:
        return _repeat_daily(series, log.clock, days)
    dated = _on_clock(series, log.clock)
    first, last = _day(log.clock, dated.times_s[0]), _day(log.clock, dated.times_s[-1])
    is_sparse = all(later - earlier >= DAY_S for earlier, later in pairwise(dated.times_s))
    if first > days[-1] or (last < days[0] and not is_sparse):
        return _by_time_of_day(series, log.clock, days, options)
    steps, notices = list(zip(dated.times_s, dated.power_kw, strict=True)), list(series.notices)
    if dated.times_s[0] > log.sessions[0].arrival_s:
        steps.append((log.sessions[0].arrival_s - DAY_S, min(dated.power_kw)))
        notices.append(
            f"{series.name} begins after the first arrival. "
            f"Until then its lowest capacity holds, {min(dated.power_kw):g} kW."
        )
    if last < days[-1] and len(dated.times_s) > 1:
        notices.append(
            f"{series.name} ends on {_date(last)}, before the log does. "
            f"From then on its last capacity holds, {dated.power_kw[-1]:g} kW."
        )
    return Steps.of(steps, notices)


def read_solar(path: Path | str, log: Log, options: LogOptions | None = None) -> Steps:
    series = read_solar_series(path, _hints(options or LogOptions(), "solar"))
    days = _days_with_cars(log)
    if series.daily:
        return _repeat_daily(series, log.clock, days)
    dated = _on_clock(series, log.clock)
    own = {
        _day(log.clock, time_s) for time_s in dated.times_s[: -1 if len(dated.times_s) > 1 else 1]
    }
    steps = [(dated.times_s[0] - 1, 0.0), *zip(dated.times_s, dated.power_kw, strict=True)]
    dated = Steps.of(steps)
    others = [day for day in days if day not in own]
    notices, steps = series.notices, []
    if others:
        borrowed = _by_time_of_day(series, log.clock, others, options, dark_before=True)
        notices = borrowed.notices
    for day in days:
        start_s, end_s = (log.clock.unix_s(edge * DAY_S) for edge in (day, day + 1))
        steps += (dated if day in own else borrowed).between(start_s, end_s)
    return Steps.of(steps, (*notices, *_sun_at_night(series.name, steps, log.clock)))


def _sun_at_night(name: str, steps: list[_Step], clock: Clock) -> Iterator[str]:
    """A sign that the series and the log keep different clocks."""
    at_night_kw = sum(kw for at_s, kw in steps if not 5 <= clock.wall_s(at_s) % DAY_S / 3600 < 21)
    if at_night_kw > 0.1 * sum(kw for _, kw in steps):
        yield (
            f"{name} has sun between 21:00 and 05:00 on the log's clock. "
            "If one of them is in UTC, give the site's --timezone."
        )


def _hints(options: LogOptions, role: str) -> SeriesHints:
    column = options.named_columns().get(role)
    return SeriesHints(column, options.date_order, options.decimal_mark, options.solar_unit)


def _day(clock: Clock, unix_s: float) -> int:
    return int(clock.wall_s(unix_s) // DAY_S)


def _date(day: int) -> str:
    return wall_datetime(day * DAY_S).date().isoformat()


def _days_with_cars(log: Log) -> list[int]:
    days: set[int] = set()
    for session in log.sessions:
        first, last = _day(log.clock, session.arrival_s), _day(log.clock, session.departure_s)
        days.update(range(first, max(first, last) + 1))
    return sorted(days)


def _on_clock(series: Series, clock: Clock) -> Steps:
    """An offset counts only if the log has a zone too. Otherwise both are taken as local time."""
    return Steps.of(
        (wall_s - offset_s if offset_s is not None and clock.has_zone else clock.unix_s(wall_s), kw)
        for wall_s, offset_s, kw in series.points
    )


def _repeat_daily(series: Series, clock: Clock, days: list[int]) -> Steps:
    if len(series.points) == 1:
        return Steps((0.0,), (series.points[0].power_kw,), series.notices)
    # The day before supplies what holds from midnight until the first row.
    around = sorted({day + shift for day in days for shift in (-1, 0, 1)})
    points = (p._replace(wall_s=day * DAY_S + p.wall_s) for day in around for p in series.points)
    steps = _on_clock(Series(series.name, tuple(points), daily=False), clock)
    return Steps(steps.times_s, steps.power_kw, series.notices)


def _by_time_of_day(
    series: Series,
    clock: Clock,
    days: list[int],
    options: LogOptions | None,
    dark_before: bool = False,
) -> Steps:
    """Give each day one of the series' own: noon there is noon here, whatever the two zones."""
    # UTC says nothing of where the series is from, so it is moved to the site's zone if known.
    in_utc = options and options.zone and all(point.offset_s == 0 for point in series.points)
    steps = [(clock.wall_s(p.wall_s) if in_utc else p.wall_s, p.power_kw) for p in series.points]
    own = sorted({int(wall_s // DAY_S) for wall_s, _ in steps})
    # A last row at midnight only closes the day before it.
    if len(own) > 1 and max(steps)[0] == own[-1] * DAY_S:
        own.pop()
    source = Steps.of([(own[0] * DAY_S - 1, 0.0 if dark_before else steps[-1][1]), *steps])
    placed = [
        (clock.unix_s(wall_s + (day - lender) * DAY_S), power_kw)
        for day, lender in zip(days, _lenders(days, own), strict=True)
        for wall_s, power_kw in source.between(lender * DAY_S, (lender + 1) * DAY_S)
    ]
    notice = (
        f"{series.name} covers {_date(own[0])} to {_date(own[-1])}, not the log's dates from "
        f"{_date(days[0])} to {_date(days[-1])}. It was aligned by time of day, and repeats."
    )
    return Steps.of(placed, (*series.notices, notice))


def _lenders(days: list[int], own: list[int]) -> Iterator[int]:
    """The series' day for each of the log's: in a long series, the one of the same season."""
    in_season = {_date(day)[5:]: day for day in own}
    same_dates = [in_season.get(_date(day)[5:].replace("02-29", "02-28")) for day in days]
    for day, same_date in zip(days, same_dates, strict=True):
        in_turn = own[(day - days[0]) % len(own)]
        yield same_date if same_date is not None and len(own) > 31 else in_turn
