"""Whether an EV that cannot start small is on or off in a round."""

from bitcharge.common.units import MAX_RATE_KW
from bitcharge.common.wire.signal import Signal
from bitcharge.ev_client.bidding.ops import TINY, Ops, Values, uniform
from bitcharge.ev_client.bidding.payoff import Payoff

JITTER = 0.02
"""Identical EVs would all come and go together, so each raises its entry price by up to this.

Never lowers: an EV that fits beside its equals must not stay off through bad luck.
"""
SIZE_JITTER = 0.05
HIGHEST_ENTRY_PRICE = 1e17
"""Below the station's highest price, at which every EV must be off."""
PRICE_DRAW = -1
SIZE_DRAW = -2


class Entry:
    """`standing` multiplies the entry price. It is how EVs take turns."""

    def __init__(self, payoff: Payoff, seed: Values, standing: Values = 1.0) -> None:
        ops = payoff.ops
        self._ops = ops
        self._smooth = payoff.bend_kw <= 0
        self._least_kw = payoff.least_kw
        self._entry_kw = payoff.entry_kw
        self.ticket = uniform(seed, SIZE_DRAW)
        jitter = 1 + JITTER * uniform(seed, PRICE_DRAW)
        self.price = ops.minimum(payoff.entry_price * standing, HIGHEST_ENTRY_PRICE) * jitter

    def is_on(self, signal: Signal) -> Values:
        on = self.price > signal.gate
        if self._ops.any(signal.small_kw):
            # Among EVs of one size, those that only just missed the gate go first, and then luck.
            rank = (self.price / (signal.gate + TINY) + JITTER * self.ticket) / (1 + JITTER)
            small = self._entry_kw * (1 - SIZE_JITTER * rank) < signal.small_kw
            on = on | (small & (self.price > signal.small_gate))
        if self._ops.any(signal.largest_kw < MAX_RATE_KW):
            on = on & (self._least_kw <= signal.largest_kw)
        return on | self._smooth

    def share_on(self, signal: Signal) -> Values:
        """From 0 to 1, for a gate that is soft."""
        share = soft_share(self.price, signal.gate, signal.gate_softness, self._ops)
        return self._ops.where(self._smooth, 1.0, share * (self._least_kw <= signal.largest_kw))


def soft_share(worth: Values, price: Values, softness: Values, ops: Ops) -> Values:
    """0 at a price of `worth`, and 1 once the logarithm of the price is `softness` lower."""
    fall = ops.log(ops.maximum(worth / (price + TINY), 1.0))
    return ops.minimum(fall / (softness + TINY), 1.0)
