"""The building's own load, net of solar: the meter's reading less the cars. Free of I/O.

A reading gives only a range for that load (see `cars`). The estimate rises as soon as the whole
range is above it, falls once the whole range has stayed below it, and otherwise stands still.
That is what keeps the capacity from chasing the cars' own changes.
"""

import math
from collections import deque
from dataclasses import dataclass

from bitcharge.station.limits.meter.cars import VISIBLE_W, Cars

# The cars' sums come once a second, so a reading waits this long for those that explain it.
REPORT_DELAY_S = 1.2
# Longer than a wallbox takes to report that its car has stopped.
FALL_AFTER_S = 10.0
# An overload that lasts this long is no longer put down to reports that are still to come.
OVERLOAD_PATIENCE_S = 15.0
STEP_W = 100
DEADBAND_W = 300
DEADBAND_SHARE = 0.01
LONGEST_GAP_S = 30.0


@dataclass
class _Reading:
    grid_w: float
    taken_s: float
    least_cars_w: float
    most_cars_w: float


def _step_up(power_w: float) -> int:
    return math.ceil(round(power_w) / STEP_W) * STEP_W


class Building:
    def __init__(self, cars: Cars) -> None:
        self.load_w: int | None = None
        self.frozen_since_s: float | None = None
        """Since when the reading has stood exactly still although the cars draw more."""
        self._cars = cars
        self._waiting: deque[_Reading] = deque()
        self._last: _Reading | None = None
        self._starting = True
        self._overloaded_s: float | None = None
        self._lower: tuple[float, float] | None = None
        """Since when the load has been clearly under the estimate, and its peak in that time."""
        self._changed_s = -math.inf
        self._granted_at_change_w = 0.0

    def forget(self) -> None:
        self.load_w = self._lower = self._overloaded_s = None
        self._starting = False
        self._waiting.clear()

    def metered(self, grid_w: float, limit_w: int, now_s: float) -> None:
        cars, last = self._cars, self._last
        cars.metered(grid_w, min(now_s - last.taken_s, LONGEST_GAP_S) if last else 0.0, now_s)
        if last is None or grid_w != last.grid_w:
            self._changed_s, self.frozen_since_s = now_s, None
            self._granted_at_change_w = max(cars.granted_w, cars.draw_w)
        elif cars.draw_w > self._granted_at_change_w + VISIBLE_W and self.frozen_since_s is None:
            self.frozen_since_s = now_s
        self._last = _Reading(grid_w, now_s, cars.least_w, cars.most_w(grid_w))
        self._waiting.append(self._last)
        if self.load_w is None and not self._starting:
            self.load_w = _step_up(grid_w - cars.least_w)
        if self.load_w is not None:
            self._relieve(grid_w, limit_w, now_s)
            if abs(grid_w - cars.draw_w - self.load_w) <= DEADBAND_W:
                cars.caught_up()

    def advance(self, limit_w: int, now_s: float) -> None:
        cars = self._cars
        if now_s < self._changed_s + REPORT_DELAY_S:
            self._granted_at_change_w = max(self._granted_at_change_w, cars.granted_w)
        for reading in self._waiting:
            reading.least_cars_w = min(reading.least_cars_w, cars.least_w)
            reading.most_cars_w = max(reading.most_cars_w, cars.most_w(reading.grid_w))
        while self._waiting and now_s >= self._waiting[0].taken_s + REPORT_DELAY_S:
            reading = self._waiting.popleft()
            if self.load_w is None:
                # After a restart, the cars that were charging have returned by now.
                self.load_w = _step_up(reading.grid_w - cars.draw_w)
            self._rise_to(reading.grid_w - reading.most_cars_w)
            self._consider_fall(reading, max(DEADBAND_W, DEADBAND_SHARE * limit_w))

    def _relieve(self, grid_w: float, limit_w: int, now_s: float) -> None:
        """A site that is over its limit cannot wait for the next reports."""
        cars = self._cars
        if grid_w <= limit_w + STEP_W:
            self._overloaded_s = None
            return
        if self._overloaded_s is None:
            self._overloaded_s = now_s
        in_doubt = cars.ramping and now_s < self._overloaded_s + OVERLOAD_PATIENCE_S
        cars_w = cars.reported_w if cars.reporting and not in_doubt else cars.most_w(grid_w)
        self._rise_to(grid_w - cars_w)

    def _rise_to(self, load_w: float) -> None:
        if self.load_w is not None and _step_up(load_w) > self.load_w:
            self.load_w, self._lower = _step_up(load_w), None

    def _consider_fall(self, reading: _Reading, deadband_w: float) -> None:
        most_w = reading.grid_w - reading.least_cars_w
        frozen = self.frozen_since_s is not None
        if self.load_w is None or most_w > self.load_w - deadband_w or frozen:
            self._lower = None
            return
        since_s, peak_w = self._lower or (reading.taken_s, most_w)
        self._lower = (since_s, max(peak_w, most_w))
        if reading.taken_s >= since_s + FALL_AFTER_S:
            self.load_w, self._lower = _step_up(self._lower[1]), None
