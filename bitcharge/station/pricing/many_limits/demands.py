"""What a search has learnt of how much each kind of car asks for at each price.

A circuit's sums split into those of a few kinds of car, and each kind answers only its own price.
So every round gives one more point on each of their curves, and none on any single car's.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

from bitcharge.common.site.loads import LINES, PAIRS, ROOT_3, SHAPES, Load
from bitcharge.station.pricing.network import Weights
from bitcharge.station.pricing.terms import LOWEST_POSITION, LOWEST_PRICE

_UNMEASURED = [f"unmeasured to {line}" for line in LINES]
KINDS = tuple(SHAPES[name] for name in (*LINES, *PAIRS, "L1 L2 L3", "one unknown", *_UNMEASURED))
"""Any other shape puts on the wiring what some mix of these does, and counts as that mix."""
NOISE_W = 5
"""Rounding to whole watts can move a sum by this much."""
FLATTENING = 3
"""A curve that turns out flat is taken to be only this many times flatter, round by round."""
LEAST_REACH = 1.0
REACH_GROWTH = 2
"""Beyond the positions tried, a curve is taken to end within a reach that widens with them."""


def kinds_w(load: Load) -> tuple[float, ...]:
    """The power of each of the `KINDS` in a load."""
    total_w = load[0]
    lines_w = load[1:4]
    pairs_w = load[4:7]
    uneven_w = load[7:]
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


class _Bend(NamedTuple):
    """Where the guess of a curve turns steeper, on one side of the latest round."""

    distance: float
    """From that round's position."""
    added_slope_w: float


class DemandCurve:
    """The requests of all cars that weigh alike on the limits, against the logarithm of the price.

    The guess is the secant through the last two rounds. Needs make curves like stairs, on which a
    secant alone would leap for ever, so halfway to a known step the guess bends towards that.
    """

    def __init__(self, weights: Weights) -> None:
        self.weights = weights
        self.free_w = 0.0
        """What they ask for at price 0."""
        self.gamma = LOWEST_PRICE
        """Their price."""
        self.full_gamma = LOWEST_PRICE
        """The highest price at which they are taken to ask for all."""
        self.load_w = 0.0
        """Their requests at `gamma`."""
        self.give = 0.0
        """How fast those fall there, in watts for each unit of price."""
        self._cells: list[tuple[str, int]] = []
        """Where these cars' requests are found: a circuit, and an index of the `KINDS`."""
        self._points: list[tuple[float, float]] = []
        """Each round's position and requests."""
        self._position = 0.0
        self._anchor_w = 0.0
        """With `_position`, the point that the guess goes through."""
        self._secant_w = 0.0
        self._bend_up = _Bend(0.0, 0.0)
        self._bend_down = _Bend(0.0, 0.0)

    def include(self, circuit: str, kind: int, free_w: float) -> None:
        """These cars ask for `free_w` at price 0."""
        self._cells.append((circuit, kind))
        self.free_w += free_w

    def asked_w(self, kinds: Mapping[str, tuple[float, ...]]) -> float:
        """These cars' part of a round's requests, given as each circuit's `kinds_w`."""
        return sum([kinds[circuit][kind] for circuit, kind in self._cells if circuit in kinds])

    def hear(
        self, gamma: float, kinds: Mapping[str, tuple[float, ...]], first_width: float
    ) -> None:
        """Take in a round at this price. At first, the requests may end within `first_width`."""
        self.gamma = max(gamma, LOWEST_PRICE)
        self.load_w = self.asked_w(kinds)
        position = math.log(self.gamma)
        moved = position - self._position
        fell_w = self._anchor_w - self.load_w
        if not self._points:
            self._secant_w = max(self.load_w, self.free_w / 10) / first_width
        elif moved and max(abs(moved) * self._secant_w, abs(fell_w)) > NOISE_W:
            self._secant_w = max(fell_w / moved, self._secant_w / FLATTENING)
        self._points.append((position, self.load_w))
        self._position = self._edge_of_flat_end(position)
        self._anchor_w = self.load_w
        self._bend_up = self._bend(1, 0.0)
        self._bend_down = self._bend(-1, self.free_w)
        self.full_gamma = math.exp(max(self._position - self._fall_to_full(), LOWEST_POSITION))
        self.give = self._secant_w / max(self.gamma, self.full_gamma)

    def move(self, gamma: float) -> None:
        """Guess the requests at another price. A search spends most of its time here."""
        if not gamma > LOWEST_PRICE:
            gamma = LOWEST_PRICE
        self.gamma = gamma
        moved = math.log(gamma) - self._position
        slope_w = self._secant_w
        load_w = self._anchor_w - slope_w * moved
        distance, added_slope_w = self._bend_down if moved < 0 else self._bend_up
        if abs(moved) > distance:
            load_w -= added_slope_w * (moved - distance if moved > 0 else moved + distance)
            slope_w += added_slope_w
        if load_w >= self.free_w:
            self.load_w = self.free_w
            self.give = slope_w / max(gamma, self.full_gamma)
        else:
            self.load_w = load_w if load_w > 0 else 0.0
            self.give = slope_w / gamma

    def _edge_of_flat_end(self, position: float) -> float:
        """At all or nothing, no request changes until the price is back where that began."""
        if self.load_w < NOISE_W:
            return min([at for at, each_w in self._points if each_w < NOISE_W])
        full_w = self.free_w - NOISE_W
        if self.load_w > full_w:
            return max([at for at, each_w in self._points if each_w > full_w])
        return position

    def _fall_to_full(self) -> float:
        """How far the position must fall until the guess is that they ask for all."""
        left_w = max(self.free_w - self._anchor_w, 0.0)
        distance, added_slope_w = self._bend_down
        beyond_the_bend = (left_w + distance * added_slope_w) / (self._secant_w + added_slope_w)
        return min(left_w / self._secant_w, beyond_the_bend)

    def _bend(self, side: int, end_w: float) -> _Bend:
        """Towards the steepest step known at higher (1) or lower (-1) prices, or else `end_w`."""
        steps = []
        for position, load_w in self._points:
            distance = side * (position - self._position)
            fall_w = side * (self._anchor_w - load_w)
            if distance > 1e-4 and fall_w > NOISE_W:
                steps.append((fall_w / distance, distance))
        if steps:
            steepest_w, distance = max(steps)
        else:
            distance = LEAST_REACH + REACH_GROWTH * (max(self._points)[0] - min(self._points)[0])
            steepest_w = abs(self._anchor_w - end_w) / distance
        return _Bend(distance / 2, 2 * max(steepest_w - self._secant_w, 0.0))
