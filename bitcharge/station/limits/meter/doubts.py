"""Reasons to disbelieve a meter that does send readings. Free of I/O.

A meter that misses the cars makes their draw look like sunshine, which would raise their limit
without end. One that comes and goes would start and stop them all day.
"""

import math
from collections import deque
from typing import NamedTuple

from bitcharge.station.limits.meter.cars import (
    METER_LAG_S,
    RAMP_S,
    REPORT_DELAY_S,
    VISIBLE_W,
    Cars,
    Peak,
)

# A rise of the cars' draw that no cloud hides, and the share of it that the meter has to show.
CLEAR_RISE_W, SHOWN_SHARE = 3000, 1 / 3
NOISE_W = 200
# Where nothing has cleared a meter by then, it gets another chance once no car draws.
RETRIAL_S = 1800.0
# A meter whose readings have kept coming for this long has its earlier silences forgiven.
FORGIVEN_AFTER_S = 3600.0
MOST_DOUBLINGS = 5


class _Mark(NamedTuple):
    time_s: float
    grid_w: float
    cars_w: float
    moves_w: float = 0.0
    draw_w: float = 0.0


class Following:
    """Whether the readings move when the cars do."""

    def __init__(self, cars: Cars, signed: bool) -> None:
        """Readings that may not be `signed` fall as the cars take up what was exported."""
        self.frozen_since_s: float | None = None
        """Since when the reading has stood exactly still although the cars draw more."""
        self._cars, self._signed = cars, signed
        self._changed = _Mark(-math.inf, math.nan, 0.0)
        self._marks: deque[_Mark] = deque()
        # A car may go on drawing under an earlier grant, unknown to its own late reports.
        self._lately = Peak(RAMP_S)
        self._level_w = self._moves_w = 0.0
        """The reading without its noise, and the sum of its moves that the cars may have caused."""
        self._had_reports = True
        self._awaited = False
        """Whether a rise has yet to show, though the meter may only be late."""
        self._missed: _Mark | None = None
        """Its `moves_w` is the rise that the meter did not show."""

    @property
    def missed_since_s(self) -> float | None:
        """Since when the readings have lacked a clear rise of the cars' draw."""
        return self._missed.time_s if self._missed else None

    @property
    def in_doubt(self) -> bool:
        return self._awaited or self._missed is not None or self.frozen_since_s is not None

    def advance(self, all_known: bool, now_s: float) -> None:
        """A car that only becomes known, as after a restart, is no rise of the meter's."""
        all_known = all_known and self._had_reports
        self._had_reports = self._cars.reporting
        if now_s < self._changed.time_s + REPORT_DELAY_S or not all_known:
            self._changed = self._changed._replace(cars_w=max(self._changed.cars_w, self._most_w))
        self._lately.add(self._most_w, now_s)
        if not self._cars.reporting:
            self._marks.clear()
        elif self._marks and not all_known:
            self._marks = deque([self._marks[-1]._replace(cars_w=self._lately.value)])

    def metered(self, grid_w: float, now_s: float) -> None:
        level_w = min(max(self._level_w, grid_w - NOISE_W), grid_w)
        move_w, self._level_w = level_w - self._level_w, level_w
        self._moves_w += max(0.0, move_w) if self._signed else abs(move_w)
        now = _Mark(now_s, grid_w, self._most_w, self._moves_w, self._cars.draw_w)
        if grid_w != self._changed.grid_w:
            self._changed, self.frozen_since_s = now, None
        elif self._cars.draw_w > self._changed.cars_w + VISIBLE_W:
            self.frozen_since_s = self.frozen_since_s or now_s
        elif self.frozen_since_s and now_s < self.frozen_since_s + METER_LAG_S:
            self.frozen_since_s = None  # It was a wallbox's late word on a car that had stopped.
        if self._missed:
            self._missed = None if self._clears(self._missed, now) else self._missed
        elif not self._marks or now_s >= self._marks[-1].time_s + 1:
            self._look_back(now)

    @property
    def _most_w(self) -> float:
        return max(self._cars.granted_w, self._cars.draw_w)

    def _look_back(self, now: _Mark) -> None:
        marks, cars = self._marks, self._cars
        self._awaited = self._unshown_w(now, min(cars.draw_w, cars.granted_w)) > 0
        if rise_w := self._unshown_w(now, cars.least_w):
            self._missed = now._replace(cars_w=cars.least_w, moves_w=rise_w)
            marks.clear()
            return
        marks.append(now._replace(cars_w=max(now.cars_w, self._lately.value)))
        while marks[0].time_s < now.time_s - RAMP_S:
            marks.popleft()

    def _unshown_w(self, now: _Mark, cars_w: float) -> float:
        """A clear rise to `cars_w` that the readings lack, or 0."""
        for then in self._marks:
            due_w = rise_w = cars_w - then.cars_w
            if not self._signed:
                # Had that reading been export, the cars would have taken it through zero.
                due_w = min(rise_w, abs(now.draw_w - then.draw_w - 2 * then.grid_w))
            if rise_w > CLEAR_RISE_W and now.moves_w - then.moves_w < SHOWN_SHARE * due_w - NOISE_W:
                return rise_w
        return 0.0

    def _clears(self, missed: _Mark, now: _Mark) -> bool:
        """It was only late, or the sun came just then. The fallback itself puts it to the test."""
        drop_w = missed.cars_w - min(self._cars.draw_w, self._cars.granted_w)
        moved_w = now.grid_w - missed.grid_w
        if now.time_s > missed.time_s + RETRIAL_S and now.cars_w < VISIBLE_W:
            return True
        if drop_w > VISIBLE_W:
            return -moved_w > (1 - SHOWN_SHARE) * drop_w
        return moved_w > SHOWN_SHARE * (missed.moves_w - drop_w)


class Rhythm:
    """Whether the readings come often enough. Each relapse asks for a longer run of them."""

    def __init__(self, timeout_s: float) -> None:
        self.longest_gap_s = 0.0
        """Among the silences that still count against it."""
        self._timeout_s = timeout_s
        self._first_s = self._last_s = -math.inf
        self._lapses = 0

    @property
    def steady(self) -> bool:
        doublings = min(self._lapses - 1, MOST_DOUBLINGS)
        return doublings <= 0 or self._run_s >= self._timeout_s * (2**doublings - 1)

    @property
    def _run_s(self) -> float:
        return self._last_s - self._first_s

    def heard(self, excused: bool, now_s: float) -> None:
        """A silence is `excused` if it had a known cause, such as a lost connection."""
        gap_s = now_s - self._last_s
        if gap_s > self._timeout_s:
            if self._run_s > FORGIVEN_AFTER_S:
                self._lapses, self.longest_gap_s = 0, 0.0
            if math.isfinite(gap_s) and not excused:
                self.longest_gap_s = max(self.longest_gap_s, gap_s)
                # A lone reading between two silences is no outage, but the meter's own pace.
                self._lapses = max(self._lapses + self.steady, 0 if self._run_s else 2)
            self._first_s = now_s
        self._last_s = now_s
