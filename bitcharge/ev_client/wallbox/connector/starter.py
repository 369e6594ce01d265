"""When to tell a box that waits for it to start a transaction."""

import math

from bitcharge.ev_client.wallbox.connector.presence import Presence
from bitcharge.ev_client.wallbox.connector.status import OUT_OF_ORDER
from bitcharge.ev_client.wallbox.settings import Rating

# A box that starts by itself gets the time to do so.
GRACE_S = 1.0
# The gap between tries doubles with each, from at least the first of these up to the second.
SHORTEST_GAP_S = 5.0
LONGEST_GAP_S = 900.0
# A box repeats a start that has had no answer within this time, or has given it up.
REPEATS_START_S = 120.0


class Starter:
    def __init__(self, rating: Rating) -> None:
        self.tries = 0
        """Since the box last took an order for power."""
        self._rating = rating
        self._asked_s = -math.inf
        self._next_s = -math.inf

    def is_due(self, presence: Presence, now_s: float) -> bool:
        if not (self._rating.remote_start and presence.plugged and presence.heard):
            return False
        if presence.running or presence.in_backlog:
            return False
        if presence.barred or presence.status in OUT_OF_ORDER:
            return False
        return now_s >= max(self._next_s, presence.status_s + GRACE_S)

    def is_trying(self, now_s: float) -> bool:
        """Between tries that lead nowhere, the car's share is better used by others."""
        between_tries = self._asked_s + self._rating.patience_s < now_s < self._next_s
        return self._rating.remote_start and not between_tries

    def asked(self, now_s: float) -> None:
        self._asked_s = now_s
        self._next_s = now_s + self._gap_s(max(self._rating.follow_s, SHORTEST_GAP_S))
        self.tries += 1

    def postpone(self, now_s: float) -> None:
        """The box has started, and waits for our answer. It would refuse to start again."""
        self._next_s = max(self._next_s, now_s + REPEATS_START_S)

    def started(self, now_s: float) -> None:
        """The box does start when told, so the next try may come sooner."""
        self._next_s = min(self._next_s, now_s + self._gap_s(GRACE_S))

    def succeeded(self) -> None:
        self.tries = 0

    def _gap_s(self, first_s: float) -> float:
        return min(first_s * 2.0 ** min(self.tries, 20), LONGEST_GAP_S)
