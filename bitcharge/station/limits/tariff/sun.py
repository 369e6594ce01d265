"""The solar surplus as waiting cars are offered it: slow to rise, and slower to fall."""

from collections import deque

from bitcharge.station.limits.meter.windows import Peak, Trough
from bitcharge.tables.times import DAY_S

RISE_AFTER_S = 30.0
CLOUD_S = 300.0
"""A dip that is over within this time is bridged from the grid."""
LEAST_CHANGE_W = 200
"""Each change costs a search."""
USEFUL_W = 1400
"""About the least on which a car can charge."""
NOTE_EVERY_S = 300.0


class Sun:
    def __init__(self) -> None:
        self.surplus_w = 0
        self._lasting = Trough(RISE_AFTER_S)
        self._recent = Peak(CLOUD_S)
        self._sunny_s: deque[float] = deque()
        """Moments of the last day at which a car could have charged from the sun."""

    @property
    def expected_s(self) -> float | None:
        """When there will next be a surplus: at the same time as a day ago, if there was one."""
        if not self._sunny_s:
            return None
        return self._sunny_s[-1] if self.surplus_w >= USEFUL_W else self._sunny_s[0] + DAY_S

    def advance(self, export_w: int, now_s: float) -> None:
        """`export_w` is what the site would export without the cars."""
        self._lasting.add(export_w, now_s)
        self._recent.add(export_w, now_s)
        level_w = round(min(max(self.surplus_w, self._lasting.value), self._recent.value))
        if abs(level_w - self.surplus_w) >= LEAST_CHANGE_W or not level_w:
            self.surplus_w = level_w
        sunny_s = self._sunny_s
        if self.surplus_w >= USEFUL_W and (not sunny_s or now_s >= sunny_s[-1] + NOTE_EVERY_S):
            sunny_s.append(now_s)
        while sunny_s and sunny_s[0] < now_s - DAY_S:
            sunny_s.popleft()
