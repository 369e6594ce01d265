"""The wallbox's clock, on which its profiles start and end."""

from collections import deque
from datetime import UTC, datetime

# Timestamps are often cut to whole seconds, so a smaller difference says nothing.
TOLERANCE_S = 1.5
# How much later than planned a profile can end: the tolerance, and a box that rounds up.
CLOCK_MARGIN_S = 2.0
# More than any time zone. Profiles written in our time then never apply, which is safe.
MAX_SKEW_S = 25 * 3600.0


def format_time(unix_s: float) -> str:
    return datetime.fromtimestamp(int(unix_s), UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def parse_time(text: object) -> float | None:
    try:
        moment = datetime.fromisoformat(str(text))
        return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
    except (ValueError, OverflowError):
        return None


class BoxClock:
    """Follows the box's clock from its timestamps, as an offset from elapsed time.

    A timestamp is never later than the clock that made it, so the estimate errs on the early side,
    and a profile written by it ends early rather than late.
    """

    def __init__(self, epoch_s: float) -> None:
        self.epoch_s = epoch_s
        """Our own Unix time at elapsed time 0."""
        self.offset_s = epoch_s
        self._offsets_s: deque[float] = deque(maxlen=3)
        self._last_sample_s = 0.0

    @property
    def skew_s(self) -> float:
        return self.offset_s - self.epoch_s

    def reset(self) -> None:
        """A box that has booted takes the time from our answer, until it shows otherwise."""
        self._offsets_s.clear()
        self._last_sample_s = 0.0
        self.offset_s = self.epoch_s

    def is_believable(self, stamp_s: float, now_s: float) -> bool:
        return abs(stamp_s - now_s - self.epoch_s) <= MAX_SKEW_S

    def is_current(self, stamp_s: float, now_s: float) -> bool:
        return stamp_s - now_s >= self.offset_s - TOLERANCE_S

    def observe(self, stamp_s: float, now_s: float, is_sample: bool, queued: bool) -> None:
        """A message that was `queued` behind another is old, which says nothing of the clock."""
        if is_sample:
            # Meter samples come in order, so an earlier one means that the clock was set back.
            if stamp_s < self._last_sample_s - TOLERANCE_S:
                self._offsets_s.clear()
            self._last_sample_s = stamp_s
        if queued and self._offsets_s and not self.is_current(stamp_s, now_s):
            return
        self._offsets_s.append(stamp_s - now_s)
        # The largest is from the message that was delayed least.
        best_s = max(self._offsets_s)
        if abs(best_s - self.offset_s) > TOLERANCE_S:
            self.offset_s = self.epoch_s if abs(best_s - self.epoch_s) <= TOLERANCE_S else best_s
