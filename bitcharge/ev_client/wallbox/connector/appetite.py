"""How much the car wants, judged by what it does with its offer."""

import math

from bitcharge.common.site.wiring import MIN_AMPS
from bitcharge.ev_client.wallbox.settings import Rating

IDLE_A = 0.3
# A cap lies this far above the draw, so that a car that wants more can show it.
HEADROOM_A = 0.95
WANTS_MORE_A = 0.75
# Many cars stay an amp or two under any offer. Capping those would chase them down to nothing.
WORTH_GIVING_BACK_A = 2

# In follow times:
UNEXPLAINED_IDLE = 5
FIRST_PROBE = 5
LAST_PROBE = 75


class Appetite:
    def __init__(self, rating: Rating) -> None:
        self.cap_amps: int | None = None
        """The most that the car can use: 0 while it is idle, None if it takes what it gets."""
        self.asleep = False
        """Whether the car was charging until its offer stopped, and has not taken up the next."""
        self._rating = rating
        self._amps = 0
        self._raised_s = -math.inf
        self._has_drawn = False
        self._declined = False
        self._short_until_s: float | None = None
        self._short_peak_a = 0.0
        self._idle_since_s: float | None = None
        self._rested_s = self._probe_s = math.inf
        self._probe_gap = FIRST_PROBE
        self.probing = False
        """Whether the car took nothing, and is being asked if it wants power by now."""
        self._woken_in_vain = self._interrupted = False

    def advance(self, amps: int, drawing: bool, declines: bool, now_s: float) -> None:
        """Take in the offer in force, and whether the box says that the car declines it."""
        if amps > self._amps:
            self._raised_s = now_s
        self._amps = amps
        if not amps and self._has_drawn and self._idle_since_s is not None and self._declined:
            # It had stopped by itself, and is most likely full.
            self.cap_amps = MIN_AMPS
            self.probing = True
            self._rested_s = now_s
        self._declined = declines
        if not amps:
            self._interrupted |= (
                self._has_drawn and self._idle_since_s is None and self.cap_amps != 0
            )
            self._has_drawn, self._short_until_s, self._idle_since_s = False, None, None
        if self.cap_amps == 0 and now_s >= self._probe_s:
            # A car that is offered nothing has no sure way to ask, so it is asked now and then.
            self.cap_amps, self.probing = MIN_AMPS, True
        elif drawing:
            self._idle_since_s = None
        elif amps and self.cap_amps != 0:
            self._wait_for_draw(declines, now_s)

    def observe(self, draw_a: float, taken_s: float) -> None:
        """Take in a measured current, per phase that the car uses."""
        if draw_a > IDLE_A and self._amps:
            self.began_drawing()
        if self.cap_amps and draw_a > self.cap_amps - WANTS_MORE_A:
            self.cap_amps = None
        if self.cap_amps == 0 or _cap_for(draw_a) > self._amps - WORTH_GIVING_BACK_A:
            self._short_until_s = None
            if taken_s > self._raised_s:
                # It has taken up its raise. If it takes less from now on, it is not just slow.
                self._raised_s = -math.inf
        elif self._short_until_s is None:
            patience_ends_s = self._raised_s + self._rating.patience_s
            self._short_until_s = max(taken_s + self._rating.follow_s, patience_ends_s)
            self._short_peak_a = draw_a
        elif draw_a > self._short_peak_a + 1:
            # Still ramping up.
            self._short_until_s = max(self._short_until_s, taken_s + self._rating.follow_s)
            self._short_peak_a = draw_a
        elif taken_s >= self._short_until_s:
            self.cap_amps, self._short_until_s = _cap_for(draw_a), None

    def began_drawing(self) -> None:
        if self.probing or self.cap_amps == 0:
            self.cap_amps = None
        self._has_drawn, self.probing, self._woken_in_vain = True, False, False
        self._probe_gap = FIRST_PROBE
        self._interrupted = self.asleep = False

    def stopped_declining(self, now_s: float) -> None:
        """The box now says that it, and no longer the car, is why nothing flows."""
        # Many boxes say so merely because their offer went to zero.
        echo = now_s < self._rested_s + self._rating.follow_s / 2
        is_idle = self.cap_amps == 0 or (self.probing and not self._amps)
        if is_idle and not echo and not self._woken_in_vain:
            self.cap_amps = None
            self.probing = False
            self._woken_in_vain = True

    def _wait_for_draw(self, declines: bool, now_s: float) -> None:
        if self._idle_since_s is None:
            self._idle_since_s = now_s
        follow_s = self._rating.follow_s
        wait_s = UNEXPLAINED_IDLE * follow_s
        if declines:
            wait_s = follow_s if self._has_drawn else self._rating.patience_s
        if now_s >= self._idle_since_s + wait_s:
            self.cap_amps, self._idle_since_s, self.asleep = 0, None, self._interrupted
            self._rested_s, self._probe_s = now_s, now_s + self._probe_gap * follow_s
            self._probe_gap = min(2 * self._probe_gap, LAST_PROBE)


def _cap_for(draw_a: float) -> int:
    return max(MIN_AMPS, math.ceil(draw_a + HEADROOM_A))
