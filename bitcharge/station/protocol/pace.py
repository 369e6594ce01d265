"""The timing of rounds: when a call is repeated, and when the silent are given up on."""

import math
from collections import deque
from collections.abc import Mapping

from bitcharge.common.wire.messages import Call
from bitcharge.station.protocol.membership import NEWCOMER_AGE_S, Member
from bitcharge.station.protocol.promptness import PROMPT_S, Promptness
from bitcharge.station.protocol.round import Round
from bitcharge.station.protocol.settings import ProtocolSettings

# A round that waits only for new members gives them this long, or this long for each of them.
NEWCOMER_PATIENCE_S = 0.25
NEWCOMER_S_PER_EV = 0.03
SHORTEST_REPEAT_GAP_S = 0.1
# EVs that share a machine re-key one after another, and none may answer before all have.
REKEY_S_PER_EV = 0.003
# An EV that is known to be slow gets this many of its own round trips.
TRIPS_OF_PATIENCE = 1.5
REMEMBERED_ROUNDS = 8_192
# `round_s` is a moving average over about this many rounds, none counted as longer than this.
AVERAGED_ROUNDS = 8
LONGEST_COUNTED_S = 1.0


class Pace:
    def __init__(self, settings: ProtocolSettings, now_s: float) -> None:
        self.next_round_s = now_s
        self.round_s = 0.0
        """How long a round has lately taken."""
        self.repeated_round = 0
        """The last round whose calls were sent more than once."""
        self.promptness = Promptness()
        self._number = 0
        """Of the latest round."""
        self._settings = settings
        self._longest_repeat_gap_s = settings.patience_s / 3
        self._opened_s: deque[float] = deque(maxlen=REMEMBERED_ROUNDS)

    @property
    def prompt_s(self) -> float:
        """An answer that takes no longer than this would hold up no round."""
        return max(PROMPT_S, 2 * self.round_s)

    def schedule(self, at_s: float) -> None:
        """Open the next round at this time."""
        self.next_round_s = at_s

    def start_round(self, now_s: float) -> int:
        """Return its number."""
        self._number += 1
        self._opened_s.append(now_s)
        return self._number

    def opened_s(self, number: int) -> float | None:
        """When a round was first called, unless that was long ago or has yet to be."""
        age = self._number - number
        return self._opened_s[-1 - age] if 0 <= age < len(self._opened_s) else None

    def new_round(
        self, calls: dict[str, Call], awaited: set[bytes], rekeying_evs: int, now_s: float
    ) -> Round:
        gap_s = min(max(SHORTEST_REPEAT_GAP_S, 2 * self.round_s), self._longest_repeat_gap_s)
        ready_s = now_s + REKEY_S_PER_EV * rekeying_evs
        return Round(self._number, calls, awaited, now_s, ready_s, ready_s, gap_s)

    def repeat(self, current: Round, now_s: float) -> None:
        self.repeated_round = current.number
        current.note_repeat(self._longest_repeat_gap_s, now_s)

    def completed(self, current: Round, now_s: float) -> None:
        took_s = min(now_s - current.opened_s, LONGEST_COUNTED_S)
        self.round_s += (took_s - self.round_s) / AVERAGED_ROUNDS

    def deadline_s(self, current: Round, members: Mapping[bytes, Member]) -> float:
        """When the round is to be closed."""
        if not current.awaited:
            return -math.inf
        patience_s = self._settings.patience_s
        if current.repeated_s is not None and _awaits_only_newcomers(current, members):
            # Many that are silent at once share a busy machine, and have not all crashed.
            for_all_s = NEWCOMER_S_PER_EV * len(current.awaited)
            patience_s = min(patience_s, max(NEWCOMER_PATIENCE_S, 4 * self.round_s, for_all_s))
        trip_s = TRIPS_OF_PATIENCE * self.promptness.longest_trip_s(current.awaited)
        return min(
            max(current.progress_s + patience_s, current.ready_s + trip_s),
            current.opened_s + self._settings.longest_round_s,
        )


def _awaits_only_newcomers(current: Round, members: Mapping[bytes, Member]) -> bool:
    """Whether there are members who have been here a while, and all of those have answered."""
    new_since_s = current.opened_s - NEWCOMER_AGE_S
    oldest = next(iter(members.values()))
    if oldest.admitted_s > new_since_s:
        return False
    return all(members[token].admitted_s > new_since_s for token in current.awaited)
