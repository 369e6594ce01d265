"""Whether a meter's readings move when the cars do. Free of I/O.

A meter that misses the cars makes their draw look like sunshine, which would raise their limit
without end. It may stand exactly still (`_Standstill`), or move too little (`_Rises`).
"""

import math
from collections import deque
from enum import Enum, auto
from typing import NamedTuple

from bitcharge.station.limits.meter.cars import (
    METER_LAG_S,
    RAMP_S,
    REPORT_DELAY_S,
    VISIBLE_W,
    Cars,
)
from bitcharge.station.limits.meter.windows import Peak

# A rise of the cars' draw that no cloud hides, and the share of it that the meter has to show.
CLEAR_RISE_W = 3000
SHOWN_SHARE = 1 / 3
NOISE_W = 200
MARK_INTERVAL_S = 1.0
# Where nothing has cleared a meter by then, it gets another chance once no car draws.
RETRIAL_S = 1800.0


def _granted_or_drawn_w(cars: Cars) -> float:
    return max(cars.granted_w, cars.draw_w)


def _granted_and_drawn_w(cars: Cars) -> float:
    return min(cars.granted_w, cars.draw_w)


class _Standstill:
    """Notices a reading that stays exactly the same while the cars draw more."""

    def __init__(self, cars: Cars) -> None:
        self.since_s: float | None = None
        self._cars = cars
        self._grid_w: float | None = None
        self._changed_s = -math.inf
        self._cars_then_w = 0.0
        """The most that the cars may have been drawing when the reading last changed."""

    def advance(self, all_known: bool, now_s: float) -> None:
        if now_s < self._changed_s + REPORT_DELAY_S or not all_known:
            self._cars_then_w = max(self._cars_then_w, _granted_or_drawn_w(self._cars))

    def take_reading(self, grid_w: float, now_s: float) -> None:
        if grid_w != self._grid_w:
            self.since_s = None
            self._grid_w = grid_w
            self._changed_s = now_s
            self._cars_then_w = _granted_or_drawn_w(self._cars)
        elif self._cars.draw_w > self._cars_then_w + VISIBLE_W:
            if self.since_s is None:
                self.since_s = now_s
        elif self.since_s is not None and now_s < self.since_s + METER_LAG_S:
            # A wallbox was only late to report that its car had stopped.
            self.since_s = None


class _Rise(Enum):
    """Of the cars' last rise. `SHOWN` and `AWAITED` alternate, and so do `AWAITED` and `MISSED`."""

    SHOWN = auto()
    AWAITED = auto()
    """The readings lack it, but the meter may only be late."""
    MISSED = auto()


class _Mark(NamedTuple):
    """The meter and the cars at one moment."""

    time_s: float
    grid_w: float
    moves_w: float
    """The sum so far of the reading's moves that the cars may have caused."""
    draw_w: float
    most_cars_w: float


class _Miss(NamedTuple):
    time_s: float
    grid_w: float
    cars_w: float
    rise_w: float


class _Rises:
    """Notices a clear rise of the cars' draw that the readings do not show."""

    def __init__(self, cars: Cars, signed: bool) -> None:
        self.state = _Rise.SHOWN
        self.miss: _Miss | None = None
        """Set while the state is `MISSED`."""
        self._cars = cars
        self._signed = signed
        self._marks: deque[_Mark] = deque()
        # A car may go on drawing under an earlier grant, unknown to its own late reports.
        self._most_cars = Peak(RAMP_S)
        self._smoothed_w = 0.0
        self._moves_w = 0.0

    def advance(self, all_known: bool, now_s: float) -> None:
        self._most_cars.add(_granted_or_drawn_w(self._cars), now_s)
        if not self._cars.reporting:
            self._marks.clear()
        elif self._marks and not all_known:
            self._marks = deque([self._marks[-1]._replace(most_cars_w=self._most_cars.value)])

    def take_reading(self, grid_w: float, now_s: float) -> None:
        smoothed_w = min(max(self._smoothed_w, grid_w - NOISE_W), grid_w)
        move_w = smoothed_w - self._smoothed_w
        self._smoothed_w = smoothed_w
        self._moves_w += max(0.0, move_w) if self._signed else abs(move_w)
        if self.miss is not None:
            if self._is_cleared(self.miss, grid_w, now_s):
                self.state = _Rise.AWAITED
                self.miss = None
        elif not self._marks or now_s >= self._marks[-1].time_s + MARK_INTERVAL_S:
            self._compare_with_marks(grid_w, now_s)

    def _compare_with_marks(self, grid_w: float, now_s: float) -> None:
        cars = self._cars
        missed_w = self._unshown_rise_w(cars.least_w)
        if missed_w:
            self.state = _Rise.MISSED
            self.miss = _Miss(now_s, grid_w, cars.least_w, missed_w)
            self._marks.clear()
            return
        is_awaited = self._unshown_rise_w(_granted_and_drawn_w(cars)) > 0
        self.state = _Rise.AWAITED if is_awaited else _Rise.SHOWN
        self._marks.append(_Mark(now_s, grid_w, self._moves_w, cars.draw_w, self._most_cars.value))
        while self._marks[0].time_s < now_s - RAMP_S:
            self._marks.popleft()

    def _unshown_rise_w(self, cars_w: float) -> float:
        """A clear rise to `cars_w` that the readings lack, or 0."""
        for then in self._marks:
            rise_w = cars_w - then.most_cars_w
            if rise_w <= CLEAR_RISE_W:
                continue
            due_w = rise_w
            if not self._signed:
                # Had that reading been export, the cars would have taken it through zero.
                due_w = min(rise_w, abs(self._cars.draw_w - then.draw_w - 2 * then.grid_w))
            if self._moves_w - then.moves_w < SHOWN_SHARE * due_w - NOISE_W:
                return rise_w
        return 0.0

    def _is_cleared(self, miss: _Miss, grid_w: float, now_s: float) -> bool:
        """Whether the meter was only late, or the sun came out just as the cars rose.

        The fallback itself is a test: it lowers the cars, and a sound meter follows them down.
        """
        if now_s > miss.time_s + RETRIAL_S and _granted_or_drawn_w(self._cars) < VISIBLE_W:
            return True
        drop_w = miss.cars_w - _granted_and_drawn_w(self._cars)
        moved_w = grid_w - miss.grid_w
        if drop_w > VISIBLE_W:
            return -moved_w > (1 - SHOWN_SHARE) * drop_w
        return moved_w > SHOWN_SHARE * (miss.rise_w - drop_w)


class Following:
    def __init__(self, cars: Cars, signed: bool) -> None:
        """Readings that may not be `signed` fall as the cars take up what was exported."""
        self._cars = cars
        self._standstill = _Standstill(cars)
        self._rises = _Rises(cars, signed)
        self._cars_were_reporting = True

    @property
    def frozen_since_s(self) -> float | None:
        """Since when the reading has stood exactly still although the cars draw more."""
        return self._standstill.since_s

    @property
    def missed_since_s(self) -> float | None:
        """Since when the readings have lacked a clear rise of the cars' draw."""
        return self._rises.miss.time_s if self._rises.miss else None

    @property
    def in_doubt(self) -> bool:
        return self._rises.state is not _Rise.SHOWN or self.frozen_since_s is not None

    def advance(self, all_known: bool, now_s: float) -> None:
        """A car that was drawing before it became known, as after a restart, is no rise."""
        all_known = all_known and self._cars_were_reporting
        self._cars_were_reporting = self._cars.reporting
        self._standstill.advance(all_known, now_s)
        self._rises.advance(all_known, now_s)

    def take_reading(self, grid_w: float, now_s: float) -> None:
        self._standstill.take_reading(grid_w, now_s)
        self._rises.take_reading(grid_w, now_s)
