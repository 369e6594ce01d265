"""The largest and the smallest value of the last few seconds."""

from collections import deque
from typing import NamedTuple


class _TimedValue(NamedTuple):
    added_s: float
    value: float


class Peak:
    """The largest value of the last `window_s` seconds. The newest one never expires."""

    def __init__(self, window_s: float) -> None:
        self.window_s = window_s
        self._entries: deque[_TimedValue] = deque()
        """Oldest first. A value that a later one has beaten cannot matter again, and is dropped."""

    @property
    def value(self) -> float:
        return self._entries[0].value if self._entries else 0.0

    def add(self, value: float, now_s: float) -> None:
        entries = self._entries
        while entries and self._beats(value, entries[-1].value):
            entries.pop()
        entries.append(_TimedValue(now_s, value))
        while entries[0].added_s < now_s - self.window_s:
            entries.popleft()

    def forget(self) -> None:
        """Keep only the newest value."""
        while len(self._entries) > 1:
            self._entries.popleft()

    def _beats(self, new: float, old: float) -> bool:
        return new >= old


class Trough(Peak):
    """The same for the smallest value."""

    def _beats(self, new: float, old: float) -> bool:
        return new <= old
