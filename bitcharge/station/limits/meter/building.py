"""The building's own load, net of solar: the meter's reading less the cars. Free of I/O.

A reading gives only a range for that load (see `cars`). The estimate rises as soon as the whole
range is above it, falls once the whole range has stayed below it, and otherwise stands still.
That is what keeps the capacity from chasing the cars' own changes.
"""

import math
from collections import deque
from enum import Enum, auto
from typing import NamedTuple

from bitcharge.station.limits.meter.cars import REPORT_DELAY_S, Cars

# Longer than a wallbox takes to report that its car has stopped.
FALL_AFTER_S = 10.0
# A fall of one deadband waits this many times as long, since it may be only a trough of noise.
# Larger falls wait less, in proportion.
SMALLEST_FALL_WAITS = 4
# An overload that lasts this long is no longer put down to cars that no report shows.
OVERLOAD_PATIENCE_S = 15.0
DEADBAND_STEPS = 3
DEADBAND_SHARE = 0.01
LONGEST_GAP_S = 30.0


class _Estimate(Enum):
    """It goes from `AWAITED` to `KNOWN`, and from either to `LOST` while the meter is unusable."""

    AWAITED = auto()
    """The station has just started. The first reading waits for the reports that explain it."""
    KNOWN = auto()
    LOST = auto()
    """The next reading gives an estimate at once, since the cars are waiting on their fallback."""


class _Reading:
    """A reading, and the bounds on the cars' part of it."""

    def __init__(self, grid_w: float, cars: Cars, gap_s: float, now_s: float) -> None:
        self.grid_w = grid_w
        self.taken_s = now_s
        self.begun_s = now_s - gap_s
        self.least_cars_w = cars.least_w
        self.most_cars_w = cars.most_w(grid_w)
        self.members_draw_w = cars.members_draw_w

    def widen(self, cars: Cars) -> None:
        """Allow for reports that have come since it was taken."""
        self.least_cars_w = min(self.least_cars_w, cars.least_w)
        self.most_cars_w = max(self.most_cars_w, cars.most_w(self.grid_w))


class _Level(NamedTuple):
    load_w: float
    since_s: float
    """No reading has shown more from then on."""


class Building:
    def __init__(self, cars: Cars, step_w: float) -> None:
        """The estimate is rounded up to a whole number of `step_w`."""
        self.load_w: int | None = None
        self.deadband_w = DEADBAND_STEPS * step_w
        self._estimate = _Estimate.AWAITED
        self._cars = cars
        self._step_w = step_w
        self._awaiting_reports: deque[_Reading] = deque()
        self._last: _Reading | None = None
        self._overloaded_since_s: float | None = None
        self._lower_levels: deque[_Level] = deque()
        """What the estimate may fall to, from the highest to the latest."""

    def forget(self) -> None:
        self._estimate = _Estimate.LOST
        self.load_w = None
        self._overloaded_since_s = None
        self._lower_levels.clear()
        self._awaiting_reports.clear()

    def take_reading(self, grid_w: float, limit_w: int, now_s: float) -> None:
        cars = self._cars
        gap_s = min(now_s - self._last.taken_s, LONGEST_GAP_S) if self._last else 0.0
        cars.take_reading(grid_w, gap_s, now_s)
        self._last = _Reading(grid_w, cars, gap_s, now_s)
        self._awaiting_reports.append(self._last)
        if self._estimate is _Estimate.LOST:
            self._start_at(grid_w - cars.least_w)
        if self.load_w is not None:
            self._meet_overload(grid_w, limit_w, now_s)
            if abs(grid_w - cars.draw_w - self.load_w) <= self.deadband_w:
                cars.forget_earlier_draws()

    def advance(self, limit_w: int, fall_after_s: float, now_s: float) -> None:
        """The estimate falls once the readings have been below it for `fall_after_s`."""
        readings = self._awaiting_reports
        for reading in readings:
            reading.widen(self._cars)
        while readings and now_s >= readings[0].taken_s + REPORT_DELAY_S:
            reading = readings.popleft()
            if self._estimate is _Estimate.AWAITED:
                self._start_at(reading.grid_w - self._cars.draw_w)
            self._rise_to(reading.grid_w - reading.most_cars_w)
            deadband_w = max(self.deadband_w, DEADBAND_SHARE * limit_w)
            self._consider_fall(reading, deadband_w, fall_after_s)
        if fall_after_s == math.inf:
            self._lower_levels.clear()

    @property
    def others_w(self) -> int | None:
        """What the last reading shows beside `Cars.members_w`: the building, and lost cars."""
        if self.load_w is None or self._last is None or not self._cars.reporting:
            return None
        # A car may have been lowered since the reading was taken.
        members_w = max(self._last.members_draw_w, self._cars.members_w)
        # Rounded down, so that it never holds up a raise for less than would move the estimate.
        return round(self._last.grid_w - members_w - self._step_w / 2)

    @property
    def falling_to_w(self) -> int | None:
        """What the estimate will become if the readings stay where they are."""
        if self._lower_levels:
            return self._rounded_up_w(self._lower_levels[-1].load_w)
        return self.load_w

    @property
    def grid_w(self) -> float | None:
        """The last reading, while the estimate rests on it."""
        return None if self.load_w is None or self._last is None else self._last.grid_w

    @property
    def reading_begun_s(self) -> float:
        """The last reading may be an average over the time from then until it came."""
        return self._last.begun_s if self._last else -math.inf

    def least_load_w(self) -> int | None:
        """What the last reading shows beside the most that the known cars can be drawing."""
        if self.load_w is None or self._last is None:
            return None
        grid_w = self._last.grid_w
        return min(self.load_w, math.ceil(grid_w - self._cars.most_w(grid_w)))

    def is_overloaded(self) -> bool:
        return self._overloaded_since_s is not None

    def _rounded_up_w(self, power_w: float) -> int:
        # To two decimals first, so that an error of floating point adds no step.
        steps = math.ceil(round(power_w / self._step_w, 2))
        return round(steps * self._step_w)

    def _start_at(self, load_w: float) -> None:
        self._estimate = _Estimate.KNOWN
        self.load_w = self._rounded_up_w(load_w)

    def _meet_overload(self, grid_w: float, limit_w: int, now_s: float) -> None:
        """A site that is over its limit cannot wait for the next reports."""
        cars = self._cars
        if grid_w <= limit_w + self._step_w:
            self._overloaded_since_s = None
            return
        if self._overloaded_since_s is None:
            self._overloaded_since_s = now_s
        if not cars.reporting:
            cars_w = cars.most_w(grid_w)
        elif now_s < self._overloaded_since_s + OVERLOAD_PATIENCE_S:
            cars_w = cars.believed_w
        else:
            cars_w = cars.reported_w
        self._rise_to(grid_w - cars_w)

    def _rise_to(self, load_w: float) -> None:
        rounded_w = self._rounded_up_w(load_w)
        if self.load_w is not None and rounded_w > self.load_w:
            self.load_w = rounded_w
            self._lower_levels.clear()

    def _consider_fall(self, reading: _Reading, deadband_w: float, after_s: float) -> None:
        """Fall to the lowest level that the readings have stayed under for long enough."""
        levels = self._lower_levels
        most_load_w = reading.grid_w - reading.least_cars_w
        if self.load_w is None or most_load_w > self.load_w - deadband_w:
            levels.clear()
            return
        since_s = reading.taken_s
        while levels and levels[-1].load_w <= most_load_w:
            since_s = levels.pop().since_s
        levels.append(_Level(most_load_w, since_s))
        fallen_w = self.load_w
        for level in levels:
            deadbands = (self.load_w - level.load_w) / deadband_w
            wait_s = after_s * max(1.0, SMALLEST_FALL_WAITS / deadbands)
            if reading.taken_s >= level.since_s + wait_s:
                fallen_w = self._rounded_up_w(level.load_w)
        self.load_w = fallen_w
        while levels and levels[0].load_w > fallen_w - deadband_w:
            levels.popleft()
