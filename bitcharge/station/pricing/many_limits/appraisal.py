"""What a change of the requests is worth to the cars, judged from sums alone.

A car values each kW that it takes or gives up at the price at which it did so. So for each kind
of car, the worth is the area under its requests against its price.
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

from bitcharge.common.site.wiring import Loads
from bitcharge.station.pricing.many_limits.demands import DemandCurve, kinds_w
from bitcharge.station.pricing.network import Network, gamma_of
from bitcharge.station.pricing.terms import LOWEST_PRICE, Terms


class Purchase(NamedTuple):
    """What one kind of car paid in a round, and asked for."""

    price: float
    load_w: float


class Appraiser:
    def __init__(
        self,
        network: Network,
        demands: Sequence[DemandCurve],
        prices: Sequence[complex],
        heard: Callable[[], Loads],
    ) -> None:
        self._demands = demands
        self._heard = heard
        self._groups = [_nearest_group(network, demand) for demand in demands]
        gammas = network.gammas(prices)
        self._factors = [
            max(gamma_of(prices, demand.weights), LOWEST_PRICE) / max(gammas[group], LOWEST_PRICE)
            for demand, group in zip(demands, self._groups, strict=True)
        ]
        """What each kind pays, for each unit that its group does."""
        self.found = [Purchase(demand.gamma, demand.load_w) for demand in demands]
        """Each kind at the prices found, where cars may be part of the way on."""
        self.paid = sum(point.price * point.load_w for point in self.found)
        """What all cars would pay there, which is the least that their power is worth."""

    def points(self, terms: Sequence[Terms]) -> list[Purchase]:
        """For each kind, from the round that has just been held on these terms."""
        kinds = {circuit: kinds_w(load) for circuit, load in self._heard().items()}
        return [
            Purchase(factor * max(terms[group].gamma, LOWEST_PRICE), demand.asked_w(kinds))
            for demand, group, factor in zip(
                self._demands, self._groups, self._factors, strict=True
            )
        ]

    def loss_of(self, group: int, points: Sequence[Purchase]) -> float:
        """About how much worth the group has lost between the prices found and this round."""
        return sum(
            found.price * (found.load_w - point.load_w)
            for own_group, found, point in zip(self._groups, self.found, points, strict=True)
            if own_group == group
        )


def gain(rounds: Sequence[Sequence[Purchase]]) -> float:
    """How much more the requests of the last of these rounds are worth than those of the first."""
    return sum(map(_area, zip(*rounds, strict=True)))


def _area(points: Sequence[Purchase]) -> float:
    first = points[0]
    last = points[-1]
    low, high = sorted((first.price, last.price))
    between = [point for point in points[1:-1] if low <= point.price <= high]
    between.sort(key=lambda point: point.price, reverse=last.price < first.price)
    return sum(
        (after.load_w - before.load_w) * math.sqrt(before.price * after.price)
        for before, after in pairwise([first, *between, last])
    )


def _nearest_group(network: Network, demand: DemandCurve) -> int:
    """A kind need not be a group: a car on two phases counts as two on one phase."""
    if demand.weights in network.phasors:
        return network.phasors.index(demand.weights)
    limits = {at for at, _ in demand.weights}
    differences = [len(limits.symmetric_difference(path)) for path in network.paths]
    return differences.index(min(differences))
