"""What the building leaves of a limit on imbalance, by a meter on each line. Free of I/O."""

from collections.abc import Sequence

from bitcharge.common.site.loads import LINES, UNEVEN
from bitcharge.common.site.wiring import Limit, Limits
from bitcharge.station.limits.meter.source import LAST_WAIT_S, Meter
from bitcharge.station.protocol.status import UseOf


class Imbalance:
    """It has nothing to say of a circuit that lacks such a limit, or such meters."""

    def __init__(self, circuit: str, meters: Sequence[Meter], use_of: UseOf) -> None:
        self._limits = [Limit(circuit, part) for part in UNEVEN]
        self._meters = meters
        self._use_of = use_of
        self._building_w = dict.fromkeys(self._limits, 0)
        """By how much the building loads each line more than its lightest."""

    def most_reading_w(self, rated: Limits) -> int | None:
        """A line that reads more is out of balance, which counts as an overload."""
        readings_w = [meter.grid_w for meter in self._meters if meter.grid_w is not None]
        if self._limits[0] not in rated or len(readings_w) < len(LINES):
            return None
        return round(min(readings_w) + rated[self._limits[0]] + self._meters[0].deadband_w)

    def advance(self, rated: Limits) -> Limits:
        """Follow the meters' estimates, and return what is left of each line's limit.

        Below 0, the building alone is out of balance. See `with_balance`.
        """
        loads_w = [meter.load_w for meter in self._meters if meter.load_w is not None]
        if self._limits[0] not in rated or len(loads_w) < len(LINES):
            return {}
        if self._use_of(self._meters[0].limit).waiting_s > LAST_WAIT_S:
            return {}  # Cars that have yet to come back would count as the building's imbalance.
        lightest_w = min(loads_w)
        lightest_soon_w = min(meter.falling_to_w or 0 for meter in self._meters)
        for limit, load_w in zip(self._limits, loads_w, strict=True):
            # The estimates fall one by one. The first to do so makes no room if the others are due.
            kept_w = min(self._building_w[limit], load_w - lightest_soon_w)
            self._building_w[limit] = max(load_w - lightest_w, kept_w)
        return {limit: rated[limit] - self._building_w[limit] for limit in self._limits}
