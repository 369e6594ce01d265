"""Messages for the person at the terminal, bounded however often their cause recurs."""

import logging
from collections.abc import Callable
from dataclasses import dataclass

from bitcharge.common.process.clock import elapsed_s

Notify = Callable[[str, str], None]
"""Takes a topic, from a small fixed set, and a text. The protocol classes speak through one."""

BURST = 5
REFILL_S = 5.0


def ignore(topic: str, text: str) -> None:
    """A `Notify` for simulations."""


@dataclass
class _Allowance:
    lines: float
    checked_s: float
    skipped: int = 0
    latest: str = ""


class NoticeLog:
    """Logs a burst of lines per topic, then one every few seconds."""

    def __init__(self, clock: Callable[[], float] = elapsed_s, prefix: str = "") -> None:
        self._clock, self._prefix = clock, prefix
        self._log = logging.getLogger("bitcharge")
        self._topics: dict[str, _Allowance] = {}

    def __call__(self, topic: str, text: str) -> None:
        allowance = self._topics.setdefault(topic, _Allowance(BURST, self._clock()))
        allowance.latest = text
        allowance.skipped += 1
        self._write(allowance)

    def flush(self) -> None:
        """Write what was held back, so that the last line on a topic is never out of date."""
        for allowance in self._topics.values():
            if allowance.skipped:
                self._write(allowance)

    def _write(self, allowance: _Allowance) -> None:
        now_s = self._clock()
        allowance.lines = min(BURST, allowance.lines + (now_s - allowance.checked_s) / REFILL_S)
        allowance.checked_s = now_s
        if allowance.lines >= 1:
            others = allowance.skipped - 1
            more = f" ({others} like it not shown)" if others else ""
            self._log.info(self._prefix + allowance.latest + more)
            allowance.lines -= 1
            allowance.skipped = 0
