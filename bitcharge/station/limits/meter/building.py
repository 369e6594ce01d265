"""The building's own load, net of solar: the meter's reading less the cars. Free of I/O.

A reading gives only a range for that load (see `cars`). The estimate rises as soon as the whole
range is above it, falls once the whole range has stayed below it, and otherwise stands still.
That is what keeps the capacity from chasing the cars' own changes.
"""

import math
from collections import deque
from dataclasses import dataclass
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


@dataclass
class _Reading:
    grid_w: float
    taken_s: float
    least_cars_w: float
    most_cars_w: float
    members_draw_w: float


class _Peak(NamedTuple):
    load_w: float
    since_s: float
    """No reading has shown more from then on."""


class Building:
    def __init__(self, cars: Cars, step_w: float) -> None:
        """The estimate is rounded up to a whole number of `step_w`."""
        self.load_w: int | None = None
        self._cars, self._step_w = cars, step_w
        self.deadband_w = DEADBAND_STEPS * step_w
        self._waiting: deque[_Reading] = deque()
        self._last: _Reading | None = None
        self._starting = True
        self._overloaded_s: float | None = None
        self._lower: deque[_Peak] = deque()
        """While the load stays clearly under the estimate: the peaks, from highest to latest."""

    def forget(self) -> None:
        self.load_w = self._overloaded_s = None
        self._lower.clear()
        self._starting = False
        self._waiting.clear()

    def metered(self, grid_w: float, limit_w: int, now_s: float) -> None:
        cars, last = self._cars, self._last
        cars.metered(grid_w, min(now_s - last.taken_s, LONGEST_GAP_S) if last else 0.0, now_s)
        self._last = _Reading(grid_w, now_s, cars.least_w, cars.most_w(grid_w), cars.members_draw_w)
        self._waiting.append(self._last)
        if self.load_w is None and not self._starting:
            self.load_w = self._step_up(grid_w - cars.least_w)
        if self.load_w is not None:
            self._relieve(grid_w, limit_w, now_s)
            if abs(grid_w - cars.draw_w - self.load_w) <= self.deadband_w:
                cars.caught_up()

    def advance(self, limit_w: int, fall_after_s: float, now_s: float) -> None:
        """The estimate falls once the readings have been below it for `fall_after_s`."""
        cars = self._cars
        for reading in self._waiting:
            reading.least_cars_w = min(reading.least_cars_w, cars.least_w)
            reading.most_cars_w = max(reading.most_cars_w, cars.most_w(reading.grid_w))
        while self._waiting and now_s >= self._waiting[0].taken_s + REPORT_DELAY_S:
            reading = self._waiting.popleft()
            if self.load_w is None:
                self.load_w = self._step_up(reading.grid_w - cars.draw_w)
            self._rise_to(reading.grid_w - reading.most_cars_w)
            deadband_w = max(self.deadband_w, DEADBAND_SHARE * limit_w)
            self._consider_fall(reading, deadband_w, fall_after_s)
        if fall_after_s == math.inf:
            self._lower.clear()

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
        return self._step_up(self._lower[-1].load_w) if self._lower else self.load_w

    @property
    def grid_w(self) -> float | None:
        """The last reading, while the estimate rests on it."""
        return None if self.load_w is None or self._last is None else self._last.grid_w

    def least_load_w(self) -> int | None:
        """What the last reading shows beside the most that the known cars can be drawing."""
        if self.load_w is None or self._last is None:
            return None
        grid_w = self._last.grid_w
        return min(self.load_w, math.ceil(grid_w - self._cars.most_w(grid_w)))

    def is_overloaded(self) -> bool:
        return self._overloaded_s is not None

    def _step_up(self, power_w: float) -> int:
        return round(math.ceil(round(power_w / self._step_w, 2)) * self._step_w)

    def _relieve(self, grid_w: float, limit_w: int, now_s: float) -> None:
        """A site that is over its limit cannot wait for the next reports."""
        cars = self._cars
        if grid_w <= limit_w + self._step_w:
            self._overloaded_s = None
            return
        if self._overloaded_s is None:
            self._overloaded_s = now_s
        is_patient = now_s < self._overloaded_s + OVERLOAD_PATIENCE_S
        if not cars.reporting:
            cars_w = cars.most_w(grid_w)
        elif is_patient:
            cars_w = cars.believed_w
        else:
            cars_w = cars.reported_w
        self._rise_to(grid_w - cars_w)

    def _rise_to(self, load_w: float) -> None:
        if self.load_w is not None and self._step_up(load_w) > self.load_w:
            self.load_w = self._step_up(load_w)
            self._lower.clear()

    def _consider_fall(self, reading: _Reading, deadband_w: float, after_s: float) -> None:
        peaks = self._lower
        most_w = reading.grid_w - reading.least_cars_w
        if self.load_w is None or most_w > self.load_w - deadband_w:
            peaks.clear()
            return
        since_s = reading.taken_s
        while peaks and peaks[-1].load_w <= most_w:
            since_s = peaks.pop().since_s
        peaks.append(_Peak(most_w, since_s))
        fallen_w = self.load_w
        for peak in peaks:
            deadbands = (self.load_w - peak.load_w) / deadband_w
            wait_s = after_s * max(1.0, SMALLEST_FALL_WAITS / deadbands)
            if reading.taken_s >= peak.since_s + wait_s:
                fallen_w = self._step_up(peak.load_w)
        self.load_w = fallen_w
        while peaks and peaks[0].load_w > fallen_w - deadband_w:
            peaks.popleft()
