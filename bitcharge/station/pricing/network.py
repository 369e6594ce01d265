"""Which cars count against which limits, and what they pay for it."""

import cmath
import math
from collections.abc import Generator, Iterable, Sequence
from functools import cache
from typing import NamedTuple, TypeAlias, TypeVar

from bitcharge.common.site.loads import LINES, ROOT_3, UNEVEN, Shape
from bitcharge.common.site.wiring import Limit, Limits, Loads, Site
from bitcharge.common.units import MAX_RATE_KW
from bitcharge.station.pricing.search import Terms

# In the order of `Limit.parts`: the limit's own part, and for a line the two pairs that meet at it.
PHASORS = (1, cmath.rect(1 / ROOT_3, math.pi / 6), cmath.rect(1 / ROOT_3, -math.pi / 6))
NOTICEABLE = 0.05
"""A price below this share of what a car pays in all hardly moves it."""
TURNING = 0.3
"""The share of the way by which a line's angle follows its load in a round. More would swing."""

Result = TypeVar("Result")
Rounds: TypeAlias = Generator[list[Terms], list[float], Result]
"""Yields each group's terms for a round, and is sent the watts that are left of each limit."""


@cache
def _phasors(limit: Limit) -> tuple[tuple[int, complex], ...]:
    return tuple(zip(limit.parts, PHASORS, strict=False))


def _phasor(limit: Limit, load: Sequence[float]) -> complex:
    return sum([load[part] * phasor for part, phasor in _phasors(limit)])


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


class Network:
    """A *group* is all cars that weigh alike on these limits. Both are known by their index."""

    def __init__(self, site: Site, limits: Iterable[Limit]) -> None:
        self.limits = sorted(limits, key=lambda limit: len(site.paths[limit.circuit]))
        self.groups: dict[str, dict[Shape, int]] = {circuit: {} for circuit in site.shapes}
        own: dict[str, list[tuple[int, Limit]]] = {circuit: [] for circuit in site.paths}
        for at, limit in enumerate(self.limits):
            own[limit.circuit].append((at, limit))
        found: dict[tuple[tuple[int, complex], ...], int] = {}
        for circuit, shapes in site.shapes.items():
            path = [each for name in site.paths[circuit] for each in own[name]]
            for shape in shapes:
                on = tuple((at, z) for at, limit in path if (z := _phasor(limit, shape.shares)))
                self.groups[circuit][shape] = found.setdefault(on, len(found))
        self._phasors = list(found)
        self.paths = [[at for at, _ in on] for on in found]
        """The limits of each group."""
        self.members: list[list[int]] = [[] for _ in self.limits]
        """The groups of each limit."""
        for group, path_of_group in enumerate(self.paths):
            for at in path_of_group:
                self.members[at].append(group)
        self.above: list[int | None] = []
        for limit in self.limits:
            higher = (each for name in site.paths[limit.circuit][1:] for each in own[name])
            self.above.append(next((at for at, each in higher if each.part == limit.part), None))
        """For each limit, the nearest on the same part of a circuit above it."""
        self._angles: list[complex] = [1] * len(self.limits)
        self._turning = sorted(
            {at for on in found for at, z in on if z.imag and self.limits[at].part in LINES}
        )

    def turn(self, totals: Loads) -> None:
        """A car adds to a line only what is in phase with the current that is there."""
        for at in self._turning:
            limit = self.limits[at]
            if current := _phasor(limit, totals[limit.circuit]).conjugate():
                self._angles[at] += TURNING * (current / abs(current) - self._angles[at])

    def prices(self, wholes: Sequence[float]) -> list[float]:
        """Each limit's own price, from what it should be with those above it on the same part.

        Steered that way, a price can move without disturbing a dearer circuit below it.
        """
        prices: list[float] = []
        sums: list[float] = []
        for whole, above in zip(wholes, self.above, strict=True):
            inherited = 0.0 if above is None else sums[above]
            sums.append(max(whole, inherited))
            prices.append(sums[-1] - inherited)
        return prices

    def first_position(self, at: int, prices: Sequence[float], gammas: Sequence[float]) -> float:
        """The logarithm of the lowest price worth trying on a limit that has begun to bind."""
        inherited, above = 0.0, self.above[at]
        while above is not None:
            inherited, above = inherited + prices[above], self.above[above]
        dearest = max([gammas[group] for group in self.members[at]], default=0.0)
        return math.log(max(inherited, NOTICEABLE * dearest, 1e-300))

    def gammas(self, prices: Sequence[float]) -> list[float]:
        """What each group pays for a kW, at these prices of the limits."""
        turned = [price * angle for price, angle in zip(prices, self._angles, strict=True)]
        return [sum([turned[at] * z for at, z in on], 0j).real for on in self._phasors]

    def most_kw(self, rooms_w: Sequence[float]) -> list[float]:
        """For each group, the rate of one car that would take up all of some limit's room."""
        return [
            min([MAX_RATE_KW, *(max(rooms_w[at] + 1e-3, 0) / abs(z) / 1000 for at, z in on)])
            for on in self._phasors
        ]


class Offer(NamedTuple):
    """What a round asks of the cars."""

    network: Network
    terms: Sequence[Terms]
    """For each group."""
