"""One meter: from its readings to the load beside the cars, or to why that is unknown."""

import math
from collections import deque
from typing import NamedTuple

from bitcharge.common.site.loads import TOTAL
from bitcharge.common.site.wiring import Limit
from bitcharge.errors import InputError
from bitcharge.station.limits.meter.address import ModbusAddress, MqttAddress
from bitcharge.station.limits.meter.angles import added_in_full_w
from bitcharge.station.limits.meter.building import FALL_AFTER_S, Building
from bitcharge.station.limits.meter.cars import METER_LAG_S, REPORT_DELAY_S, Cars
from bitcharge.station.limits.meter.commentary import Commentary
from bitcharge.station.limits.meter.doubts import Doubts
from bitcharge.station.protocol.status import Use

# The building's load is rounded up to these, for a total and for a line.
STEP_W = 100
STEP_AMPS = 0.2
# Of a flood, only the newest readings matter.
BACKLOG = 4
# For this long after their leases have ended, unknown cars may still be in the estimate.
UNKNOWN_CARS_LINGER_S = METER_LAG_S + REPORT_DELAY_S + FALL_AFTER_S
# Raises begin when the station's wait ends, so the true limit has to stand before then.
LAST_WAIT_S = 1.0


def is_regrouping(use: Use) -> bool:
    """Whether bays are coming back to a roster that is still too thin for reports.

    Their cars' draw then looks like the building's, and must not cost them their equal shares.
    As nobody is raised, they may keep all that they have while the meter shows that it fits.
    """
    return use.granted_w is None and use.waiting_s > LAST_WAIT_S


class _Delivery(NamedTuple):
    grid_w: float
    excused: bool
    """Whether a known problem explains the silence before it."""


class Meter:
    """Free of I/O. Another thread may call `deliver`, `complain` and `connected`."""

    def __init__(self, limit: Limit, address: MqttAddress | ModbusAddress, timeout_s: float):
        if isinstance(address, ModbusAddress) and address.interval_s >= timeout_s:
            raise InputError(
                f"--meter-timeout must be longer than the {address.interval_s:g} s between readings"
            )
        self.limit = limit
        self.address = address
        self.fault: str | None = None
        self.least_load_w: int | None = None
        """Less than `load_w` while that may hold the draw of cars that no report shows."""
        self._timeout_s = timeout_s
        self._delivered: deque[_Delivery] = deque(maxlen=BACKLOG)
        self._problem: str | None = None
        self._cars = Cars()
        step_w = address.amp_w * STEP_AMPS if address.amp_w else STEP_W
        self._building = Building(self._cars, step_w)
        self._doubts = Doubts(address, self._cars, timeout_s)
        self._commentary = Commentary(self._name, address)
        self._unknown_cars_until_s = -math.inf
        """Until when the estimate may hold cars whose leases the station cannot account for."""

    # What its reader says.

    def deliver(self, grid_w: float) -> None:
        """Hand over a fresh reading: positive for import, negative for export."""
        excused = self._problem is not None
        self._problem = None
        self._delivered.append(_Delivery(grid_w, excused))

    def complain(self, problem: str) -> None:
        """Say why there is no reading."""
        self._problem = problem

    def connected(self) -> None:
        """An earlier complaint about the connection no longer holds."""
        if self._problem is not None:
            self._problem = "it has been silent since the connection was made"

    # What it knows.

    @property
    def load_w(self) -> int | None:
        """Below 0 where generation leaves the cars more than the limit."""
        return self._counted_w(self._building.load_w)

    @property
    def others_w(self) -> int | None:
        """What the last reading shows beside the cars that report, if it can tell."""
        return self._counted_w(self._building.others_w) if self.address.sees_cars else None

    @property
    def falling_to_w(self) -> int | None:
        return self._counted_w(self._building.falling_to_w)

    @property
    def deadband_w(self) -> float:
        return self._building.deadband_w

    @property
    def grid_w(self) -> float | None:
        return self._building.grid_w

    @property
    def hint(self) -> str | None:
        return self._commentary.hint

    @property
    def reading_begun_s(self) -> float:
        return self._building.reading_begun_s

    def sure_load_w(self, use: Use, now_s: float) -> int | None:
        """The part of `load_w` that cannot be cars, if that can be told."""
        if now_s < self._unknown_cars_until_s:
            return None
        if use.unmetered_w and self.address.sees_cars:
            return self._counted_w(self._building.least_load_w())
        return self.load_w

    # The passing of time.

    def advance(self, rated_w: int, aim_w: int, most_w: int, use: Use, now_s: float) -> None:
        """The reading is to stay under `aim_w`, and is an overload above `most_w`."""
        seen = use if self.address.sees_cars else Use(0, 0)
        self._cars.sample(seen, now_s)
        self._commentary.advance(now_s)
        if self.load_w is not None and not self._cars.reporting and not use.waiting_s:
            self._commentary.lacks_reports(now_s)
        self._doubts.advance(rated_w, not use.waiting_s, now_s)
        # By count, since the reader may go on delivering.
        for _ in range(len(self._delivered)):
            self._take(self._delivered.popleft(), seen, most_w, now_s)
        self._building.advance(aim_w, self._fall_after_s(seen, now_s), now_s)
        self._judge(now_s)
        if seen.waiting_s:
            self._unknown_cars_until_s = now_s + UNKNOWN_CARS_LINGER_S
        self.least_load_w = self._counted_w(self._least_load_w(seen, now_s))

    def _take(self, delivery: _Delivery, cars: Use, most_w: int, now_s: float) -> None:
        grid_w = delivery.grid_w if self.address.counts_export else abs(delivery.grid_w)
        range_w = self._doubts.range_w
        if abs(grid_w) > range_w:
            self._doubts.take_absurd_reading(now_s)
            self.complain(f"a reading is beyond {self.address.amount(range_w)}; see range=")
            return
        self._building.take_reading(added_in_full_w(grid_w, self.address, cars), most_w, now_s)
        self._doubts.take_reading(grid_w, delivery.excused, now_s)
        self._commentary.heard(delivery.grid_w, now_s)
        if delivery.grid_w < -self.deadband_w and not self.address.counts_export:
            self._commentary.took_export_for_load(now_s)

    def _judge(self, now_s: float) -> None:
        problem = self._problem
        if problem:
            self._commentary.has_problem(problem, now_s)
        why = self._doubts.why_unusable(problem, now_s)
        if why is None:
            self.fault = None
        else:
            self.fault = f"no usable reading from {self._name} for {self._timeout_s:g} s ({why})"
            self._building.forget()

    def _fall_after_s(self, use: Use, now_s: float) -> float:
        if self._doubts.has_any(now_s):
            return math.inf
        # While nobody is raised there is no harm in a quick fall, as the bays come back.
        return 0.0 if use.waiting_s > LAST_WAIT_S else FALL_AFTER_S

    def _least_load_w(self, use: Use, now_s: float) -> int | None:
        building = self._building
        fits = not building.is_overloaded()
        if is_regrouping(use) and fits and building.load_w is not None:
            return min(building.load_w, 0)
        if now_s < self._unknown_cars_until_s or (use.unmetered_w and fits):
            return building.least_load_w()
        return building.load_w

    def _counted_w(self, load_w: int | None) -> int | None:
        """Where export does not count, no load is below 0."""
        if load_w is None or self.address.counts_export:
            return load_w
        return max(0, load_w)

    @property
    def _name(self) -> str:
        if self.limit.part != TOTAL:
            return f"the meter of {self.limit}"
        return f"the meter of {self.limit.circuit}" if self.limit.circuit else "the site meter"
