"""What the building leaves of a limit on imbalance, by a meter on each line. Free of I/O."""

import math
from collections.abc import Sequence

from bitcharge.common.site.loads import LINES, UNEVEN
from bitcharge.common.site.wiring import Limit, Limits
from bitcharge.station.limits.meter.building import FALL_AFTER_S
from bitcharge.station.limits.meter.source import LAST_WAIT_S, Meter
from bitcharge.station.limits.meter.windows import Peak, Trough
from bitcharge.station.protocol.status import Use, UseOf


class _Unreported:
    """What one line has lately carried beyond the cars' reports.

    A meter's estimate puts that down to unused grants where it can, so a rise of the building may
    be missing from one line's estimate and not from another's. But a grant on all three lines
    cannot explain a difference between them. Only an uneven one can.
    """

    def __init__(self, meter: Meter) -> None:
        self.sure_w = -math.inf
        """The part that no uneven grant explains. It stands still while the cars change."""
        self._meter = meter
        self._least = Trough(FALL_AFTER_S)
        self._most = Peak(FALL_AFTER_S)

    @property
    def lasting_w(self) -> float:
        """What the line carries, if none of it is put down to a grant."""
        return max(self._meter.load_w or 0, self.sure_w, self._least.value)

    def advance(self, line: Use, uneven: Use, window_s: float, now_s: float) -> None:
        """Within `window_s`, both the meter and the reports have shown any change of the cars."""
        unreported_w = (self._meter.grid_w or 0) - (line.draw_w or 0)
        for window in (self._least, self._most):
            window.window_s = window_s
            window.add(unreported_w, now_s)
        unused_w = max(0, (uneven.granted_w or 0) - (uneven.draw_w or 0))
        self.sure_w = min(max(self.sure_w, self._least.value - unused_w), self._most.value)

    def start_again(self, now_s: float) -> None:
        """The readings prove nothing more until a whole window has passed."""
        self._least.add(-math.inf, now_s)


class Imbalance:
    """It has nothing to say of a circuit that lacks such a limit, or such meters."""

    def __init__(self, circuit: str, meters: Sequence[Meter], use_of: UseOf) -> None:
        self._limits = [Limit(circuit, part) for part in UNEVEN]
        self._meters = meters
        self._use_of = use_of
        self._building_w = dict.fromkeys(self._limits, 0)
        """By how much the building loads each line more than its lightest."""
        self._lines = [_Unreported(meter) for meter in meters]

    def most_reading_w(self, rated: Limits) -> int | None:
        """A line that reads more is out of balance, which counts as an overload."""
        readings_w = [meter.grid_w for meter in self._meters if meter.grid_w is not None]
        if self._limits[0] not in rated or len(readings_w) < len(LINES):
            return None
        return round(min(readings_w) + rated[self._limits[0]] + self._meters[0].deadband_w)

    def advance(self, rated: Limits, now_s: float) -> Limits:
        """Follow the meters' estimates, and return what is left of each line's limit.

        Below 0, the building alone is out of balance. See `with_balance`.
        """
        if self._limits[0] not in rated or len(self._meters) < len(LINES):
            return {}
        differences_w = self._advance_unreported(now_s)
        loads_w = [meter.load_w for meter in self._meters if meter.load_w is not None]
        if len(loads_w) < len(LINES):
            return {}
        if self._use_of(self._meters[0].limit).waiting_s > LAST_WAIT_S:
            return {}  # Cars that have yet to come back would count as the building's imbalance.
        lightest_w = min(loads_w)
        lightest_soon_w = min(meter.falling_to_w or 0 for meter in self._meters)
        for limit, load_w, shown_w in zip(self._limits, loads_w, differences_w, strict=True):
            # The estimates fall one by one. The first to do so makes no room if the others are due.
            kept_w = min(self._building_w[limit], load_w - lightest_soon_w)
            self._building_w[limit] = max(load_w - lightest_w, kept_w)
            if shown_w > self._building_w[limit] + self._meters[0].deadband_w:
                self._building_w[limit] = round(shown_w)
        return {limit: rated[limit] - self._building_w[limit] for limit in self._limits}

    def _advance_unreported(self, now_s: float) -> list[float]:
        """Return by how much the readings show the building to load each line over its lightest."""
        # One window for all, so that a change on all three lines is never taken for a difference.
        window_s = FALL_AFTER_S + now_s - min(meter.reading_begun_s for meter in self._meters)
        uses = [self._use_of(meter.limit) for meter in self._meters]
        is_clear = all(map(_shows_the_building, self._meters, uses))
        for line, use, limit in zip(self._lines, uses, self._limits, strict=True):
            if not is_clear:
                line.start_again(now_s)
            line.advance(use, self._use_of(limit), window_s, now_s)
        lightest_w = min(line.lasting_w for line in self._lines)
        return [line.sure_w - lightest_w for line in self._lines]


def _shows_the_building(meter: Meter, use: Use) -> bool:
    """Whether the reading holds the cars, and every one of them is known and measured."""
    is_measured = use.draw_w is not None and not use.unmetered_w and not use.waiting_s
    return is_measured and meter.grid_w is not None and meter.address.sees_cars
