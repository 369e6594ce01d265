"""The bay's fallback as the box holds it: a last period of each order, for when we are gone.

The station reserves a fallback only after the bay has been silent for a time. So each order names
a moment by which we will have replaced it, and its fallback begins that time later. If we live
past that moment, the station may still hear us and reserve nothing, so we count it ourselves.
"""

import math

from bitcharge.ev_client.wallbox.connector.offers import CLOCK_MARGIN_S
from bitcharge.ev_client.wallbox.connector.pacing import renewal_lead_s

SHORTEST_RENEWAL_S = 20.0


class Fallback:
    def __init__(self, possible: bool) -> None:
        self.amps, self.silence_s = 0, math.inf
        """What the car may have, and after how long a silence, as the EV says."""
        # An earlier process may have left one in the box.
        self.replace_by_s = -math.inf if possible else math.inf
        self._written = self._sent = (0, math.inf)
        self._sent_replace_by_s = math.inf

    def is_due(self, amps: int, lease_s: float, now_s: float) -> bool:
        """Whether the order has to be written again, for a fallback of `amps`."""
        if amps != self._written[0] or (amps and self.silence_s != self._written[1]):
            return True
        return now_s >= self.replace_by_s - renewal_lead_s(lease_s)

    def sent(self, amps: int, lease_s: float, now_s: float) -> float:
        """Return when it may begin."""
        self._sent = (amps, self.silence_s)
        self._sent_replace_by_s = now_s + max(lease_s, SHORTEST_RENEWAL_S) if amps else math.inf
        self.replace_by_s = min(self.replace_by_s, self._sent_replace_by_s)
        return self._sent_replace_by_s + self.silence_s + CLOCK_MARGIN_S

    def accepted(self) -> None:
        self._written, self.replace_by_s = self._sent, self._sent_replace_by_s

    def end(self) -> None:
        self._written, self.replace_by_s = (0, math.inf), math.inf

    def is_loose(self, now_s: float) -> bool:
        # A station with a longer lease needs more notice than the box was written for.
        longer_s = self.silence_s - self._written[1] if self.silence_s > self._written[1] else 0
        return now_s >= self.replace_by_s - longer_s
