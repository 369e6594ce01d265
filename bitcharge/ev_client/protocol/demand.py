"""Joins the driver's private bidder, which thinks in kW, to the protocol, which counts watts."""

import bisect
import math
from collections.abc import Callable

from bitcharge.common.site.wiring import Bay
from bitcharge.common.units import watts_up
from bitcharge.common.wire.messages import Call
from bitcharge.common.wire.signal import Signal
from bitcharge.ev_client.bidding.bidder import Bidder
from bitcharge.ev_client.bidding.charge import Charge, Source
from bitcharge.ev_client.bidding.preferences import DEFAULT_STAY_H
from bitcharge.ev_client.protocol.charger import ChargerState, Need

# A car may restate its need at each new limit, and each change makes the whole site search again.
SAME_NEED_KWH, SAME_DEPARTURE_S = 0.5, 300.0


class Demand:
    def __init__(
        self, new_bidder: Callable[[float], Bidder], clock_s: Callable[[float], float], now_s: float
    ) -> None:
        """`clock_s` turns elapsed time into the time that the driver's deadline is given in."""
        self._new_bidder = new_bidder
        self.clock_s = clock_s
        self.bidder = new_bidder(clock_s(now_s))
        self.min_rate_w = watts_up(self.bidder.min_rate_kw)
        self.max_rate_w = watts_up(self.bidder.max_rate_kw)
        self.all_phases_w = (self.min_rate_w, self.max_rate_w)
        self.restless = self.bidder.restless
        self.finished = False
        self.claim = ""
        """Tells which phone speaks for this car. It goes with the car."""
        self.rounding = 0.0
        """The part of a step that is added to a wish before it is rounded down.

        Each EV has its own, so that equal cars take their next amp at different prices.
        """
        self._car_need: Need | None = None
        self._search: tuple[bytes, int] | None = None
        self._step = -1
        self._wish_w = 0
        self._seen: tuple[int, ChargerState] | None = None
        self._wants_search = self._has_car = False

    @property
    def stale(self) -> bool:
        return self._wants_search or (self._has_car and self.bidder.stale)

    @property
    def charge(self) -> Charge:
        """The car's progress. To restore it, have `new_bidder` pass it to the car's `Bidder`."""
        return self.bidder.charge

    def is_resting(self, now_s: float) -> bool:
        """Whether the car stays off for now, so that its pauses do not come too close together."""
        charge = self.charge
        return not charge.on and self.clock_s(now_s) < charge.stopped_s + charge.rest_s

    def state_need(self, energy_kwh: float, depart_s: float) -> None:
        """The driver has stated or changed the need of the car that is plugged in."""
        self.bidder.state_need(energy_kwh, depart_s)

    def ask_for_search(self) -> None:
        self._wants_search = True

    def plug_in(self, now_s: float, bidder: Bidder | None = None) -> None:
        """Another car has arrived, with a need of its own."""
        self.bidder = bidder or self._new_bidder(self.clock_s(now_s))
        self.claim, self._car_need = "", None
        self._step, self.finished, self._has_car, self._wants_search = -1, False, True, True
        if (self.min_rate_w, self.max_rate_w) != self.all_phases_w:
            self.bidder.rerate(self.min_rate_w / 1000, self.max_rate_w / 1000)

    def unplug(self) -> None:
        self._has_car, self._wants_search = False, True

    def rerate(self, bay: Bay, phases: int) -> None:
        """The car uses this many of the bay's phases. Its least and its most are then currents."""
        min_rate_w, max_rate_w = self.all_phases_w
        self.max_rate_w = min(max_rate_w, bay.power_w(bay.max_amps, phases))
        self.min_rate_w = min(math.ceil(min_rate_w * phases / bay.phases), self.max_rate_w)
        self.bidder.rerate(self.min_rate_w / 1000, self.max_rate_w / 1000)
        self._wants_search = True

    def observe(self, grant_w: int, state: ChargerState, now_s: float) -> None:
        if self._seen and state.stuck_w != self._seen[1].stuck_w:
            self._wants_search = True
        self._seen = (grant_w, state)
        if state.need and state.need != self._car_need:
            self._car_need = state.need
            self._hear_car(state.need, now_s)
        usable_kw = None if state.usable_w is None else state.usable_w / 1000
        # A car that goes on because its box cannot be told has not been paused.
        power_w = grant_w or min(state.stuck_w, state.draw_w)
        self.bidder.observe(
            self.clock_s(now_s),
            power_w / 1000,
            state.draw_w / 1000,
            usable_kw,
            may_be_full=state.probing,
            was_offered=state.held_w > 0,
        )
        self.finished = self.bidder.finished

    def _hear_car(self, need: Need, now_s: float) -> None:
        """What the driver has typed, on the page or as a flag, wins."""
        charge = self.charge
        if self.claim or charge.source == Source.EXACT:
            return
        energy_kwh, depart_s = charge.delivered_kwh + need.energy_kwh, charge.depart_s
        if need.depart_s is not None:
            depart_s = self.clock_s(need.depart_s)
        elif charge.source == Source.UTILITY:
            depart_s = self.clock_s(now_s) + 3600 * DEFAULT_STAY_H
        if (
            abs(energy_kwh - charge.energy_kwh) > SAME_NEED_KWH
            or abs(depart_s - charge.depart_s) > SAME_DEPARTURE_S
            or charge.source != Source.STATED
        ):
            self.state_need(energy_kwh, depart_s)

    def wish_w(
        self, call: Call, signal: Signal, grant_w: int, state: ChargerState, now_s: float
    ) -> int:
        search = (call.run, signal.search)
        if search != self._search:
            self.observe(grant_w, state, now_s)
            self._search, self._step, self._wants_search = search, -1, False
        elif self.bidder.follows_draw and (grant_w, state) != self._seen:
            self.observe(grant_w, state, now_s)
        if call.step != self._step:
            self._step = call.step
            self._wish_w = watts_up(self.bidder.request_kw(signal))
        # The bidder keeps to the car's range itself, but may not have heard the latest.
        if signal.gate_softness:
            # Such a round is never adopted, and asks for a part of the minimum too.
            return min(self._wish_w, self.within_w(self.max_rate_w, state))
        fits = self.min_rate_w <= self._wish_w <= self.max_rate_w and state.usable_w is None
        wish_w = self._wish_w if fits and not self.finished else self.within_w(self._wish_w, state)
        if wish_w and state.steps_w and not self.restless:
            return self._on_a_step_w(wish_w, state)
        return wish_w

    def _on_a_step_w(self, wish_w: int, state: ChargerState) -> int:
        """A wallbox rounds down to whole amps, so any part of an amp would be lost to all cars."""
        steps_w = state.steps_w
        one_step_w = steps_w[1] - steps_w[0] if len(steps_w) > 1 else 0
        most_w = self.within_w(wish_w + int(self.rounding * one_step_w), state)
        fitting = bisect.bisect_right(steps_w, most_w)
        return max(steps_w[fitting - 1], self.min_rate_w) if fitting else wish_w

    def within_w(self, limit_w: int, state: ChargerState) -> int:
        """The most that the car can take of this much."""
        power_w = min(limit_w, self.max_rate_w)
        if state.usable_w is not None:
            power_w = min(power_w, state.usable_w)
        return power_w if power_w >= self.min_rate_w and not self.finished else 0
