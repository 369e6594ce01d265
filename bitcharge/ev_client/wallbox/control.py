"""Turns grants into orders, and what is known of the box into the charger's state."""

import math

from bitcharge.ev_client.protocol.charger import ChargerState
from bitcharge.ev_client.wallbox.boxclock import CLOCK_MARGIN_S
from bitcharge.ev_client.wallbox.car import Car, exceeds
from bitcharge.ev_client.wallbox.connector import CHARGING, OUT_OF_ORDER, Connector
from bitcharge.ev_client.wallbox.notices import Notices
from bitcharge.ev_client.wallbox.offers import Offers
from bitcharge.ev_client.wallbox.pacing import Pacing, order_end_s
from bitcharge.ev_client.wallbox.profiles import Order
from bitcharge.ev_client.wallbox.settings import Rating

# A box that takes no order gives up its share, and asks again after this many times the patience.
REFUSAL_CYCLE = 10


class Control:
    def __init__(self, rating: Rating, notices: Notices) -> None:
        self.tail_s = rating.follow_s + CLOCK_MARGIN_S
        self.connector = Connector()
        self.offers = Offers(rating.follow_s)
        self.pacing = Pacing(rating.follow_s)
        self.car = Car(rating)
        self.online = False
        self.limited: bool | None = None
        """Whether the box stops by itself without us. None until it has been asked to."""
        self.lease_s = 0.0
        self._rating = rating
        self._notices = notices
        self._grant_w, self._until_s = 0, -math.inf
        self._cut_since_s: float | None = None
        self._stuck_w = 0
        self._usable_w: int | None = None

    def offer(self, grant_w: int, until_s: float, now_s: float) -> None:
        if until_s != self._until_s:
            self.lease_s = until_s - now_s
        self._grant_w, self._until_s = grant_w, until_s

    def new_transaction(self) -> None:
        self.car = Car(self._rating)
        self.offers.end_transaction()
        self.pacing.reset()

    def wanted(self, now_s: float, offset_s: float = 0.0) -> Order:
        """The order for the present grant, ending on a whole second of a clock `offset_s` ahead."""
        rating, phases = self._rating, self.car.phases.stated
        amps = rating.amps(self._grant_w, phases)
        end_s = order_end_s(self._until_s, self.lease_s, self.tail_s)
        if not amps or end_s <= now_s:
            return Order(0, rating.phases, 0, math.inf)
        end_s = math.floor(end_s + offset_s) - offset_s
        return Order(amps, phases, rating.watts(amps, phases), end_s)

    def state(self, now_s: float) -> ChargerState:
        order = self.offers.in_force(now_s)
        held_w = draw_w = 0
        if self.connector.running:
            self.car.advance(order, self.connector, now_s)
            held_w, draw_w = self._held_and_draw(order, now_s)
        elif not self.car.reading(now_s):
            self.car.overdraw_w = 0
        self._update_stuck(order, now_s)
        self._update_usable(order, now_s)
        if self.car.overdraw_w:
            draw_w = self.car.draw_w(order, self.connector, now_s)
        # The grant counts even before it is passed on, since that may happen at any moment.
        grant_w = self._grant_w if now_s < self._until_s and self.connector.plugged else 0
        held_w = max(held_w, grant_w, self._stuck_w)
        return ChargerState(self.connector.plugged, held_w, draw_w, self._usable_w, self._stuck_w)

    def _held_and_draw(self, order: Order | None, now_s: float) -> tuple[int, int]:
        if self.limited is False or (self.limited is None and self.connector.status == CHARGING):
            self.offers.unlimited(self._rating.max_w, now_s)
        held_w = self.offers.allowed_w(now_s)
        draw_w = self.car.draw_w(order, self.connector, now_s)
        if exceeds(draw_w, held_w):
            draw_w = held_w
        reading = self.car.reading(now_s)
        if self.online and reading and exceeds(reading.power_w, held_w):
            # Time is up, but the meter has yet to show that the car has followed.
            held_w = math.ceil(reading.power_w)
        return held_w, draw_w

    def _update_stuck(self, order: Order | None, now_s: float) -> None:
        wanted = self.wanted(now_s)
        disobeyed_w = max(self.car.overdraw_w, self._uncut_w(order, wanted, now_s))
        unlimited = self.limited is False and self.connector.running
        stuck_w = max(disobeyed_w, self._rating.max_w if unlimited else 0)
        if stuck_w:
            self._notices.warn(
                now_s,
                "Wallbox fault: it should keep to %.2f kW but may be drawing %.2f kW. "
                "That stays reserved, and the other cars make room.",
                wanted.power_w / 1000,
                stuck_w / 1000,
            )
        elif self._stuck_w:
            self._notices.info(now_s, "The wallbox is within its limit again.")
        self._stuck_w = stuck_w

    def _uncut_w(self, order: Order | None, wanted: Order, now_s: float) -> int:
        """The power of an order that should have been lowered, and that we cannot lower."""
        if order is None or order.amps <= wanted.amps:
            self._cut_since_s = None
            return 0
        if self._cut_since_s is None:
            self._cut_since_s = now_s
        overdue = now_s > self._cut_since_s + self._rating.follow_s
        if overdue or self.pacing.failures or not self.online:
            return order.power_w
        return 0

    def _update_usable(self, order: Order | None, now_s: float) -> None:
        usable_w = self.car.usable_w()
        if usable_w == 0 and self._usable_w != 0:
            self._notices.info(now_s, "The car takes nothing, so its share goes back for now.")
        elif usable_w and self._usable_w != 0 and usable_w < (self._usable_w or math.inf):
            self._notices.info(
                now_s, "The car needs no more than %.2f kW. The rest goes back.", usable_w / 1000
            )
        if not self._takes_orders(now_s):
            usable_w = max(order.power_w, self._rating.min_w) if order else 0
        self._usable_w = usable_w

    def _takes_orders(self, now_s: float) -> bool:
        connector, patience_s = self.connector, self._rating.patience_s
        if not self.online or connector.status in OUT_OF_ORDER:
            return False
        if connector.plugged and not connector.running and now_s > connector.status_s + patience_s:
            self._notices.info(now_s, "A car is plugged in, but the wallbox has not started it.")
            return False
        since_s = self.pacing.failing_since_s
        return since_s is None or (now_s - since_s) % (REFUSAL_CYCLE * patience_s) < patience_s
