"""One search for the best allocation under all of a site's limits.

1. Ask at price 0. Only the limits that are exceeded then, the *tight* ones, can hold anybody back.
2. If that is a single total, `one_total` finds its price exactly. Otherwise `many_limits` searches.
"""

from bitcharge.common.site.loads import TOTAL, UNEVEN
from bitcharge.common.site.wiring import Limit, Site
from bitcharge.station.pricing.many_limits.search import ManyLimitsSearch
from bitcharge.station.pricing.network import Network
from bitcharge.station.pricing.offers import Heard, Offer, Offers, Solution
from bitcharge.station.pricing.one_total.search import OneTotalSearch
from bitcharge.station.pricing.terms import FREE_TERMS, HIGHEST_PRICE, LOWEST_PRICE, Terms


class SiteSearch:
    def __init__(self, site: Site, to_the_watt: bool) -> None:
        self._site = site
        self._tight: list[Limit] = []
        self._network = Network(site, self._tight)
        self._free = Offer(self._network, [FREE_TERMS])
        self._one_total = OneTotalSearch(to_the_watt)
        self._many_limits = ManyLimitsSearch(site, to_the_watt, self._free)
        self._has_only_a_total = False
        """Such a site needs no round at price 0, and opens at its last price."""

    def opening(self) -> Offer:
        """A search's first round, which does not depend on how large the limits are."""
        return self._offer_of(self._one_total.opening()) if self._has_only_a_total else self._free

    def run(self, heard: Heard) -> Offers:
        """Go on from the opening round."""
        limits = heard.limits
        if self._has_only_a_total and list(limits) != self._tight:
            self._has_only_a_total = False
            heard = yield self._free
        total_has_opened = self._has_only_a_total or self._one_total.opening() == FREE_TERMS
        self._has_only_a_total = [limit.part for limit in limits] == [TOTAL]
        tight = [limit for limit in limits if self._has_only_a_total or heard.rooms_w[limit] < 0]
        if not tight:
            return Solution(self._free, {})
        # Less load on one line can put the others out of balance.
        tight += [limit for limit in limits if limit.part in UNEVEN and limit not in tight]
        if tight != self._tight:
            self._tight = tight
            self._network = Network(self._site, tight)
        if len(tight) > 1 or tight[0].part != TOTAL:
            return (yield from self._many_limits.run(self._network, heard))
        if not total_has_opened:
            heard = yield self._offer_of(self._one_total.opening())
        return (yield from self._under_one_total(tight[0], limits[tight[0]], heard))

    def _offer_of(self, terms: Terms) -> Offer:
        """These terms for the cars under the one tight limit. The others pay nothing."""
        return Offer(self._network, [terms if path else FREE_TERMS for path in self._network.paths])

    def _under_one_total(self, limit: Limit, most_w: int, heard: Heard) -> Offers:
        rounds = self._one_total.run(most_w, heard.totals[limit.circuit][0])
        try:
            terms = next(rounds)
            while True:
                heard = yield self._offer_of(terms)
                terms = rounds.send(heard.totals[limit.circuit][0])
        except StopIteration as end:
            terms = end.value.terms
        prices = {} if terms == FREE_TERMS else {limit: max(terms.gamma, LOWEST_PRICE)}
        return Solution(self._offer_of(terms), prices, hopeless=terms.gamma >= HIGHEST_PRICE)
