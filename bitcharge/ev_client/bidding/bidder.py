"""One live EV's private side: it keeps the charge up to date, and knows when to bid anew."""

import math
import os
from dataclasses import replace

from bitcharge.common.wire.signal import Signal
from bitcharge.errors import InputError
from bitcharge.ev_client.bidding.charge import NEVER_S, Charge, Source
from bitcharge.ev_client.bidding.need import NOTHING_KWH
from bitcharge.ev_client.bidding.ops import SCALAR, WORD
from bitcharge.ev_client.bidding.payoff import Payoff
from bitcharge.ev_client.bidding.preferences import Preferences, range_problem
from bitcharge.ev_client.bidding.rules import named_rule
from bitcharge.ev_client.bidding.strategy import Strategy
from bitcharge.ev_client.bidding.turns import next_ask_s

REVALUE_S = 300
CLOCK_JUMP_S = 60
"""A step this long is a device that woke from sleep, or a replay's next slot."""
SHORTEST_TURN_S = 1.0
"""A grant that the very next search takes back may never reach the car."""
RETURN_S = 60
"""How long a charge that was restored while it ran keeps its place without power."""


class Bidder:
    """Its valuation holds still during a search, which could not converge on a moving target.

    When the valuation is out of date, `stale` asks the station to start another search.
    """

    def __init__(
        self, preferences: Preferences, clock_s: float, charge: Charge | None = None
    ) -> None:
        """With the `charge` of an earlier bidder, it goes on where that one left off."""
        chosen = self._chosen = preferences.chosen
        self._charge = charge or preferences.new_charge(clock_s)
        self._kept_until_s = clock_s + RETURN_S if self._charge.on else NEVER_S
        self._delivered_kwh = self._charge.delivered_kwh
        self._clock_s = self._valued_s = clock_s
        self._draw_kw = 0.0
        self._may_be_full = False
        self._search: int | None = None
        self._signal: Signal | None = None
        self._unspoken: Bidder | None = None
        """Bids on by the utility or the exact need that a driver's word has replaced."""
        self.stale = False
        self.rerate(chosen.min_rate_kw, chosen.max_rate_kw)
        self._worth, self._top_kw = (
            self._strategy.worth(self.charge, clock_s),
            self._top_rate_kw(None),
        )
        self._payoff = self._strategy.payoff(self._charge, self._worth, self._top_kw)

        seed = int.from_bytes(os.urandom(8)) if preferences.seed is None else preferences.seed
        rule_type = named_rule(chosen.algo, chosen.rule)
        self._rule = rule_type(self._payoff, seed & WORD, preferences.tuning)
        self.restless = self._rule.restless
        self._preferences = replace(preferences, seed=seed)
        self._keep_unspoken_bid()

    @property
    def charge(self) -> Charge:
        """A snapshot, as of the last `observe`."""
        return self._charge._replace(delivered_kwh=self._delivered_kwh)

    @property
    def need(self) -> tuple[float, float]:
        return self._charge.energy_kwh, self._charge.depart_s

    @property
    def finished(self) -> bool:
        """Whether the car has had the exact amount that it asked for."""
        charge = self._charge
        return (
            charge.energy_kwh - self._delivered_kwh < NOTHING_KWH and charge.source == Source.EXACT
        )

    def request_kw(self, signal: Signal) -> float:
        """Call once for each round."""
        self._signal = signal
        if signal.search != self._search:
            self._search, self.stale = signal.search, False
            self._revalue(self._payoff)
        request_kw: float = self._rule.request_kw(signal)
        if self._unspoken:
            return max(request_kw, self._unspoken.request_kw(signal))
        return request_kw

    def observe(
        self,
        clock_s: float,
        grant_kw: float,
        draw_kw: float,
        usable_kw: float | None,
        may_be_full: bool = False,
        was_offered: bool = False,
    ) -> None:
        """Time has passed, and these figures hold from now on.

        `may_be_full` is for a car that took nothing when it was last offered power.
        `was_offered` says that the charger has passed the last grant on to the car.
        """
        passed_s = max(clock_s - self._clock_s, 0.0)
        self._delivered_kwh += self._draw_kw * passed_s / 3600
        # At marks of the clock, so that a whole fleet revalues together and is still in between.
        due = clock_s // REVALUE_S != self._clock_s // REVALUE_S or passed_s >= CLOCK_JUMP_S
        self._clock_s, self._draw_kw = clock_s, draw_kw
        top_kw = self._top_rate_kw(usable_kw)
        due = due or may_be_full != self._may_be_full
        self._may_be_full = may_be_full
        if top_kw != self._top_kw or (due and top_kw):
            worth = self._strategy.worth(self._charge_to_value(), clock_s)
            if (worth, top_kw) != (self._worth, self._top_kw):
                self._worth, self._top_kw, self.stale = worth, top_kw, True
                self._payoff = self._strategy.payoff(self._charge, worth, top_kw)
        if self._strategy.takes_turns:
            self._observe_turn(grant_kw > 0, was_offered)
        if self._unspoken:
            self._unspoken.observe(clock_s, grant_kw, draw_kw, usable_kw, may_be_full, was_offered)
            self.stale = self.stale or self._unspoken.stale

    def state_need(self, energy_kwh: float, depart_s: float) -> None:
        """The car never bids less than in silence. The energy counts from the arrival."""
        if problem := range_problem("energy_kwh", energy_kwh):
            raise InputError(f"The energy {problem}.")
        if not math.isfinite(depart_s):
            raise InputError("The departure must be a time.")
        self._charge = self._charge._replace(
            source=Source.STATED, energy_kwh=energy_kwh, depart_s=depart_s
        )
        # The next `observe` knows what the car can use, and makes the new bid.
        self._top_kw, self.stale, self.follows_draw = -1.0, True, True
        self._keep_unspoken_bid()

    def would_be_on(self, signal: Signal) -> bool:
        return bool(self._rule.entry.is_on(signal))

    def recount(self, delivered_kwh: float) -> None:
        """A meter knows better what the car has had."""
        self._delivered_kwh = delivered_kwh
        if self._unspoken:
            self._unspoken.recount(delivered_kwh)

    def rerate(self, min_rate_kw: float, max_rate_kw: float) -> None:
        """The car has turned out to use another number of phases. `observe` must follow."""
        self.min_rate_kw, self.max_rate_kw = min_rate_kw, max_rate_kw
        self._strategy = Strategy(self._chosen, SCALAR, min_rate_kw, max_rate_kw)
        self._top_kw = -1.0
        self.follows_draw = self._strategy.takes_turns or self._charge.source != Source.UTILITY
        """Whether `observe` must hear of every change of the grant and the draw."""
        if self._unspoken:
            self._unspoken.rerate(min_rate_kw, max_rate_kw)

    def _charge_to_value(self) -> Charge:
        """A car that may be full has no claim to a first energy.

        That claim outbids every top-up, so each offer to a full car would pause another.
        """
        charge = self.charge
        if not self._may_be_full:
            return charge
        return charge._replace(delivered_kwh=max(charge.delivered_kwh, self._chosen.first_kwh))

    def _keep_unspoken_bid(self) -> None:
        """`need_worth` covers a default need, but knows nothing of what else the flags may give."""
        if self._unspoken or self._charge.source != Source.STATED:
            return
        given = self._preferences.new_charge(self._charge.arrived_s)
        if given.source not in (Source.UTILITY, Source.EXACT):
            return
        charge = self.charge._replace(
            source=given.source, energy_kwh=given.energy_kwh, depart_s=given.depart_s
        )
        self._unspoken = Bidder(self._preferences, self._clock_s, charge)
        self._unspoken.rerate(self.min_rate_kw, self.max_rate_kw)
        self._unspoken._draw_kw = self._draw_kw

    def _observe_turn(self, on: bool, was_offered: bool) -> None:
        if on:
            self._kept_until_s = NEVER_S
        if on != self._charge.on and self._clock_s >= self._kept_until_s:
            has_lasted = self._clock_s >= self._charge.since_s + SHORTEST_TURN_S
            has_begun = has_lasted or was_offered
            if on or (self._top_kw and has_begun):
                self._charge = self._strategy.switched(
                    self._charge, on, self._outbid(), self._clock_s
                )
            else:
                # A car that takes nothing, or has had no time to start, has not been paused.
                self._charge = self._charge._replace(on=False, since_s=self._clock_s)
            # At once, or a search that is under way could undo a start or a stop.
            self._revalue(self._rule.payoff)
        # Nobody needs to know that a running EV's dwell has ended, until one that waits asks.
        waiting = not on and self._payoff.entry_price > 0
        if waiting and self._clock_s >= next_ask_s(
            self._charge, self._valued_s, self._chosen.dwell_s
        ):
            self.stale = True

    def _outbid(self) -> bool:
        """Whether the site has room for this car's minimum, but at too high a price."""
        if self._signal is None or self._signal.largest_kw < self.min_rate_kw:
            return False
        return not self._rule.entry.is_on(self._signal)

    def _revalue(self, payoff: Payoff) -> None:
        self._valued_s = self._clock_s
        self._rule.revalue(
            payoff, self._strategy.standing(self._charge, self._worth, self._clock_s)
        )

    def _top_rate_kw(self, usable_kw: float | None) -> float:
        if self.finished or (usable_kw is not None and usable_kw <= 0):
            return 0.0
        if usable_kw is None:
            return self.max_rate_kw
        return min(max(usable_kw, self.min_rate_kw), self.max_rate_kw)
