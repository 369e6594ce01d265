"""Bounds on how much of a meter reading is the cars' own draw.

The meter and the cars' reports are both late, by amounts that nobody knows, so the two cannot
simply be subtracted: a car that the meter sees first would be counted twice. From the least to the
most, the figures are:

- *reported*: what the wallboxes have measured.
- *believed*: that, and what is booked for cars that no wallbox measures.
- *expected*: that, and the recent raises, which may be flowing before any report shows them.
"""

from bitcharge.station.limits.meter.windows import Peak, Trough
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
# Without reports: how long an export is remembered, since the cars may be drawing it unseen.
BLIND_EXPORT_S = 900.0
# The sums are missing for a moment whenever the first car joins.
REPORT_GAP_S = 2.0
# Whole amps and cautious cars leave up to this share of the grants unused for good.
ROUNDING_SHARE = 0.2
# A change in the cars' draw that is more than noise.
VISIBLE_W = 1000


class _BlindBound:
    """The most that the cars can be drawing while they send no reports."""

    def __init__(self) -> None:
        self._booked = Peak(BLIND_FOLLOW_S)
        self._export = Peak(BLIND_EXPORT_S)

    def sample(self, use: Use, now_s: float) -> None:
        self._booked.add(max(use.granted_w or 0, use.unmetered_w), now_s)

    def take_reading(self, grid_w: float, now_s: float) -> None:
        self._export.add(max(0.0, -grid_w), now_s)

    def most_w(self, grid_w: float) -> float:
        supplied_w = max(0.0, grid_w) + self._export.value
        return min(self._booked.value, supplied_w)


class Cars:
    def __init__(self) -> None:
        self.draw_w = 0.0
        self.granted_w = 0.0
        self.members_draw_w = 0.0
        """What the cars that report are known to draw, or taken to where no box is read."""
        self.reporting = True
        self._unmetered_w = 0.0
        self._expected_w = 0.0
        self._reported_s: float | None = None
        self._reported = Peak(METER_LAG_S)
        self._believed = Peak(METER_LAG_S)
        self._expected = Peak(METER_LAG_S)
        self._least_draw = Trough(METER_LAG_S)
        self._least_granted = Trough(TAKE_UP_S)
        self._least_unused = Trough(RAMP_S)
        self._blind = _BlindBound()

    def sample(self, use: Use, now_s: float) -> None:
        """Take in the station's sums as they stand now."""
        self._blind.sample(use, now_s)
        self._take_sums(use, now_s)
        # A car that is reserved for and not heard is in the reading too. It must count only once.
        believed_w = self.draw_w + self._unmetered_w
        unused_w = max(0, self.granted_w - believed_w)
        # Cars leave less than half unused. Beyond that, their boxes do not measure what they draw.
        self._least_unused.add(unused_w if unused_w <= believed_w else 0, now_s)
        self._expected_w = self._with_recent_raises_w(believed_w)
        self._expected.add(self._expected_w, now_s)
        self._believed.add(believed_w, now_s)
        self._reported.add(self.draw_w, now_s)
        # Power that was taken back may have stopped before any report shows it.
        self._least_draw.add(min(self.draw_w, self.granted_w), now_s)

    def take_reading(self, grid_w: float, gap_s: float, now_s: float) -> None:
        """A reading that comes seldom may be an average over the `gap_s` since the last."""
        self._blind.take_reading(grid_w, now_s)
        for window in (self._reported, self._believed, self._expected, self._least_draw):
            window.window_s = METER_LAG_S + gap_s

    def forget_earlier_draws(self) -> None:
        """Call when the meter agrees with the present draw, so that they explain nothing more."""
        self._reported.forget()
        self._believed.forget()
        self._expected.forget()

    @property
    def members_w(self) -> float:
        """`members_draw_w`, or more if their grants have stood long enough to be flowing."""
        return max(self.members_draw_w, self._least_granted.value)

    @property
    def least_w(self) -> float:
        return self._least_draw.value

    @property
    def reported_w(self) -> float:
        return self._reported.value

    @property
    def believed_w(self) -> float:
        """`reported_w`, with cars that no report shows, and raises that are still in force."""
        return max(self._believed.value, self._expected_w)

    def most_w(self, grid_w: float) -> float:
        """The most of this reading that can be the cars'."""
        return self._expected.value if self.reporting else self._blind.most_w(grid_w)

    def _take_sums(self, use: Use, now_s: float) -> None:
        if use.draw_w is not None and use.granted_w is not None:
            self.draw_w = use.draw_w
            self.granted_w = use.granted_w
            self._unmetered_w = use.unmetered_w
            members_granted_w = use.granted_w - use.reserved_w
            members_believed_w = use.draw_w + use.unmetered_w - use.reserved_w
            self.members_draw_w = max(use.draw_w, min(members_granted_w, members_believed_w))
            self._least_granted.add(members_granted_w, now_s)
            self._reported_s = now_s
        self.reporting = self._reported_s is not None and now_s < self._reported_s + REPORT_GAP_S
        if not self.reporting:
            self.draw_w = 0
            self.granted_w = 0
            self._unmetered_w = 0

    def _with_recent_raises_w(self, believed_w: float) -> float:
        """All that is granted may be flowing, but for what has long been left unused."""
        expected_w = max(believed_w, self.granted_w - self._least_unused.value)
        if expected_w > believed_w + VISIBLE_W:
            # The new grants may lose less to rounding than the old ones did.
            return min(self.granted_w, expected_w / (1 - ROUNDING_SHARE))
        return expected_w
