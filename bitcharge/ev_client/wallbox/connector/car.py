"""What is believed about one car. Each car that comes gets a new one of these."""

import math
from collections.abc import Sequence

from bitcharge.ev_client.protocol.charger import Need
from bitcharge.ev_client.wallbox.connector.appetite import Appetite
from bitcharge.ev_client.wallbox.connector.gauge import Overdraw, gauge_for
from bitcharge.ev_client.wallbox.connector.offers import Offers, Order
from bitcharge.ev_client.wallbox.connector.phases import Phases
from bitcharge.ev_client.wallbox.connector.presence import Presence
from bitcharge.ev_client.wallbox.connector.readings import MeterReader, Reading, exceeds, is_draw
from bitcharge.ev_client.wallbox.connector.starter import Starter
from bitcharge.ev_client.wallbox.connector.status import SUSPENDED, Status
from bitcharge.ev_client.wallbox.settings import Rating

# A reading is believed until this many of its successors are overdue.
MISSED_SAMPLES = 2.5
SHORTEST_BELIEF_S = 15.0
LONGEST_BELIEF_S = 300.0
# An overdraw is rounded up to a step, and stands until the draw falls under this share of it,
# since every change makes the whole site search again.
OVERDRAW_STEP_W = 100
OVERDRAW_KEPT = 0.9


class Car:
    def __init__(self, rating: Rating) -> None:
        self.meter = MeterReader(rating)
        self.phases = Phases(rating)
        self.appetite = Appetite(rating)
        self.starter = Starter(rating)
        self.gauge = gauge_for(rating)
        self.need: Need | None = None
        self.drawing = False
        self.card_refused = False
        self.starved_by_box = False
        """Whether it counts as idle only because the box passed none of our offer on."""
        self.overdraw: Overdraw | None = None
        self._rating = rating
        self._reading: Reading | None = None
        self._believed_until_s = -math.inf

    @property
    def counted_pins(self) -> int:
        """The number of pins on which its current is counted."""
        return self.gauge.counted_pins(self.phases)

    @property
    def overdraw_w(self) -> int:
        return self.overdraw.power_w if self.overdraw else 0

    def reading(self, now_s: float) -> Reading | None:
        return self._reading if now_s < self._believed_until_s else None

    def state_need(self, need: Need) -> None:
        self.need = need

    def note_card(self, admitted: bool) -> None:
        self.card_refused = not admitted

    def reset_appetite(self) -> None:
        self.starved_by_box = False
        self.appetite = Appetite(self._rating)

    def observe(self, reading: Reading, offers: Offers, interval_s: float, now_s: float) -> None:
        """`interval_s` is the time to the next reading."""
        if reading.lines_a:
            before = self.reading(now_s)
            before_a = max(before.lines_a, default=0.0) if before else 0.0
            offers.observe(before_a, max(reading.lines_a), reading.taken_s)
        self._believe(reading, interval_s)
        order = offers.in_force(now_s)
        if order:
            self.phases.observe(reading, order)
            self.widen(offers, now_s)
        self._judge_overdraw(reading, offers)
        is_switch_pause = self.phases.is_switching(reading.taken_s) and not reading.phases
        if not (self.phases.in_doubt or is_switch_pause):
            draw_a = reading.power_w / self._rating.watts(1, self.phases.used)
            self.appetite.observe(draw_a, reading.taken_s)

    def widen(self, offers: Offers, now_s: float) -> None:
        """Where each pin is limited, count the order on every pin that the car may use."""
        if self._rating.by_pin:
            offers.widen(self.counted_pins, now_s)

    def _believe(self, reading: Reading, interval_s: float) -> None:
        if self._reading:
            interval_s = max(interval_s, reading.taken_s - self._reading.taken_s)
        belief_s = min(max(MISSED_SAMPLES * interval_s, SHORTEST_BELIEF_S), LONGEST_BELIEF_S)
        self._reading = reading
        self._believed_until_s = reading.taken_s + belief_s

    def _judge_overdraw(self, reading: Reading, offers: Offers) -> None:
        if not self.gauge.is_overdrawn(reading, offers):
            self.overdraw = None
        elif not OVERDRAW_KEPT * self.overdraw_w <= reading.power_w <= self.overdraw_w:
            power_w = math.ceil(reading.power_w / OVERDRAW_STEP_W) * OVERDRAW_STEP_W
            self.overdraw = Overdraw(power_w, reading.most_a(self._rating))

    def expire_overdraw(self, now_s: float) -> None:
        if self.reading(now_s) is None:
            self.overdraw = None

    def advance(self, order: Order | None, presence: Presence, now_s: float) -> None:
        amps = order.amps if order else 0
        self.phases.offered(order, now_s)
        reading = self.reading(now_s)
        status_is_newer = reading is None or reading.since_s <= presence.status_s
        said_to_draw = presence.status is Status.CHARGING and status_is_newer
        if said_to_draw and amps and reading is None:
            self.appetite.began_drawing()
        self.drawing = said_to_draw or is_draw(self.draw_w(order, presence, now_s), self._rating)
        wants_power = self.drawing or self.phases.is_switching(now_s)
        declines = presence.status is Status.CAR_DECLINES
        was_idle = self.appetite.cap_amps == 0
        self.appetite.advance(amps, wants_power, declines, now_s)
        if self.drawing or declines:
            self.starved_by_box = False
        elif self.appetite.cap_amps == 0 and not was_idle:
            self.starved_by_box = presence.status is Status.BOX_WITHHOLDS
        if not self.drawing:
            self.phases.stopped_drawing(now_s)

    def is_measured(self, presence: Presence, now_s: float) -> bool:
        """Whether the last reading still holds: it is fresh, and no start or stop has followed."""
        reading = self.reading(now_s)
        if reading is None:
            return False
        if self.overdraw or reading.since_s > presence.status_s:
            return True
        if presence.status is Status.CHARGING:
            return is_draw(reading.power_w, self._rating)
        return presence.status not in SUSPENDED

    def draw_w(self, order: Order | None, presence: Presence, now_s: float) -> int:
        """What was measured. Failing that its offer, or less if it took less before."""
        reading = self._reading
        if reading and self.is_measured(presence, now_s):
            return round(reading.power_w)
        if presence.status in SUSPENDED or order is None:
            return 0
        offer_w = self._rating.watts(order.amps, self.phases.used)
        if reading and is_draw(reading.power_w, self._rating):
            return min(offer_w, round(reading.power_w))
        return offer_w

    def spread(self, draw_w: int, held_w: Sequence[int]) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The least and the most of a draw that can be on each pin."""
        phases = self._rating.phases
        reading = self._reading
        if reading and any(reading.lines_a):
            lines_a = reading.lines_a
            shares = lines_a if reading.on_first_pins else sorted(lines_a, reverse=True)
            # Power that the currents do not explain is on lines that cannot be told.
            placed_w = max(0.0, draw_w - reading.unexplained_w)
            measured_w = tuple(round(placed_w * share / sum(shares)) for share in shares[:phases])
            return measured_w, measured_w
        # From a total alone, a pin is known to be used only if those before it cannot carry it all.
        before_w = [self._rating.most_power_w(held_w[:pin]) for pin in range(phases)]
        used = [pin for pin in range(phases) if pin == 0 or exceeds(draw_w, before_w[pin])]
        least_w = tuple(draw_w // phases if pin in used else 0 for pin in range(phases))
        most_w = tuple(min(draw_w // max(pin + 1, len(used)), held_w[pin]) for pin in range(phases))
        return least_w, most_w

    def usable_w(self) -> int | None:
        cap_amps = self.appetite.cap_amps
        return 0 if cap_amps == 0 else self.gauge.usable_w(cap_amps, self.counted_pins)
