"""Which cars count against which limits, and what they pay for it."""

import cmath
import math
from collections.abc import Generator, Iterable, Sequence
from functools import cache
from typing import TypeAlias

from bitcharge.common.site.loads import LINES, ROOT_3, UNEVEN, Load, Shape
from bitcharge.common.site.wiring import Limit, Limits, Loads, Site
from bitcharge.common.units import MAX_RATE_KW
from bitcharge.station.pricing.terms import Result, Terms

# In the order of `Limit.parts`: the limit's own part, and for a line the two pairs that meet at it.
PHASORS = (1, cmath.rect(1 / ROOT_3, math.pi / 6), cmath.rect(1 / ROOT_3, -math.pi / 6))
MOST_HIDDEN_W = 100
"""Rounding hides no more of a line. A larger surplus is a car that counts on all three lines."""

Weights: TypeAlias = tuple[tuple[int, complex], ...]
"""The limits that a car counts against, each with what one of its watts adds there."""
Rounds: TypeAlias = Generator[list[Terms], list[float], Result]
"""Yields each group's terms for a round, and is sent the watts that are left of each limit."""


@cache
def _phasors(limit: Limit) -> tuple[tuple[int, complex], ...]:
    return tuple(zip(limit.parts, PHASORS, strict=False))


def phasor(limit: Limit, load: Sequence[float]) -> complex:
    return sum([load[part] * weight for part, weight in _phasors(limit)])


def gamma_of(prices: Sequence[complex], weights: Weights) -> float:
    """What a car pays for a kW: each limit's price, for what it adds in phase with that price."""
    gamma = 0.0
    for at, weight in weights:
        gamma += (prices[at].conjugate() * weight).real
    return gamma


def rooms_left_w(site: Site, limits: Limits, totals: Loads) -> dict[Limit, float]:
    """What these loads leave of each limit. Below 0, the limit's bit is set."""
    rooms_w = {}
    for limit, most_w in limits.items():
        load = totals[limit.circuit]
        if limit.part in UNEVEN and limit in site.limits:
            # The limit counts on what the least loaded line draws, which this load may take away.
            most_w = min(most_w, site.limits[limit] + min(load[-len(UNEVEN) :]))
        rooms_w[limit] = most_w - limit.used_w(load)
    return rooms_w


def unrounded_w(limit: Limit, room_w: float, load: Load) -> float:
    """A line's room without the rounding: each car's part of each line is rounded up to a watt.

    The result is negative if `room_w` is, so that an excess stays one.
    """
    hidden_w = (sum(load[1 : -len(UNEVEN)]) - load[0]) / len(LINES)
    if limit.part not in LINES or not 0 < hidden_w < MOST_HIDDEN_W:
        return room_w
    return room_w + hidden_w if room_w >= 0 else min(room_w + hidden_w, -1 / len(LINES))


class Network:
    """A *group* is all cars that weigh alike on these limits. Both are known by their index."""

    def __init__(self, site: Site, limits: Iterable[Limit]) -> None:
        self.limits = sorted(limits, key=lambda limit: len(site.paths[limit.circuit]))
        self.groups: dict[str, dict[Shape, int]] = {circuit: {} for circuit in site.shapes}
        own: dict[str, list[tuple[int, Limit]]] = {circuit: [] for circuit in site.paths}
        for at, limit in enumerate(self.limits):
            own[limit.circuit].append((at, limit))
        self.over = {
            circuit: [each for name in path for each in own[name]]
            for circuit, path in site.paths.items()
        }
        """For each circuit, its own limits and then those above it."""
        self._weights: dict[tuple[str, Shape], Weights] = {}
        """A cache."""
        found: dict[Weights, int] = {}
        for circuit, shapes in site.shapes.items():
            for shape in shapes:
                weights = self.weights(circuit, shape)
                self.groups[circuit][shape] = found.setdefault(weights, len(found))
        self.phasors = list(found)
        """The weights of each group."""
        self.paths = [[at for at, _ in weights] for weights in found]
        """The limits of each group."""
        self.members: list[list[int]] = [[] for _ in self.limits]
        """The groups of each limit."""
        for group, path_of_group in enumerate(self.paths):
            for at in path_of_group:
                self.members[at].append(group)

    def weights(self, circuit: str, shape: Shape) -> Weights:
        if (circuit, shape) not in self._weights:
            each = [(at, phasor(limit, shape.shares)) for at, limit in self.over[circuit]]
            self._weights[circuit, shape] = tuple((at, weight) for at, weight in each if weight)
        return self._weights[circuit, shape]

    def gammas(self, prices: Sequence[complex]) -> list[float]:
        """What each group pays for a kW, at these prices of the limits."""
        return [max(gamma_of(prices, weights), 0.0) for weights in self.phasors]

    def most_kw(self, rooms_w: Sequence[float]) -> list[float]:
        """For each group, the rate of one car that would take up all of some limit's room."""
        return [
            min([MAX_RATE_KW, *(_rate_kw(rooms_w[at], weight) for at, weight in weights)])
            for weights in self.phasors
        ]


def _rate_kw(room_w: float, weight: complex) -> float:
    # A milliwatt more, so that a car which just fits is not lost to floating point.
    return max(room_w + 1e-3, 0) / abs(weight) / 1000
