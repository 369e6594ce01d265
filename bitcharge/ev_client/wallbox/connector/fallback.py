"""The bay's fallback as the box holds it: a last period of each order, for when we are gone.

The station reserves a fallback only after the bay has been silent for a time. So each order names
a moment by which we will have replaced it, and its fallback begins that time later. If we live
past that moment, the station may still hear us and reserve nothing, so we count it ourselves.

Its limits:

- This is only for a car that was already there. One that comes later gets nothing.
- The box must take a timed limit with three steps: in OCPP's words, an `Absolute` `TxProfile` of
  three periods. If it does not, the log says so once.
- A box whose clock is behind, or runs on local time, may start later by that much. Do not set the
  clock of an offline box forward: it would start early.
- A newly started `ev-client` reserves the fallback until it has had the box under control for
  `--follow` seconds.
"""

import math
from typing import NamedTuple

from bitcharge.ev_client.wallbox.connector.offers import CLOCK_MARGIN_S
from bitcharge.ev_client.wallbox.connector.pacing import renewal_lead_s

SHORTEST_RENEWAL_S = 20.0


class FallbackPlan(NamedTuple):
    """What the car may have, and after how long a silence."""

    amps: int = 0
    silence_s: float = math.inf


class Fallback:
    def __init__(self, possible: bool) -> None:
        self.wanted = FallbackPlan()
        # An earlier process may have left one in the box, which is then overdue.
        self.replace_by_s = -math.inf if possible else math.inf
        self._written = FallbackPlan()
        self._sent = FallbackPlan()
        self._sent_replace_by_s = math.inf

    def restore(self, replace_by_s: float) -> None:
        self.replace_by_s = replace_by_s

    def plan(self, amps: int, silence_s: float) -> None:
        self.wanted = FallbackPlan(amps, silence_s)

    def is_due(self, amps: int, lease_s: float, now_s: float) -> bool:
        """Whether the order has to be written again, for a fallback of `amps`."""
        if amps != self._written.amps:
            return True
        if amps and self.wanted.silence_s != self._written.silence_s:
            return True
        return now_s >= self.replace_by_s - renewal_lead_s(lease_s)

    def sent(self, amps: int, lease_s: float, now_s: float) -> float:
        """Return when it may begin."""
        self._sent = FallbackPlan(amps, self.wanted.silence_s)
        self._sent_replace_by_s = now_s + max(lease_s, SHORTEST_RENEWAL_S) if amps else math.inf
        self.replace_by_s = min(self.replace_by_s, self._sent_replace_by_s)
        return self._sent_replace_by_s + self._sent.silence_s + CLOCK_MARGIN_S

    def accepted(self) -> None:
        self._written = self._sent
        self.replace_by_s = self._sent_replace_by_s

    def bring_forward(self, earlier_s: float) -> None:
        """The box's clock may be that much further ahead than the fallback was written for."""
        self.replace_by_s -= earlier_s

    def end(self) -> None:
        self._written = FallbackPlan()
        self.replace_by_s = math.inf

    def is_loose(self, now_s: float) -> bool:
        """Whether it may begin before the station has reserved it."""
        # A station with a longer lease needs more notice than the box was written for.
        longer_s = 0.0
        if self.wanted.silence_s > self._written.silence_s:
            longer_s = self.wanted.silence_s - self._written.silence_s
        return now_s >= self.replace_by_s - longer_s
