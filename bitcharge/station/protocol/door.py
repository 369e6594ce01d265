"""When newcomers are let in.

Every admission re-keys the fleet and restarts the search, and a newcomer that then says nothing
spoils a round. So they come in batches, and those already charging get their rounds in between.
"""

import math

GATHER_S = 0.02
SEARCH_ROUNDS = 60
MIN_CLOSED_S = 1.0
MAX_CLOSED_S = 10.0
CLOSED_WHILE_WAITING_S = 0.2


class Door:
    def __init__(self, expected_evs: int) -> None:
        """It first opens once `expected_evs` wait."""
        self._expected_evs = expected_evs
        self._knocked_s: float | None = None
        self._admitted_s = -math.inf
        self._spoiled_s = -math.inf

    @property
    def is_knocked_at(self) -> bool:
        return self._knocked_s is not None

    def knocked(self, now_s: float) -> None:
        if self._knocked_s is None:
            self._knocked_s = now_s

    def admitted(self, now_s: float) -> None:
        self._knocked_s, self._admitted_s, self._expected_evs = None, now_s, 0

    def spoiled(self, now_s: float) -> None:
        """A newcomer failed to answer."""
        self._spoiled_s = now_s

    def opens_s(self, newcomers: int, round_s: float, served: bool, waiting: bool) -> float:
        """`served`: the last batch has its allocation. `waiting`: leases need renewing soon."""
        if self._knocked_s is None or newcomers < self._expected_evs:
            return math.inf
        search_s = min(MAX_CLOSED_S, max(MIN_CLOSED_S, SEARCH_ROUNDS * round_s))
        closed_s = CLOSED_WHILE_WAITING_S if waiting else search_s
        busy_since_s = self._spoiled_s if served else max(self._spoiled_s, self._admitted_s)
        return max(self._knocked_s + GATHER_S, busy_since_s + closed_s)
