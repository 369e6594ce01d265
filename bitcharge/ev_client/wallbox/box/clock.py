"""The wallbox's clock, on which its profiles start and end."""

import math
from collections import deque
from typing import NamedTuple

from bitcharge.ev_client.wallbox.connector.offers import TOLERANCE_S
from bitcharge.ev_client.wallbox.events import Stamp

# More than any time zone. Profiles written in our time then never apply, which is safe.
MAX_SKEW_S = 25 * 3600.0
# Time zones are whole quarters of an hour. A skew of under an hour is taken for a wrong clock.
ZONE_STEP_S = 900
NEAREST_ZONE_S = 3600
# Stored messages come faster than they were made. Stamps that keep pace with time for this long
# are therefore fresh.
STEADY_S = 10.0


class TimeGuess:
    """Some boxes leave two ways open in which they may read a profile's times. We try in turn.

    The first way is the first of `BoxClock.possible_offsets_s`, with a Relative profile counted
    from its arrival. The second is the last of them, with one counted from its transaction's start.
    """

    def __init__(self, second_way: bool = False, proven: bool = False) -> None:
        self.second_way = second_way
        self.proven = proven

    def switch(self) -> None:
        self.second_way = not self.second_way

    def prove(self) -> None:
        self.proven = True


class _Pace:
    """The latest run of timestamps that have kept pace with elapsed time."""

    def __init__(self) -> None:
        self.is_steady = False
        self._offset_s = math.inf
        self._since_s = math.inf

    def observe(self, offset_s: float, now_s: float) -> None:
        if abs(offset_s - self._offset_s) > TOLERANCE_S:
            self._offset_s = offset_s
            self._since_s = now_s
        self.is_steady = now_s >= self._since_s + STEADY_S


class _Setting(NamedTuple):
    offset_s: float
    zone_s: float | None


class BoxClock:
    """Follows the box's clock from its timestamps, as an offset from elapsed time.

    A timestamp is never later than the clock that made it, so the estimate errs on the early side,
    and a profile written by it ends early rather than late.
    """

    def __init__(self, epoch_s: float) -> None:
        self.epoch_s = epoch_s
        """Our own Unix time at elapsed time 0."""
        self.offset_s = epoch_s
        self.zone_s: float | None = 0.0
        self.most_ahead_s = 0.0
        """The furthest that it may ever have read our times ahead of us."""
        self.guess = TimeGuess()
        self._offsets_s: deque[float] = deque(maxlen=3)
        self._pace = _Pace()
        self._proven_offset_s = math.inf
        """The last offset that a steady run of timestamps has borne out."""
        self._last_sample_s = 0.0
        self._other: _Setting | None = None
        """What the clock may be set to instead, while no such timestamp has been believed."""

    @property
    def is_in_doubt(self) -> bool:
        """Whether all its timestamps so far may have been old, or else those of a slow clock."""
        return self._other is not None

    @property
    def skew_s(self) -> float:
        return self.offset_s - self.epoch_s

    @property
    def possible_offsets_s(self) -> tuple[float, ...]:
        """The offsets by which it may read our times, in the order in which to try them.

        A box that stamps local time may read our UTC as UTC, or take its digits for local time.
        """
        zone_s = round(self.skew_s / ZONE_STEP_S) * ZONE_STEP_S
        if abs(zone_s) < NEAREST_ZONE_S:
            return (self.offset_s, self.offset_s + self.zone_s) if self.zone_s else (self.offset_s,)
        both_s = (self.offset_s, self.offset_s - zone_s)
        return tuple(sorted(both_s)) if self.zone_s is None else both_s

    @property
    def profile_offset_s(self) -> float:
        """Turns elapsed time into the time to write in a profile."""
        possible_s = self.possible_offsets_s
        return possible_s[-1] if self.guess.second_way else possible_s[0]

    @property
    def offset_to_keep_s(self) -> float:
        """The offset of the time that would move the box's clock least, if it were told it.

        Stored messages make a clock look slow. Told that time, the box would really become slow
        and put it in its bills. So a slow clock has to be proven. Our own time can only make it
        end an order early.
        """
        if self.skew_s < 0 and abs(self.offset_s - self._proven_offset_s) > TOLERANCE_S:
            return max(self.epoch_s, self._least_moving_offset_s)
        return self._least_moving_offset_s

    @property
    def _least_moving_offset_s(self) -> float:
        if self.zone_s is None and not self.guess.proven:
            return min(self.possible_offsets_s, key=lambda each_s: abs(each_s - self.epoch_s))
        return self.profile_offset_s

    def set_epoch(self, epoch_s: float) -> None:
        self.epoch_s = epoch_s

    def forget_guess(self) -> None:
        self.guess = TimeGuess()

    def reset(self) -> None:
        """A box that is told the time takes it, until it shows otherwise."""
        self._offsets_s.clear()
        self._last_sample_s = 0.0
        self._other = None
        self.offset_s = self.epoch_s

    def set_aside(self, stamp: Stamp, now_s: float) -> None:
        """This stamp may be old. A box that sends few may never show a better one."""
        is_known = bool(self._offsets_s) and stamp.zone_s == self.zone_s
        if is_known or self.is_current(stamp, now_s):
            return
        offset_s = stamp.unix_s - now_s
        if self._other is None or offset_s > self._other.offset_s:
            self._other = _Setting(offset_s, stamp.zone_s)

    def try_other_setting(self) -> None:
        """Go by the stamp that was set aside. The next call goes back."""
        assert self._other is not None
        other = self._other
        self._other = _Setting(self.offset_s, self.zone_s)
        self._offsets_s.clear()
        self.offset_s = other.offset_s
        self.zone_s = other.zone_s
        self._note_how_far_ahead()

    def restore(
        self, skew_s: float, zone_s: float | None, most_ahead_s: float, guess: TimeGuess
    ) -> None:
        """What an earlier process knew counts as one timestamp, which outweighs a stored one."""
        self.offset_s = self.epoch_s + skew_s
        self.zone_s = zone_s
        self.most_ahead_s = most_ahead_s
        self.guess = guess
        self._offsets_s.append(self.offset_s)
        self._proven_offset_s = self.offset_s

    def is_believable(self, stamp: Stamp, now_s: float) -> bool:
        return abs(stamp.unix_s - now_s - self.epoch_s) <= MAX_SKEW_S

    def is_current(self, stamp: Stamp, now_s: float) -> bool:
        return stamp.unix_s - now_s >= self.offset_s - TOLERANCE_S

    def moment_s(self, stamp: Stamp | None, now_s: float) -> float:
        """When something happened, in elapsed time."""
        return now_s if stamp is None else min(now_s, stamp.unix_s - self.offset_s)

    def observe(
        self, stamp: Stamp, now_s: float, is_sample: bool, queued: bool, in_backlog: bool
    ) -> None:
        """An early stamp says nothing of the clock if its message may be old.

        That goes for one `in_backlog`, and less surely for one that was `queued` behind another.
        """
        self._pace.observe(stamp.unix_s - now_s, now_s)
        if self._pace.is_steady:
            self._proven_offset_s = stamp.unix_s - now_s
        elif in_backlog and not self.is_current(stamp, now_s):
            self.set_aside(stamp, now_s)
            return
        if is_sample:
            # Meter samples come in order, so an earlier one means that the clock was set back.
            if stamp.unix_s < self._last_sample_s - TOLERANCE_S:
                self._offsets_s.clear()
            self._last_sample_s = stamp.unix_s
        may_be_old = queued and not self._pace.is_steady
        if may_be_old and self._offsets_s and not self.is_current(stamp, now_s):
            return
        if (stamp.zone_s is None) != (self.zone_s is None):
            self._offsets_s.clear()  # Local times do not compare with times that name their zone.
        self.zone_s = stamp.zone_s
        self._other = None
        self._offsets_s.append(stamp.unix_s - now_s)
        # The largest is from the message that was delayed least.
        best_s = max(self._offsets_s)
        if abs(best_s - self.offset_s) > TOLERANCE_S:
            self.offset_s = self.epoch_s if abs(best_s - self.epoch_s) <= TOLERANCE_S else best_s
        self._note_how_far_ahead()

    def _note_how_far_ahead(self) -> None:
        self.most_ahead_s = max(self.most_ahead_s, max(self.possible_offsets_s) - self.epoch_s)
