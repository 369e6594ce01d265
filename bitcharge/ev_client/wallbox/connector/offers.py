"""What the wallbox may be offering, given what it was sent and what it answered."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from bitcharge.ev_client.wallbox.settings import Rating

# Timestamps are often cut to whole seconds, so a smaller difference says nothing.
TOLERANCE_S = 1.5
# How much later than planned a profile can end: the tolerance, and a box that rounds up.
CLOCK_MARGIN_S = 2.0
# Entries outlive their effect by this long, to judge readings that arrive late.
HISTORY_S = 60.0
# A car has followed a lowering once its current has gone from this far above it to this near.
CLEARLY_ABOVE_A = 0.6
WITHIN_A = 0.2


class Order(NamedTuple):
    """A limit for the running transaction."""

    amps: int
    phases: int
    """The number that the box is told."""
    pins: int
    """The number that it is counted on."""
    end_s: float
    """In elapsed time. An order for nothing never ends."""

    @property
    def load(self) -> int:
        """In amps on one pin, for comparing orders."""
        return self.amps * self.pins


def endless(amps: int, rating: Rating) -> Order:
    """That current on every pin, for ever."""
    return Order(amps, rating.phases, rating.phases, math.inf)


@dataclass
class _Entry:
    """A current that the box may be offering, and until when."""

    amps: int
    pins: int
    end_s: float
    answered: bool = False

    def end_by(self, at_s: float) -> None:
        self.end_s = min(self.end_s, at_s)

    def extend(self, longer_s: float) -> None:
        self.end_s += longer_s

    def widen(self, pins: int) -> None:
        self.pins = max(self.pins, pins)

    def note_answered(self) -> None:
        self.answered = True


class _Raise(NamedTuple):
    sent_s: float
    amps: int


class Offers:
    """An order counts from the moment it is sent until the car has had time to follow its end.

    It ends when it expires, or when the box accepts another in its place. The time to follow is
    cut short when readings show that the car has.
    """

    def __init__(self, rating: Rating) -> None:
        self.confirmed: Order | None = None
        """The last order accepted for this transaction, unless a later one may have replaced it."""
        self._last_accepted: Order | None = None
        self._rating = rating
        self._follow_s = rating.follow_s
        self._entries: list[_Entry] = []
        self._sent = Order(0, 0, 0, math.inf)
        self._sent_entry = _Entry(0, 0, -math.inf)
        self._unlimited = _Entry(0, 0, -math.inf)
        self._fallback = _Entry(0, 0, -math.inf)
        self._sent_for_this_car = False
        self._lowered_s = -math.inf
        self._raised_s = -math.inf
        self._raises: list[_Raise] = []
        """Those that the car has not been seen to take up, oldest first."""

    @property
    def has_order(self) -> bool:
        return self._last_accepted is not None

    def sent(self, order: Order, now_s: float) -> None:
        horizon_s = now_s - self._follow_s - HISTORY_S
        self._entries = [entry for entry in self._entries if entry.end_s > horizon_s]
        if order.amps > self._sent.amps:
            self._raised_s = now_s
            self._raises = [*self._recent_raises(now_s), _Raise(now_s, order.amps)]
        self._sent = order
        self._sent_for_this_car = True
        self._sent_entry = _Entry(order.amps, order.pins, order.end_s + CLOCK_MARGIN_S)
        if order.amps:
            self._entries.append(self._sent_entry)

    def accepted(self, now_s: float) -> Order:
        for entry in self._entries:
            # One that was never answered might yet be carried out, so it runs its full time.
            if entry.answered:
                entry.end_by(now_s)
            elif entry.end_s == math.inf and entry is not self._sent_entry:
                entry.end_by(now_s + HISTORY_S)
        self._sent_entry.note_answered()
        if self._last_accepted and self._sent.amps < self._last_accepted.amps:
            self._lowered_s = now_s
        if self._sent_for_this_car:
            self.confirmed = self._sent
            self._last_accepted = self._sent
        return self._sent

    def assume_accepted(self, order: Order, now_s: float) -> None:
        """Count an order that the box may hold, although no answer will say so."""
        self.sent(order, now_s)
        self.accepted(now_s)

    def observe(self, before_a: float, now_a: float, taken_s: float) -> None:
        """Take in the highest current on any pin, in the last reading and in the one before."""
        self._raises = self._recent_raises(taken_s)
        if self._raises and now_a >= before_a + CLEARLY_ABOVE_A:
            oldest = self._raises[0]
            if oldest.sent_s < taken_s and now_a > oldest.amps - 1:
                del self._raises[0]
        order = self.confirmed
        if order is None or now_a > order.amps + WITHIN_A:
            return
        if self._has_followed(order, before_a):
            for entry in self._entries:
                if entry.answered and entry.end_s <= taken_s:
                    entry.end_by(taken_s - self._follow_s)

    def _has_followed(self, order: Order, before_a: float) -> bool:
        """A low reading alone proves nothing: the car may be on its way up to an old order."""
        has_come_down = before_a >= order.amps + CLEARLY_ABOVE_A
        # A recent raise may still be on its way to the car, behind an earlier lowering.
        return has_come_down and not self._raises

    def _recent_raises(self, now_s: float) -> list[_Raise]:
        return [each for each in self._raises if now_s < each.sent_s + self._follow_s]

    def refused(self) -> Order:
        self._entries = [entry for entry in self._entries if entry is not self._sent_entry]
        return self._sent

    def disconnected(self) -> None:
        """What went over a dead link cannot arrive after the next order, so that one ends it."""
        for entry in self._entries:
            entry.note_answered()

    def doubt(self) -> None:
        """The box may or may not hold the last order, so the next is sent even if it is equal."""
        self.confirmed = None

    def end_transaction(self) -> None:
        # The entries stay, since some boxes carry a profile over to the next car.
        self.confirmed = None
        self._last_accepted = None
        self._sent_for_this_car = False

    def unlimited(self, until_s: float) -> None:
        """The box was under no limit of ours until then."""
        until_s = max(until_s, self._unlimited.end_s)
        self._unlimited = _Entry(self._rating.max_amps, self._rating.phases, until_s)

    def fallback_until(self, until_s: float) -> None:
        """The bay's fallback was out of our hands until then."""
        self._fallback = _Entry(self._rating.fallback_amps, self._rating.phases, until_s)

    def fallback_amps(self, now_s: float) -> int:
        """What the car may draw because of that."""
        return self._fallback.amps if self._fallback.end_s > now_s - self._follow_s else 0

    def widen(self, pins: int, now_s: float) -> None:
        """The car may use this many pins, and an order gives the same current to each."""
        order = self.in_force(now_s)
        if order and order.pins < pins:
            self._last_accepted = order._replace(pins=pins)
            for entry in self._entries:
                if entry.end_s > now_s:
                    entry.widen(pins)

    def shift(self, later_s: float, now_s: float) -> None:
        """The box's clock has moved, and with it the end of what it holds."""
        for entry in self._entries:
            if entry.end_s > now_s:
                entry.extend(max(later_s, 0.0))
        self._sent = self._sent._replace(end_s=self._sent.end_s + later_s)
        if self._last_accepted:
            moved = self._last_accepted._replace(end_s=self._last_accepted.end_s + later_s)
            self._last_accepted = moved
            if self.confirmed:
                self.confirmed = moved

    def in_force(self, now_s: float) -> Order | None:
        """The order that the box should be carrying out, if that is more than nothing."""
        order = self._last_accepted
        return order if order and order.amps and now_s < order.end_s else None

    def is_outdated(self, since_s: float, now_s: float) -> bool:
        """Whether the car has had to follow a lowering since a reading began."""
        return since_s < self._lowered_s < now_s - self._follow_s

    def may_rise_after(self, at_s: float) -> bool:
        """Whether the car may not have taken up its last raise by then."""
        return at_s < self._raised_s + self._follow_s

    def withholds(self, now_s: float) -> bool:
        """Whether the box offers nothing because of us, or has just been told to."""
        return self.in_force(now_s) is None or not self._sent.amps

    def allowed_w(self, at_s: float) -> int:
        """The most that an obedient car can draw at `at_s` or later."""
        entries = self._since(at_s)
        return max((self._rating.most_watts(each.amps, each.pins) for each in entries), default=0)

    def allowed_amps(self, at_s: float) -> list[int]:
        """The same for each pin."""
        allowed = [0] * self._rating.phases
        for entry in self._since(at_s):
            for pin in range(entry.pins):
                allowed[pin] = max(allowed[pin], entry.amps)
        return allowed

    def _since(self, at_s: float) -> list[_Entry]:
        since_s = at_s - self._follow_s
        entries = (*self._entries, self._unlimited, self._fallback)
        return [entry for entry in entries if entry.end_s > since_s]
