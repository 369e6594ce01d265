"""From a charge to a bid, for one live car on floats or for a replay's cars on arrays."""

from bitcharge.ev_client.bidding import turns
from bitcharge.ev_client.bidding.charge import Charge, Source
from bitcharge.ev_client.bidding.need import need_value
from bitcharge.ev_client.bidding.ops import Ops, Values
from bitcharge.ev_client.bidding.payoff import Payoff
from bitcharge.ev_client.bidding.preferences import Chosen
from bitcharge.ev_client.bidding.utilities import Ramp, named_utility

NEED_SCALE = 100
"""Utilities count 100 for a satisfied driver. Unscaled, a need would lose to any of them."""


class Strategy:
    """Keeps nothing about any charge. Of cars in one array, either all have a need or none."""

    def __init__(self, chosen: Chosen, ops: Ops, min_kw: Values, max_kw: Values) -> None:
        """The rates may differ from car to car."""
        self._chosen, self._ops, self.min_kw, self.max_kw = chosen, ops, min_kw, max_kw
        self.takes_turns = chosen.dwell_s > 0 and bool(ops.any(min_kw > 0))

    def worth(self, charge: Charge, clock_s: float) -> Values:
        """What a kW is worth to a car with a need."""
        return NEED_SCALE * need_value(self._ops, charge, clock_s, self.max_kw, self._chosen)

    def payoff(self, charge: Charge, worth: Values, top_kw: Values) -> Payoff:
        """`top_kw` is the most that the car can use now."""
        chosen, ops = self._chosen, self._ops
        utility = (
            Ramp(worth, top_kw)
            if ops.any(charge.source != Source.UTILITY)
            else named_utility(chosen.utility, chosen.eta, chosen.chi, chosen.psi, ops)
        )
        min_kw = ops.minimum(self.min_kw, top_kw)
        return Payoff(utility, ops, top_kw, min_kw, chosen.weight, chosen.price)

    def standing(self, charge: Charge, clock_s: float) -> Values:
        if not self.takes_turns:
            return 1.0
        return turns.standing(self._ops, charge, clock_s, self._chosen.dwell_s)

    def switched(self, charge: Charge, on: Values, clock_s: float) -> Charge:
        """The charge once it is known whether the car has power from `clock_s` on."""
        return turns.switched(self._ops, charge, on, clock_s, self._chosen.dwell_s)
