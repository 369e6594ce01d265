"""From a charge to a bid, for one live car on floats or for a replay's cars on arrays."""

from bitcharge.common.wire.outlook import Outlook
from bitcharge.ev_client.bidding import turns
from bitcharge.ev_client.bidding.charge import Charge, Source
from bitcharge.ev_client.bidding.need import Worth, need_worth, with_priority
from bitcharge.ev_client.bidding.ops import Ops, Values
from bitcharge.ev_client.bidding.payoff import Payoff
from bitcharge.ev_client.bidding.preferences import Preferences
from bitcharge.ev_client.bidding.utilities import Ramp
from bitcharge.ev_client.bidding.waiting import Wait, decide, lowered

NEED_SCALE = 100
"""Utilities count 100 for a satisfied driver. Unscaled, a need would lose to any of them."""


class Strategy:
    """Keeps nothing about any charge. Of cars in one array, either all have a need or none."""

    def __init__(
        self,
        preferences: Preferences,
        ops: Ops,
        min_kw: Values,
        max_kw: Values,
        silent_stay_h: Values = None,
    ) -> None:
        """The rates may differ from car to car, and so may the stay of a silent driver."""
        self._preferences = preferences
        self._ops = ops
        self._min_kw = min_kw
        self._max_kw = max_kw
        self._silent_stay_h = silent_stay_h
        self.takes_turns = preferences.dwell_s > 0 and bool(ops.any(min_kw > 0))

    def wait(
        self, charge: Charge, clock_s: float, outlook: Outlook | None, before: Values
    ) -> Values:
        """Whether the car waits for a cheaper hour, as a `Wait`. `before` is its last answer."""
        preferences = self._preferences
        if outlook is None or not preferences.may_wait:
            return Wait.NO
        # Starts and stops are noted only where cars take turns.
        on = (charge.on if self.takes_turns else charge.delivered_kwh) > 0
        is_charging = on & (before == Wait.NO)
        promise = preferences.promise
        return decide(self._ops, charge, clock_s, self._max_kw, promise, outlook, is_charging)

    def worth(
        self, charge: Charge, clock_s: float, may_be_full: bool = False, wait: Values = Wait.NO
    ) -> Worth:
        """It means nothing for a plain utility.

        A car that may be full has no claim to a first energy, or to priority. Either outbids every
        top-up, so each offer to a full car would pause another.
        """
        ops = self._ops
        preferences = self._preferences
        if may_be_full:
            delivered_kwh = ops.maximum(charge.delivered_kwh, preferences.promise.first_kwh)
            charge = charge._replace(delivered_kwh=delivered_kwh)
        worth = Worth(first=1.0, last=1.0, minimum=1.0)
        if ops.any(charge.source != Source.UTILITY):
            worth = need_worth(
                ops, charge, clock_s, self._min_kw, self._max_kw, preferences, self._silent_stay_h
            )
        if ops.any(wait):
            return lowered(ops, worth, wait, NEED_SCALE * preferences.weight)
        return with_priority(ops, worth) if preferences.has_priority and not may_be_full else worth

    def payoff(self, charge: Charge, worth: Worth, top_kw: Values) -> Payoff:
        """`top_kw` is the most that the car can use now."""
        preferences = self._preferences
        ops = self._ops
        per_kw = worth.per_kw
        utility = (
            Ramp(NEED_SCALE * per_kw, top_kw, half_width=worth.first / per_kw - 1)
            if preferences.has_priority or ops.any(charge.source != Source.UTILITY)
            else preferences.full_utility.build(ops)
        )
        min_kw = ops.minimum(self._min_kw, top_kw)
        return Payoff(utility, ops, top_kw, min_kw, preferences.weight, preferences.price or 0.0)

    def standing(self, charge: Charge, worth: Worth, clock_s: float) -> Values:
        if not self.takes_turns:
            return 1.0
        turn = turns.standing(self._ops, charge, clock_s, self._preferences.dwell_s)
        return turn * worth.minimum / worth.first

    def switched(self, charge: Charge, on: Values, outbid: Values, clock_s: float) -> Charge:
        """The charge once it is known whether the car has power from `clock_s` on."""
        return turns.switched(self._ops, charge, on, outbid, clock_s, self._preferences.dwell_s)
