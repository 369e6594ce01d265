"""The one throttled log: lines for a person, bounded however often their cause recurs.

Each line belongs to a topic, from a small fixed set. Two rules apply within a topic:

- A line that repeats the last one is dropped, until `REPEAT_S` have passed.
- Lines that differ are written in a burst of `BURST`, and after that one in every `gap_s`. The next
  line that is written says how many were left out.
"""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from bitcharge.common.process.clock import elapsed_s

Notify = Callable[[str, str], None]
"""Takes a topic and a text. The protocol classes speak through one."""

BURST = 5
REPEAT_S = 60.0
NARRATION_GAP_S = 5.0
"""The gap for a log that follows a changing state, and must not lag far behind it."""
MAX_QUOTE = 60


def ignore(topic: str, text: str) -> None:
    """A `Notify` for simulations."""


def quote(text: object) -> str:
    """Make another device's own words short and harmless enough for a log."""
    return ascii(str(text)[:MAX_QUOTE])


class Warned(NamedTuple):
    at_s: float
    text: str


@dataclass
class _Topic:
    allowed_lines: float
    counted_s: float
    """When `allowed_lines` was last topped up."""
    level: int = logging.INFO
    latest: str | None = None
    latest_s: float = -math.inf
    unwritten_lines: int = 0


class Notices:
    def __init__(
        self,
        name: str = "",
        gap_s: float = REPEAT_S,
        clock: Callable[[], float] = elapsed_s,
    ) -> None:
        """`name` starts each line. It is that of the bay or device, where a process has several."""
        self.name = name
        self.last_warning = Warned(-math.inf, "")
        self._gap_s = gap_s
        self._clock = clock
        self._logger = logging.getLogger("bitcharge")
        self._topics: dict[str, _Topic] = {}

    def rename(self, name: str) -> None:
        self.name = name

    def info(self, now_s: float, template: str, *values: object) -> None:
        """The template is the topic."""
        self._add(template, logging.INFO, template % values if values else template, now_s)

    def warn(self, now_s: float, template: str, *values: object) -> None:
        self.last_warning = Warned(now_s, template % values if values else template)
        self._add(template, logging.WARNING, self.last_warning.text, now_s)

    def notify(self, topic: str, text: str) -> None:
        """A `Notify`, for code that is not given the time."""
        self._add(topic, logging.INFO, text, self._clock())

    def flush(self) -> None:
        """Write what was held back, so that the last line on a topic is never out of date."""
        for topic in self._topics.values():
            if topic.unwritten_lines:
                self._write(topic, self._clock())

    def _add(self, name: str, level: int, text: str, now_s: float) -> None:
        topic = self._topics.get(name)
        if topic is None:
            topic = self._topics[name] = _Topic(BURST, now_s)
        if text != topic.latest or now_s >= topic.latest_s + REPEAT_S:
            topic.level = level
            topic.latest = text
            topic.latest_s = now_s
            topic.unwritten_lines += 1
        if topic.unwritten_lines:
            self._write(topic, now_s)

    def _write(self, topic: _Topic, now_s: float) -> None:
        earned_lines = (now_s - topic.counted_s) / self._gap_s
        topic.allowed_lines = min(BURST, topic.allowed_lines + earned_lines)
        topic.counted_s = now_s
        if topic.allowed_lines < 1:
            return
        left_out = topic.unwritten_lines - 1
        remark = f" ({left_out} like it not shown)" if left_out else ""
        prefix = f"{self.name}: " if self.name else ""
        self._logger.log(topic.level, "%s%s%s", prefix, topic.latest, remark)
        topic.allowed_lines -= 1
        topic.unwritten_lines = 0
