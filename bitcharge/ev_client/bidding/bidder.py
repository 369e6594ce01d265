"""One live EV's private side: it keeps the charge up to date, and knows when to bid anew."""

import math
import os
from dataclasses import replace

from bitcharge.common.wire.outlook import Outlook
from bitcharge.common.wire.signal import Signal
from bitcharge.errors import InputError
from bitcharge.ev_client.bidding.bay_rules import BayRules
from bitcharge.ev_client.bidding.charge import Charge, Source
from bitcharge.ev_client.bidding.need import SERVED_SHARE
from bitcharge.ev_client.bidding.ops import WORD
from bitcharge.ev_client.bidding.payoff import Payoff
from bitcharge.ev_client.bidding.preferences import Preferences, range_problem
from bitcharge.ev_client.bidding.progress import Progress
from bitcharge.ev_client.bidding.turns import next_ask_s
from bitcharge.ev_client.bidding.valuation import RatesKw, Valuation
from bitcharge.ev_client.bidding.waiting import Wait


class Bidder:
    """Its rule keeps one payoff throughout a search, which could not converge on a moving target.

    When that payoff is out of date, `stale` asks the station to start another search.
    """

    def __init__(
        self, preferences: Preferences, clock_s: float, charge: Charge | None = None
    ) -> None:
        """With the `charge` of an earlier bidder, it goes on where that one left off."""
        seed = int.from_bytes(os.urandom(8)) if preferences.seed is None else preferences.seed
        self._preferences = replace(preferences, seed=seed)
        self._dwell_s = preferences.dwell_s
        self._progress = Progress(charge or preferences.new_charge(clock_s), clock_s)
        self._valuation = Valuation(self._for_this_car(preferences), self._progress)
        rule_type = preferences.rule.rule_type()
        self._rule = rule_type(self._valuation.payoff, seed & WORD, preferences.rule.tuning)
        self._revalued_s = clock_s
        """When the rule was last given a payoff and a standing."""
        self._signal: Signal | None = None
        self._unspoken: Bidder | None = None
        """Bids on by the utility or the exact need that a driver's word has replaced."""
        self.stale = False
        self.restless = self._rule.restless
        self.follows_draw = self._depends_on_draw()
        """Whether `observe` must hear of every change of the grant and the draw."""
        self._keep_unspoken_bid()

    @property
    def charge(self) -> Charge:
        """A snapshot, as of the last `observe`."""
        return self._progress.charge

    @property
    def need(self) -> tuple[float, float]:
        return self._progress.terms.energy_kwh, self._progress.terms.depart_s

    @property
    def finished(self) -> bool:
        """Whether the car has had the exact amount that it asked for."""
        return self._progress.finished

    @property
    def min_rate_kw(self) -> float:
        return self._valuation.rates.min_kw

    @property
    def max_rate_kw(self) -> float:
        return self._valuation.rates.max_kw

    @property
    def when(self) -> str:
        return self._preferences.when

    @property
    def waits(self) -> bool:
        """Whether the car leaves the grid alone until a cheaper hour. It may be taking the sun."""
        return self._valuation.wait != Wait.NO

    @property
    def waits_until_s(self) -> float | None:
        """About when the wait ends, or None. It takes milliseconds, so is not for every round."""
        return self._valuation.waits_until_s

    @property
    def is_reachable(self) -> bool:
        """Whether the car's full rate would still meet its need by its departure."""
        charge = self.charge
        left_h = max(charge.depart_s - self._progress.clock_s, 0) / 3600
        most_kwh = charge.delivered_kwh + left_h * self._valuation.likely_rates.max_kw
        return most_kwh >= SERVED_SHARE * charge.energy_kwh

    def would_be_on(self, signal: Signal) -> bool:
        return bool(self._rule.entry.is_on(signal))

    def request_kw(self, signal: Signal) -> float:
        """Call once for each round."""
        if self._signal is None or signal.search != self._signal.search:
            self.stale = False
            self._revalue(self._valuation.payoff)
        self._signal = signal
        request_kw: float = self._rule.request_kw(signal)
        if self._unspoken:
            unspoken_kw = self._unspoken.request_kw(signal)
            return request_kw if self.waits else max(request_kw, unspoken_kw)
        return request_kw

    def observe(
        self,
        clock_s: float,
        grant_kw: float,
        draw_kw: float,
        usable_kw: float | None,
        may_be_full: bool = False,
        was_offered: bool = False,
        withheld_since_s: float = math.inf,
    ) -> None:
        """Time has passed, and these figures hold from now on.

        `may_be_full` is for a car that took nothing when it was last offered power.
        `was_offered` says that the charger has passed the last grant on to the car.
        A grant that began after `withheld_since_s` has certainly not reached the car.
        """
        self._progress.advance(clock_s, draw_kw)
        if self._valuation.update(usable_kw, may_be_full):
            self.stale = True
        if self._valuation.strategy.takes_turns:
            self._observe_turn(grant_kw > 0, was_offered, withheld_since_s)
        if self._unspoken:
            self._unspoken.observe(
                clock_s, grant_kw, draw_kw, usable_kw, may_be_full, was_offered, withheld_since_s
            )
            self.stale = self.stale or self._unspoken.stale

    def state_need(self, energy_kwh: float, depart_s: float) -> None:
        """The car never bids less than in silence. The energy counts from the arrival."""
        problem = range_problem("energy_kwh", energy_kwh)
        if problem:
            raise InputError(f"The energy {problem}.")
        if not math.isfinite(depart_s):
            raise InputError("The departure must be a time.")
        self._progress.state_need(energy_kwh, depart_s)
        self._valuation.discard()
        self.stale = True
        self.follows_draw = self._depends_on_draw()
        self._keep_unspoken_bid()

    def hear_outlook(self, outlook: Outlook | None) -> None:
        """It holds until the next. Its times are on the driver's clock. None ends any wait."""
        if self._valuation.hear_outlook(outlook):
            self.stale = True

    def choose_when(self, when: str) -> None:
        """The driver wants this charge `cheap` or `now`. `observe` must follow."""
        if when != self.when:
            self._preferences = replace(self._preferences, when=when)
            self._valuation.choose_when(when)
            self.stale = True

    def follow_rules(self, rules: BayRules) -> None:
        """The bay's owner has set these, in place of any before. `observe` must follow."""
        preferences = self._for_this_car(rules.applied_to(self._preferences))
        self._progress.assume_need(preferences.new_charge(self._progress.terms.arrived_s))
        self._valuation.prefer(preferences)
        self.stale = True
        self.follows_draw = self._depends_on_draw()

    def recount(self, delivered_kwh: float) -> None:
        """A meter knows better what the car has had."""
        self._progress.recount(delivered_kwh)
        if self._unspoken:
            self._unspoken.recount(delivered_kwh)

    def rerate(self, rates: RatesKw, likely_rates: RatesKw) -> None:
        """The car counts on another number of phases. `observe` must follow."""
        self._valuation.rerate(rates, likely_rates)
        self.follows_draw = self._depends_on_draw()
        if self._unspoken:
            self._unspoken.rerate(rates, likely_rates)

    def _for_this_car(self, preferences: Preferences) -> Preferences:
        promise = preferences.promise.for_arrival(self._progress.terms.arrived_s)
        return (
            preferences if promise is preferences.promise else replace(preferences, promise=promise)
        )

    def _depends_on_draw(self) -> bool:
        has_need = self._progress.terms.source != Source.UTILITY
        return has_need or self._valuation.strategy.takes_turns

    def _keep_unspoken_bid(self) -> None:
        """`need_worth` covers a default need, but knows nothing of what else the flags may give."""
        progress = self._progress
        if self._unspoken or progress.terms.source != Source.STATED:
            return
        given = self._preferences.new_charge(progress.terms.arrived_s)
        if given.source not in (Source.UTILITY, Source.EXACT):
            return
        charge = progress.charge._replace(
            source=given.source, energy_kwh=given.energy_kwh, depart_s=given.depart_s
        )
        self._unspoken = Bidder(self._preferences, progress.clock_s, charge)
        self._unspoken.rerate(self._valuation.rates, self._valuation.likely_rates)
        self._unspoken._progress.advance(progress.clock_s, progress.draw_kw)

    def _observe_turn(self, on: bool, was_offered: bool, withheld_since_s: float) -> None:
        progress = self._progress
        valuation = self._valuation
        if on:
            progress.note_power()
        if progress.has_switched(on):
            if on:
                progress.start(valuation.strategy)
            else:
                is_missed = bool(valuation.top_kw) and withheld_since_s > progress.terms.since_s
                progress.stop(valuation.strategy, is_missed, was_offered, self._is_outbid())
            # At once, or a search that is under way could undo a start or a stop.
            self._revalue(self._rule.payoff)
        # Nobody needs to know that a running EV's dwell has ended, until one that waits asks.
        if not on and valuation.payoff.entry_price > 0:
            ask_s = next_ask_s(progress.terms, self._revalued_s, self._dwell_s)
            self.stale = self.stale or progress.clock_s >= ask_s

    def _is_outbid(self) -> bool:
        """Whether the site has room for this car's minimum, but at too high a price."""
        if self._signal is None or self._signal.largest_kw < self.min_rate_kw:
            return False
        return not self.would_be_on(self._signal)

    def _revalue(self, payoff: Payoff) -> None:
        self._revalued_s = self._progress.clock_s
        self._rule.revalue(payoff, self._valuation.standing)
