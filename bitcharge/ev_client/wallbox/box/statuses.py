"""Tells a box's present statuses from those of its backlog, and notes which have to be asked."""

import math
from collections.abc import Iterable

from bitcharge.ev_client.wallbox.connector.offers import TOLERANCE_S
from bitcharge.ev_client.wallbox.events import Stamp

# How long after connecting a box may still be delivering old statuses.
BACKLOG_S = 120.0


class StatusInquiry:
    def __init__(self) -> None:
        self._unsure: set[int] = set()
        """The connectors whose status is to be asked for."""
        self._promised: set[int] = set()
        """Those whose status the box has agreed to send, and has yet to."""
        self._newest_unix_s: dict[int, float] = {}
        self._backlog_ends_s = math.inf

    def connect(self, now_s: float) -> None:
        self._newest_unix_s.clear()
        self._backlog_ends_s = now_s + BACKLOG_S

    def is_past(self, number: int, stamp: Stamp, now_s: float) -> bool:
        """Whether a status is older than one that we have. One that we asked for never is."""
        if now_s >= self._backlog_ends_s or number in self._promised:
            return False
        return stamp.unix_s < self._newest_unix_s.get(number, -math.inf) - TOLERANCE_S

    def note_current(self, number: int, stamp: Stamp) -> None:
        self._newest_unix_s[number] = stamp.unix_s
        self._promised.discard(number)

    def doubt(self, numbers: Iterable[int]) -> None:
        self._unsure.update(numbers)

    def take_unsure(self) -> int | None:
        return self._unsure.pop() if self._unsure else None

    def note_answer(self, number: int, agreed: bool) -> None:
        if agreed:
            self._promised.add(number)
        else:
            self._promised.discard(number)
