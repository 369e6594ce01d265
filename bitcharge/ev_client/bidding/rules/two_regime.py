"""Algorithm 4, QAIMD, corrected.

As in the paper, the bit moves every EV up or down, and a threshold divides two regimes. Below it
an EV multiplies its rate, so that the leader takes all. Above it, an EV runs AIMD.

The paper has an EV below the threshold grow by its slope, which vanishes at the foot of a sigmoid.
Here it bids the mean slope over a *window* of rates, and the window closes as the rounds pass:

- Wide open, it reaches from 0 to the entry rate, where the payoff per kW is highest, and that is
  the threshold. The problem is then concave, and the EVs sort themselves by their payoff per kW.
- Closed, the bid is the true slope and the threshold is the inflection, as in the paper. Every EV
  with power then has the same marginal payoff.

In between, the one EV that got only part of its entry rate either squeezes in or lets go. In
optimisation, this is called graduated non-convexity.
"""

from bitcharge.common.wire.signal import Signal
from bitcharge.ev_client.bidding.ops import TINY, Values
from bitcharge.ev_client.bidding.payoff import Payoff
from bitcharge.ev_client.bidding.rules.corrected import HIGHEST_RATIO, Paimd

CLOSING_ROUNDS = 1500
NARROWEST_WINDOW = 0.001
"""As a share of the entry rate. A step has no slope but over a window."""
WATT_KW = 0.001
HEAD_START_STEPS = 4
"""Multiplying alone would never leave 0."""
SHARPNESS = 8
"""How strongly a bid above Gamma gains ground. With less, near ties outlast the window."""
LEAST_PACE = 0.1
"""Steps below the threshold shrink with the window, to this share: a sigmoid is steep there."""
BAND = 2.0
"""Above the threshold, no step takes the marginal payoff further from Gamma than this factor.

One whole step could take an EV from the top of a steep sigmoid to its foot.
"""


class Qaimd(Paimd):
    _served: Values = False
    """Whether the EV has reached its threshold in a clear round, and stayed there."""

    def revalue(self, payoff: Payoff, standing: Values = 1.0) -> None:
        super().revalue(payoff, standing)
        # With no convex part there is no lower regime, which leaves PAIMD.
        self._convex = payoff.utility.bend_kw > 0
        self._any_convex = bool(self.ops.any(self._convex))

    def step(self, signal: Signal) -> Values:
        concave_kw = super().step(signal)
        if not self._any_convex:
            return concave_kw
        ops = self.ops
        payoff = self.payoff
        gamma = self.gamma(signal)
        # Slowly at first, since sorting the EVs takes longest.
        window = max(1 - (self.steady_rounds / CLOSING_ROUNDS) ** 2, 0.0)
        threshold_kw = payoff.bend_kw + window * (payoff.entry_kw - payoff.bend_kw)
        below = self.rate_kw < threshold_kw
        fitted = ops.where(signal.exceeded, self._served, True)
        self._served = ops.where(below, False, fitted)
        bid = self._bid(window)
        upper_kw = self._upper_regime_kw(signal, threshold_kw)
        too_dear = gamma >= ops.maximum(bid, payoff.marginal(threshold_kw))
        lets_go = signal.exceeded & too_dear & (upper_kw <= threshold_kw)
        lower_kw = self._lower_regime_kw(signal, threshold_kw, bid, window)
        convex_kw = ops.where(below | lets_go, lower_kw, upper_kw)
        return ops.where(self._convex, convex_kw, concave_kw)

    def _bid(self, window: float) -> Values:
        """What a kW is worth to an EV below its threshold."""
        ops = self.ops
        payoff = self.payoff
        width = max(window, NARROWEST_WINDOW)
        # On a step, a newcomer that counted as arrived would push out an equal that is served.
        short_kw = ops.where(self._served, 0.0, WATT_KW)
        rate_kw = ops.minimum(self.rate_kw, ops.maximum(payoff.entry_kw - short_kw, 0.0))
        from_kw = (1 - width) * rate_kw
        slope = self._mean_slope(from_kw, from_kw + width * payoff.entry_kw)
        # A steep rise soon falls outside the window, and an EV would let go just short of it. So
        # the wider the window, the more it bids what the rest of the way is worth. That way starts
        # a little below the rate, which keeps the bid finite at its end.
        rest = self._mean_slope((1 - width**3) * rate_kw, payoff.entry_kw)
        bid = width**2 * rest + (1 - width**2) * slope
        # The private part of the entry price tells identical EVs apart.
        privately = ops.maximum(self.entry.price, 0.0) / ops.maximum(payoff.entry_price, TINY)
        return ops.maximum(bid, 0.0) * privately

    def _mean_slope(self, from_kw: Values, to_kw: Values) -> Values:
        gained = self.payoff.value(to_kw) - self.payoff.value(from_kw)
        return gained / (to_kw - from_kw + TINY)

    def _lower_regime_kw(
        self, signal: Signal, threshold_kw: Values, bid: Values, window: float
    ) -> Values:
        """With the bit set in half of the rounds, an EV gains ground if its bid is above Gamma."""
        ops = self.ops
        rate_kw = ops.minimum(self.rate_kw, threshold_kw)
        grown_kw = (rate_kw + HEAD_START_STEPS * self.gain * self.alpha_kw) / (1 - self.drop)
        step_kw = max(window, LEAST_PACE) * (grown_kw - rate_kw)
        lead = ops.minimum(bid / (self.gamma(signal) + TINY), HIGHEST_RATIO) ** SHARPNESS
        # At random while the window is open, so that EVs with the same bid part ways.
        luck = 1 + window * (2 * self.chance() - 1)
        return ops.where(
            signal.exceeded,
            rate_kw - step_kw / ops.maximum(lead, 1.0),
            ops.minimum(rate_kw + luck * step_kw * ops.minimum(lead, 1.0), threshold_kw),
        )

    def _upper_regime_kw(self, signal: Signal, threshold_kw: Values) -> Values:
        """AIMD, derandomised as in Algorithm 2: a few EVs are too few to even out random drops."""
        ops = self.ops
        rate_kw = self.rate_kw
        gamma = self.gamma(signal)
        # A sigmoid's slope changes too fast for an average that lags behind.
        dropped_kw = rate_kw * (1 - self.drop * self.probability_at(rate_kw, gamma))
        floor_kw = ops.maximum(self.payoff.peak_kw(gamma * BAND), threshold_kw)
        ceiling_kw = self.payoff.peak_kw(gamma / BAND)
        return ops.where(
            signal.exceeded,
            ops.maximum(dropped_kw, ops.minimum(floor_kw, rate_kw)),
            ops.minimum(self.increased(gamma), ops.maximum(ceiling_kw, rate_kw)),
        )
