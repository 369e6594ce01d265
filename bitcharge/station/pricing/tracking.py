"""Prices for EVs that never hold still."""

import math
from collections.abc import Mapping
from operator import mul

from bitcharge.common.site.wiring import Limit, Limits, Loads, Site
from bitcharge.common.units import MAX_RATE_KW
from bitcharge.station.pricing.bisection import HIGHEST, LOWEST
from bitcharge.station.pricing.network import Network, Offer, phasor
from bitcharge.station.pricing.search import Terms

LONGEST_STEP, SHORTEST_STEP = 1.0, 0.015
RUN_OF_BITS = 5
"""Shorter runs of equal bits are part of AIMD's sawtooth, and no sign of a wrong price."""
ROUNDS_BEFORE_TRIM, MOST_TRIMS = 6, 4
TRIM_MARGIN = 0.002
"""Each car rounds its trimmed request up."""
NOTICEABLE = 0.05
"""A price below this share of what a car pays in all hardly moves it."""
TURNING = 0.3
"""The share of the way by which a line's angle follows its load in a round. More would swing."""
LARGE_CHANGE = 0.1
NO_TRIM = 1 - 1e-12
"""Still below 1, so that the car repeats its request."""


class _Price:
    """Stays where its limit's bit is set in half of the rounds."""

    def __init__(self, price: float) -> None:
        self.position = math.log(price) if price else 0.0
        self._step = LONGEST_STEP
        self._last, self._repeats = False, 0

    def after(self, exceeded: bool) -> float:
        self._repeats = self._repeats + 1 if exceeded == self._last else 1
        self._last = exceeded
        if self._repeats == 1:
            self._step = max(self._step / 2, SHORTEST_STEP)
        elif self._repeats >= RUN_OF_BITS:
            self._step = min(self._step * 2, LONGEST_STEP)
        moved = self.position + (self._step if exceeded else -self._step)
        self.position = min(max(moved, LOWEST), HIGHEST)
        return math.exp(self.position) if self.position > LOWEST else 0.0


def _is_above(other: Limit, limit: Limit) -> bool:
    return other.part == limit.part and other.circuit != limit.circuit


class Tracker:
    """With many limits, some bit is set in nearly every round, and no such round can be adopted.

    So now and then the cars are asked to repeat their requests, trimmed to what fits.
    """

    def __init__(self, site: Site, limits: Limits, prices: Mapping[Limit, float]) -> None:
        self._network = network = Network(site, limits)
        self.limits = dict(limits)
        """As they were when the EVs last began with their largest steps."""
        self._steered = [_Price(prices.get(limit, 0.0)) for limit in network.limits]
        self._prices, self._gammas = [0.0] * len(limits), [0.0] * len(network.paths)
        self._angles: list[complex] = [1] * len(limits)
        self._above = [
            next((at for at, each in network.over[limit.circuit] if _is_above(each, limit)), None)
            for limit in network.limits
        ]
        self._terms: list[Terms] = []
        self._untrimmed: list[Terms] = []
        self._unfitted = self._trims = 0
        self._last_w, self._saw_giant = 0, False
        self.backing_off: list[bool] = []
        """Each group's bit."""

    @property
    def prices(self) -> dict[Limit, float]:
        return dict(zip(self._network.limits, self._prices, strict=True))

    def is_outdated(self, limits: Limits) -> bool:
        """Whether a limit has moved so far that other EVs may have to be on or off."""
        return any(
            abs(most_w - self.limits[limit]) > LARGE_CHANGE * max(most_w, self.limits[limit])
            for limit, most_w in limits.items()
        )

    def expect(self, limits: Limits) -> None:
        self.limits = dict(limits)

    def next_offer(self, limits: Limits, totals: Loads, rooms_w: Mapping[Limit, float]) -> Offer:
        network = self._network
        if len(limits) == 1 == len(network.paths):
            return Offer(network, [self._alone(limits, rooms_w)])
        most_w = [limits[limit] for limit in network.limits]
        left_w = [rooms_w[limit] for limit in network.limits]
        if not self._trims:
            self._turn(totals)
            self._steer(most_w, left_w)
        self._unfitted = self._unfitted + 1 if min(left_w, default=0) < 0 else 0
        self._trims = max(self._unfitted - ROUNDS_BEFORE_TRIM, 0)
        if self._trims > MOST_TRIMS:
            # The minimums alone do not fit, which only a higher price can mend.
            self._unfitted = self._trims = 0
        self._terms = self._trimmed(most_w, left_w) if self._trims else self._untrimmed
        return Offer(network, self._terms)

    def _alone(self, limits: Limits, rooms_w: Mapping[Limit, float]) -> Terms:
        ((limit, most_w),) = limits.items()
        self.backing_off = [rooms_w[limit] < 0]
        gamma = self._prices[0] = self._steered[0].after(rooms_w[limit] < 0)
        # As in a search, a leap of more than the limit may be an EV that can never fit.
        request_w = round(most_w - rooms_w[limit])
        self._saw_giant |= request_w - self._last_w > most_w
        self._last_w = request_w
        largest_kw = min(most_w / 1000, MAX_RATE_KW) if self._saw_giant else MAX_RATE_KW
        return Terms(gamma, gamma, 0.0, 0.0, largest_kw)

    def _turn(self, totals: Loads) -> None:
        """A car adds to a line only what is in phase with the current that is there."""
        for at, limit in enumerate(self._network.limits):
            if current := phasor(limit, totals[limit.circuit]):
                self._angles[at] += TURNING * (current / abs(current) - self._angles[at])

    def _gammas_at(self, prices: list[float]) -> list[float]:
        return self._network.gammas(list(map(mul, prices, self._angles)))

    def _steer(self, most_w: list[int], left_w: list[float]) -> None:
        """Each limit's price is steered together with those above it on the same part.

        That way a price can move without disturbing a dearer circuit below it.
        """
        network, wholes = self._network, [0.0] * len(most_w)
        for at, (price, above) in enumerate(zip(self._steered, self._above, strict=True)):
            inherited = 0.0 if above is None else wholes[above]
            if left_w[at] < 0:
                dearest = max([self._gammas[group] for group in network.members[at]], default=0.0)
                first = math.log(max(inherited, NOTICEABLE * dearest, 1e-300))
                price.position = max(price.position, first)
            wholes[at] = max(price.after(left_w[at] < 0), inherited)
            self._prices[at] = wholes[at] - inherited
        self._gammas = self._gammas_at(self._prices)
        # The rules balance where their bit is set half of the time. One of many bits is set more
        # often than that, so a car's limits vote, each with its share of the car's price.
        over = [price * (room_w < 0) for price, room_w in zip(self._prices, left_w, strict=True)]
        self.backing_off = [
            part > gamma / 2
            for part, gamma in zip(self._gammas_at(over), self._gammas, strict=True)
        ]
        self._untrimmed = [
            Terms(gamma, gamma, 0.0, 0.0, largest_kw)
            for gamma, largest_kw in zip(self._gammas, network.most_kw(most_w), strict=True)
        ]

    def _trimmed(self, most_w: list[int], left_w: list[float]) -> list[Terms]:
        # Minimums are not trimmed, so a further try cuts deeper than its excess.
        shares = [
            (most / (most - room) * (1 - TRIM_MARGIN)) ** self._trims**2 if room < 0 else NO_TRIM
            for most, room in zip(most_w, left_w, strict=True)
        ]
        before = self._terms if self._trims > 1 else self._untrimmed
        return [
            terms._replace(trim=terms.trim * min([shares[at] for at in path], default=NO_TRIM))
            for terms, path in zip(before, self._network.paths, strict=True)
        ]
