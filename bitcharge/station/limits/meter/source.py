"""The capacity that a metered site has left for its cars. Free of I/O."""

import logging
from collections import deque
from collections.abc import Callable

from bitcharge.station.limits.capacity import Capacity, CapacitySource
from bitcharge.station.limits.meter.building import Building
from bitcharge.station.limits.meter.cars import Cars
from bitcharge.station.limits.meter.settings import MeterSettings

logger = logging.getLogger("bitcharge.meter")

# Unless the URL gives a range, a reading is absurd beyond both of these.
RANGE_FACTOR = 5
SMALLEST_RANGE_W = 50_000
LOG_GAP_S = 60.0
# Of a flood, only the newest readings matter.
BACKLOG = 4

FROZEN = "it stands still while the cars draw more. If it does not see them, add cars=excluded"
BLIND = "with no reports from the cars, as little as half of the spare power may be used"


class MeterCapacity:
    """A `CapacitySource`. Another thread may call `deliver` and `complain`."""

    def __init__(
        self,
        settings: MeterSettings,
        connection: CapacitySource,
        cars_draw_w: Callable[[], int | None],
        cars_granted_w: Callable[[], int | None],
    ) -> None:
        self._settings = settings
        self._address = settings.address
        self._connection = connection
        self._cars_draw_w, self._cars_granted_w = cars_draw_w, cars_granted_w
        self._cars = Cars()
        self._building = Building(self._cars)
        self._delivered: deque[float] = deque(maxlen=BACKLOG)
        self._problem: str | None = None
        self._logged_s: dict[str, float] = {}
        self._heard_s: float | None = None
        self._has_worked = False
        self._range_w = self._address.range_w or SMALLEST_RANGE_W
        self._capacity_w = 0

    def deliver(self, grid_w: float) -> None:
        """Hand over a fresh reading: positive for import, negative for export."""
        self._delivered.append(grid_w)

    def complain(self, problem: str) -> None:
        """Say why there is no reading."""
        self._problem = problem

    def read(self, now_s: float) -> Capacity:
        connection = self._connection.read(now_s)
        limit_w = 0 if self._settings.surplus_only else connection.power_w
        if self._address.range_w is None:
            self._range_w = max(self._range_w, RANGE_FACTOR * connection.power_w)
        granted_w = self._follow_cars(now_s)
        self._take_readings(limit_w, now_s)
        self._building.advance(limit_w, now_s)
        fault = self._fault(now_s)
        fallback_w = min(self._settings.fallback_w, connection.power_w)
        load_w = self._building.load_w
        if fault:
            # Losing the meter must never be a way to get more.
            self._capacity_w = min(fallback_w, self._capacity_w) if self._has_worked else fallback_w
            fault = f"{fault}; falling back to {self._capacity_w / 1000:g} kW"
        elif load_w is None:
            # Until the first reading, cars that outlived a restart keep what they have. Nothing
            # new is granted, since that reading could not tell whether it had begun to flow.
            self._capacity_w = min(granted_w, connection.power_w)
        else:
            self._capacity_w, self._has_worked = max(0, limit_w - load_w), True
        faults = "; ".join(filter(None, (connection.fault, fault)))
        return Capacity(self._capacity_w, faults or None)

    def _follow_cars(self, now_s: float) -> int:
        draw_w, granted_w = self._cars_draw_w(), self._cars_granted_w()
        if self._address.sees_cars:
            self._cars.sample(draw_w, granted_w, self._capacity_w, now_s)
        else:
            self._cars.sample(0, 0, self._capacity_w, now_s)
        if not self._cars.reporting and self._has_worked and "blind" not in self._logged_s:
            self._log("blind", BLIND, now_s)
        return granted_w or 0

    def _take_readings(self, limit_w: int, now_s: float) -> None:
        if self._heard_s is None:
            self._heard_s = now_s
            logger.info(
                "Waiting for the site meter at %s. After %g s without it, the fallback is %g kW.",
                self._address.label,
                self._settings.stale_after_s,
                self._settings.fallback_w / 1000,
            )
        for _ in range(len(self._delivered)):
            grid_w = self._delivered.popleft()
            if abs(grid_w) <= self._range_w:
                self._building.metered(grid_w, limit_w, now_s)
                self._heard_s, self._problem = now_s, None
                if not self._has_worked:
                    self._log("first", f"the site draws {grid_w / 1000:.2f} kW", now_s)
            else:
                self._problem = f"a reading is beyond {self._range_w / 1000:g} kW (see range=)"
        if problem := self._problem:
            self._log("problem", problem, now_s)

    def _fault(self, now_s: float) -> str | None:
        timeout_s, frozen_s = self._settings.stale_after_s, self._building.frozen_since_s
        if self._heard_s is not None and now_s > self._heard_s + timeout_s:
            why = self._problem or "it is silent"
        elif frozen_s is not None and now_s > frozen_s + max(timeout_s, 30.0):
            why = FROZEN
        else:
            return None
        self._building.forget()
        return f"no usable reading from the site meter for {timeout_s:g} s ({why})"

    def _log(self, topic: str, text: str, now_s: float) -> None:
        if topic not in self._logged_s or now_s >= self._logged_s[topic] + LOG_GAP_S:
            self._logged_s[topic] = now_s
            logger.info("Site meter: %s.", text)
