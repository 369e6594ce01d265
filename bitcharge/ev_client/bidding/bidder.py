"""One live EV's private side: from its driver's preferences and the signals to its requests."""

import os

from bitcharge.common.wire.signal import Signal
from bitcharge.ev_client.bidding.need import Need
from bitcharge.ev_client.bidding.ops import SCALAR, WORD
from bitcharge.ev_client.bidding.payoff import Payoff
from bitcharge.ev_client.bidding.preferences import Preferences
from bitcharge.ev_client.bidding.rules import Tuning, named_rule
from bitcharge.ev_client.bidding.turns import Turn
from bitcharge.ev_client.bidding.utilities import Ramp, named_utility

NEED_SCALE = 100
"""Utilities count 100 for a satisfied driver. Unscaled, a stated need would lose to any of them."""


class Bidder:
    """Its valuation holds still during a search, which could not converge on a moving target.

    When the valuation is out of date, `stale` asks the station to start another search.
    """

    def __init__(self, preferences: Preferences, clock_s: float) -> None:
        chosen = self._chosen = preferences.chosen
        self.max_rate_kw, self.min_rate_kw = chosen.max_rate_kw, chosen.min_rate_kw
        self.stale = False
        self._need: Need | None = None
        if preferences.energy_kwh is not None and preferences.depart_s is not None:
            self._need = Need(
                preferences.energy_kwh, preferences.depart_s, self.max_rate_kw, chosen.goal, clock_s
            )
        self._takes_turns = self.min_rate_kw > 0 and chosen.dwell_s > 0
        self.follows_draw = self._takes_turns or self._need is not None
        """Whether `observe` must hear of every change of the grant and the draw."""
        self._turn = Turn(on=False, since_s=clock_s)
        self._clock_s = self._valued_s = clock_s
        self._top_kw = self._top_rate_kw(None)
        self._search: int | None = None
        self._payoff = self._new_payoff()

        seed = int.from_bytes(os.urandom(8)) if preferences.seed is None else preferences.seed
        tuning = Tuning(preferences.alpha, preferences.beta, preferences.gamma)
        self._rule = named_rule(chosen.algo, chosen.rule)(self._payoff, seed & WORD, tuning)
        self.restless = self._rule.restless

    @property
    def finished(self) -> bool:
        """Whether the driver's need has been met."""
        return self._need is not None and self._need.finished

    def request_kw(self, signal: Signal) -> float:
        """Call once for each round."""
        if signal.search != self._search:
            self._search, self.stale = signal.search, False
            self._revalue(self._payoff)
        request_kw: float = self._rule.request_kw(signal)
        return request_kw

    def observe(
        self, clock_s: float, grant_kw: float, draw_kw: float, usable_kw: float | None
    ) -> None:
        """Time has passed, and these figures hold from now on."""
        self._clock_s = clock_s
        changed = False
        if self._need is not None:
            self._need.advance(clock_s, draw_kw)
            changed = self._need.revalue()
        top_kw = self._top_rate_kw(usable_kw)
        if changed or top_kw != self._top_kw:
            self._top_kw = top_kw
            self._payoff = self._new_payoff()
            self.stale = True
        if self._takes_turns:
            self._observe_turn(grant_kw > 0)

    def rerate(self, min_rate_kw: float, max_rate_kw: float) -> None:
        """The car has turned out to use another number of phases. `observe` must follow."""
        self.min_rate_kw, self.max_rate_kw = min_rate_kw, max_rate_kw
        self._top_kw = -1.0
        if self._need is not None:
            self._need.max_rate_kw = max_rate_kw

    def _observe_turn(self, on: bool) -> None:
        dwell_s = self._chosen.dwell_s
        if on != self._turn.on:
            self._turn = self._turn.after(on, self._clock_s, dwell_s, SCALAR)
            # At once, or a search that is under way could undo a start or a stop.
            self._revalue(self._rule.payoff)
        # Nobody needs to know that a running EV's dwell has ended, until one that waits asks.
        waiting = not on and self._payoff.entry_price > 0
        if waiting and self._clock_s >= self._turn.next_ask_s(self._valued_s, dwell_s):
            self.stale = True

    def _revalue(self, payoff: Payoff) -> None:
        self._valued_s = self._clock_s
        standing = 1.0
        if self._takes_turns:
            standing = self._turn.standing(self._clock_s, self._chosen.dwell_s, SCALAR)
        self._rule.revalue(payoff, standing)

    def _top_rate_kw(self, usable_kw: float | None) -> float:
        if self.finished or (usable_kw is not None and usable_kw <= 0):
            return 0.0
        if usable_kw is None:
            return self.max_rate_kw
        return min(max(usable_kw, self.min_rate_kw), self.max_rate_kw)

    def _new_payoff(self) -> Payoff:
        chosen, top_kw = self._chosen, self._top_kw
        utility = (
            named_utility(chosen.utility, chosen.eta, chosen.chi, chosen.psi, SCALAR)
            if self._need is None
            else Ramp(NEED_SCALE * self._need.value, top_kw)
        )
        min_kw = min(self.min_rate_kw, top_kw)
        return Payoff(utility, SCALAR, top_kw, min_kw, chosen.weight, chosen.price)
