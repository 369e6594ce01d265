"""The paper's four rules, corrected so that they converge on the optimum.

Under AIMD an EV's average rate is inversely proportional to its back-off probability, so that
probability has to fall as the marginal payoff rises. With the bit set in half of the rounds, an EV
is in balance where alpha = lambda (1 - beta) x. Hence
lambda = alpha / ((1 - beta) x) * Gamma / v'(x) balances it where v'(x) = Gamma.
"""

from bitcharge.common.signal import Signal
from bitcharge.ev_client.ops import TINY, Values
from bitcharge.ev_client.payoff import Payoff
from bitcharge.ev_client.rules.base import Rule, Tuning

STEPS_TO_MAX_RATE = 100
SHORTEST_WINDOW, LONGEST_WINDOW = 5, 200


class Aimd(Rule):
    def __init__(self, payoff: Payoff, seed: Values, tuning: Tuning) -> None:
        super().__init__(payoff, seed, tuning)
        self.average_kw: Values = self.rate_kw

    def revalue(self, payoff: Payoff, standing: Values = 1.0) -> None:
        super().revalue(payoff, standing)
        alpha = self.tuning.alpha
        self.alpha_kw = payoff.max_kw / STEPS_TO_MAX_RATE if alpha is None else alpha

    def step(self, signal: Signal) -> Values:
        window = min(SHORTEST_WINDOW + self.rounds / 10, LONGEST_WINDOW)
        self.average_kw = self.average_kw + (self.rate_kw - self.average_kw) / window
        gamma = signal.gamma if self.tuning.gamma is None else self.tuning.gamma
        return self.decreased(gamma) if signal.exceeded else self.increased(gamma)

    def probability(self, gamma: float) -> Values:
        worth = (1 - self.beta) * self.average_kw * self.payoff.marginal(self.average_kw)
        return self.ops.minimum(self.alpha_kw * gamma / self.ops.maximum(worth, TINY), 1.0)

    def increased(self, gamma: float) -> Values:
        return self.rate_kw + self.alpha_kw

    def decreased(self, gamma: float) -> Values:
        backs_off = self.chance() < self.probability(gamma)
        return self.rate_kw * self.ops.where(backs_off, self.beta, 1.0)


class Daimd(Aimd):
    def decreased(self, gamma: float) -> Values:
        return self.rate_kw * (1 - self.probability(gamma) * (1 - self.beta))


class Paimd(Aimd):
    def revalue(self, payoff: Payoff, standing: Values = 1.0) -> None:
        super().revalue(payoff, standing)
        self._best_kw = payoff.best_kw()

    def increased(self, gamma: float) -> Values:
        return self.ops.minimum(super().increased(gamma), self._best_kw)


class Qaimd(Paimd):
    pass
