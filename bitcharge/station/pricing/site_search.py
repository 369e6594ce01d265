"""One search for the best allocation under all of a site's limits.

1. Ask at price 0. Only the limits that are exceeded then can ever hold anybody back.
2. If that is a single total, `search` finds its price exactly. Otherwise `prices` comes near
   to all of them together, and `filling` makes the requests fit and uses what is left.
"""

import math
from collections.abc import Generator, Mapping
from typing import NamedTuple, TypeAlias

from bitcharge.common.site.loads import TOTAL, UNEVEN
from bitcharge.common.site.wiring import MIN_AMPS, Limit, Limits, Loads, Site
from bitcharge.station.pricing.bisection import HIGHEST, LOWEST
from bitcharge.station.pricing.filling import allocate
from bitcharge.station.pricing.network import (
    Network,
    Offer,
    Result,
    Rounds,
    rooms_left_w,
    unrounded_w,
)
from bitcharge.station.pricing.prices import Prices
from bitcharge.station.pricing.search import Search, Terms

FREE_TERMS = Terms(0.0, 0.0)
LAST_RISES = 3


class Heard(NamedTuple):
    """What a round showed."""

    limits: Limits
    own: Loads
    """The requests of each circuit's own bays."""
    totals: Loads
    """The requests at or below each circuit."""
    rooms_w: Mapping[Limit, float]


class Outcome(NamedTuple):
    offer: Offer
    prices: Mapping[Limit, float]
    """Of the limits that the cars could exceed."""
    hopeless: bool = False
    """No price makes the requests fit."""


Offers: TypeAlias = Generator[Offer, Heard, Outcome]


class SiteSearch:
    def __init__(self, site: Site, to_the_watt: bool) -> None:
        self._site, self._to_the_watt = site, to_the_watt
        self._search, self._prices = Search(to_the_watt), Prices()
        self._network = Network(site, [])
        self._free = Offer(self._network, [FREE_TERMS])
        self._tight: list[Limit] = []
        self._only_limit = False
        self._heard = Heard({}, {}, {}, {})
        self._witnesses: list[tuple[Offer, Heard]] = []
        """The rounds of the last search that would show whether anything has changed."""
        self._outcome = Outcome(self._free, {})

    def opening(self) -> Offer:
        """A search's first round, which does not depend on how large the limits are."""
        return self._for_members(self._search.opening()) if self._only_limit else self._free

    def run(self, heard: Heard) -> Offers:
        """Go on from the opening round."""
        limits = heard.limits
        if self._only_limit and list(limits) != self._tight:
            self._only_limit = False
            heard = yield self._free
        opened = self._only_limit or self._search.opening() == FREE_TERMS
        self._only_limit = [limit.part for limit in limits] == [TOTAL]
        tight = [limit for limit in limits if self._only_limit or heard.rooms_w[limit] < 0]
        if not tight:
            return Outcome(self._free, {})
        # Less load on one line can put the others out of balance.
        tight += [limit for limit in limits if limit.part in UNEVEN and limit not in tight]
        if tight != self._tight:
            self._tight, self._network = tight, Network(self._site, tight)
        if len(tight) > 1 or tight[0].part != TOTAL:
            return (yield from self._several(heard))
        if not opened:
            heard = yield self._for_members(self._search.opening())
        return (yield from self._one_total(tight[0], limits[tight[0]], heard))

    def _for_members(self, terms: Terms) -> Offer:
        return Offer(self._network, [terms if path else FREE_TERMS for path in self._network.paths])

    def _one_total(self, limit: Limit, most_w: int, heard: Heard) -> Offers:
        rounds = self._search.run(most_w, heard.totals[limit.circuit][0])
        try:
            terms = next(rounds)
            while True:
                heard = yield self._for_members(terms)
                terms = rounds.send(heard.totals[limit.circuit][0])
        except StopIteration as end:
            terms = end.value.terms
        prices = {} if terms == FREE_TERMS else {limit: max(terms.gamma, math.exp(LOWEST))}
        return Outcome(self._for_members(terms), prices, terms.gamma >= math.exp(HIGHEST))

    def _several(self, opening: Heard) -> Offers:
        # Where a search ends depends on where it began, so the same question is not put twice.
        for offer, before in self._witnesses:
            if (opening if offer is self._free else (yield offer)) != before:
                break
        else:
            if self._witnesses:
                return self._outcome
        network, limits = self._network, opening.limits
        most_w = [limits[limit] for limit in network.limits]
        self._heard = opening
        finding = self._prices.find(network, most_w, lambda: self._heard.own)
        priced, soft = yield from self._ask(finding, limits)
        witnesses = [(self._free, opening), (soft, self._heard)]
        least_w = self._site.watts(MIN_AMPS)
        filling = allocate(network, priced, most_w, least_w, self._to_the_watt)
        found, _ = yield from self._ask(filling, limits)
        hopeless = min(found.rooms_w) < 0
        # Against the limits as they are by now, since a meter may have moved them. If a few rises
        # do not help, the cars have changed, and `Steering` starts again.
        _, offer = yield from self._ask(found.fit(most_w, LAST_RISES), None)
        self._witnesses = [*witnesses, (offer, self._heard)] * (min(found.rooms_w) >= 0 or hopeless)
        binding = {
            limit: max(abs(priced.prices[at]), math.exp(LOWEST))
            * (at in found.binding or most_w[at] < least_w)
            for at, limit in enumerate(network.limits)
        }
        self._outcome = Outcome(offer, binding, hopeless)
        return self._outcome

    def _ask(
        self, rounds: Rounds[Result], limits: Limits | None
    ) -> Generator[Offer, Heard, tuple[Result, Offer]]:
        """Gives the result of these rounds, and the last of them."""
        network, terms = self._network, next(rounds)
        while True:
            self._heard = heard = yield (offer := Offer(network, terms))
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
                return end.value, offer
