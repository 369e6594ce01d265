"""The timing of rounds: when a call is repeated, and when the silent are given up on."""

import math
from collections import deque
from collections.abc import Mapping

from bitcharge.common.wire.messages import Call
from bitcharge.station.protocol.membership import Member
from bitcharge.station.protocol.promptness import Promptness
from bitcharge.station.protocol.round import Round
from bitcharge.station.protocol.settings import ProtocolSettings

NEWCOMER_AGE_S = 5.0
NEWCOMER_PATIENCE_S = 0.25
NEWCOMER_S_PER_EV = 0.03
SHORTEST_REPEAT_GAP_S = 0.1
# EVs that share a machine re-key one after another, and none may answer before all have.
REKEY_S_PER_EV = 0.003
TRIPS_OF_PATIENCE = 1.5
REMEMBERED_ROUNDS = 8_192


class Pace:
    def __init__(self, settings: ProtocolSettings, now_s: float) -> None:
        self.next_round_s = now_s
        self.round_s = 0.0
        """How long a round has lately taken."""
        self.repeated_round = 0
        self.promptness = Promptness()
        self.number = 0
        """Of the latest round."""
        self._settings = settings
        self._opened_s: deque[float] = deque(maxlen=REMEMBERED_ROUNDS)

    def next_number(self, now_s: float) -> int:
        self.number += 1
        self._opened_s.append(now_s)
        return self.number

    def opened_s(self, number: int) -> float | None:
        """When a round was first called, unless that was long ago or has yet to be."""
        age = self.number - number
        return self._opened_s[-1 - age] if 0 <= age < len(self._opened_s) else None

    def open(
        self, calls: dict[str, Call], awaited: set[bytes], rekeying: int, now_s: float
    ) -> Round:
        gap_s = min(max(SHORTEST_REPEAT_GAP_S, 2 * self.round_s), self._settings.patience_s / 3)
        ready_s = now_s + REKEY_S_PER_EV * rekeying
        return Round(self.number, calls, awaited, now_s, ready_s, ready_s, gap_s)

    def repeat(self, current: Round, now_s: float) -> None:
        current.repeated_s, self.repeated_round = now_s, current.number
        current.repeat_gap_s = min(2 * current.repeat_gap_s, self._settings.patience_s / 3)

    def completed(self, current: Round, now_s: float) -> None:
        self.round_s += (min(now_s - current.opened_s, 1.0) - self.round_s) / 8

    def deadline_s(self, current: Round, members: Mapping[bytes, Member]) -> float:
        """When the round is to be closed."""
        if not current.awaited:
            return -math.inf
        patience_s = self._settings.patience_s
        if current.repeated_s is not None:
            # Once those who have been here a while have answered, newcomers get little time.
            since_s = current.opened_s - NEWCOMER_AGE_S
            only_new = all(members[token].admitted_s > since_s for token in current.awaited)
            if only_new and next(iter(members.values())).admitted_s <= since_s:
                # But many that are silent at once share a busy machine, and have not all crashed.
                all_s = NEWCOMER_S_PER_EV * len(current.awaited)
                patience_s = min(patience_s, max(NEWCOMER_PATIENCE_S, 4 * self.round_s, all_s))
        trip_s = TRIPS_OF_PATIENCE * self.promptness.longest_trip_s(current.awaited)
        return min(
            max(current.progress_s + patience_s, current.ready_s + trip_s),
            current.opened_s + self._settings.longest_round_s,
        )
