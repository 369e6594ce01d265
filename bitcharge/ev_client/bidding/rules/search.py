"""The default rule: ask for what is best at the broadcast price."""

from bitcharge.common.wire.signal import Signal
from bitcharge.ev_client.bidding.entry import soft_share
from bitcharge.ev_client.bidding.ops import TINY, Values
from bitcharge.ev_client.bidding.payoff import Payoff
from bitcharge.ev_client.bidding.rules.base import Rule


class Search(Rule):
    """Has no memory, so the station gets the same sum whenever it repeats a signal."""

    restless = False

    def revalue(self, payoff: Payoff, standing: Values = 1.0) -> None:
        super().revalue(payoff, standing)
        self._entry_slope: Values = None
        self._any_lumpy = bool(self.ops.any(payoff.lumpy))
        self._any_convex = bool(self.ops.any(payoff.bend_kw > payoff.least_kw))
        if self._any_convex:
            self._steepest = self.ops.maximum(payoff.marginal(payoff.bend_kw), payoff.entry_price)

    def step(self, signal: Signal) -> Values:
        ops = self.ops
        payoff = self.payoff
        rate_kw = payoff.peak_kw(signal.gamma)
        if self._any_convex:
            # Held on at a price above any slope of its own, a sigmoid makes do with part of its
            # rise. That is how it can use a gap that is smaller than its bend.
            part = ops.clip(self._steepest / (signal.gamma + TINY), 0.0, 1.0)
            partial_kw = ops.maximum(rate_kw * part, payoff.least_kw)
            rate_kw = ops.where(payoff.lumpy, partial_kw, rate_kw)
        if ops.any(signal.softness):
            rate_kw = ops.minimum(rate_kw, self._soft_kw(signal))
            if self._any_lumpy and ops.any(signal.gate_softness):
                # Only the entry rate is in doubt. What is above it has been softened already.
                on = self.entry.share_on(signal)
                return (rate_kw - (1 - on) * ops.minimum(rate_kw, payoff.entry_kw)) * (on > 0)
        return rate_kw * self.entry.is_on(signal) if self._any_lumpy else rate_kw

    def _soft_kw(self, signal: Signal) -> Values:
        """Several prices cannot be found together if a need goes from nothing to all within 2%."""
        payoff = self.payoff
        if self._entry_slope is None:
            self._entry_slope = payoff.marginal(payoff.entry_kw)
        share = soft_share(self._entry_slope, signal.gamma, signal.softness, self.ops)
        return payoff.max_kw - (1 - share) * (payoff.max_kw - payoff.entry_kw)

    def request_kw(self, signal: Signal) -> Values:
        # `step` already keeps to the limits, and this is the hot path of a replay.
        rate_kw = self.step(signal)
        return self.trimmed(rate_kw, signal) if self.ops.any(signal.trim < 1) else rate_kw
