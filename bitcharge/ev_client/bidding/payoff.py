"""A utility with its weight, its price and the rates that the car can charge at."""

from functools import cached_property

from bitcharge.common.units import ROUNDING_SLACK_W
from bitcharge.ev_client.bidding.ops import TINY, Ops, Values
from bitcharge.ev_client.bidding.utilities import Utility


class Payoff:
    """Equation 8, `weight * utility(x) - price * x`, for x of 0 or from the minimum to the maximum.

    An EV is *lumpy* if it cannot start small, because of a minimum rate or a convex start. It comes
    on at `entry_kw`, where its payoff per kW is highest. That payoff per kW is its `entry_price`.
    """

    def __init__(
        self,
        utility: Utility,
        ops: Ops,
        max_kw: Values,
        min_kw: Values = 0.0,
        weight: Values = 1.0,
        price: Values = 0.0,
    ) -> None:
        self.utility = utility
        self.ops = ops
        self.weight = weight
        self.price = price
        self.min_kw = min_kw
        self.least_kw = ops.maximum(min_kw, ops.minimum(utility.least_kw, max_kw))
        """The smallest rate that is of any use."""
        # Requests are rounded up to whole watts, which must not take them past the maximum.
        self.max_kw = ops.maximum(ops.floor(max_kw * 1000 + ROUNDING_SLACK_W) / 1000, self.least_kw)
        self.bend_kw = ops.clip(utility.bend_kw, min_kw, self.max_kw)
        self.lumpy = self.bend_kw > 0
        self.entry_kw = self._tangent_kw() if ops.any(utility.bend_kw > 0) else self.bend_kw

    @cached_property
    def entry_price(self) -> Values:
        return self.value(self.entry_kw) / (self.entry_kw + TINY)

    def value(self, rate_kw: Values) -> Values:
        return self.weight * self.utility.value(rate_kw, self.ops) - self.price * rate_kw

    def marginal(self, rate_kw: Values) -> Values:
        return self.weight * self.utility.marginal(rate_kw, self.ops) - self.price

    def peak_kw(self, gamma: Values) -> Values:
        """The rate that maximises `value(x) - gamma * x`, for an EV that is past its bend."""
        ops = self.ops
        peak_kw = self.utility.peak_kw((gamma + self.price) / self.weight, self.max_kw, ops)
        return ops.minimum(ops.maximum(peak_kw, self.bend_kw), self.max_kw)

    def best_kw(self, gamma: Values = 0.0) -> Values:
        """The rate that maximises `value(x) - gamma * x`, which may be 0."""
        return self.ops.where(self.lumpy & (self.entry_price <= gamma), 0.0, self.peak_kw(gamma))

    def _tangent_kw(self) -> Values:
        """Where the line from the origin touches the utility."""

        def average_still_rises(rate_kw: Values) -> Values:
            slope = self.utility.marginal(rate_kw, self.ops)
            return self.lumpy & (slope * rate_kw > self.utility.value(rate_kw, self.ops))

        return self.ops.last_true(average_still_rises, self.bend_kw, self.max_kw)
