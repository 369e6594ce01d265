"""Algorithm 4, QAIMD, corrected.

As in the paper, an EV below its threshold grows multiplicatively and backs off additively, so that
the leader takes all, and an EV above it runs AIMD. What differs:

- The threshold is the entry rate, where the payoff per kW is highest, and not the inflection.
- An EV grows only while Gamma is below that payoff per kW. Otherwise it lets go completely.
- It is *served*, and changes regime, once a round in which it asked for the threshold was clear.
  So the served always fit together, and AIMD need never take one back down its steep part.
- For a while, a served EV gives up its place if Gamma exceeds its payoff per kW. After that the
  places are fixed, and the served make room for one more if that one is nearly there.
"""

from bitcharge.ev_client.bidding.ops import TINY, Values
from bitcharge.ev_client.bidding.payoff import Payoff
from bitcharge.ev_client.bidding.rules.base import Tuning
from bitcharge.ev_client.bidding.rules.corrected import Paimd

CONTEST_ROUNDS = 1500
GROWTH_SHARPNESS = 30
"""Growth is certain once Gamma is a thirtieth below the slope."""
HEAD_START_STEPS = 2
"""Multiplying alone would never leave 0."""
LEAST_BACK_OFF = 0.6
LET_GO_MARGIN, LET_GO_RATE = 1.02, 0.05
CHORD_SHARE = 0.4
"""The others pay for a last push whether or not it succeeds, so it bids less than it is worth."""
BAND = 0.7
"""A served EV keeps its marginal payoff within this factor of Gamma."""


class Qaimd(Paimd):
    def __init__(self, payoff: Payoff, seed: Values, tuning: Tuning) -> None:
        self.served: Values = payoff.max_kw < 0
        super().__init__(payoff, seed, tuning)

    def revalue(self, payoff: Payoff, standing: Values = 1.0) -> None:
        super().revalue(payoff, standing)
        # With no convex part there is no lower regime, which leaves PAIMD.
        self._concave = payoff.utility.bend_kw <= 0
        self._any_convex = bool(self.ops.any(payoff.utility.bend_kw > 0))
        self._threshold_kw = self.ops.where(self._concave, 0.0, payoff.entry_kw)
        self._at_threshold = payoff.value(self._threshold_kw)

    @property
    def _contested(self) -> bool:
        return self.steady_rounds <= CONTEST_ROUNDS

    def increased(self, gamma: float) -> Values:
        added_kw = super().increased(gamma)
        if not self._any_convex:
            return added_kw
        ops, rate_kw, threshold_kw = self.ops, self.rate_kw, self._threshold_kw
        goal_kw = threshold_kw if self._contested else self.payoff.peak_kw(gamma)
        self.served = self.served | (
            (rate_kw >= ops.minimum(goal_kw, threshold_kw)) > self.exceeded
        )

        grows = self.chance() < GROWTH_SHARPNESS * (self._slope() / (gamma + TINY) - 1)
        grown_kw = (rate_kw + HEAD_START_STEPS * self.alpha_kw) / (1 - self.drop)
        below_kw = ops.where(grows, ops.minimum(grown_kw, threshold_kw), rate_kw)

        above_kw = ops.minimum(added_kw, self.payoff.peak_kw(gamma * BAND))
        above_kw = ops.maximum(above_kw, self._floor_kw(gamma))
        return ops.where(self._concave, added_kw, ops.where(self.served, above_kw, below_kw))

    def decreased(self, gamma: float) -> Values:
        dropped_kw = super().decreased(gamma)
        if not self._any_convex:
            return dropped_kw
        ops, rate_kw, chance = self.ops, self.rate_kw, self.chance()
        dearness = gamma / ops.maximum(self._slope(), TINY)
        if self._contested:
            # At random, so that a spike of Gamma does not empty the site.
            stays = chance >= LET_GO_RATE * ops.minimum(dearness / LET_GO_MARGIN - 1, 1.0)
            self.served = self.served & (stays >= self.exceeded)

        backs_off = chance < ops.maximum(dearness, LEAST_BACK_OFF)
        below_kw = ops.minimum(rate_kw, self._threshold_kw) - self.alpha_kw * backs_off

        above_kw = ops.maximum(dropped_kw, ops.minimum(self._floor_kw(gamma), rate_kw))
        return ops.where(self._concave, dropped_kw, ops.where(self.served, above_kw, below_kw))

    def probability(self, gamma: float) -> Values:
        # A sigmoid's slope changes too fast for an average that lags behind.
        rate_kw = self.ops.where(self._concave, self.average_kw, self.rate_kw)
        return self.probability_at(rate_kw, gamma)

    def _floor_kw(self, gamma: float) -> Values:
        return self._threshold_kw if self._contested else self.payoff.peak_kw(gamma / BAND)

    def _slope(self) -> Values:
        """What a kW is worth to an EV below its threshold."""
        ops, entry_price = self.ops, self.entry.price
        if self._contested:
            return entry_price
        from_kw = ops.clip(self._threshold_kw - self.alpha_kw, 0.0, self.rate_kw)
        gained = self._at_threshold - self.payoff.value(from_kw)
        chord = gained / (self._threshold_kw - from_kw + TINY)
        return ops.where(entry_price > 0, ops.maximum(entry_price, CHORD_SHARE * chord), 0.0)
