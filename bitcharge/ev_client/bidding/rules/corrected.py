"""Algorithms 1 to 3, corrected so that they converge on the optimum.

Under AIMD an EV's average rate is inversely proportional to its back-off probability, so that
probability has to fall as the marginal payoff rises. With the bit set in half of the rounds, an EV
is in balance where alpha = lambda (1 - beta) x. Hence

    lambda = alpha / ((1 - beta) x) * (Gamma / v'(x)) ** 2

balances it where v'(x) = Gamma. Any power would; the square gets there twice as fast.
"""

from bitcharge.common.wire.signal import Signal
from bitcharge.ev_client.bidding.ops import TINY, Values
from bitcharge.ev_client.bidding.payoff import Payoff
from bitcharge.ev_client.bidding.rules.base import Rule, Tuning

STEPS_TO_MAX_RATE = 100
AVERAGE_WINDOW = 10
HALF_GAIN_ROUNDS = 200
LOWEST_GAIN = 0.12
RISE_SHARE = 0.06
"""The additive step is at most this share of the rate."""
LEAST_RISE = 0.03
"""It is at least this share of alpha."""
HIGHEST_RATIO = 1e30
"""Of Gamma to the marginal payoff, whose square must stay finite."""


class Aimd(Rule):
    """Both steps shrink while the site stays the same, since the sawtooth itself costs payoff."""

    def __init__(self, payoff: Payoff, seed: Values, tuning: Tuning) -> None:
        super().__init__(payoff, seed, tuning)
        self.average_kw: Values = self.rate_kw
        self.steady_rounds = 0
        self.gain = 1.0
        self.drop = 1 - self.beta
        """The share of its rate that an EV gives up when it backs off."""
        self._search: int | None = None
        self._adapts = tuning.alpha is None and tuning.beta is None
        self._contended: Values = False

    def revalue(self, payoff: Payoff, standing: Values = 1.0) -> None:
        super().revalue(payoff, standing)
        alpha = self.tuning.alpha
        self.alpha_kw = payoff.max_kw / STEPS_TO_MAX_RATE if alpha is None else alpha
        self._rise_kw = self.alpha_kw
        self._least_rise_kw = LEAST_RISE * self.alpha_kw

    def step(self, signal: Signal) -> Values:
        if signal.search != self._search:
            self._search = signal.search
            self.steady_rounds = -1
            self._contended = False
        self.steady_rounds += 1
        self.average_kw = self.average_kw + (self.rate_kw - self.average_kw) / AVERAGE_WINDOW
        self._rise_kw = self.alpha_kw
        if self._adapts:
            self.gain = max(1 / (1 + self.steady_rounds / HALF_GAIN_ROUNDS), LOWEST_GAIN)
            self.drop = self.gain * (1 - self.beta)
            self._contended = self._contended | signal.exceeded
        if self.ops.any(self._contended):
            # An EV whose share is far below its maximum would need a lambda above 1 to balance.
            ops = self.ops
            rise_kw = RISE_SHARE * self.average_kw
            rise_kw = ops.minimum(ops.maximum(rise_kw, self._least_rise_kw), self.alpha_kw)
            everywhere = self._contended is True
            self._rise_kw = (
                rise_kw if everywhere else ops.where(self._contended, rise_kw, self.alpha_kw)
            )
        gamma = self.gamma(signal)
        if isinstance(signal.exceeded, bool):
            return self.decreased(gamma) if signal.exceeded else self.increased(gamma)
        return self.ops.where(signal.exceeded, self.decreased(gamma), self.increased(gamma))

    def gamma(self, signal: Signal) -> float:
        return signal.gamma if self.tuning.gamma is None else self.tuning.gamma

    def probability_at(self, rate_kw: Values, gamma: float) -> Values:
        ops = self.ops
        gamma = gamma + TINY
        ratio = gamma / ops.maximum(self.payoff.marginal(rate_kw), gamma / HIGHEST_RATIO)
        return ops.minimum(self._rise_kw * ratio**2 / ((1 - self.beta) * rate_kw + TINY), 1.0)

    def increased(self, gamma: float) -> Values:
        return self.rate_kw + self.gain * self._rise_kw

    def decreased(self, gamma: float) -> Values:
        backs_off = self.chance() < self.probability_at(self.average_kw, gamma)
        return self.rate_kw * (1 - self.drop * backs_off)


class Daimd(Aimd):
    def decreased(self, gamma: float) -> Values:
        return self.rate_kw * (1 - self.drop * self.probability_at(self.average_kw, gamma))


class Paimd(Aimd):
    def revalue(self, payoff: Payoff, standing: Values = 1.0) -> None:
        super().revalue(payoff, standing)
        self._best_kw = payoff.best_kw()

    def increased(self, gamma: float) -> Values:
        return self.ops.minimum(super().increased(gamma), self._best_kw)
