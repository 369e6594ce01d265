"""Load and capacity over time, in a fixed amount of memory."""

from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

from bitcharge.station.web.snapshot import Snapshot

POINTS = 1200


class PowerMeans(NamedTuple):
    """Means over one interval. A total that the station did not have is None."""

    start_s: float
    end_s: float
    capacity_w: float
    granted_w: float | None
    draw_w: float | None


@dataclass
class _Mean:
    total: int = 0
    count: int = 0

    def add(self, value: int | None) -> None:
        if value is not None:
            self.total += value
            self.count += 1

    @property
    def value(self) -> float | None:
        return self.total / self.count if self.count else None


class PowerHistory:
    """The last `span_s` seconds, as at most `POINTS` means over equal intervals."""

    def __init__(self, span_s: float) -> None:
        self.span_s = span_s
        self.points: deque[PowerMeans] = deque(maxlen=POINTS)
        self._means = _Mean(), _Mean(), _Mean()

    def record(self, snapshot: Snapshot) -> None:
        interval_s, time_s, status = self.span_s / POINTS, snapshot.time_s, snapshot.status
        if self.points and self.points[-1].start_s // interval_s == time_s // interval_s:
            start_s = self.points.pop().start_s
        else:
            start_s, self._means = time_s, (_Mean(), _Mean(), _Mean())
        capacity, granted, draw = self._means
        capacity.add(status.capacity_w)
        granted.add(status.granted_w)
        draw.add(status.draw_w)
        self.points.append(
            PowerMeans(start_s, time_s, capacity.value or 0, granted.value, draw.value)
        )
