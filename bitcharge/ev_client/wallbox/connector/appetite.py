"""How much the car wants, judged by what it does with its offer."""

import math

from bitcharge.common.site.wiring import MIN_AMPS
from bitcharge.ev_client.wallbox.connector.readings import IDLE_A
from bitcharge.ev_client.wallbox.settings import Rating

# A cap lies this far above the draw, so that a car that wants more can show it.
HEADROOM_A = 0.95
# A car that comes this close to its cap wants more.
WANTS_MORE_A = 0.75
# Many cars stay an amp or two under any offer. Capping those would chase them down to nothing.
WORTH_GIVING_BACK_A = 2

# These three are multiples of the follow time. A car that takes nothing, for no reason that the
# box gives, counts as idle after this long.
UNEXPLAINED_IDLE = 5
# An idle car is probed with an offer, at gaps that double from the first of these to the second.
FIRST_PROBE = 5
LAST_PROBE = 75


class Shortfall:
    """Tells a car that stays well under its offer from one that is only slow to take it up."""

    def __init__(self, rating: Rating) -> None:
        self._rating = rating
        self._raised_s = -math.inf
        self._sure_from_s: float | None = None
        self._peak_a = 0.0

    def offer_raised(self, now_s: float) -> None:
        self._raised_s = now_s

    def drop(self) -> None:
        self._sure_from_s = None

    def took_enough(self, taken_s: float) -> None:
        self.drop()
        if taken_s > self._raised_s:
            # It has taken up its raise. If it takes less from here on, it is not just slow.
            self._raised_s = -math.inf

    def weigh(self, draw_a: float, taken_s: float) -> bool:
        """Take in a draw well under the offer, and return whether the car wants no more."""
        followed_s = taken_s + self._rating.follow_s
        if self._sure_from_s is None:
            self._sure_from_s = max(followed_s, self._raised_s + self._rating.patience_s)
            self._peak_a = draw_a
        elif draw_a > self._peak_a + 1:
            # Still ramping up.
            self._sure_from_s = max(self._sure_from_s, followed_s)
            self._peak_a = draw_a
        elif taken_s >= self._sure_from_s:
            self.drop()
            return True
        return False


class Appetite:
    def __init__(self, rating: Rating) -> None:
        self.cap_amps: int | None = None
        """The most that the car can use: 0 while it is idle, None if it takes what it gets."""
        self.asleep = False
        """Whether the car was charging until its offer stopped, and has not taken up the next."""
        self._rating = rating
        self._amps = 0
        self._has_drawn = False
        """Since its offer was last zero."""
        self._declined = False
        self._shortfall = Shortfall(rating)
        self._idle_since_s: float | None = None
        self._rested_s = math.inf
        """When it was last found to take nothing."""
        self._probe_s = math.inf
        self._probe_gap = FIRST_PROBE
        self.probing = False
        """Whether the car took nothing, and is being asked if it wants power by now."""
        self._woken_in_vain = False
        """Whether a status has promised that it would draw, and it has not."""
        self._interrupted = False
        """Whether it was drawing when its offer fell to zero."""

    def advance(self, amps: int, drawing: bool, declines: bool, now_s: float) -> None:
        """Take in the offer in force, and whether the box says that the car declines it."""
        if amps > self._amps:
            self._shortfall.offer_raised(now_s)
        self._amps = amps
        if not amps:
            self._offer_is_zero(now_s)
        self._declined = declines
        if self.cap_amps == 0 and now_s >= self._probe_s:
            # A car that is offered nothing has no sure way to ask, so it is asked now and then.
            self._probe()
        elif drawing:
            self._idle_since_s = None
        elif amps and self.cap_amps != 0:
            self._wait_for_draw(declines, now_s)

    def _offer_is_zero(self, now_s: float) -> None:
        was_idle = self._idle_since_s is not None
        if self._has_drawn and was_idle and self._declined:
            # It had stopped by itself, and is most likely full.
            self._probe()
            self._rested_s = now_s
        if self._has_drawn and not was_idle and self.cap_amps != 0:
            self._interrupted = True
        self._has_drawn = False
        self._idle_since_s = None
        self._shortfall.drop()

    def _probe(self) -> None:
        self.cap_amps = MIN_AMPS
        self.probing = True

    def observe(self, draw_a: float, taken_s: float) -> None:
        """Take in a measured current, per phase that the car uses."""
        if draw_a > IDLE_A and self._amps:
            self.began_drawing()
        if self.cap_amps and draw_a > self.cap_amps - WANTS_MORE_A:
            self.cap_amps = None
        if self.cap_amps == 0 or _cap_for(draw_a) > self._amps - WORTH_GIVING_BACK_A:
            self._shortfall.took_enough(taken_s)
        elif self._shortfall.weigh(draw_a, taken_s):
            self.cap_amps = _cap_for(draw_a)

    def began_drawing(self) -> None:
        if self.probing or self.cap_amps == 0:
            self.cap_amps = None
        if not self._has_drawn:
            # It was only slow to start. If its offer ends now, it has not stopped by itself.
            self._idle_since_s = None
        self._has_drawn = True
        self.probing = False
        self._woken_in_vain = False
        self._probe_gap = FIRST_PROBE
        self._interrupted = False
        self.asleep = False

    def stopped_declining(self, now_s: float) -> None:
        """The box's status has turned from the car declining to the box withholding."""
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
            self.cap_amps = 0
            self._idle_since_s = None
            self.asleep = self._interrupted
            self._rested_s = now_s
            self._probe_s = now_s + self._probe_gap * follow_s
            self._probe_gap = min(2 * self._probe_gap, LAST_PROBE)


def _cap_for(draw_a: float) -> int:
    return max(MIN_AMPS, math.ceil(draw_a + HEADROOM_A))
