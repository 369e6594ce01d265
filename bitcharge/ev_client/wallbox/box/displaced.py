"""Orders that another wallbox with this one's id may still be carrying out.

A connection that takes the place of an open one is usually the same box, dialling again. But two
boxes may have been given one id. What the newcomer says of its connectors is then no news of the
first box, whose car goes on at its last order until that runs out.

So each order is noted when the connection changes, and the transaction decides what it amounts to:

    The box that is connected now           The order
    has yet to speak of the transaction     counts once, with its connector
    names it in a reading                   is forgotten, since this is the same box
    shows that it has none, or another      is orphaned: reserved on top of the connector's share
    sends its stop                          is forgotten, even if it was orphaned
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from bitcharge.common.process.notices import Notices
from bitcharge.ev_client.protocol.charger import ChargerState, Pins
from bitcharge.ev_client.wallbox.connector.control import Control

# Two such boxes take turns, and one may well dial in just after the other's link has dropped.
WARY_S = 900.0


class _Key(NamedTuple):
    connector: int
    transaction_id: int | None


@dataclass(frozen=True)
class _Order:
    amps: tuple[int, ...]
    """On each pin."""
    until_s: float
    is_orphaned: bool = False


class DisplacedOrders:
    def __init__(self, controls: Mapping[int, Control], notices: Notices) -> None:
        self._controls = dict(controls)
        self._notices = notices
        self._orders: dict[_Key, _Order] = {}
        self._wary_until_s = -math.inf

    def add_bay(self, connector: int, control: Control) -> None:
        self._controls[connector] = control

    def suspect_other_box(self, now_s: float) -> None:
        self._wary_until_s = now_s + WARY_S
        self._note_orders(now_s)

    def connect(self, now_s: float) -> None:
        if now_s < self._wary_until_s:
            self._note_orders(now_s)

    def note_reading(self, connector: int, transaction_id: int, now_s: float) -> None:
        for key, order in list(self._orders.items()):
            if key.connector != connector or order.is_orphaned:
                continue
            if key.transaction_id in (transaction_id, None):
                del self._orders[key]
            else:
                self._orphan(key, now_s)

    def note_stop(self, connector: int, transaction_id: int | None) -> None:
        if self._orders.pop(_Key(connector, transaction_id), None):
            self._tell_grant(connector)

    def advance(self, now_s: float) -> None:
        for key, order in list(self._orders.items()):
            if now_s >= order.until_s:
                del self._orders[key]
            elif not order.is_orphaned and not self._is_still_running(key):
                self._orphan(key, now_s)

    def reserves(self, connector: int) -> list[ChargerState]:
        """Each orphaned order, as a load that cannot be stopped."""
        return [_as_stuck(order, self._controls[connector]) for order in self._orphans(connector)]

    def _note_orders(self, now_s: float) -> None:
        for number, control in self._controls.items():
            amps = tuple(control.offers.allowed_amps(now_s))
            if not (control.presence.running and any(amps)):
                continue
            key = _Key(number, control.presence.transaction_id)
            order = _Order(amps, _end_of_orders_s(control, now_s))
            earlier = self._orders.get(key)
            if earlier:
                most_amps = tuple(map(max, amps, earlier.amps))
                order = _Order(most_amps, max(order.until_s, earlier.until_s), earlier.is_orphaned)
            self._orders[key] = order
            self._tell_grant(number)

    def _orphans(self, connector: int) -> list[_Order]:
        orders = (order for key, order in self._orders.items() if key.connector == connector)
        return [order for order in orders if order.is_orphaned]

    def _tell_grant(self, connector: int) -> None:
        """The station takes a moment to withdraw it, in which a second car must not be given it."""
        until_s = max((order.until_s for order in self._orphans(connector)), default=-math.inf)
        self._controls[connector].grant.note_used_elsewhere(until_s)

    def _is_still_running(self, key: _Key) -> bool:
        presence = self._controls[key.connector].presence
        return presence.running and key.transaction_id in (presence.transaction_id, None)

    def _orphan(self, key: _Key, now_s: float) -> None:
        order = replace(self._orders[key], is_orphaned=True)
        self._orders[key] = order
        self._tell_grant(key.connector)
        self._notices.warn(
            now_s,
            "The wallbox that has connected does not know the session on connector %d. If two "
            "wallboxes have this id, the other is still charging, so its %d A stay reserved for up "
            "to %.0f s. Give each wallbox an id of its own.",
            key.connector,
            max(order.amps),
            order.until_s - now_s,
        )


def _end_of_orders_s(control: Control, now_s: float) -> float:
    """When the car will have followed the end of all that it was sent."""
    ends_s = [now_s + control.tail_s, control.grant.until_s]
    order = control.offers.in_force(now_s)
    if order and math.isfinite(order.end_s):
        ends_s.append(order.end_s + control.tail_s)
    return max(ends_s)


def _as_stuck(order: _Order, control: Control) -> ChargerState:
    rating = control.rating
    pins_w = tuple(rating.watts(amps, 1) for amps in order.amps)
    pins = Pins(None, pins_w, (0,) * len(pins_w), pins_w) if rating.by_pin else None
    return ChargerState(plugged=True, held_w=sum(pins_w), draw_w=0, stuck_w=sum(pins_w), pins=pins)
