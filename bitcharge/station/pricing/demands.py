"""What a search has learnt of how much each kind of car asks for at each price.

A circuit's sums split into those of a few kinds of car, and each kind answers only its own price.
So every round gives one more point on each of their curves, and none on any single car's.
"""

import math
from collections.abc import Mapping

from bitcharge.common.site.loads import LINES, PAIRS, ROOT_3, SHAPES, Load
from bitcharge.station.pricing.bisection import LOWEST
from bitcharge.station.pricing.network import Weights

_UNMEASURED = [f"unmeasured to {line}" for line in LINES]
KINDS = tuple(SHAPES[name] for name in (*LINES, *PAIRS, "L1 L2 L3", "one unknown", *_UNMEASURED))
"""Any other shape puts on the wiring what some mix of these does, and counts as that mix."""
LEAST_PRICE = math.exp(LOWEST)
NOISE_W = 5
"""Rounding to whole watts can move a sum by this much."""
FLATTENING = 3
"""A curve that turns out flat is taken to be only this many times flatter, round by round."""
FIRST_STRIDE, STRIDE_GROWTH = 1.0, 2
"""Beyond the prices tried, a curve is taken to end within a stride that grows with their range."""


def kinds_w(load: Load) -> tuple[float, ...]:
    """The power of each of the `KINDS` in a load."""
    total_w, lines_w, pairs_w, uneven_w = load[0], load[1:4], load[4:7], load[7:]
    # On each line, this is from three-phase cars, and from unmeasured ones whose last pin is there.
    not_uneven_w = [
        lines_w[line] - uneven_w[line] + (pairs_w[line] + pairs_w[line - 1]) / ROOT_3
        for line in range(len(LINES))
    ]
    even_w = min(not_uneven_w)
    unmeasured_w = [line_w - even_w for line_w in not_uneven_w]
    # A car on an unknown line counts on all three, and in the total only once.
    unknown_w = (sum(lines_w) + sum(pairs_w) - total_w) / 2
    on_all_lines_w = even_w + unknown_w + sum(unmeasured_w)
    one_phase_w = [line_w - on_all_lines_w for line_w in lines_w]
    return (*one_phase_w, *pairs_w, 3 * even_w, unknown_w, *[3 * each_w for each_w in unmeasured_w])


class Demand:
    """The requests of all cars that weigh alike on the limits, against the logarithm of the price.

    The guess is the secant through the last two rounds. Needs make curves like stairs, on which a
    secant alone would leap for ever, so halfway to a known step the guess turns towards that.
    """

    def __init__(self, weights: Weights) -> None:
        self.weights = weights
        self.cells: list[tuple[str, int]] = []
        """Where these cars' requests are found: a circuit, and an index of the `KINDS`."""
        self.free_w = 0.0
        """What they ask for at price 0."""
        self.gamma = self.full_gamma = LEAST_PRICE
        """Their price, and the highest at which they are taken to ask for all."""
        self.load_w = self.give = 0.0
        """At `gamma`: their requests, and how fast those fall, in watts for each unit of price."""
        self._points: list[tuple[float, float]] = []
        self._position = self._anchor_w = self._secant_w = 0.0
        self._turns: list[tuple[float, float]] = []
        """For a rise and for a fall of the price: where the guess turns, and the slope it gains."""

    def asked_w(self, kinds: Mapping[str, tuple[float, ...]]) -> float:
        """These cars' part of a round's requests, given as each circuit's `kinds_w`."""
        return sum([kinds[circuit][kind] for circuit, kind in self.cells if circuit in kinds])

    def hear(self, kinds: Mapping[str, tuple[float, ...]], first_width: float) -> None:
        """Take in the round at `gamma`. At first, the requests may end within `first_width`."""
        position = math.log(self.gamma)
        load_w = self.asked_w(kinds)
        moved, fell_w = position - self._position, self._anchor_w - load_w
        if not self._points:
            self._secant_w = max(load_w, self.free_w / 10) / first_width
        elif moved and max(abs(moved) * self._secant_w, abs(fell_w)) > NOISE_W:
            self._secant_w = max(fell_w / moved, self._secant_w / FLATTENING)
        self._points.append((position, load_w))
        # At either end, nothing changes until the price is back where that end is known to begin.
        if load_w < NOISE_W:
            position = min([at for at, each_w in self._points if each_w < NOISE_W])
        elif load_w > (full_w := self.free_w - NOISE_W):
            position = max([at for at, each_w in self._points if each_w > full_w])
        self._position, self._anchor_w, self.load_w = position, load_w, load_w
        self._turns = [self._turn(1, 0.0), self._turn(-1, self.free_w)]
        (turn, gain_w), left_w = self._turns[1], max(self.free_w - load_w, 0.0)
        fall = min(left_w / self._secant_w, (left_w + turn * gain_w) / (self._secant_w + gain_w))
        self.full_gamma = math.exp(max(position - fall, LOWEST))
        self.give = self._secant_w / max(self.gamma, self.full_gamma)

    def move(self, gamma: float) -> None:
        """Guess the requests at another price. A search spends most of its time here."""
        self.gamma = gamma = gamma if gamma > LEAST_PRICE else LEAST_PRICE
        moved, slope_w = math.log(gamma) - self._position, self._secant_w
        load_w = self._anchor_w - slope_w * moved
        turn, gain_w = self._turns[moved < 0]
        if abs(moved) > turn:
            load_w -= gain_w * (moved - turn if moved > 0 else moved + turn)
            slope_w += gain_w
        if load_w >= self.free_w:
            self.load_w, self.give = self.free_w, slope_w / max(gamma, self.full_gamma)
        else:
            self.load_w, self.give = load_w if load_w > 0 else 0.0, slope_w / gamma

    def _turn(self, side: int, end_w: float) -> tuple[float, float]:
        stride = FIRST_STRIDE + STRIDE_GROWTH * (max(self._points)[0] - min(self._points)[0])
        steps = [
            (fall_w / distance, distance)
            for at, load_w in self._points
            if (distance := side * (at - self._position)) > 1e-4
            and (fall_w := side * (self._anchor_w - load_w)) > NOISE_W
        ]
        steepest_w, distance = max(steps, default=(abs(self._anchor_w - end_w) / stride, stride))
        return distance / 2, 2 * max(steepest_w - self._secant_w, 0.0)
