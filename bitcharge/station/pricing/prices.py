"""Finds the prices of several limits together, each moved by its own limit's use.

The cars answer softly at first, and may be part of the way on, so that the sums have no jumps.
The prices need only come near: `filling` does the rest.
"""

import math
from collections.abc import Callable, Sequence

from bitcharge.common.site.wiring import Limit
from bitcharge.station.pricing.bisection import HIGHEST, LOWEST
from bitcharge.station.pricing.network import Network, Rounds
from bitcharge.station.pricing.search import Terms

SOFTNESS, COLD_SOFTNESS, WARM_SOFTNESS = 0.12, 2.0, 0.4
HARDENING, QUICK_HARDENING = 0.88, 0.6
LONGEST_MOVE, FAR_MOVE = 4.0, 1.0
GROWTH, SHRINKAGE = 2.0, 0.6
LEAST_GAIN, FIRST_GAIN = 0.3, 1.0
NEAR = 0.01
"""The prices are found when each limit that has one is within this share of being full."""
HARD_ROUNDS, MOST_ROUNDS = 10, 70


class _Dial:
    """The logarithm of a price. It moves by the secant through the last two rounds, within bounds.

    The other limits' prices move too, so unlike a `Bisection` it keeps no bracket.
    """

    def __init__(self, position: float) -> None:
        self.position = position
        self.move = self._excess = 0.0
        self._flipped = False

    @property
    def far(self) -> bool:
        return abs(self.move) > FAR_MOVE and not self._flipped

    def turn(self, excess: float, softness: float) -> None:
        """`excess` is the share by which the limit is exceeded, and below 0 where it has room."""
        flipped = excess * self._excess < 0
        size = FIRST_GAIN * abs(excess)
        if self.move:
            most = SHRINKAGE if flipped else 1.0 if self._flipped else GROWTH
            gained = abs(self._excess) + (abs(excess) if flipped else -abs(excess))
            size = abs(self.move) * min(abs(excess) / max(gained, 1e-9), most)
        size = min(max(size, LEAST_GAIN * softness * abs(excess)), LONGEST_MOVE)
        self.move, self._excess, self._flipped = math.copysign(size, excess), excess, flipped
        self.position = min(max(self.position + self.move, LOWEST), HIGHEST)


class Prices:
    """Remembers where each limit's price ended, so that the next search starts there."""

    def __init__(self) -> None:
        self._positions: dict[Limit, float] = {}

    def find(
        self, network: Network, most_w: Sequence[int], turn: Callable[[], None]
    ) -> Rounds[list[float]]:
        known = [self._positions[limit] for limit in network.limits if limit in self._positions]
        softness, unknown = (WARM_SOFTNESS, min(known)) if known else (COLD_SOFTNESS, 0.0)
        dials = [_Dial(self._positions.get(limit, unknown)) for limit in network.limits]
        largest_kw, hard_rounds = network.most_kw(most_w), 0
        for _ in range(MOST_ROUNDS):
            prices = network.prices([math.exp(dial.position) for dial in dials])
            gammas = network.gammas(prices)
            rooms_w = yield [
                Terms(gamma, gamma, 0.0, 0.0, most_kw, softness, softness)
                for gamma, most_kw in zip(gammas, largest_kw, strict=True)
            ]
            turn()
            worst, far = 0.0, False
            for at, dial in enumerate(dials):
                excess = -2 * rooms_w[at] / (2 * most_w[at] - rooms_w[at] + 1)
                if excess <= 0 and not prices[at]:
                    dials[at] = _Dial(LOWEST)
                    continue
                first = network.first_position(at, prices, gammas)
                if excess > 0 and not (dial.move and prices[at]):
                    dial.position, dial.move = max(dial.position, first), 0.0
                dial.turn(excess, softness)
                if (excess > 0 or dial.position > first) and LOWEST < dial.position < HIGHEST:
                    worst, far = max(worst, abs(excess)), far or dial.far
            if far:
                continue
            hard_rounds += softness == SOFTNESS
            if hard_rounds >= HARD_ROUNDS or (hard_rounds and worst < NEAR):
                break
            softness = max(softness * (HARDENING if worst > 0.06 else QUICK_HARDENING), SOFTNESS)
        self._positions.update(zip(network.limits, [dial.position for dial in dials], strict=True))
        return network.prices([math.exp(dial.position) for dial in dials])
