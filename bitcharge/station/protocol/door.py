"""When newcomers are let in.

Every admission re-keys the fleet and restarts the search, and a newcomer that then says nothing
spoils a round. So they come in batches, and those already charging get their rounds in between.
"""

import math

# After a knock, the door waits this long for others who come at the same time.
GATHER_S = 0.02
# After a batch, it stays closed for the rounds of one search, within these bounds.
SEARCH_ROUNDS = 60
MIN_CLOSED_S = 1.0
MAX_CLOSED_S = 10.0
# After a restart, the EVs come back with leases that must be renewed soon.
CLOSED_WHILE_WAITING_S = 0.2


class Door:
    def __init__(self) -> None:
        self._knocked_s = math.inf
        self._admitted_s = -math.inf
        self._spoiled_s = -math.inf

    @property
    def is_knocked_at(self) -> bool:
        return self._knocked_s < math.inf

    def knocked(self, now_s: float) -> None:
        self._knocked_s = min(self._knocked_s, now_s)

    def admitted(self, now_s: float) -> None:
        self._knocked_s = math.inf
        self._admitted_s = now_s

    def spoiled(self, now_s: float) -> None:
        """A newcomer failed to answer."""
        self._spoiled_s = now_s

    def opens_s(self, round_s: float, served: bool, waiting: bool) -> float:
        """`served`: the last batch has its allocation. `waiting`: leases need renewing soon."""
        search_s = min(MAX_CLOSED_S, max(MIN_CLOSED_S, SEARCH_ROUNDS * round_s))
        closed_s = CLOSED_WHILE_WAITING_S if waiting else search_s
        busy_since_s = self._spoiled_s if served else max(self._spoiled_s, self._admitted_s)
        return max(self._knocked_s + GATHER_S, busy_since_s + closed_s)
