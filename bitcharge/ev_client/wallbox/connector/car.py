"""What is believed about one car."""

import math
from collections.abc import Sequence

from bitcharge.ev_client.protocol.charger import Need
from bitcharge.ev_client.wallbox.connector.appetite import IDLE_A, Appetite
from bitcharge.ev_client.wallbox.connector.offers import Offers, Order
from bitcharge.ev_client.wallbox.connector.phases import Phases, PinUse
from bitcharge.ev_client.wallbox.connector.presence import (
    BOX_WITHHOLDS,
    CAR_DECLINES,
    CHARGING,
    Presence,
)
from bitcharge.ev_client.wallbox.connector.readings import MeterReader, Reading
from bitcharge.ev_client.wallbox.settings import Rating

# Mains voltage may be a tenth over nominal, and a box has a small load of its own.
DRAW_TOLERANCE = 1.1
DRAW_SLACK_W = 150.0
# A reading is believed until this many of its successors are overdue.
MISSED_SAMPLES = 2.5
SHORTEST_BELIEF_S = 15.0
LONGEST_BELIEF_S = 300.0


def exceeds(power_w: float, allowed_w: float) -> bool:
    return power_w > allowed_w * DRAW_TOLERANCE + DRAW_SLACK_W


class Car:
    def __init__(self, rating: Rating) -> None:
        self.meter = MeterReader(rating)
        self.phases = Phases(rating)
        self.pins = PinUse(rating)
        self.appetite = Appetite(rating)
        self.need: Need | None = None
        self.drawing = False
        self.overdraw_w = 0
        """The draw, for as long as it is more than any order can account for."""
        self.overdraw_a: tuple[float, ...] = ()
        """The same for each pin."""
        self._rating = rating
        self._reading: Reading | None = None
        self._believed_until_s = -math.inf

    @property
    def counted_pins(self) -> int:
        """The number of pins on which its current is counted."""
        if self._rating.by_pin:
            return self.pins.count or self._rating.phases
        return self.phases.stated(self.phases.used)

    def reading(self, now_s: float) -> Reading | None:
        return self._reading if now_s < self._believed_until_s else None

    def observe(self, reading: Reading, offers: Offers, interval_s: float, now_s: float) -> None:
        """`interval_s` is the time to the next reading."""
        if self._reading:
            interval_s = max(interval_s, reading.taken_s - self._reading.taken_s)
        if reading.lines_a:
            before = self.reading(now_s)
            before_a = max(before.lines_a, default=0.0) if before else 0.0
            offers.observe(before_a, max(reading.lines_a), reading.taken_s)
        belief_s = min(max(MISSED_SAMPLES * interval_s, SHORTEST_BELIEF_S), LONGEST_BELIEF_S)
        self._reading, self._believed_until_s = reading, reading.taken_s + belief_s
        if order := offers.in_force(now_s):
            self.phases.observe(reading, order)
            if self._rating.by_pin:
                self.pins.observe(reading)
                offers.widen(self.counted_pins, now_s)
        if not self._is_over(reading, offers):
            self.overdraw_w = 0
        elif not 0.9 * self.overdraw_w <= reading.power_w <= self.overdraw_w:
            # In steps, since every change makes the whole site search again.
            self.overdraw_w = math.ceil(reading.power_w / 100) * 100
            self.overdraw_a = reading.most_a(self._rating)
        if not self.phases.in_doubt:
            draw_a = reading.power_w / self._rating.watts(1, self.phases.used)
            self.appetite.observe(draw_a, reading.taken_s)

    def _is_over(self, reading: Reading, offers: Offers) -> bool:
        if self._rating.by_pin and self._is_draw(reading.power_w) and reading.lines_a:
            volts, allowed = self._rating.voltage_v, offers.allowed_amps(reading.since_s)
            return exceeds(max(reading.lines_a) * volts, max(allowed) * volts)
        return exceeds(reading.power_w, offers.allowed_w(reading.since_s))

    def advance(self, order: Order | None, presence: Presence, now_s: float) -> None:
        amps, reading = order.amps if order else 0, self.reading(now_s)
        self.phases.offered(amps, now_s)
        unmeasured = reading is None or reading.since_s <= presence.status_s
        said_to_draw = presence.status == CHARGING and unmeasured
        if said_to_draw and amps and reading is None:
            self.appetite.began_drawing()
        self.drawing = said_to_draw or self._is_draw(self.draw_w(order, presence, now_s))
        self.appetite.advance(amps, self.drawing, presence.status == CAR_DECLINES, now_s)
        if not amps or not self.drawing:
            self.pins.forget()

    def is_measured(self, presence: Presence, now_s: float) -> bool:
        """Whether the last reading still holds: it is fresh, and no start or stop has followed."""
        if (reading := self.reading(now_s)) is None:
            return False
        if self.overdraw_w or reading.since_s > presence.status_s:
            return True
        if presence.status == CHARGING:
            return self._is_draw(reading.power_w)
        return presence.status not in (CAR_DECLINES, BOX_WITHHOLDS)

    def draw_w(self, order: Order | None, presence: Presence, now_s: float) -> int:
        """What was measured. Failing that its offer, or less if it took less before."""
        reading = self._reading
        if reading and self.is_measured(presence, now_s):
            return round(reading.power_w)
        if presence.status in (CAR_DECLINES, BOX_WITHHOLDS) or order is None:
            return 0
        offer_w = self._rating.watts(order.amps, self.phases.used)
        if reading and self._is_draw(reading.power_w):
            return min(offer_w, round(reading.power_w))
        return offer_w

    def spread(self, draw_w: int, held_w: Sequence[int]) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The least and the most of a draw that can be on each pin."""
        phases, reading = self._rating.phases, self._reading
        if reading and any(reading.lines_a):
            lines_a = reading.lines_a
            shares = list(lines_a if reading.on_first_pins else sorted(lines_a, reverse=True))
            measured_w = tuple(round(draw_w * share / sum(shares)) for share in shares[:phases])
            return measured_w, measured_w
        # From a total alone, a pin is known to be used only if those before it cannot carry it all.
        is_used = [pin == 0 or exceeds(draw_w, sum(held_w[:pin])) for pin in range(phases)]
        least_w = tuple(draw_w // phases * used for used in is_used)
        most_w = tuple(
            min(draw_w // max(pin + 1, sum(is_used)), held_w[pin]) for pin in range(phases)
        )
        return least_w, most_w

    def _is_draw(self, power_w: float) -> bool:
        return power_w > IDLE_A * self._rating.watts(1, 3)

    def usable_w(self) -> int | None:
        cap_amps, rating = self.appetite.cap_amps, self._rating
        if cap_amps == 0:
            return 0
        usable_w = rating.watts(cap_amps or rating.max_amps, self.counted_pins)
        if rating.by_pin:
            return usable_w if cap_amps else None
        return max(usable_w, rating.min_w) if usable_w < rating.max_w else None
