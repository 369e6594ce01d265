"""One search under several tight limits: first their prices, and then the stages of filling."""

from collections.abc import Generator

from bitcharge.common.site.wiring import MIN_AMPS, Limits, Site
from bitcharge.station.pricing.many_limits.prices import PriceFinder
from bitcharge.station.pricing.many_limits.stages import Stages
from bitcharge.station.pricing.network import Network, Rounds, rooms_left_w, unrounded_w
from bitcharge.station.pricing.offers import NOTHING_HEARD, Heard, Offer, Offers, Solution
from bitcharge.station.pricing.terms import LOWEST_PRICE, Result

LAST_RISES = 3
"""If so many rises do not make the result fit, the cars have changed, and a new search begins."""


class ManyLimitsSearch:
    def __init__(self, site: Site, to_the_watt: bool, free: Offer) -> None:
        """`free` is the offer of the opening round, at price 0."""
        self._site = site
        self._to_the_watt = to_the_watt
        self._free = free
        self._finder = PriceFinder()
        self._offer = free
        self._heard = NOTHING_HEARD
        """With `_offer`, the latest round."""
        self._witnesses: list[tuple[Offer, Heard]] = []
        """The rounds of the last search that would show whether anything has changed."""
        self._solution = Solution(free, {})

    def run(self, network: Network, opening: Heard) -> Offers:
        # Where a search ends depends on where it began, so the same question is not put twice.
        if (yield from self._is_unchanged(opening)):
            return self._solution
        limits = opening.limits
        most_w = [limits[limit] for limit in network.limits]
        self._heard = opening
        finding = self._finder.find(network, most_w, lambda: self._heard.own)
        priced = yield from self._ask(network, finding, limits)
        witnesses = [(self._free, opening), (self._offer, self._heard)]

        least_w = self._site.watts(MIN_AMPS)
        stages = Stages(network, priced, most_w, least_w)
        filling = yield from self._ask(network, stages.allocate(self._to_the_watt), limits)
        hopeless = not filling.fits

        # Check against the limits as they are by now, since a meter may have moved them.
        yield from self._ask(network, filling.fit(most_w, LAST_RISES), None)
        witnesses.append((self._offer, self._heard))
        self._witnesses = witnesses if filling.fits or hopeless else []
        prices = dict.fromkeys(network.limits, 0.0)
        for at, limit in enumerate(network.limits):
            if at in filling.binding or most_w[at] < least_w:
                prices[limit] = max(abs(priced.prices[at]), LOWEST_PRICE)
        self._solution = Solution(self._offer, prices, hopeless)
        return self._solution

    def _is_unchanged(self, opening: Heard) -> Generator[Offer, Heard, bool]:
        """Hold the last search's witness rounds again, until one has another answer."""
        for offer, before in self._witnesses:
            heard = opening if offer is self._free else (yield offer)
            if heard != before:
                return False
        return bool(self._witnesses)

    def _ask(
        self, network: Network, rounds: Rounds[Result], limits: Limits | None
    ) -> Generator[Offer, Heard, Result]:
        """Hold these rounds against `limits`, or with None, against each round's own."""
        terms = next(rounds)
        while True:
            self._offer = Offer(network, terms)
            heard = yield self._offer
            self._heard = heard
            rooms_w = heard.rooms_w
            if limits is not None and limits != heard.limits:
                rooms_w = rooms_left_w(self._site, limits, heard.totals)
            left_w = [rooms_w[limit] for limit in network.limits]
            if self._to_the_watt:
                loads = [heard.totals[limit.circuit] for limit in network.limits]
                left_w = list(map(unrounded_w, network.limits, left_w, loads))
            try:
                terms = rounds.send(left_w)
            except StopIteration as end:
                result: Result = end.value
                return result
