"""The report that we have triggered and still await.

There is one at a time. Some boxes remember only the latest trigger, and a triggered report of a
transaction need not say which connector it is about.
"""

import math

from bitcharge.ev_client.wallbox.commands import Trigger, Wanted

# A box may agree to send a report and never do so. The next trigger waits this long for it.
PATIENCE_S = 5.0
# Unless another trigger has followed, a report is still taken for the awaited one until then.
LASTS_S = 15.0


class Promise:
    def __init__(self) -> None:
        self._trigger: Trigger | None = None
        self._since_s = -math.inf

    def is_awaited(self, now_s: float) -> bool:
        return self._trigger is not None and now_s < self._since_s + PATIENCE_S

    def sampled_connector(self, now_s: float) -> int | None:
        """The one whose sample is awaited, if any."""
        if self._trigger is None or now_s >= self._since_s + LASTS_S:
            return None
        return self._trigger.connector if self._trigger.wanted is Wanted.SAMPLE else None

    def asked(self, trigger: Trigger, now_s: float) -> None:
        """It counts from the question, since the report may overtake the answer."""
        self._trigger = trigger
        self._since_s = now_s

    def answered(self, accepted: bool, now_s: float) -> None:
        self._since_s = now_s
        if not accepted:
            self.drop()

    def arrived(self, wanted: Wanted, connector: int) -> None:
        if self._trigger in (Trigger(wanted, connector), Trigger(wanted)):
            self.drop()

    def drop(self) -> None:
        self._trigger = None
