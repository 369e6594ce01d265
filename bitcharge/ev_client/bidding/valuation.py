"""What power is worth to one live car, and when that is worked out anew."""

from bitcharge.ev_client.bidding.ops import SCALAR, Values
from bitcharge.ev_client.bidding.preferences import Preferences
from bitcharge.ev_client.bidding.progress import Progress
from bitcharge.ev_client.bidding.strategy import Strategy

REVALUE_S = 300
CLOCK_JUMP_S = 60
"""A step this long is a device that woke from sleep, or a replay's next slot."""


class Valuation:
    def __init__(self, preferences: Preferences, progress: Progress) -> None:
        self._preferences = preferences
        self._progress = progress
        self._clock_s = progress.clock_s
        self._may_be_full = False
        self.rerate(preferences.min_rate_kw, preferences.full_rate_kw)
        top_kw = self._top_rate_kw(None)
        self.top_kw: float | None = top_kw
        """The most that the car can use. None until the next `update` has made a new payoff."""
        self._worth = self.strategy.worth(progress.charge, progress.clock_s)
        self.payoff = self.strategy.payoff(progress.terms, self._worth, top_kw)

    @property
    def standing(self) -> Values:
        return self.strategy.standing(self._progress.terms, self._worth, self._progress.clock_s)

    def rerate(self, min_rate_kw: float, max_rate_kw: float) -> None:
        self.min_rate_kw = min_rate_kw
        self.max_rate_kw = max_rate_kw
        self.strategy = Strategy(self._preferences, SCALAR, min_rate_kw, max_rate_kw)
        self.discard()

    def prefer(self, preferences: Preferences) -> None:
        self._preferences = preferences
        self.rerate(self.min_rate_kw, self.max_rate_kw)

    def discard(self) -> None:
        """Have the next `update` make a new payoff. It knows what the car can use."""
        self.top_kw = None

    def update(self, usable_kw: float | None, may_be_full: bool) -> bool:
        """Follow the car's progress. Return whether the payoff has changed."""
        clock_s = self._progress.clock_s
        # At marks of the clock, so that a whole fleet revalues together and is still in between.
        is_due = (
            clock_s // REVALUE_S != self._clock_s // REVALUE_S
            or clock_s - self._clock_s >= CLOCK_JUMP_S
            or may_be_full != self._may_be_full
        )
        self._clock_s = clock_s
        self._may_be_full = may_be_full
        top_kw = self._top_rate_kw(usable_kw)
        if top_kw == self.top_kw and not (is_due and top_kw):
            return False
        worth = self.strategy.worth(self._progress.charge, clock_s, may_be_full)
        if worth == self._worth and top_kw == self.top_kw:
            return False
        self._worth = worth
        self.top_kw = top_kw
        self.payoff = self.strategy.payoff(self._progress.terms, worth, top_kw)
        return True

    def _top_rate_kw(self, usable_kw: float | None) -> float:
        if self._progress.finished or (usable_kw is not None and usable_kw <= 0):
            return 0.0
        if usable_kw is None:
            return self.max_rate_kw
        return min(max(usable_kw, self.min_rate_kw), self.max_rate_kw)
