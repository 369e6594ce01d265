"""Steering under a tariff, where waiting cars bid below a floor. See `common.wire.outlook`."""

import math
from collections.abc import Mapping
from enum import Enum, auto

from bitcharge.common.site.wiring import CAPACITY, WHOLE, Limit, Limits, Loads, Site
from bitcharge.common.wire.outlook import FLOOR_PRICE, SURPLUS_PRICE, floored
from bitcharge.common.wire.signal import Signal
from bitcharge.station.pricing.site_search import SiteSearch
from bitcharge.station.pricing.steering import Steering


class Stage(Enum):
    """Each search goes through these in order. It needs the last only if some sun is left over."""

    CENSUS = auto()
    """One round at price 0, in which waiting cars ask too. It is never adopted."""
    GRID = auto()
    """The cars that bid above `FLOOR_PRICE` share all the room."""
    SUN = auto()
    """Those that bid above `SURPLUS_PRICE` share the solar surplus."""


class FlooredSteering(Steering):
    def __init__(self, site: Site, to_the_watt: bool, floors: "Floors") -> None:
        super().__init__(site, to_the_watt)
        self._floors = floors
        self._search = floors.search
        self._grid_limits: Limits = {}
        """The limits under which the cars last shared the grid's power."""

    def signal_of(self, group: int) -> Signal:
        return self._floors.applied_to(super().signal_of(group))

    @property
    def prices(self) -> Mapping[Limit, float]:
        """The surplus is no limit, and a car that waits for more of it is not held back."""
        prices = super().prices
        return {**prices, CAPACITY: 0.0} if self._floors.stage is Stage.SUN else prices

    def restart(self) -> None:
        self._number += 1
        # A round at price 0 would throw the AIMD rules off their course.
        self._enter(Stage.GRID if self._tracker else Stage.CENSUS)

    def take_up(self, site: Site) -> None:
        self._floors.take_up(site, self._to_the_watt)
        super().take_up(site)

    def observe(self, requests: Loads, limits: Limits, restless: bool) -> bool:
        floors = self._floors
        if floors.stage is Stage.CENSUS:
            floors.count(self._site.totals(requests))
            # The cars hear the outlook next, and must be free to change their bids then.
            self._number += 1
            self._enter(Stage.GRID)
            return False
        if restless:
            floors.count(None)
        is_outdated = floors.has_sun_changed or self._has_more_room(limits)
        if (restless and floors.stage is Stage.SUN) or (self.settled and is_outdated):
            self.restart()
            return False
        is_adopted = super().observe(requests, floors.within_surplus(limits), restless)
        if not is_adopted or restless or floors.stage is not Stage.GRID:
            return is_adopted
        if self._heard.totals[WHOLE][0] >= floors.surplus_w:
            return True
        self._grid_limits = limits
        # Under the same number, so that every car keeps its bid.
        self._enter(Stage.SUN)
        return False

    def _has_more_room(self, limits: Limits) -> bool:
        """A car that a limit has held back may now want more than the surplus."""
        if self._floors.stage is not Stage.SUN:
            return False
        before = self._grid_limits
        return any(limits.get(limit, math.inf) > most_w for limit, most_w in before.items())

    def _enter(self, stage: Stage) -> None:
        self._floors.enter(stage)
        self._search = self._floors.search
        self._open_search()


class Floors:
    """Which floor holds in this round, and what the last census found."""

    def __init__(self, site: Site, to_the_watt: bool) -> None:
        self.stage = Stage.CENSUS
        self.wanted: Loads | None = None
        """At price 0, at or below each circuit. None while that is not known."""
        self.censuses = 0
        self.surplus_w = 0
        """As it was when the search began."""
        self._latest_surplus_w = 0
        self.take_up(site, to_the_watt)

    @property
    def search(self) -> SiteSearch:
        return self._in_the_sun if self.stage is Stage.SUN else self._from_the_grid

    @property
    def has_sun_changed(self) -> bool:
        return self.surplus_w != self._latest_surplus_w

    def take_up(self, site: Site, to_the_watt: bool) -> None:
        # Each starts where it last ended, and the two end far apart.
        self._from_the_grid = SiteSearch(site, to_the_watt)
        self._in_the_sun = SiteSearch(site, to_the_watt)

    def set_surplus(self, surplus_w: int) -> None:
        self._latest_surplus_w = surplus_w

    def enter(self, stage: Stage) -> None:
        self.stage = stage
        if stage is Stage.GRID:
            self.surplus_w = self._latest_surplus_w

    def count(self, wanted: Loads | None) -> None:
        self.censuses += wanted is not None or self.wanted is not None
        self.wanted = wanted

    def applied_to(self, signal: Signal) -> Signal:
        if self.stage is Stage.CENSUS:
            return Signal(0.0, False, signal.search)
        return floored(signal, SURPLUS_PRICE if self.stage is Stage.SUN else FLOOR_PRICE)

    def within_surplus(self, limits: Limits) -> Limits:
        if self.stage is not Stage.SUN:
            return limits
        return {**limits, CAPACITY: min(self.surplus_w, limits.get(CAPACITY, self.surplus_w))}
