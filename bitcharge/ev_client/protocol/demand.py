"""Joins the driver's private bidder, which thinks in kW, to the protocol, which counts watts."""

import bisect
import random
from collections.abc import Callable

from bitcharge.common.units import watts_up
from bitcharge.common.wire.messages import Call
from bitcharge.common.wire.signal import Signal
from bitcharge.ev_client.bidding.bay_rules import BayRules
from bitcharge.ev_client.bidding.bidder import Bidder
from bitcharge.ev_client.bidding.charge import Charge
from bitcharge.ev_client.bidding.valuation import RatesKw
from bitcharge.ev_client.protocol.charger import ChargerState, Hindrance
from bitcharge.ev_client.protocol.hookup import Rates
from bitcharge.ev_client.protocol.speakers import Speakers

NO_STEP = -1


class Demand:
    def __init__(
        self, new_bidder: Callable[[float], Bidder], clock_s: Callable[[float], float], now_s: float
    ) -> None:
        """`clock_s` turns elapsed time into the time that the driver's deadline is given in."""
        self.clock_s = clock_s
        self.bidder = new_bidder(clock_s(now_s))
        self.rates_on_all_phases = Rates(
            watts_up(self.bidder.min_rate_kw), watts_up(self.bidder.max_rate_kw)
        )
        self.rules = BayRules()
        self.wants_nothing = False
        """Whether the car has had the exact amount that it asked for, or the bay is disabled."""
        self._new_bidder = new_bidder
        self._rates = self.rates_on_all_phases
        self._likely_rates = self.rates_on_all_phases
        self._speakers = Speakers(self.bidder, clock_s)
        self._rounding = 0.0
        """The part of a charger's step that is added to a wish before it is rounded down."""
        self._search: tuple[bytes, int] | None = None
        """The station's run, and the search of it in which we last bid."""
        self._step = NO_STEP
        self._request_w = 0
        """The bidder's, at that step of the search."""
        self._observed: tuple[int, ChargerState] | None = None
        """The grant and the charger's state that the bidder last heard of."""
        self._wants_search = False
        self._has_car = False

    @property
    def min_rate_w(self) -> int:
        return self._rates.min_w

    @property
    def max_rate_w(self) -> int:
        return self._rates.max_w

    @property
    def restless(self) -> bool:
        """Whether the car's rule goes on moving, as an AIMD rule does, and so never settles."""
        return self.bidder.restless

    @property
    def claim(self) -> str:
        """Tells which phone speaks for this car."""
        return self._speakers.claim

    @property
    def stale(self) -> bool:
        """Whether our bid has changed, so that the station should search again."""
        return self._wants_search or (self._has_car and self.bidder.stale)

    @property
    def charge(self) -> Charge:
        """The car's progress. To restore it, have `new_bidder` pass it to the car's `Bidder`."""
        return self.bidder.charge

    def is_resting(self, now_s: float) -> bool:
        """Whether the car stays off for now, so that its pauses do not come too close together."""
        charge = self.charge
        return not charge.on and self.clock_s(now_s) < charge.stopped_s + charge.rest_s

    def within_w(self, limit_w: int, state: ChargerState) -> int:
        """The most that the car can take of this much."""
        power_w = min(limit_w, self._rates.max_w)
        if state.usable_w is not None:
            power_w = min(power_w, state.usable_w)
        return power_w if power_w >= self._rates.min_w and not self.wants_nothing else 0

    def draw_rounding(self, seed: bytes) -> None:
        """Each EV rounds in its own way, so that equal cars take their next amp at other prices."""
        self._rounding = random.Random(seed).random()

    def set_claim(self, claim: str) -> None:
        self._speakers.set_claim(claim)

    def state_need(self, energy_kwh: float, depart_s: float) -> None:
        """The driver has stated or changed the need of the car that is plugged in."""
        self.bidder.state_need(energy_kwh, depart_s)

    def set_rules(self, rules: BayRules) -> None:
        self.rules = rules
        self.bidder.follow_rules(rules)
        self._note_what_it_wants()
        self._wants_search = True

    def ask_for_search(self) -> None:
        self._wants_search = True

    def plug_in(self, now_s: float, bidder: Bidder | None = None) -> None:
        """Another car has arrived, with a need of its own."""
        self.bidder = bidder or self._new_bidder(self.clock_s(now_s))
        if self.rules != BayRules():
            self.bidder.follow_rules(self.rules)
        self.wants_nothing = not self.rules.enabled
        self._speakers = Speakers(self.bidder, self.clock_s)
        self._step = NO_STEP
        self._has_car = True
        self._wants_search = True
        self._likely_rates = self._rates
        if self._rates != self.rates_on_all_phases:
            self._rerate_bidder()

    def unplug(self) -> None:
        self._has_car = False
        self._wants_search = True

    def rerate(self, rates: Rates, likely_rates: Rates) -> None:
        """The car must ask within `rates`. Once it is measured, it will likely have the others."""
        if (rates, likely_rates) != (self._rates, self._likely_rates):
            self._rates = rates
            self._likely_rates = likely_rates
            self._rerate_bidder()

    def _rerate_bidder(self) -> None:
        self.bidder.rerate(_in_kw(self._rates), _in_kw(self._likely_rates))
        self._wants_search = True

    def observe(self, grant_w: int, state: ChargerState, now_s: float) -> None:
        if self._observed and state.stuck_w != self._observed[1].stuck_w:
            self._wants_search = True
        self._observed = (grant_w, state)
        if state.need:
            self._speakers.hear_car(state.need, now_s)
        usable_kw = None if state.usable_w is None else state.usable_w / 1000
        if not self.rules.enabled:
            usable_kw = 0.0
        # A car that goes on because its box cannot be told has not been paused.
        power_w = grant_w or min(state.stuck_w, state.draw_w)
        clock_s = self.clock_s(now_s)
        self.bidder.observe(
            clock_s,
            power_w / 1000,
            state.draw_w / 1000,
            usable_kw,
            may_be_full=state.probing or self._has_idle_priority(state),
            was_offered=state.held_w > 0,
            withheld_since_s=state.withheld_since_s + clock_s - now_s,
        )
        self._note_what_it_wants()

    def _has_idle_priority(self, state: ChargerState) -> bool:
        """Priority would pause other cars for one that is still waiting for its card."""
        return self.rules.priority and state.hindrance is Hindrance.NOT_STARTED

    def _note_what_it_wants(self) -> None:
        self.wants_nothing = self.bidder.finished or not self.rules.enabled

    def bid_w(
        self, call: Call, signal: Signal, grant_w: int, state: ChargerState, now_s: float
    ) -> int:
        """Bid in this round, and return what the car wishes for."""
        search = (call.run, signal.search)
        if search != self._search:
            self.observe(grant_w, state, now_s)
            self._search = search
            self._step = NO_STEP
            self._wants_search = False
        elif self.bidder.follows_draw and (grant_w, state) != self._observed:
            self.observe(grant_w, state, now_s)
        # A rule moves once for each step, however many rounds that takes.
        if call.step != self._step:
            self._step = call.step
            self._request_w = watts_up(self.bidder.request_kw(signal))
        wish_w = self._request_w
        rates = self._rates
        # The bidder keeps to the car's range itself, but may not have heard the latest.
        if signal.gate_softness:
            # Such a round is never adopted, and asks for a part of the minimum too.
            return min(wish_w, self.within_w(rates.max_w, state))
        is_in_range = rates.min_w <= wish_w <= rates.max_w and state.usable_w is None
        if self.wants_nothing or not is_in_range:
            wish_w = self.within_w(wish_w, state)
        if wish_w and state.steps_w and not self.restless:
            return self._on_a_step_w(wish_w, state)
        return wish_w

    def _on_a_step_w(self, wish_w: int, state: ChargerState) -> int:
        """A wallbox rounds down to whole amps, so any part of an amp would be lost to all cars."""
        steps_w = state.steps_w
        one_step_w = steps_w[1] - steps_w[0] if len(steps_w) > 1 else 0
        most_w = self.within_w(wish_w + int(self._rounding * one_step_w), state)
        fitting = bisect.bisect_right(steps_w, most_w)
        return max(steps_w[fitting - 1], self._rates.min_w) if fitting else wish_w


def _in_kw(rates: Rates) -> RatesKw:
    return RatesKw(rates.min_w / 1000, rates.max_w / 1000)
