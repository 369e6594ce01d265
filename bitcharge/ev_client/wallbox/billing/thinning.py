"""The box reports at the rate that our limit needs. The back end gets only what it asked for."""

from bitcharge.common.process.notices import quote
from bitcharge.ev_client.wallbox.conversation.calls import Payload

# Readings that are due at the back end's interval may come a little early.
JITTER_S = 1.0
MAX_SERIES = 50


class Thinning:
    def __init__(self) -> None:
        self._passed_s: dict[tuple[str, str], float] = {}
        """When a reading last passed, by connector and transaction."""

    def is_due(self, reading: Payload, interval_s: float, now_s: float) -> bool:
        passed_s = self._passed_s.get(_series(reading))
        return passed_s is None or now_s + JITTER_S >= passed_s + interval_s

    def note_passed(self, reading: Payload, now_s: float) -> None:
        if len(self._passed_s) > MAX_SERIES:
            self.reset()
        self._passed_s[_series(reading)] = now_s

    def reset(self) -> None:
        """The next reading of each connector passes."""
        self._passed_s.clear()


def _series(reading: Payload) -> tuple[str, str]:
    return quote(reading.get("connectorId")), quote(reading.get("transactionId"))
