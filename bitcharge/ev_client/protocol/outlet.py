"""The half of an EV that faces the car: it follows the charger, and passes grants on to it."""

from bitcharge.common.wire.messages import Call
from bitcharge.common.wire.signal import Signal
from bitcharge.common.wire.tally import COUNT_BITS, LANE_BITS, pack
from bitcharge.ev_client.bidding.bidder import Bidder
from bitcharge.ev_client.protocol.charger import Charger, ChargerState
from bitcharge.ev_client.protocol.demand import Demand
from bitcharge.ev_client.protocol.footprint import Footprint
from bitcharge.ev_client.protocol.lease import Holding, Lease
from bitcharge.ev_client.protocol.trial import Trial

# A car in a trial is counted in the second part of `Tally.stale`.
ONE_IN_A_TRIAL = 1 << LANE_BITS


class Outlet:
    def __init__(
        self, charger: Charger, demand: Demand, footprint: Footprint, lease: Lease, trial: Trial
    ) -> None:
        self.charger = charger
        self.state = ChargerState(plugged=False, held_w=0, draw_w=0)
        """The charger's, as of the last tick."""
        self.plugged = False
        """Whether there is a car to bid for."""
        self.signal = Signal(0.0, exceeded=False, search=0)
        """The last that the car answered."""
        self._demand = demand
        self._footprint = footprint
        self._lease = lease
        self._trial = trial
        self._offer = (0, lease.until_s, footprint.shape)
        self._offered_shape = footprint.shape
        """The shape under which the car last had a grant."""
        self._last_phases: int | None = None
        """How many this car used when it was last measured."""

    @property
    def least_share_w(self) -> int:
        """A wallbox's minimum belongs to its bay. Without a wallbox it would describe the car."""
        if not self.charger.amp_w:
            return 0
        return self._footprint.share_for_w(self._demand.rates_on_all_phases.min_w)

    @property
    def fallback_w(self) -> int:
        """0 where the bay has no fallback."""
        power_w = self._footprint.hookup.fallback_w(self._footprint.shape.phases)
        return min(power_w, self._demand.max_rate_w)

    def resume(
        self, bidder: Bidder, holding: Holding, until_s: float, length_ms: int, now_s: float
    ) -> None:
        self._plug_in(now_s, bidder)
        if holding.grant_w and self._footprint.hookup.counts_phases:
            self._footprint.set_phases(holding.phases)
            self._rerate()
        self._lease.resume(min(holding.grant_w, self._demand.max_rate_w), until_s, length_ms)
        self.state = self.carry_out(now_s)

    def follow_car(self, is_leaving: bool, now_s: float) -> None:
        """An EV that is leaving bids as if its bay were empty."""
        car_before = self.state.car
        self.state = self._read(now_s)
        has_car = self.state.plugged and not is_leaving
        if has_car and (not self.plugged or self.state.car != car_before):
            self._plug_in(now_s)
        elif self.plugged and not has_car:
            self.plugged = False
            self._demand.unplug()
        # Only a wallbox that measures each pin can put a car on trial.
        if self.state.pins:
            self._advance_trial(now_s)

    def plan_fallback(self, silence_s: float) -> None:
        """Have the charger hold the fallback by itself, in case this process dies."""
        power_w = 0 if self._demand.wants_nothing else self.fallback_w
        self.charger.plan_fallback(power_w, self._footprint.shape.phases, silence_s)

    def give_up_fallback(self, silence_s: float) -> None:
        """A grant that it has given runs out as any other does."""
        self.charger.plan_fallback(0, self._footprint.shape.phases, silence_s)

    def fall_back(self, now_s: float) -> None:
        power_w = self._demand.within_w(self.fallback_w, self._read(now_s))
        self._lease.fall_back(power_w, now_s)

    def usable_share_w(self, share_w: int, now_s: float) -> int:
        """What the car can take of an equal share, which is for each of its phases."""
        return self._demand.within_w(self._footprint.power_at_w(share_w), self._read(now_s))

    def is_within(self, share_w: int, state: ChargerState) -> bool:
        """Whether a charger in this state holds no more than an equal share."""
        held, _, _ = self._footprint.of_charger(state, self._offered_shape)
        return self._footprint.is_within(held, share_w)

    def carry_out(self, now_s: float) -> ChargerState:
        """Pass the grant to the charger, before anything about it is said to the station."""
        lease = self._lease
        footprint = self._footprint
        if not self.plugged or self._demand.wants_nothing:
            lease.aim_at(0)
        shape = footprint.shape
        if lease.grant_w:
            self._offered_shape = shape
        offer = (lease.grant_w, lease.until_s, shape)
        if offer != self._offer:
            self._offer = offer
            self.charger.offer(lease.grant_w, lease.until_s, now_s, footprint.offered_pins)
        state = self._read(now_s)
        if state.pins and state.pins.phases != footprint.phases:
            lease.reshape(state.pins.phases)
            self._rerate()
            if footprint.shape != shape:
                self._demand.ask_for_search()
                return self.carry_out(now_s)
        return state

    def answer(self, call: Call, now_s: float) -> int:
        """Bid in this round. Return the packed tally, which must be masked before it is sent."""
        lease = self._lease
        demand = self._demand
        footprint = self._footprint
        state = self.carry_out(now_s)
        wish_w = self._bid_w(call, state, now_s)
        held, draw, stuck = footprint.of_charger(state, self._offered_shape)
        request = footprint.load(wish_w)
        if stuck:
            # What a charger will not give up is asked for, so that the others make room.
            request = footprint.larger(request, stuck)
        restless = 1 if demand.restless and self.plugged else 0
        if call.takes_unmetered and self.charger.amp_w:
            unmetered = footprint.unmetered(state, footprint.load(lease.grant_w), held, draw)
            # A report's size is fixed, so these watts go in the count's high bits. See `tally`.
            restless += unmetered << COUNT_BITS
        stale = 1 if demand.stale else 0
        if state.pins and lease.target_w > 0 and self._trial.is_under_way(now_s):
            stale += ONE_IN_A_TRIAL
        # The station adopts the requests of an AIMD rule whenever no raise seems to be waiting.
        claims_raise = demand.restless or not lease.lets_others_start(call)
        grant, held, claim, carried, returned = lease.report(
            call, wish_w, held, claims_raise, now_s
        )
        tally = (request, grant, held, claim, carried, returned, draw, restless, stale)
        return pack(tally, footprint.parts * LANE_BITS)

    def _bid_w(self, call: Call, state: ChargerState, now_s: float) -> int:
        """An empty bay does the same sums as any other, so that it answers no sooner."""
        trial = self._trial
        demand = self._demand
        signal = call.signals[self._footprint.place]
        if state.pins:
            if not self._lease.target_w:
                trial.hear(call, demand.bidder.would_be_on, now_s)
            signal = trial.with_raised_bid(signal)
        if signal is None:
            return 0
        self.signal = signal
        wish_w = demand.bid_w(call, signal, self._lease.grant_w, state, now_s)
        # A car with no minimum would ask for nothing, and so never be measured.
        if state.pins and demand.min_rate_w and trial.asks_for_minimum(now_s):
            wish_w = min(wish_w, demand.min_rate_w)
        return wish_w if self.plugged else 0

    def _read(self, now_s: float) -> ChargerState:
        self.charger.advance(now_s)
        return self.charger.state

    def _plug_in(self, now_s: float, bidder: Bidder | None = None) -> None:
        self.plugged = True
        self._last_phases = None
        self._demand.plug_in(now_s, bidder)
        self._trial.plug_in()

    def _advance_trial(self, now_s: float) -> None:
        demand = self._demand
        has_use = self.plugged and self.state.usable_w != 0 and not self.state.probing
        stands_back = demand.wants_nothing or demand.bidder.waits or demand.is_resting(now_s)
        wants_power = has_use and not stands_back
        factor_before = self._trial.factor
        self._trial.advance(wants_power, self._lease.grant_w, self._lease.target_w, now_s)
        if self._trial.factor > factor_before:
            demand.ask_for_search()

    def _rerate(self) -> None:
        footprint = self._footprint
        self._last_phases = footprint.phases or self._last_phases
        on_all_phases = self._demand.rates_on_all_phases
        rates = footprint.hookup.rates(on_all_phases, footprint.shape.phases)
        likely_phases = footprint.hookup.shape(self._last_phases).phases
        self._demand.rerate(rates, footprint.hookup.rates(on_all_phases, likely_phases))
        self._lease.set_min_rate(rates.min_w)
