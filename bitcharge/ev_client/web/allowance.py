"""How often something may be done: a burst, and after that one at a time."""

import math

MAX_KEYS = 4096


class Allowance:
    """Each key, such as a bay or a client's address, has its own."""

    def __init__(self, at_once: int, every_s: float) -> None:
        self._at_once = at_once
        self._every_s = every_s
        self._full_s: dict[str, float] = {}
        """When each has its whole burst again."""

    def is_spent(self, key: str, now_s: float) -> bool:
        return self._after_one_more_s(key, now_s) > now_s + self._at_once * self._every_s

    def spend(self, key: str, now_s: float) -> None:
        self._full_s[key] = self._after_one_more_s(key, now_s)
        if len(self._full_s) > MAX_KEYS:
            del self._full_s[next(iter(self._full_s))]

    def _after_one_more_s(self, key: str, now_s: float) -> float:
        return max(self._full_s.get(key, -math.inf), now_s) + self._every_s
