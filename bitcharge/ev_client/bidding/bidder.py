"""One live EV's private side: it keeps the charge up to date, and knows when to bid anew."""

import os

from bitcharge.common.wire.signal import Signal
from bitcharge.ev_client.bidding.charge import Charge, Source
from bitcharge.ev_client.bidding.ops import SCALAR, WORD
from bitcharge.ev_client.bidding.payoff import Payoff
from bitcharge.ev_client.bidding.preferences import Preferences
from bitcharge.ev_client.bidding.rules import Tuning, named_rule
from bitcharge.ev_client.bidding.strategy import Strategy
from bitcharge.ev_client.bidding.turns import next_ask_s

REVALUE_S = 300
CLOCK_JUMP_S = 60
"""A step this long is a device that woke from sleep, or a replay's next slot."""
NOTHING_KWH = 1e-6


class Bidder:
    """Its valuation holds still during a search, which could not converge on a moving target.

    When the valuation is out of date, `stale` asks the station to start another search.
    """

    def __init__(self, preferences: Preferences, clock_s: float) -> None:
        chosen = self._chosen = preferences.chosen
        self._charge = preferences.new_charge(clock_s)
        self._delivered_kwh = self._charge.delivered_kwh
        self._clock_s = self._valued_s = clock_s
        self._draw_kw = 0.0
        self._search: int | None = None
        self.stale = False
        self.rerate(chosen.min_rate_kw, chosen.max_rate_kw)
        self._worth, self._top_kw = self._worth_now(), self._top_rate_kw(None)
        self._payoff = self._strategy.payoff(self._charge, self._worth, self._top_kw)

        seed = int.from_bytes(os.urandom(8)) if preferences.seed is None else preferences.seed
        tuning = Tuning(preferences.alpha, preferences.beta, preferences.gamma)
        self._rule = named_rule(chosen.algo, chosen.rule)(self._payoff, seed & WORD, tuning)
        self.restless = self._rule.restless

    @property
    def charge(self) -> Charge:
        """As of the last `observe`."""
        return self._charge._replace(delivered_kwh=self._delivered_kwh)

    @property
    def finished(self) -> bool:
        """Whether the car has had the exact amount that it asked for."""
        charge = self._charge
        return (
            charge.energy_kwh - self._delivered_kwh < NOTHING_KWH and charge.source == Source.EXACT
        )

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
        passed_s = max(clock_s - self._clock_s, 0.0)
        self._delivered_kwh += self._draw_kw * passed_s / 3600
        # At marks of the clock, so that a whole fleet revalues together and is still in between.
        due = clock_s // REVALUE_S != self._clock_s // REVALUE_S or passed_s >= CLOCK_JUMP_S
        self._clock_s, self._draw_kw = clock_s, draw_kw
        top_kw = self._top_rate_kw(usable_kw)
        worth = self._worth_now() if (due and top_kw) or top_kw != self._top_kw else self._worth
        if worth != self._worth or top_kw != self._top_kw:
            self._worth, self._top_kw, self.stale = worth, top_kw, True
            self._payoff = self._strategy.payoff(self._charge, worth, top_kw)
        if self._strategy.takes_turns:
            self._observe_turn(grant_kw > 0)

    def rerate(self, min_rate_kw: float, max_rate_kw: float) -> None:
        """The car has turned out to use another number of phases. `observe` must follow."""
        self.min_rate_kw, self.max_rate_kw = min_rate_kw, max_rate_kw
        self._strategy = Strategy(self._chosen, SCALAR, min_rate_kw, max_rate_kw)
        self._top_kw = -1.0
        self.follows_draw = self._strategy.takes_turns or self._charge.source != Source.UTILITY
        """Whether `observe` must hear of every change of the grant and the draw."""

    def _observe_turn(self, on: bool) -> None:
        if on != self._charge.on:
            self._charge = self._strategy.switched(self._charge, on, self._clock_s)
            # At once, or a search that is under way could undo a start or a stop.
            self._revalue(self._rule.payoff)
        # Nobody needs to know that a running EV's dwell has ended, until one that waits asks.
        waiting = not on and self._payoff.entry_price > 0
        if waiting and self._clock_s >= next_ask_s(
            self._charge, self._valued_s, self._chosen.dwell_s
        ):
            self.stale = True

    def _revalue(self, payoff: Payoff) -> None:
        self._valued_s = self._clock_s
        self._rule.revalue(payoff, self._strategy.standing(self._charge, self._clock_s))

    def _worth_now(self) -> float:
        if self._charge.source == Source.UTILITY:
            return 0.0
        return float(self._strategy.worth(self.charge, self._clock_s))

    def _top_rate_kw(self, usable_kw: float | None) -> float:
        if self.finished or (usable_kw is not None and usable_kw <= 0):
            return 0.0
        if usable_kw is None:
            return self.max_rate_kw
        return min(max(usable_kw, self.min_rate_kw), self.max_rate_kw)
