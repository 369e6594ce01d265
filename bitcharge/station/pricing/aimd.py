"""Prices for EVs whose rules never hold still, as the AIMD rules do not.

No search can be held among them, so each limit's price follows its bit from round to round.
"""

import math
from collections.abc import Mapping
from operator import mul

from bitcharge.common.site.wiring import Limit, Limits, Loads, Site
from bitcharge.common.units import MAX_RATE_KW
from bitcharge.station.pricing.network import Network, phasor
from bitcharge.station.pricing.offers import Offer
from bitcharge.station.pricing.terms import HIGHEST_POSITION, LOWEST_POSITION, Terms

LONGEST_STEP = 1.0
SHORTEST_STEP = 0.015
"""Of a price's position, in one round."""
RUN_OF_BITS = 5
"""Shorter runs of equal bits are part of AIMD's sawtooth, and no sign of a wrong price."""
ROUNDS_BEFORE_TRIM = 6
MOST_TRIMS = 4
TRIM_MARGIN = 0.002
"""A trim goes this share deeper, since each car rounds its trimmed request up."""
NOTICEABLE = 0.05
"""A price below this share of what a car pays in all hardly moves it."""
TURNING = 0.3
"""The share of the way by which a line's angle follows its load in a round. More would swing."""
LARGE_CHANGE = 0.1
"""A limit that moves by more than this share makes the EVs begin anew, with their largest steps."""
NO_TRIM = 1 - 1e-12
"""Still below 1, so that the car repeats its request."""


class _Price:
    """Stays where its limit's bit is set in half of the rounds."""

    def __init__(self, price: float) -> None:
        self._position = math.log(price) if price else 0.0
        self._step = LONGEST_STEP
        self._last = False
        self._repeats = 0

    def raise_to(self, price: float) -> None:
        self._position = max(self._position, math.log(max(price, 1e-300)))

    def follow(self, exceeded: bool) -> float:
        """Move by one round's bit, and return the price. A flip halves the step."""
        self._repeats = self._repeats + 1 if exceeded == self._last else 1
        self._last = exceeded
        if self._repeats == 1:
            self._step = max(self._step / 2, SHORTEST_STEP)
        elif self._repeats >= RUN_OF_BITS:
            self._step = min(self._step * 2, LONGEST_STEP)
        moved = self._position + (self._step if exceeded else -self._step)
        self._position = min(max(moved, LOWEST_POSITION), HIGHEST_POSITION)
        return math.exp(self._position) if self._position > LOWEST_POSITION else 0.0


def _is_above(other: Limit, limit: Limit) -> bool:
    return other.part == limit.part and other.circuit != limit.circuit


class Tracker:
    """With many limits, some bit is set in nearly every round, and no such round can be adopted.

    So now and then the cars are asked to repeat their requests, trimmed to what fits.
    """

    def __init__(self, site: Site, limits: Limits, prices: Mapping[Limit, float]) -> None:
        network = Network(site, limits)
        self._network = network
        self.limits = dict(limits)
        """As they were when the EVs last began with their largest steps."""
        self._steered = [_Price(prices.get(limit, 0.0)) for limit in network.limits]
        self._prices = [0.0] * len(limits)
        self._gammas = [0.0] * len(network.paths)
        self._angles: list[complex] = [1] * len(limits)
        self._above = [
            next((at for at, each in network.over[limit.circuit] if _is_above(each, limit)), None)
            for limit in network.limits
        ]
        """For each limit, the nearest one on the same part in a circuit above."""
        self._terms: list[Terms] = []
        self._untrimmed: list[Terms] = []
        self._unfitted = 0
        """Rounds in a row that exceeded a limit."""
        self._trims = 0
        self._last_w = 0
        self._saw_giant = False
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

    def advance(self, limits: Limits, totals: Loads, rooms_w: Mapping[Limit, float]) -> Offer:
        """Take in a round, and give the next one's offer."""
        network = self._network
        if len(limits) == 1 and len(network.paths) == 1:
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
            self._unfitted = 0
            self._trims = 0
        self._terms = self._trimmed(most_w, left_w) if self._trims else self._untrimmed
        return Offer(network, self._terms)

    def _alone(self, limits: Limits, rooms_w: Mapping[Limit, float]) -> Terms:
        ((limit, most_w),) = limits.items()
        self.backing_off = [rooms_w[limit] < 0]
        gamma = self._steered[0].follow(rooms_w[limit] < 0)
        self._prices[0] = gamma
        # As in a search, a leap of more than the limit may be an EV that can never fit.
        request_w = round(most_w - rooms_w[limit])
        if request_w - self._last_w > most_w:
            self._saw_giant = True
        self._last_w = request_w
        largest_kw = min(most_w / 1000, MAX_RATE_KW) if self._saw_giant else MAX_RATE_KW
        return Terms(gamma, gamma, largest_kw=largest_kw)

    def _turn(self, totals: Loads) -> None:
        """A car adds to a line only what is in phase with the current that is there."""
        for at, limit in enumerate(self._network.limits):
            current = phasor(limit, totals[limit.circuit])
            if current:
                self._angles[at] += TURNING * (current / abs(current) - self._angles[at])

    def _gammas_at(self, prices: list[float]) -> list[float]:
        return self._network.gammas(list(map(mul, prices, self._angles)))

    def _steer(self, most_w: list[int], left_w: list[float]) -> None:
        """Each limit's price is steered together with those above it on the same part.

        That way a price can move without disturbing a dearer circuit below it.
        """
        network = self._network
        with_above = [0.0] * len(most_w)
        for at, (price, above) in enumerate(zip(self._steered, self._above, strict=True)):
            inherited = 0.0 if above is None else with_above[above]
            if left_w[at] < 0:
                dearest = max([self._gammas[group] for group in network.members[at]], default=0.0)
                price.raise_to(max(inherited, NOTICEABLE * dearest))
            with_above[at] = max(price.follow(left_w[at] < 0), inherited)
            self._prices[at] = with_above[at] - inherited
        self._gammas = self._gammas_at(self._prices)
        # The rules balance where their bit is set half of the time. One of many bits is set more
        # often than that, so a car's limits vote, each with its share of the car's price.
        over = [
            price if room_w < 0 else 0.0 for price, room_w in zip(self._prices, left_w, strict=True)
        ]
        self.backing_off = [
            part > gamma / 2
            for part, gamma in zip(self._gammas_at(over), self._gammas, strict=True)
        ]
        self._untrimmed = [
            Terms(gamma, gamma, largest_kw=largest_kw)
            for gamma, largest_kw in zip(self._gammas, network.most_kw(most_w), strict=True)
        ]

    def _trimmed(self, most_w: list[int], left_w: list[float]) -> list[Terms]:
        shares = list(map(self._share_to_keep, most_w, left_w))
        before = self._terms if self._trims > 1 else self._untrimmed
        return [
            terms._replace(trim=terms.trim * min([shares[at] for at in path], default=NO_TRIM))
            for terms, path in zip(before, self._network.paths, strict=True)
        ]

    def _share_to_keep(self, most_w: int, room_w: float) -> float:
        if room_w >= 0:
            return NO_TRIM
        fitting = most_w / (most_w - room_w) * (1 - TRIM_MARGIN)
        # Minimums are not trimmed, so a further try cuts deeper than its excess.
        return math.pow(fitting, self._trims**2)
