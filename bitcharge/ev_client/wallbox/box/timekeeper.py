"""Keeps a box's clock and its orders in step: when the clock moves, so does the end of each."""

from bitcharge.common.process.notices import Notices
from bitcharge.ev_client.wallbox.box.clock import MAX_SKEW_S, BoxClock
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
        self._wall_epoch_s = clock.epoch_s
        """The epoch by our wall clock as it reads now, which `clock` may not have taken over."""
        self._doubted_offset_s: float | None = None
        """That of the box's last timestamp, if it was too far from our time to be believed."""
        self._queued = False
        """Whether the message in hand had been waiting for our answer to the one before."""
        self._in_backlog = True
        """Whether the box may still be delivering what it stored while it was offline."""

    def note_backlog(self) -> None:
        """What comes next may have been stored while the box was offline."""
        self._in_backlog = True

    def note_caught_up(self) -> None:
        self._in_backlog = False

    def note_queued(self, queued: bool) -> None:
        self._queued = queued

    def follow_wall_clock(self, epoch_s: float, now_s: float) -> None:
        """Only between cars: a box that copied a jump would lengthen or shorten its order."""
        self._wall_epoch_s = epoch_s
        has_jumped = abs(epoch_s - self._clock.epoch_s) > WALL_CLOCK_STEP_S
        if has_jumped and self._connectors.is_idle(now_s):
            self._clock.set_epoch(epoch_s)
        self._mend_our_date(now_s)

    def _mend_our_date(self, now_s: float) -> None:
        """If our wall clock has come round to a date that we doubted, ours was the wrong one.

        That cannot wait for the car to leave: no profile written by the old date applies.
        """
        doubted_s = self._doubted_offset_s
        if doubted_s is None or abs(doubted_s - self._wall_epoch_s) > MAX_SKEW_S:
            return
        self._doubted_offset_s = None
        self._clock.set_epoch(self._wall_epoch_s)
        self._clock.reset()
        self._notices.info(now_s, "This computer's date has been set, and fits the wallbox's.")
        for control in self._connectors:
            control.start_over()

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
            self._doubted_offset_s = stamp.unix_s - now_s
            self._notices.warn(
                now_s,
                "The wallbox or this computer has the wrong date: the wallbox's is %+.1f days "
                "from ours. Set the one that is wrong, or cars may not charge.",
                (self._doubted_offset_s - clock.epoch_s) / 86_400,
            )
            return
        self._doubted_offset_s = None
        before_s = clock.profile_offset_s
        ahead_before_s = clock.most_ahead_s
        clock.observe(stamp, now_s, is_sample, self._queued, self._in_backlog)
        self._follow_clock(before_s, ahead_before_s, now_s)

    def set_aside(self, stamp: Stamp, now_s: float) -> None:
        """The stamp of a message that is taken to be of the past."""
        if self._clock.is_believable(stamp, now_s):
            self._clock.set_aside(stamp, now_s)

    def try_other_setting(self, now_s: float) -> None:
        clock = self._clock
        before_s = clock.profile_offset_s
        ahead_before_s = clock.most_ahead_s
        clock.try_other_setting()
        self._follow_clock(before_s, ahead_before_s, now_s)

    def _follow_clock(self, before_s: float, ahead_before_s: float, now_s: float) -> None:
        """The arguments are its `profile_offset_s` and `most_ahead_s` before it changed."""
        clock = self._clock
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
