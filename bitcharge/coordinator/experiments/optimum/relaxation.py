"""An upper bound on the total payoff within a region of allocations.

At any price p >= 0, no allocation that fits earns more than p * capacity plus the most that the
EVs can each make of payoff - p * rate. With concave payoffs the least of these bounds is reached.
"""

import math
from dataclasses import dataclass

import numpy as np

from bitcharge.coordinator.experiments.arrays import ARRAY, Floats, Indices
from bitcharge.coordinator.experiments.fleet import Fleet

PROHIBITIVE_PRICE = 1e30
MOST_PRICES = 200
FOOT_SHARE = 1e-5
"""A sigmoid counts as on from where it reaches this share of its value at the bend."""
GROUP_WIDTH = 0.3
"""In the logarithm of the weight. Any grouping gives a true bound; this one gives it soon."""
SUM_SLACK = 1e-13
"""Steps of 0.1 and 0.2 kW fit in 0.3 kW, although their sum in binary does not."""


@dataclass(frozen=True)
class Region:
    """Limits on each EV's rate, and on how many EVs of each group are on."""

    low_kw: Floats
    high_kw: Floats
    fewest: Indices
    most: Indices


@dataclass(frozen=True)
class Response:
    """What the EVs would take at one price."""

    price: float
    rate_kw: Floats
    payoffs: Floats
    load_kw: float
    payoff: float


@dataclass(frozen=True)
class Relaxed:
    """The responses on either side of the capacity, and the blend of them that just fills it."""

    bound: float
    over: Response
    under: Response
    over_share: float

    @property
    def rate_kw(self) -> Floats:
        return self.under.rate_kw + self.over_share * (self.over.rate_kw - self.under.rate_kw)

    @property
    def payoffs(self) -> Floats:
        return self.under.payoffs + self.over_share * (self.over.payoffs - self.under.payoffs)


class Relaxation:
    """EVs with a convex start and about the same weight form a group.

    They are worth about the same when on, so a bound that may switch on a fraction of one is
    nearly a whole EV too high. Limiting their number removes that, whichever of them it is.
    """

    def __init__(self, fleet: Fleet, capacity_kw: float) -> None:
        self.fleet, self.capacity_kw = fleet, capacity_kw
        self.room_kw = capacity_kw * (1 + SUM_SLACK)
        self.responses = 0
        zeros = np.zeros(len(fleet))
        self.bend_kw: Floats = zeros + fleet.utility.bend_kw
        self.lumpy = np.flatnonzero(self.bend_kw > 0)
        classes = np.round(np.log(fleet.weight[self.lumpy]) / GROUP_WIDTH)
        _, self.group, self._sizes = np.unique(classes, return_inverse=True, return_counts=True)
        self._rank = np.arange(len(self.lumpy)) - np.repeat(
            self._sizes.cumsum() - self._sizes, self._sizes
        )
        least_kw = zeros + fleet.utility.least_kw
        self.on_kw: Floats = np.where(least_kw > 0, least_kw, self._foot_kw())
        self.off_kw: Floats = np.where(least_kw > 0, 0.0, np.nextafter(self.on_kw, -1.0))
        """An EV is on from `on_kw` and off up to `off_kw`. No rate between is worth taking."""

    def _foot_kw(self) -> Floats:
        if not len(self.lumpy):
            return self.bend_kw
        utility = self.fleet.utility
        negligible = FOOT_SHARE * utility.value(self.bend_kw, ARRAY)
        return np.asarray(
            ARRAY.last_true(
                lambda kw: utility.value(kw, ARRAY) <= negligible, self.bend_kw / 2, self.bend_kw
            )
        )

    def everything(self) -> Region:
        high_kw = np.minimum(self.fleet.max_rate_kw, self.capacity_kw)
        return Region(np.zeros(len(self.fleet)), high_kw, 0 * self._sizes, self._sizes)

    def counts(self, response: Response) -> Indices:
        """How many EVs of each group are on."""
        on = (response.rate_kw >= self.on_kw)[self.lumpy]
        return np.bincount(self.group[on], minlength=len(self._sizes))

    def relax(self, region: Region, precision: float, to_beat: float = -math.inf) -> Relaxed | None:
        """None if nothing in the region fits, or earns more than `to_beat`."""
        if (region.low_kw > region.high_kw).any():
            return None
        under = self._respond(region, PROHIBITIVE_PRICE)
        if not math.isfinite(under.payoff) or under.load_kw > self.room_kw:
            return None
        over = self._respond(region, 0.0)
        bound = over.payoff
        if over.load_kw <= self.room_kw:
            return Relaxed(bound, over, over, 0.0) if bound > to_beat else None
        for _ in range(MOST_PRICES):
            # At this price the two responses are equally good. A better one replaces one of them.
            price = max((over.payoff - under.payoff) / (over.load_kw - under.load_kw), 0.0)
            blended = under.payoff + price * (self.capacity_kw - under.load_kw)
            response = self._respond(region, price)
            bound = min(bound, response.payoff + price * (self.capacity_kw - response.load_kw))
            if bound <= to_beat:
                return None
            replaced = under if response.load_kw <= self.room_kw else over
            under, over = (response, over) if replaced is under else (under, response)
            if bound - blended <= precision * abs(bound) or response.load_kw == replaced.load_kw:
                break
        share = (self.capacity_kw - under.load_kw) / (over.load_kw - under.load_kw)
        return Relaxed(bound, over, under, max(share, 0.0))

    def _respond(self, region: Region, price: float) -> Response:
        self.responses += 1
        fleet, low_kw, high_kw = self.fleet, region.low_kw, region.high_kw
        peak_kw = fleet.utility.peak_kw(
            (price + fleet.price) / fleet.weight, fleet.max_rate_kw, ARRAY
        )
        rate_kw = np.minimum(np.maximum(np.maximum(peak_kw, self.bend_kw), low_kw), high_kw)
        if len(self.lumpy):
            rate_kw, payoffs = self._switch(region, price, rate_kw)
        else:
            payoffs = fleet.payoff(rate_kw)
        return Response(price, rate_kw, payoffs, float(rate_kw.sum()), float(payoffs.sum()))

    def _switch(self, region: Region, price: float, peak_kw: Floats) -> tuple[Floats, Floats]:
        """Switch on those who gain most. The payoff is -inf if the region allows no choice."""
        low_kw, high_kw = region.low_kw, region.high_kw
        # A convex stretch is best at one of its ends, so these are the only candidates.
        rates_kw = np.stack(
            [low_kw, np.minimum(high_kw, self.off_kw), np.maximum(low_kw, self.on_kw), peak_kw]
        )
        payoffs = self.fleet.payoff(rates_kw)
        payoffs[:2, low_kw > self.off_kw] = -np.inf
        payoffs[2:, high_kw < self.on_kw] = -np.inf
        surplus = payoffs - price * rates_kw
        gain = np.maximum(surplus[2], surplus[3]) - np.maximum(surplus[0], surplus[1])
        order = np.lexsort((-gain[self.lumpy], self.group))
        evs, group = self.lumpy[order], self.group[order]
        on = gain > 0
        on[evs] = (self._rank < region.fewest[group]) | (
            on[evs] & (self._rank < region.most[group])
        )
        choice = np.where(on, 2 + (surplus[3] > surplus[2]), surplus[1] > surplus[0])
        every = np.arange(len(choice))
        return rates_kw[choice, every], payoffs[choice, every]
