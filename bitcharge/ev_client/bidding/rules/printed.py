"""Algorithms 1 to 4 exactly as Nabati and Yu print them.

The listings leave three things open. Unless x(0) is given we start at alpha, since Algorithm 4
never leaves 0; we clip lambda to [0, 1]; and no request goes above the car's maximum rate.
"""

from bitcharge.common.wire.signal import Signal
from bitcharge.ev_client.bidding.ops import TINY, Values
from bitcharge.ev_client.bidding.payoff import Payoff
from bitcharge.ev_client.bidding.rules.base import Rule, Tuning

PRINTED_ALPHA_KW = 1.0
PRINTED_GAMMA = 1.0


class PrintedAimd(Rule):
    """Algorithm 1."""

    def __init__(self, payoff: Payoff, seed: Values, tuning: Tuning) -> None:
        super().__init__(payoff, seed, tuning)
        self.alpha_kw = PRINTED_ALPHA_KW if tuning.alpha is None else tuning.alpha
        self.gamma = PRINTED_GAMMA if tuning.gamma is None else tuning.gamma
        self._sum_kw: Values = 0.0
        self.average_kw: Values = 0.0 * payoff.max_kw

    def step(self, signal: Signal) -> Values:
        if self.rounds == 0:
            return self.alpha_kw if self.tuning.start_rate_kw is None else self.rate_kw
        # Equation 7 sums from x(1) and divides by t + 1. Here `rate_kw` is x(t), t = rounds - 1.
        if self.rounds > 1:
            self._sum_kw = self._sum_kw + self.rate_kw
            self.average_kw = self._sum_kw / self.rounds
        if isinstance(signal.exceeded, bool):
            return self.decreased() if signal.exceeded else self.increased()
        # On a site with circuits, each EV of an array has a bit of its own.
        return self.ops.where(signal.exceeded, self.decreased(), self.increased())

    def slope(self) -> Values:
        return self.payoff.marginal(self.average_kw) + self.payoff.price

    def probability(self, gamma: float) -> Values:
        return self.ops.clip(gamma * self.slope() / (self.average_kw + TINY), 0.0, 1.0)

    def increased(self) -> Values:
        return self.rate_kw + self.alpha_kw

    def decreased(self) -> Values:
        backs_off = self.chance() < self.probability(self.gamma)
        return self.rate_kw * self.ops.where(backs_off, self.beta, 1.0)


class PrintedDaimd(PrintedAimd):
    """Algorithm 2. Here lambda weights keeping the rate, where in Algorithm 1 it means dropping."""

    def decreased(self) -> Values:
        keep = self.probability(self.gamma)
        return self.beta * (1 - keep) * self.rate_kw + keep * self.rate_kw


class PrintedPaimd(PrintedAimd):
    """Algorithm 3."""

    def revalue(self, payoff: Payoff, standing: Values = 1.0) -> None:
        super().revalue(payoff, standing)
        self._best_kw = payoff.best_kw()

    def slope(self) -> Values:
        return self.payoff.marginal(self.average_kw)

    def increased(self) -> Values:
        return self.ops.minimum(self._best_kw, super().increased())


class PrintedQaimd(PrintedAimd):
    """Algorithm 4. Gamma 1 scales its chance to grow, and Gamma 2 is that of its AIMD."""

    def __init__(self, payoff: Payoff, seed: Values, tuning: Tuning) -> None:
        super().__init__(payoff, seed, tuning)
        self._growth_gamma = self.gamma if tuning.gamma1 is None else tuning.gamma1
        if tuning.gamma2 is not None:
            self.gamma = tuning.gamma2

    def increased(self) -> Values:
        grows = self.chance() < self.probability(self._growth_gamma)
        grown_kw = self.ops.where(grows, self.rate_kw / self.beta, self.rate_kw)
        return self.ops.where(self._below_bend(), grown_kw, super().increased())

    def decreased(self) -> Values:
        return self.ops.where(self._below_bend(), self.rate_kw - self.alpha_kw, super().decreased())

    def _below_bend(self) -> Values:
        return self.average_kw < self.payoff.utility.bend_kw
