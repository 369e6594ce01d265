"""What a connector holds and draws at one moment. Nothing here changes anything."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from bitcharge.ev_client.wallbox.connector.car import Car
from bitcharge.ev_client.wallbox.connector.grant import Grant
from bitcharge.ev_client.wallbox.connector.offers import Offers, Order
from bitcharge.ev_client.wallbox.connector.presence import Presence
from bitcharge.ev_client.wallbox.connector.readings import Reading, exceeds
from bitcharge.ev_client.wallbox.connector.status import Status


class Parts(NamedTuple):
    """A figure for each part of the car's gauge."""

    held_w: tuple[int, ...]
    stuck_w: tuple[int, ...]


@dataclass(frozen=True)
class ConnectorLoad:
    presence: Presence
    offers: Offers
    car: Car
    online: bool
    lasting: bool
    """Whether the last order outlasts its transaction."""
    now_s: float

    def parts(self, grant: Grant, stuck: Order) -> Parts:
        """`stuck` is what the box may be offering against our will."""
        gauge = self.car.gauge
        # The grant counts even before it is passed on, since that may happen at any moment.
        granted_w = grant.power_at_w(self.now_s) if self.presence.plugged else 0
        stuck_w = self._stuck_w(stuck)
        claims_w = zip(self._in_use_w(), stuck_w, gauge.grant_w(granted_w, grant.pins), strict=True)
        return Parts(tuple(max(each) for each in claims_w), stuck_w)

    def _stuck_w(self, stuck: Order) -> tuple[int, ...]:
        car = self.car
        fallback_amps = self.offers.fallback_amps(self.now_s)
        stray_w = car.gauge.stray_w(car.overdraw, car.phases.pins.leaks_a, fallback_amps)
        offered_w = car.gauge.order_w(stuck.amps, stuck.pins)
        return tuple(car.gauge.whole_w(max(each)) for each in zip(stray_w, offered_w, strict=True))

    def _in_use_w(self) -> list[int]:
        """What the orders allow, or more while the meter has yet to show that the car followed."""
        gauge = self.car.gauge
        allowed_w = self._allowed_w()
        reading = self._standing_reading()
        shown_w = gauge.shown_w(reading, self.offers, allowed_w) if reading else allowed_w
        return [
            gauge.whole_w(shown if exceeds(shown, allowed) else allowed)
            for shown, allowed in zip(shown_w, allowed_w, strict=True)
        ]

    def _allowed_w(self) -> Sequence[float]:
        if self.presence.running or self.lasting:
            return self.car.gauge.allowed_w(self.offers, self.car.counted_pins, self.now_s)
        return self.car.gauge.order_w(0, 0)

    def _standing_reading(self) -> Reading | None:
        """The last reading, unless the box has since said that nothing flows.

        Power that is worked out from energy goes on showing a stopped car for half a minute.
        """
        if not (self.online and self.presence.running):
            return None
        withholds = self.presence.status is Status.BOX_WITHHOLDS
        if withholds and not self.car.is_measured(self.presence, self.now_s):
            return None
        return self.car.reading(self.now_s)

    def draw_w(self) -> int:
        draw_w = self.car.draw_w(self.offers.in_force(self.now_s), self.presence, self.now_s)
        if self.car.overdraw:
            return draw_w
        if not self.presence.running:
            return 0
        # A reading from before a cut says more than the car is likely to draw by now.
        allowed_w = self.offers.allowed_w(self.now_s)
        return allowed_w if exceeds(draw_w, allowed_w) else draw_w

    def is_read(self) -> bool:
        """Whether the last reading still shows the draw, so that a site's meter may count on it."""
        reading = self.car.reading(self.now_s)
        if reading is None or not self.online:
            return False
        if self.offers.is_outdated(reading.since_s, self.now_s):
            return False
        return self.car.is_measured(self.presence, self.now_s)

    def may_be_rising(self) -> bool:
        reading = self.car.reading(self.now_s)
        return reading is None or self.offers.may_rise_after(reading.since_s)
