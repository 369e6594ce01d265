"""The parts in which a site limits a connector's load: one total, or one part for each pin.

A gauge turns orders, grants and readings into watts for each part. `load.py` then works out every
part by one rule, whichever kind of site it is.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

from bitcharge.ev_client.wallbox.connector.offers import Offers
from bitcharge.ev_client.wallbox.connector.phases import Phases
from bitcharge.ev_client.wallbox.connector.readings import Reading, exceeds, is_draw
from bitcharge.ev_client.wallbox.settings import Rating


class Overdraw(NamedTuple):
    """A draw that is more than any order can account for."""

    power_w: int
    pins_a: tuple[float, ...]


class Gauge(Protocol):
    least_share_w: int
    """The least that a car with any share has to ask for."""

    def counted_pins(self, phases: Phases) -> int:
        """The number of pins on which the car's current is counted."""

    def order_w(self, amps: int, pins: int) -> Sequence[float]: ...

    def grant_w(self, power_w: int, pins: int | None) -> Sequence[int]: ...

    def allowed_w(self, offers: Offers, counted_pins: int, now_s: float) -> Sequence[float]:
        """The most that an obedient car can draw."""

    def shown_w(
        self, reading: Reading, offers: Offers, allowed_w: Sequence[float]
    ) -> Sequence[float]:
        """The most that the reading can mean, or 0 where it says nothing of a part."""

    def stray_w(
        self, overdraw: Overdraw | None, leaks_a: Sequence[float], fallback_amps: int
    ) -> Sequence[float]:
        """What may flow under no order of ours."""

    def whole_w(self, power_w: float) -> int: ...

    def is_overdrawn(self, reading: Reading, offers: Offers) -> bool: ...

    def usable_w(self, cap_amps: int | None, counted_pins: int) -> int | None:
        """The most that a car under this cap can use. None if that limits nothing."""


def gauge_for(rating: Rating) -> Gauge:
    return PinGauge(rating) if rating.by_pin else TotalGauge(rating)


class TotalGauge:
    def __init__(self, rating: Rating) -> None:
        self.least_share_w = rating.min_w
        self._rating = rating

    def counted_pins(self, phases: Phases) -> int:
        return phases.stated(phases.used)

    def order_w(self, amps: int, pins: int) -> Sequence[float]:
        return [self._rating.watts(amps, pins)]

    def grant_w(self, power_w: int, pins: int | None) -> Sequence[int]:
        return [power_w]

    def allowed_w(self, offers: Offers, counted_pins: int, now_s: float) -> Sequence[float]:
        return [offers.allowed_w(now_s)]

    def shown_w(
        self, reading: Reading, offers: Offers, allowed_w: Sequence[float]
    ) -> Sequence[float]:
        return [reading.power_w]

    def stray_w(
        self, overdraw: Overdraw | None, leaks_a: Sequence[float], fallback_amps: int
    ) -> Sequence[float]:
        return [overdraw.power_w if overdraw else 0]

    def whole_w(self, power_w: float) -> int:
        return math.ceil(power_w)

    def is_overdrawn(self, reading: Reading, offers: Offers) -> bool:
        return exceeds(reading.power_w, offers.allowed_w(reading.since_s))

    def usable_w(self, cap_amps: int | None, counted_pins: int) -> int | None:
        rating = self._rating
        usable_w = rating.watts(cap_amps or rating.max_amps, counted_pins)
        return max(usable_w, self.least_share_w) if usable_w < rating.max_w else None


class PinGauge:
    def __init__(self, rating: Rating) -> None:
        self.least_share_w = 0
        self._rating = rating
        self._pins = range(rating.phases)

    def counted_pins(self, phases: Phases) -> int:
        return phases.pins.count or self._rating.phases

    def order_w(self, amps: int, pins: int) -> Sequence[float]:
        return self._watts([amps if pin < pins else 0 for pin in self._pins])

    def grant_w(self, power_w: int, pins: int | None) -> Sequence[int]:
        pins = pins or self._rating.phases
        return [self._rating.pin_w(power_w, pins) if pin < pins else 0 for pin in self._pins]

    def allowed_w(self, offers: Offers, counted_pins: int, now_s: float) -> Sequence[float]:
        allowed_a = offers.allowed_amps(now_s)
        # An order from before the car was measured is no reason to hold the pins that it leaves.
        return self._watts([allowed_a[pin] if pin < counted_pins else 0 for pin in self._pins])

    def shown_w(
        self, reading: Reading, offers: Offers, allowed_w: Sequence[float]
    ) -> Sequence[float]:
        most_a = reading.most_a(self._rating)
        if reading.lines_a:
            return self._watts(most_a)
        if not exceeds(reading.power_w, self._rating.most_power_w(allowed_w)):
            return self.order_w(0, 0)
        if self.is_overdrawn(reading, offers):
            return self._watts(most_a)
        # A total that the orders of its own time explain shows no more than those on any pin.
        ordered_a = max(offers.allowed_amps(reading.since_s))
        return self._watts([min(amps, ordered_a) for amps in most_a])

    def stray_w(
        self, overdraw: Overdraw | None, leaks_a: Sequence[float], fallback_amps: int
    ) -> Sequence[float]:
        over_a = overdraw.pins_a if overdraw else [0.0] * self._rating.phases
        return self._watts([max(over_a[pin], leaks_a[pin], fallback_amps) for pin in self._pins])

    def whole_w(self, power_w: float) -> int:
        # Down, as the limit of a line is, so that the same amps fit it.
        return int(power_w)

    def is_overdrawn(self, reading: Reading, offers: Offers) -> bool:
        if reading.lines_a and is_draw(reading.power_w, self._rating):
            volts = self._rating.voltage_v
            allowed_a = max(offers.allowed_amps(reading.since_s))
            return exceeds(max(reading.lines_a) * volts, allowed_a * volts)
        return exceeds(reading.power_w, offers.allowed_w(reading.since_s))

    def usable_w(self, cap_amps: int | None, counted_pins: int) -> int | None:
        return self._rating.watts(cap_amps, counted_pins) if cap_amps else None

    def _watts(self, pins_a: Sequence[float]) -> list[float]:
        return [amps * self._rating.voltage_v for amps in pins_a]
