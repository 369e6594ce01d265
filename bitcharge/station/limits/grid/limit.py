"""What the grid operator's order leaves for the cars, with solar power on top. Free of I/O."""

from collections.abc import Sequence

from bitcharge.common.site.wiring import CAPACITY, Limits, Site
from bitcharge.station.limits.grid.log import DimmingLog
from bitcharge.station.limits.grid.order import Input, Order
from bitcharge.station.limits.meter import MeteredCircuit
from bitcharge.station.limits.meter.circuit import at_the_connection, surplus_w
from bitcharge.station.limits.meter.source import LAST_WAIT_S, Meter
from bitcharge.station.limits.present import PresentLimits
from bitcharge.station.protocol.status import GridStatus, Use, UseOf


class GridLimit:
    """It is one more limit on all bays together, which the building's import leaves whole."""

    def __init__(
        self, order: Order, site: Site, metered: Sequence[MeteredCircuit], use_of: UseOf
    ) -> None:
        self.order = order
        self.log = DimmingLog()
        self.left = PresentLimits({})
        self.ceilings: Limits = {}
        """What the last readings leave for the cars that report."""
        self.status = GridStatus()
        self._site = site
        self._connection = at_the_connection(site, metered)
        self._meters: Sequence[Meter] = self._connection.meters if self._connection else ()
        self._use_of = use_of
        self._limit_w: int | None = None

    def follow_order(self, rated: Limits, now_s: float) -> None:
        """Call it before the meters advance, since the order says what is an overload to them."""
        order = self.order
        order.advance(now_s)
        self._limit_w = order.limit_w
        # Operators that send a value say "no limit" with a large one.
        is_value = order.input is Input.HEARD and not order.address.is_relay
        if is_value and (order.limit_w or 0) >= self._site.most_w(rated):
            self._limit_w = None
        if self._connection:
            self._connection.limit_import(self._limit_w)

    def advance(self, others: Limits, now_s: float) -> None:
        """Call it after the meters have advanced. `others` is what all other limits leave."""
        limit_w = self._limit_w
        faults = (self.order.fault,) if self.order.fault else ()
        self.left = PresentLimits({}, faults)
        self.ceilings = {}
        self.status = GridStatus()
        if limit_w is None:
            self.log.end()
            return
        use = self._use_of(CAPACITY)
        sun_w = surplus_w([meter.load_w for meter in self._meters])
        if not self._may_keep_grants(use, limit_w):
            self.left = PresentLimits({CAPACITY: limit_w + sun_w}, faults)
        if self.order.input is Input.AWAITED:
            return
        others_w = [meter.others_w for meter in self._meters]
        if sun_w and None not in others_w:
            self.ceilings = {CAPACITY: limit_w + surplus_w(others_w)}
        is_lowest = bool(self.left.limits) and (
            CAPACITY not in others or limit_w + sun_w < others[CAPACITY]
        )
        self.status = GridStatus(limit_w, sun_w, self.order.input is Input.LOST, is_lowest)
        self.log.note(self.status, self._import_w(use), now_s)

    def _may_keep_grants(self, use: Use, limit_w: int) -> bool:
        """A restart must stop no car on a guess. While the station waits, none gets more."""
        if use.waiting_s <= LAST_WAIT_S:
            return False
        if self.order.input is Input.AWAITED:
            return True
        # Cars that have yet to come back look like the building, and so hide the surplus.
        meters = self._meters
        if not meters or any(meter.fault or not meter.address.counts_export for meter in meters):
            return False
        grid_w = self._grid_w()
        return grid_w is None or (grid_w <= limit_w and meters[0].address.sees_cars)

    def _grid_w(self) -> float | None:
        readings_w = [meter.grid_w for meter in self._meters if meter.grid_w is not None]
        return sum(readings_w) if readings_w and len(readings_w) == len(self._meters) else None

    def _import_w(self, use: Use) -> float:
        """The most that the cars can be taking from the grid."""
        cars_w = (use.draw_w or 0) + use.unmetered_w
        grid_w = self._grid_w()
        if grid_w is None:
            return cars_w
        with_cars_w = grid_w if self._meters[0].address.sees_cars else grid_w + cars_w
        return max(0, min(cars_w, with_cars_w))
