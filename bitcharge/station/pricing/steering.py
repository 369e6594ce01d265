"""Steers each limit's price, and says which rounds become grants. It sees only sums."""

from collections.abc import Mapping

from bitcharge.common.site.loads import Shape
from bitcharge.common.site.wiring import Limit, Limits, Loads, Site
from bitcharge.common.wire.signal import Signal
from bitcharge.station.pricing.aimd import Tracker
from bitcharge.station.pricing.network import Network, rooms_left_w
from bitcharge.station.pricing.offers import NOTHING_HEARD, Heard, Offers, Solution
from bitcharge.station.pricing.one_total.search import UNUSED_SHARE
from bitcharge.station.pricing.site_search import SiteSearch

SHARP_DROP = 0.98
"""A search outlasts smaller drops of a limit, or a wavering meter would never let it finish."""


class Steering:
    """Runs a search, or with restless EVs a `Tracker`. Only `Allocator` drives it."""

    def __init__(self, site: Site, to_the_watt: bool) -> None:
        self._site = site
        self._to_the_watt = to_the_watt
        self._search = SiteSearch(site, to_the_watt)
        self._tracker: Tracker | None = None
        self._rounds: Offers | None = None
        """The search, once its opening round has been heard."""
        self._solution: Solution | None = None
        self._offer = self._search.opening()
        self._heard = NOTHING_HEARD
        self._searched: Limits = {}
        """The limits when the search began."""
        self._adopted: Loads = {}
        """The totals that it ended with."""
        self._prices: Mapping[Limit, float] = {}
        self._number = 0
        """Of the search. See `Signal.search`."""
        self.exceeded = False
        """Whether the last round's requests exceeded any limit."""
        self.settled = False
        """Whether the grants are final for this fleet and these limits, so rounds can slow down."""

    @property
    def signal(self) -> Signal:
        """That of a site of one total. With circuits, it is that of the cars that pay most."""
        terms = max(self._offer.terms)
        return Signal(terms[0], self.exceeded, self._number, *terms[1:])

    @property
    def network(self) -> Network:
        return self._offer.network

    def signals(self, circuit: str) -> Mapping[Shape, Signal]:
        """This round's signal for each shape of car in the circuit's own bays."""
        groups = self._offer.network.groups[circuit]
        return {shape: self.signal_of(group) for shape, group in groups.items()}

    def signal_of(self, group: int) -> Signal:
        """This round's signal for one of the `network`'s groups."""
        terms = self._offer.terms[group]
        return Signal(terms[0], self._bit(group), self._number, *terms[1:])

    @property
    def prices(self) -> Mapping[Limit, float]:
        """What a kW of each limit costs. It is 0 for a limit that holds nobody back."""
        prices = self._tracker.prices if self._tracker else self._prices
        return {limit: prices.get(limit, 0.0) for limit in self._heard.limits}

    @property
    def provisional(self) -> bool:
        """Whether this round keeps cars on above their entry price, or below their minimum."""
        return any(
            terms.gate_softness or (terms.gamma > terms.gate and not terms.softness)
            for terms in self._offer.terms
        )

    def restart(self) -> None:
        """The fleet or its needs have changed. A change of a limit is noticed without this."""
        self._number += 1
        self._open_search()

    def _open_search(self) -> None:
        self.settled = False
        self._rounds = None
        self._solution = None
        if self._tracker is None:
            self._offer = self._search.opening()

    def take_up(self, site: Site) -> None:
        """The site has cars of more shapes, so their groups are found anew. The prices carry on."""
        self._site = site
        self._prices = self.prices
        self._search = SiteSearch(site, self._to_the_watt)
        self._tracker = None
        self.restart()

    def observe(self, requests: Loads, limits: Limits, restless: bool) -> bool:
        """Take in a complete round, and say whether its requests become the grants.

        Without restless EVs that is only so for the answer of a search, since the prices on the way
        would switch cars off and on. That answer exceeds a limit only if every price does.
        """
        site = self._site
        totals = requests if requests and not site.circuits else site.totals(requests)
        rooms_w = rooms_left_w(site, limits, totals)
        heard = Heard(limits, requests, totals, rooms_w)
        self._heard = heard
        self.exceeded = bool(rooms_w) and min(rooms_w.values()) < 0
        if restless:
            self._track(heard)
            return not self.exceeded
        if self._tracker is not None or self._is_outdated(heard):
            self._tracker = None
            self.restart()
            return False
        if self.settled or (self._solution is None and not self._advance(heard)):
            return False
        return self._conclude(heard)

    def _track(self, heard: Heard) -> None:
        limits = heard.limits
        if self._tracker is None or self._tracker.limits.keys() != limits.keys():
            prices = dict.fromkeys(limits, self.signal.gamma) if len(limits) == 1 else self.prices
            self._tracker = Tracker(self._site, limits, prices)
        elif self._tracker.is_outdated(limits):
            # The rules' steps have shrunk, and would take long to find the new allocation.
            self._tracker.expect(limits)
            self.restart()
        self.settled = False
        self._offer = self._tracker.advance(limits, heard.totals, heard.rooms_w)

    def _bit(self, group: int) -> bool:
        if self._tracker:
            return self._tracker.backing_off[group]
        network = self._offer.network
        rooms_w = self._heard.rooms_w
        if not self.exceeded or len(network.paths) == 1:
            return self.exceeded
        return any(rooms_w.get(network.limits[at], 0) < 0 for at in network.paths[group])

    def _is_outdated(self, heard: Heard) -> bool:
        """Whether the search, or its solution, no longer answers these sums and limits."""
        limits = heard.limits
        searched = self._searched
        if self.settled and heard.totals != self._adopted:
            return True
        if self._rounds is None or limits == searched:
            return False
        if limits.keys() != searched.keys():
            return True
        if not (self.settled and self._solution):
            return any(limits[each] < SHARP_DROP * searched[each] for each in limits)
        # A limit that holds cars back is worth a search for any rise, and another for a sharp one.
        return self.exceeded or any(
            limits[each] > searched[each] * (1 + UNUSED_SHARE if price else 1 / SHARP_DROP)
            for each, price in self._solution.prices.items()
        )

    def _advance(self, heard: Heard) -> bool:
        """Take the search one round on. True if the round just closed was its answer."""
        asked = self._offer
        try:
            if self._rounds is None:
                self._searched = dict(heard.limits)
                self._rounds = self._search.run(heard)
                self._offer = next(self._rounds)
            else:
                self._offer = self._rounds.send(heard)
        except StopIteration as end:
            solution: Solution = end.value
            self._solution = solution
            self._offer = solution.offer
            return self._offer.terms == asked.terms
        return False

    def _conclude(self, heard: Heard) -> bool:
        assert self._solution is not None
        if self.exceeded and not self._solution.hopeless:
            self.restart()
            return False
        self.settled = True
        self._adopted = dict(heard.totals)
        self._prices = self._solution.prices
        return True
