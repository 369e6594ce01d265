"""What a box may be offering against our will. That stays reserved, and other cars make room."""

from bitcharge.ev_client.wallbox.connector.hold import Hold, Reach
from bitcharge.ev_client.wallbox.connector.offers import Order, endless
from bitcharge.ev_client.wallbox.settings import Rating


class StuckOffer:
    def __init__(self, rating: Rating, hold: Hold) -> None:
        self._rating = rating
        self._hold = hold
        self._nothing = endless(0, rating)
        self._everything = endless(rating.max_amps, rating)
        self._cut_since_s: float | None = None
        self._last_share = self._nothing
        """The order in force, which is remembered past its end while the box is out of reach."""
        self.by_fault = self._nothing
        """An order that we cannot lower, or the maximum where there is no limit at all."""

    def advance(
        self, order: Order | None, wanted: Order, reach: Reach, failing: bool, now_s: float
    ) -> None:
        """`order` is the one in force, and `failing` whether the box failed to take the last."""
        if reach is Reach.IN_CONTROL:
            self._last_share = order or self._nothing
        elif order and not self._hold.forgotten_at_boot:
            self._last_share = order
        self.by_fault = self._nothing
        if order is None or order.amps <= wanted.amps:
            self._cut_since_s = None
            return
        if self._cut_since_s is None:
            self._cut_since_s = now_s
        overdue = now_s > self._cut_since_s + self._rating.follow_s
        if overdue or failing or reach is Reach.OFFLINE:
            self.by_fault = order

    def note_unlimited(self) -> None:
        self.by_fault = self._everything

    def kept_share(self, reach: Reach) -> Order:
        """A box out of reach may reboot and come up with no limit, which we would not hear of."""
        if reach is Reach.IN_CONTROL or self._rating.keeps_zero:
            return self._nothing
        return self._last_share

    def reserve(self, order: Order | None, reach: Reach, running: bool) -> Order:
        if self._hold.forgotten_at_boot and reach is not Reach.IN_CONTROL:
            return self._everything
        share = self.kept_share(reach)
        if order is None and running and share.load > self.by_fault.load:
            return share
        return self.by_fault
