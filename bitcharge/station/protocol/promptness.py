"""Which EVs answer late or stall, and so how long to wait for each."""

import math
from dataclasses import dataclass

from bitcharge.station.protocol.round import Round

# A search takes some 30 rounds, so a longer round trip would cost everybody 8 s or more.
PROMPT_S = 0.25
# On a busy machine or a shared link all are late, and then none is holding up the others.
TIMES_THE_MEDIAN = 4
LATE_ROUNDS = 4
MEMORY_S = 60.0


@dataclass(slots=True)
class _Record:
    noted_s: float
    trip_s: float = 0.0
    late_rounds: int = 0
    """In a row."""
    stalled_s: float = -math.inf
    stalls_often: bool = False


class Promptness:
    """Has a record, by token, only of the EVs that have lately been slow. It outlasts a drop."""

    def __init__(self) -> None:
        self._records: dict[bytes, _Record] = {}

    @property
    def slow(self) -> list[bytes]:
        return [
            token
            for token, record in self._records.items()
            if record.late_rounds >= LATE_ROUNDS or record.stalls_often
        ]

    def longest_trip_s(self, tokens: set[bytes]) -> float:
        return max((r.trip_s for token, r in self._records.items() if token in tokens), default=0.0)

    def judge(self, current: Round, now_s: float) -> None:
        """Note how long each answer of a round took."""
        answers = current.answered_s
        if not answers or not (self._records or now_s - current.ready_s > PROMPT_S):
            return
        median_s = list(answers.values())[(len(answers) - 1) // 2] - current.ready_s
        late_from_s = max(PROMPT_S, TIMES_THE_MEDIAN * median_s)
        for token, answered_s in answers.items():
            trip_s = answered_s - current.ready_s
            if (
                record := self._noted(token, now_s)
                if trip_s > PROMPT_S
                else self._records.get(token)
            ):
                record.trip_s = trip_s
                record.late_rounds = record.late_rounds + 1 if trip_s > late_from_s else 0
        self._records = {t: r for t, r in self._records.items() if now_s - r.noted_s < MEMORY_S}

    def dropped(self, token: bytes, stalled: bool, now_s: float) -> None:
        """`stalled` if it had been answering, and others still do."""
        record = self._noted(token, now_s)
        if stalled:
            record.stalls_often, record.stalled_s = now_s - record.stalled_s < MEMORY_S, now_s

    def answered_too_late(self, token: bytes, trip_s: float) -> None:
        if record := self._records.get(token):
            record.trip_s = trip_s

    def forget(self, token: bytes) -> None:
        self._records.pop(token, None)

    def _noted(self, token: bytes, now_s: float) -> _Record:
        record = self._records.setdefault(token, _Record(now_s))
        record.noted_s = now_s
        return record
