"""Which cars count against which limits, and what they pay for it."""

import cmath
import math
from collections.abc import Generator, Iterable, Sequence
from functools import cache
from typing import NamedTuple, TypeAlias, TypeVar

from bitcharge.common.site.loads import LINES, ROOT_3, UNEVEN, Load, Shape
from bitcharge.common.site.wiring import Limit, Limits, Loads, Site
from bitcharge.common.units import MAX_RATE_KW
from bitcharge.station.pricing.search import Terms

# In the order of `Limit.parts`: the limit's own part, and for a line the two pairs that meet at it.
PHASORS = (1, cmath.rect(1 / ROOT_3, math.pi / 6), cmath.rect(1 / ROOT_3, -math.pi / 6))
MOST_HIDDEN_W = 100
"""More is no rounding, but a car on an unknown line, which counts on all three."""

Weights: TypeAlias = tuple[tuple[int, complex], ...]
"""The limits that a car counts against, each with what one of its watts adds there."""
Result = TypeVar("Result")
Rounds: TypeAlias = Generator[list[Terms], list[float], Result]
"""Yields each group's terms for a round, and is sent the watts that are left of each limit."""


@cache
def _phasors(limit: Limit) -> tuple[tuple[int, complex], ...]:
    return tuple(zip(limit.parts, PHASORS, strict=False))


def phasor(limit: Limit, load: Sequence[float]) -> complex:
    return sum([load[part] * weight for part, weight in _phasors(limit)])


def gamma_of(prices: Sequence[complex], weights: Weights) -> float:
    """What a car pays for a kW: each limit's price, for what it adds in phase with that price."""
    return sum([prices[at].conjugate() * weight for at, weight in weights], 0j).real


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
    """Each car's part of a line is rounded up, so a full line may hide two watts of each car."""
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
        found: dict[Weights, int] = {}
        for circuit, shapes in site.shapes.items():
            for shape in shapes:
                weights = self.weights(circuit, shape)
                self.groups[circuit][shape] = found.setdefault(weights, len(found))
        self.phasors = list(found)
        self.paths = [[at for at, _ in on] for on in found]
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
            min([MAX_RATE_KW, *(max(rooms_w[at] + 1e-3, 0) / abs(z) / 1000 for at, z in on)])
            for on in self.phasors
        ]


class Offer(NamedTuple):
    """What a round asks of the cars."""

    network: Network
    terms: Sequence[Terms]
    """For each group."""
