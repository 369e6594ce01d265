"""Keeps a box's clock and its orders in step: when the clock moves, so does the end of each."""

from bitcharge.common.process.notices import Notices
from bitcharge.ev_client.wallbox.box.clock import BoxClock
from bitcharge.ev_client.wallbox.box.connectors import Connectors
from bitcharge.ev_client.wallbox.events import Stamp

NOTABLE_SKEW_S = 30.0
# A smaller difference between two looks at our own wall clock is jitter.
WALL_CLOCK_STEP_S = 0.1


class Timekeeper:
    def __init__(self, clock: BoxClock, connectors: Connectors, notices: Notices) -> None:
        self._clock = clock
        self._connectors = connectors
        self._notices = notices
        self._queued = False
        """Whether the message in hand had been waiting for our answer to the one before."""

    def note_queued(self, queued: bool) -> None:
        self._queued = queued

    def follow_wall_clock(self, epoch_s: float, now_s: float) -> None:
        """Only between cars: a box that copied a jump would lengthen or shorten its order."""
        has_jumped = abs(epoch_s - self._clock.epoch_s) > WALL_CLOCK_STEP_S
        if has_jumped and self._connectors.is_idle(now_s):
            self._clock.set_epoch(epoch_s)

    def boot(self, is_other_model: bool, now_s: float) -> None:
        before_s = self._clock.profile_offset_s
        if is_other_model:
            self._clock.forget_guess()
        self._clock.reset()
        self._shift_orders(before_s, now_s)

    def tell_time(self, now_s: float) -> float:
        """The Unix time to give the box. It may set its clock by that."""
        clock = self._clock
        if self._connectors.may_be_offering(now_s):
            return now_s + clock.offset_to_keep_s
        # If a box that is ahead does take our time, a profile written by its old clock would last
        # too long. If it does not, one written by ours only ends early.
        if clock.profile_offset_s > clock.epoch_s and not clock.guess.proven:
            clock.reset()
        return now_s + clock.epoch_s

    def observe(self, stamp: Stamp, now_s: float, is_sample: bool = False) -> None:
        """Learn the box's clock from a message that is taken to be of the present."""
        clock = self._clock
        if not clock.is_believable(stamp, now_s):
            self._notices.warn(
                now_s, "The wallbox has the wrong date. Set it, or it may not charge."
            )
            return
        before_s = clock.profile_offset_s
        ahead_before_s = clock.most_ahead_s
        clock.observe(stamp, now_s, is_sample, self._queued)
        for control in self._connectors:
            control.fallback.bring_forward(clock.most_ahead_s - ahead_before_s)
        if clock.profile_offset_s == before_s:
            return
        self._shift_orders(before_s, now_s)
        if abs(clock.skew_s) > NOTABLE_SKEW_S:
            self._notices.info(
                now_s, "The wallbox's times are %+.0f s off. Profiles allow for it.", clock.skew_s
            )

    def _shift_orders(self, before_s: float, now_s: float) -> None:
        for control in self._connectors:
            control.offers.shift(before_s - self._clock.profile_offset_s, now_s)
