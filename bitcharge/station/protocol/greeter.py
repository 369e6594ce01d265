"""What the station says to those outside its rosters: hellos and refusals, at a bounded rate."""

import math

from bitcharge.common.wire.messages import Broadcast, Hello, Refusal

SHORTEST_GAP_S = 0.01
# A few at a time, since each goes to the whole fleet.
MOST_REFUSALS = 4


class Greeter:
    def __init__(self, run: bytes) -> None:
        self._run = run
        self._wanted = False
        self._refusals: dict[bytes, Refusal] = {}
        self._next_s = -math.inf

    @property
    def due_s(self) -> float:
        return self._next_s if self._wanted else math.inf

    def greet(self) -> None:
        self._wanted = True

    def refuse(self, key: bytes, reason: str) -> None:
        self._wanted = True
        if len(self._refusals) < MOST_REFUSALS:
            self._refusals[key] = Refusal(self._run, key, reason)

    def tick(self, now_s: float, round_s: float) -> list[Broadcast]:
        if now_s < self.due_s:
            return []
        out: list[Broadcast] = [Hello(self._run), *self._refusals.values()]
        self._wanted, self._refusals = False, {}
        self._next_s = now_s + max(SHORTEST_GAP_S, round_s)
        return out
