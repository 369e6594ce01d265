"""One meter: from its readings to the load beside the cars, or to why that is unknown."""

import logging
import math
from collections import deque

from bitcharge.common.site.loads import TOTAL
from bitcharge.common.site.wiring import Limit
from bitcharge.errors import InputError
from bitcharge.station.limits.meter.address import ModbusAddress, MqttAddress
from bitcharge.station.limits.meter.building import FALL_AFTER_S, Building
from bitcharge.station.limits.meter.cars import METER_LAG_S, REPORT_DELAY_S, Cars
from bitcharge.station.limits.meter.doubts import Following, Rhythm
from bitcharge.station.protocol.status import Use

logger = logging.getLogger("bitcharge.meter")

STEP_W, STEP_AMPS = 100, 0.2
# Unless the URL gives a range, a reading is absurd beyond both of these.
RANGE_FACTOR = 5
SMALLEST_RANGE_W = 50_000
# This many spells of absurd readings, each within so many timeouts of the last, discredit the rest.
SPELLS, SPELL_TIMEOUTS = 3, 4
SHORTEST_DOUBT_S = 30.0
LOG_GAP_S = 60.0
# Of a flood, only the newest readings matter.
BACKLOG = 4
# For this long after their leases have ended, unknown cars may still be in the estimate.
STRANGERS_LINGER_S = METER_LAG_S + REPORT_DELAY_S + FALL_AFTER_S
# Raises begin when the station's wait ends, so the true limit has to stand before then.
LAST_WAIT_S = 1.0

FROZEN = "it stands still while the cars draw more. If it does not see them, add cars=excluded"
MISSED = (
    "it did not rise with the cars' draw. Check its sign, scale= or scale_register=, and the "
    "bays' wiring. If it does not see the cars, add cars=excluded"
)
MIXED = "absurd readings come among the others. Check type=, first=, unit=, scale= and range="
PACE = "Have it send more often, or raise --meter-timeout. If it sends only changes, add online="
SELDOM = "its readings came up to {:.0f} s apart. " + PACE
BLIND = "with no reports from the cars, as little as half of the spare power may be used"


def is_regrouping(use: Use) -> bool:
    """Whether bays are coming back to a roster that is still too thin for reports.

    Their own cars must not take their equal shares from them. As nobody is raised, they may keep
    all that they have while the meter shows that it fits.
    """
    return use.granted_w is None and use.waiting_s > LAST_WAIT_S


class Meter:
    """Free of I/O. Another thread may call `deliver`, `complain` and `connected`."""

    def __init__(self, limit: Limit, address: MqttAddress | ModbusAddress, timeout_s: float):
        if isinstance(address, ModbusAddress) and address.interval_s >= timeout_s:
            raise InputError(
                f"--meter-timeout must be longer than the {address.interval_s:g} s between readings"
            )
        self.limit, self.address, self._timeout_s = limit, address, timeout_s
        self.fault: str | None = None
        what = limit.circuit if limit.part == TOTAL else limit
        self._name = f"the meter of {what}" if what else "the site meter"
        self._cars = Cars()
        self._building = Building(self._cars, (address.amp_w or 0) * STEP_AMPS or STEP_W)
        self._following = Following(self._cars, address.counts_export and not address.amp_w)
        self._rhythm = Rhythm(timeout_s)
        self._delivered: deque[tuple[float, bool]] = deque(maxlen=BACKLOG)
        """Each reading, and whether a known problem explains the silence before it."""
        self._problem: str | None = None
        self._logged_s: dict[str, float] = {}
        self._heard_s: float | None = None
        self._range_w = address.range_w or SMALLEST_RANGE_W
        self._absurd_s, self._spells = -math.inf, 0
        self._waited_s = -math.inf
        """When the station last waited for leases that it cannot account for."""
        self.least_load_w: int | None = None
        """Less than `load_w` while that may hold the draw of cars that no report shows."""

    def deliver(self, grid_w: float) -> None:
        """Hand over a fresh reading: positive for import, negative for export."""
        excused, self._problem = self._problem is not None, None
        self._delivered.append((grid_w if self.address.counts_export else abs(grid_w), excused))

    def complain(self, problem: str) -> None:
        """Say why there is no reading."""
        self._problem = problem

    def connected(self) -> None:
        """An earlier complaint about the connection no longer holds."""
        self._problem = self._problem and "it has been silent since the connection was made"

    @property
    def load_w(self) -> int | None:
        """Below 0 where generation leaves the cars more than the limit."""
        return self._floored(self._building.load_w)

    @property
    def others_w(self) -> int | None:
        """What the last reading shows beside the cars that report, if it can tell."""
        return self._floored(self._building.others_w) if self.address.sees_cars else None

    @property
    def falling_to_w(self) -> int | None:
        return self._floored(self._building.falling_to_w)

    @property
    def deadband_w(self) -> float:
        return self._building.deadband_w

    @property
    def grid_w(self) -> float | None:
        return self._building.grid_w

    def _floored(self, load_w: int | None) -> int | None:
        return load_w if load_w is None or self.address.counts_export else max(0, load_w)

    def advance(self, rated_w: int, aim_w: int, most_w: int, use: Use, now_s: float) -> None:
        """The reading is to stay under `aim_w`, and is an overload above `most_w`."""
        if self.address.range_w is None:
            self._range_w = max(self._range_w, RANGE_FACTOR * rated_w)
        seen = use if self.address.sees_cars else Use(0, 0)
        self._cars.sample(seen, now_s)
        if not (self._cars.reporting or use.waiting_s) and self.load_w is not None:
            self._log("blind", BLIND, now_s)
        self._following.advance(not use.waiting_s, now_s)
        self._take_readings(most_w, now_s)
        if now_s > self._absurd_s + SPELL_TIMEOUTS * self._timeout_s:
            self._spells = 0
        self._building.advance(aim_w, self._fall_after_s(seen), now_s)
        why = self._why_unusable(now_s)
        self.fault = (
            why and f"no usable reading from {self._name} for {self._timeout_s:g} s ({why})"
        )
        if why:
            self._building.forget()
        if seen.waiting_s:
            self._waited_s = now_s
        self.least_load_w = self._floored(self._least_load_w(seen, now_s))

    def _fall_after_s(self, use: Use) -> float:
        if self._following.in_doubt or self._spells:
            return math.inf
        # While nobody is raised there is no harm in a quick fall, as the bays come back.
        return 0.0 if use.waiting_s > LAST_WAIT_S else FALL_AFTER_S

    def _least_load_w(self, use: Use, now_s: float) -> int | None:
        building = self._building
        fits = not building.is_overloaded()
        if is_regrouping(use) and fits and building.load_w is not None:
            return min(building.load_w, 0)
        has_strangers = now_s < self._waited_s + STRANGERS_LINGER_S
        if has_strangers or (use.unmetered_w and fits):
            return building.least_load_w()
        return building.load_w

    def _take_readings(self, most_w: int, now_s: float) -> None:
        if self._heard_s is None:
            self._heard_s = now_s
            self._log("start", f"waiting for a reading from {self.address.label}", now_s)
        for _ in range(len(self._delivered)):
            grid_w, excused = self._delivered.popleft()
            if abs(grid_w) > self._range_w:
                self._spells += self._heard_s >= self._absurd_s or not self._spells
                self._absurd_s = now_s
                self.complain(
                    f"a reading is beyond {self.address.amount(self._range_w)}; see range="
                )
                continue
            self._building.metered(grid_w, most_w, now_s)
            self._following.metered(grid_w, now_s)
            self._rhythm.heard(excused, now_s)
            self._heard_s = now_s
            self._log("first", f"it reads {self.address.amount(grid_w)}", now_s)
        if problem := self._problem:
            self._log("problem", problem, now_s, LOG_GAP_S)

    def _why_unusable(self, now_s: float) -> str | None:
        seldom = None if self._rhythm.steady else SELDOM.format(self._rhythm.longest_gap_s)
        if self._heard_s is not None and now_s > self._heard_s + self._timeout_s:
            return self._problem or seldom or f"it is silent. {PACE}"
        following = self._following
        for since_s, why in (
            (following.frozen_since_s, FROZEN),
            (following.missed_since_s, MISSED),
        ):
            if since_s is not None and now_s > since_s + max(self._timeout_s, SHORTEST_DOUBT_S):
                return why
        return MIXED if self._spells >= SPELLS else seldom

    def _log(self, topic: str, text: str, now_s: float, again_s: float = math.inf) -> None:
        if topic not in self._logged_s or now_s >= self._logged_s[topic] + again_s:
            self._logged_s[topic] = now_s
            logger.info("%s: %s", self._name, text)
