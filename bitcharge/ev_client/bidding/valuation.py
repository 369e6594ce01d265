"""What power is worth to one live car, and when that is worked out anew."""

import math
from dataclasses import replace
from typing import NamedTuple

from bitcharge.common.wire.outlook import QUARTER_S, Outlook
from bitcharge.ev_client.bidding.ops import SCALAR, Values
from bitcharge.ev_client.bidding.preferences import Preferences
from bitcharge.ev_client.bidding.progress import Progress
from bitcharge.ev_client.bidding.strategy import Strategy
from bitcharge.ev_client.bidding.waiting import Wait

REVALUE_S = 300
CLOCK_JUMP_S = 60
"""A step this long is a device that woke from sleep, or a replay's next slot."""


class RatesKw(NamedTuple):
    min_kw: float
    max_kw: float


class Valuation:
    def __init__(self, preferences: Preferences, progress: Progress) -> None:
        self._preferences = preferences
        self._progress = progress
        self._clock_s = progress.clock_s
        self._may_be_full = False
        self._outlook: Outlook | None = None
        self.wait: int = Wait.NO
        self._crowded_out_s = -math.inf
        """When more crowding last ended a wait."""
        rates = RatesKw(preferences.min_rate_kw, preferences.full_rate_kw)
        self.rerate(rates, rates)
        top_kw = self._top_rate_kw(None)
        self.top_kw: float | None = top_kw
        """The most that the car can use. None until the next `update` has made a new payoff."""
        self._worth = self._likely.worth(progress.charge, progress.clock_s)
        self.payoff = self.strategy.payoff(progress.terms, self._worth, top_kw)

    @property
    def standing(self) -> Values:
        return self.strategy.standing(self._progress.terms, self._worth, self._progress.clock_s)

    @property
    def waits_until_s(self) -> float | None:
        """When the wait would end if the outlook stayed as it is, to a quarter of an hour."""
        if self._outlook is None or self.wait == Wait.NO:
            return None
        charge = self._progress.charge
        at_s = self._progress.clock_s
        at_s += QUARTER_S - (at_s - self._outlook.start_s) % QUARTER_S
        while self._likely.wait(charge, at_s, self._outlook, self.wait) != Wait.NO:
            at_s += QUARTER_S
        return at_s

    def hear_outlook(self, outlook: Outlook | None) -> bool:
        """Return whether that has changed the car's mind, and with it the payoff."""
        before = self._outlook
        self._outlook = outlook
        wait = self._decide()
        if wait == self.wait:
            return False
        if wait == Wait.NO and before and outlook and 0 < outlook.crowding < before.crowding:
            self._crowded_out_s = self._progress.clock_s
        return self._renew(self.top_kw)

    def choose_when(self, when: str) -> None:
        self.prefer(replace(self._preferences, when=when))

    def rerate(self, rates: RatesKw, likely_rates: RatesKw) -> None:
        """The car asks within `rates`, but its haste follows from `likely_rates`.

        They differ for a paused car, which counts on all its bay's phases again. If its haste did
        too, it might displace another car, be measured, lose its claim and pause once more.
        """
        self.rates = rates
        self.likely_rates = likely_rates
        self.strategy = Strategy(self._preferences, SCALAR, *rates)
        self._likely = Strategy(self._preferences, SCALAR, *likely_rates)
        self.discard()

    def prefer(self, preferences: Preferences) -> None:
        self._preferences = preferences
        self.rerate(self.rates, self.likely_rates)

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
        return self._renew(top_kw)

    def _decide(self) -> int:
        progress = self._progress
        # The car that this one displaces rests, so the site at once looks less crowded. To wait
        # again on that would leave the power to neither.
        if self._outlook is None or progress.clock_s < self._crowded_out_s + REVALUE_S:
            return Wait.NO
        return int(self._likely.wait(progress.charge, progress.clock_s, self._outlook, self.wait))

    def _renew(self, top_kw: float | None) -> bool:
        if top_kw is None:
            # An `update` is due anyway.
            return False
        progress = self._progress
        self.wait = self._decide()
        worth = self._likely.worth(progress.charge, progress.clock_s, self._may_be_full, self.wait)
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
            return self.rates.max_kw
        return min(max(usable_kw, self.rates.min_kw), self.rates.max_kw)
