"""When to write a profile. Cuts go at once; the rest is rationed, since writes wear out flash."""

import math

from bitcharge.common.wire.messages import overhang_s
from bitcharge.ev_client.wallbox.connector.offers import TOLERANCE_S, Order

# An order is renewed while it would still outlast a restart of the ev-client. That may take this
# share of a lease, and then the box has to be set up again before it gets its next order.
RESTART_SHARE = 0.25
SET_UP_S = 3.0
# Under a short lease there is time for neither, and this share and these seconds bound the lead.
LARGEST_LEAD_SHARE = 0.35
SHORTEST_LEAD_S = 4.0
# A renewal has to add more than this to be worth a write.
LEAST_EXTENSION_S = 0.5
FIRST_RETRY_S = 0.5
LONGEST_RETRY_S = 30.0


def order_end_s(until_s: float, lease_s: float, tail_s: float) -> float:
    """End early, where the lease allows, so that the car has stopped when the lease ends."""
    return until_s - tail_s + overhang_s(lease_s, tail_s)


def renewal_lead_s(lease_s: float) -> float:
    lead_s = min(RESTART_SHARE * lease_s + SET_UP_S, LARGEST_LEAD_SHARE * lease_s)
    return max(SHORTEST_LEAD_S, lead_s)


class Pacing:
    def __init__(self, follow_s: float) -> None:
        self.failures = 0
        self.failing_since_s: float | None = None
        self._raise_gap_s = follow_s / 2
        self._raised_s = -math.inf
        self.sent_s = -math.inf
        self._retry_s = -math.inf
        self._sent_load = 0
        self.delay_s = 0.0
        """How long the box took to answer."""

    def is_due(self, wanted: Order, confirmed: Order | None, lease_s: float, now_s: float) -> bool:
        if now_s < self._retry_s and wanted.load >= self._sent_load:
            return False
        if confirmed is None:
            return True
        if not wanted.amps:
            return confirmed.amps > 0 and now_s < confirmed.end_s + TOLERANCE_S
        if wanted.amps < confirmed.amps or wanted.load < confirmed.load:
            return True
        if wanted.amps > confirmed.amps and now_s >= self._raised_s + self._raise_gap_s:
            return True
        return confirmed.amps > 0 and self._needs_new_end(wanted, confirmed, lease_s, now_s)

    def _needs_new_end(self, wanted: Order, confirmed: Order, lease_s: float, now_s: float) -> bool:
        if confirmed.end_s > wanted.end_s + TOLERANCE_S:
            return True
        lead_s = max(renewal_lead_s(lease_s), 2 * self.delay_s + 1)
        extends = wanted.end_s > confirmed.end_s + LEAST_EXTENSION_S
        return extends and now_s >= confirmed.end_s - lead_s

    def sent(self, order: Order, now_s: float) -> None:
        if order.load > self._sent_load:
            self._raised_s = now_s
        self.sent_s = now_s
        self._sent_load = order.load

    def succeeded(self, now_s: float) -> None:
        self.delay_s = now_s - self.sent_s
        self.reset()

    def failed(self, now_s: float) -> None:
        wait_s = FIRST_RETRY_S * 1.5 ** min(self.failures, 20)
        self._retry_s = now_s + min(wait_s, LONGEST_RETRY_S)
        self.failures += 1
        if self.failing_since_s is None:
            self.failing_since_s = now_s

    def wait(self, until_s: float) -> None:
        """The order is to be tried in another form, which is no failure."""
        self._retry_s = until_s

    def reset(self) -> None:
        self.failures = 0
        self.failing_since_s = None
        self._retry_s = -math.inf
