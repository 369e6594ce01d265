"""What the wallbox may be offering, given what it was sent and what it answered."""

import math
from dataclasses import dataclass

from bitcharge.ev_client.wallbox.boxclock import CLOCK_MARGIN_S
from bitcharge.ev_client.wallbox.profiles import Order

# Entries outlive their effect by this long, to judge readings that arrive late.
HISTORY_S = 60.0


@dataclass
class _Entry:
    power_w: int
    end_s: float
    answered: bool = False


class Offers:
    """An order counts from the moment it is sent until the car has had time to follow its end.

    It ends when it expires, or when the box accepts another in its place.
    """

    def __init__(self, follow_s: float) -> None:
        self.standing: Order | None = None
        """The last order accepted for this transaction, unless a later one may have replaced it."""
        self._last_accepted: Order | None = None
        self._follow_s = follow_s
        self._entries: list[_Entry] = []
        self._sent = Order(0, 0, 0, math.inf)
        self._sent_entry = self._unlimited = _Entry(0, -math.inf)
        self._sent_for_this_car = False

    @property
    def has_order(self) -> bool:
        return self._last_accepted is not None

    def sent(self, order: Order, now_s: float) -> None:
        horizon_s = now_s - self._follow_s - HISTORY_S
        self._entries = [entry for entry in self._entries if entry.end_s > horizon_s]
        self._sent, self._sent_for_this_car = order, True
        self._sent_entry = _Entry(order.power_w, order.end_s + CLOCK_MARGIN_S)
        if order.amps:
            self._entries.append(self._sent_entry)

    def accepted(self, now_s: float) -> Order:
        for entry in self._entries:
            # One that was never answered might yet be carried out, so it runs its full time.
            if entry.answered:
                entry.end_s = min(entry.end_s, now_s)
        self._sent_entry.answered = True
        if self._sent_for_this_car:
            self.standing = self._last_accepted = self._sent
        return self._sent

    def refused(self) -> Order:
        self._entries = [entry for entry in self._entries if entry is not self._sent_entry]
        return self._sent

    def doubt(self) -> None:
        """The box may or may not hold the last order, so the next is sent even if it is equal."""
        self.standing = None

    def end_transaction(self) -> None:
        # The entries stay, since some boxes carry a profile over to the next car.
        self.standing = self._last_accepted = None
        self._sent_for_this_car = False

    def unlimited(self, power_w: int, now_s: float) -> None:
        """The box is at this moment under no limit of ours."""
        self._unlimited = _Entry(power_w, now_s)

    def shift(self, later_s: float, now_s: float) -> None:
        """The box's clock has moved, and with it the end of what it holds."""
        for entry in self._entries:
            if entry.end_s > now_s:
                entry.end_s += max(later_s, 0.0)
        self._sent = self._sent._replace(end_s=self._sent.end_s + later_s)
        if self._last_accepted:
            moved = self._last_accepted._replace(end_s=self._last_accepted.end_s + later_s)
            self.standing, self._last_accepted = self.standing and moved, moved

    def in_force(self, now_s: float) -> Order | None:
        """The order that the box should be carrying out, if that is more than nothing."""
        order = self._last_accepted
        return order if order and order.amps and now_s < order.end_s else None

    def allowed_w(self, at_s: float) -> int:
        """The most that an obedient car can draw at `at_s` or later."""
        since_s = at_s - self._follow_s
        entries = (*self._entries, self._unlimited)
        return max((entry.power_w for entry in entries if entry.end_s > since_s), default=0)
