"""Bounds on how much of a meter reading is the cars' own draw.

The meter and the cars' reports are both late, by amounts that nobody knows, so the two cannot
simply be subtracted: a car that the meter sees first would be counted twice.
"""

from collections import deque

from bitcharge.station.protocol.status import Use

# The cars' sums come once a second, so a reading waits this long for those that explain it.
REPORT_DELAY_S = 1.2
# A reading may show the site as it was this long ago.
METER_LAG_S = 6.0
# A car may take this long to draw a new grant and have its wallbox say so.
RAMP_S = 90.0
# Most cars have taken up a raise by then, and the meter has shown it.
TAKE_UP_S = 15.0
# Without reports: how long cars may go on drawing under a share that has been cut.
BLIND_FOLLOW_S = 15.0
BLIND_EXPORT_S = 900.0
# The sums are missing for a moment whenever the first car joins.
REPORT_GAP_S = 2.0
# Whole amps and cautious cars leave up to this share of the grants unused for good.
ROUNDING_SHARE = 0.2
# A change in the cars' draw that is more than noise.
VISIBLE_W = 1000


class Peak:
    """The largest value of the last `window_s` seconds. The newest one never expires."""

    def __init__(self, window_s: float) -> None:
        self.window_s = window_s
        self._entries: deque[tuple[float, float]] = deque()

    @property
    def value(self) -> float:
        return self._entries[0][1] if self._entries else 0.0

    def add(self, value: float, now_s: float) -> None:
        entries = self._entries
        while entries and entries[-1][1] <= value:
            entries.pop()
        entries.append((now_s, value))
        while entries[0][0] < now_s - self.window_s:
            entries.popleft()

    def forget(self) -> None:
        """Keep only the newest value."""
        while len(self._entries) > 1:
            self._entries.popleft()


class Cars:
    def __init__(self) -> None:
        self.draw_w = self.granted_w = 0.0
        self._unmetered_w = 0.0
        self.members_draw_w = 0.0
        """What the cars that report are known to draw, or taken to where no box is read."""
        self.reporting = True
        self._reported_s: float | None = None
        self._draw, self._expected = Peak(METER_LAG_S), Peak(METER_LAG_S)
        self._believed = Peak(METER_LAG_S)
        self._expected_w = 0.0
        # These three hold negated values, which makes them troughs.
        self._least_granted = Peak(TAKE_UP_S)
        self._least_draw, self._least_unused = Peak(METER_LAG_S), Peak(RAMP_S)
        self._booked, self._export = Peak(BLIND_FOLLOW_S), Peak(BLIND_EXPORT_S)

    def sample(self, use: Use, now_s: float) -> None:
        self._booked.add(max(use.granted_w or 0, use.unmetered_w), now_s)
        if use.draw_w is not None and use.granted_w is not None:
            self.draw_w = use.draw_w
            self.granted_w = use.granted_w
            self._unmetered_w = use.unmetered_w
            granted_w = use.granted_w - use.reserved_w
            flowing_w = use.draw_w + use.unmetered_w - use.reserved_w
            self.members_draw_w = max(use.draw_w, min(granted_w, flowing_w))
            self._least_granted.add(-granted_w, now_s)
            self._reported_s = now_s
        self.reporting = self._reported_s is not None and now_s < self._reported_s + REPORT_GAP_S
        if not self.reporting:
            self.draw_w = self.granted_w = self._unmetered_w = 0
        # A car that is reserved for and not heard is in the reading too. It must count only once.
        believed_w = self.draw_w + self._unmetered_w
        # Cars leave less than half unused. Beyond that, their boxes do not measure what they draw.
        unused_w = max(0, self.granted_w - believed_w)
        self._least_unused.add(-unused_w if unused_w <= believed_w else 0, now_s)
        # Power that was granted lately may be flowing already, though no report shows it yet.
        expected_w = max(believed_w, self.granted_w + self._least_unused.value)
        if expected_w > believed_w + VISIBLE_W:
            # The new grants may lose less to rounding than the old ones did.
            expected_w = min(self.granted_w, expected_w / (1 - ROUNDING_SHARE))
        self._expected_w = expected_w
        self._expected.add(expected_w, now_s)
        self._believed.add(believed_w, now_s)
        self._draw.add(self.draw_w, now_s)
        # And power that was taken back may have stopped.
        self._least_draw.add(-min(self.draw_w, self.granted_w), now_s)

    def metered(self, grid_w: float, gap_s: float, now_s: float) -> None:
        """Take in a reading. One that comes seldom may be an average since the last."""
        self._export.add(max(0.0, -grid_w), now_s)
        for peak in (self._draw, self._believed, self._expected, self._least_draw):
            peak.window_s = METER_LAG_S + gap_s

    def caught_up(self) -> None:
        """The meter agrees with the present draw, so earlier draws can explain nothing more."""
        self._draw.forget()
        self._believed.forget()
        self._expected.forget()

    @property
    def members_w(self) -> float:
        """`members_draw_w`, or more if their grants have stood long enough to be flowing."""
        return max(self.members_draw_w, -self._least_granted.value)

    @property
    def least_w(self) -> float:
        return -self._least_draw.value

    @property
    def reported_w(self) -> float:
        return self._draw.value

    @property
    def believed_w(self) -> float:
        """`reported_w`, with cars that no report shows, and raises that are still in force."""
        return max(self._believed.value, self._expected_w)

    def most_w(self, grid_w: float) -> float:
        if self.reporting:
            return self._expected.value
        return min(self._booked.value, max(0.0, grid_w) + self._export.value)
