"""Steers each limit's price, and says which rounds become grants. It sees only sums."""

from collections.abc import Mapping

from bitcharge.common.site.loads import Shape
from bitcharge.common.site.wiring import ONE_TOTAL, Limit, Limits, Loads, Site
from bitcharge.common.wire.signal import Signal
from bitcharge.station.pricing.network import Network, rooms_left_w
from bitcharge.station.pricing.search import UNUSED_SHARE
from bitcharge.station.pricing.site_search import Heard, Offers, Outcome, SiteSearch
from bitcharge.station.pricing.tracking import Tracker

SHARP_DROP = 0.98
"""A search outlasts smaller drops of a limit, or a wavering meter would never let it finish."""


class Steering:
    """Broadcast the `signals`, pass that round's sums to `observe`, and repeat."""

    def __init__(self, site: Site = ONE_TOTAL, to_the_watt: bool = False) -> None:
        """`to_the_watt` spends about ten more rounds, on a small site, to leave nothing unused."""
        self._site = site
        self._search = SiteSearch(site, to_the_watt)
        self._tracker: Tracker | None = None
        self._rounds: Offers | None = None
        self._outcome: Outcome | None = None
        self._offer = self._search.opening()
        self._heard = Heard({}, {}, {}, {})
        self._searched: Limits = {}
        self._adopted: Loads = {}
        self._prices: Mapping[Limit, float] = {}
        self._number = 0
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
        """Whether this round holds cars on beyond their price, or only part of the way on."""
        return any(
            terms.gate_softness or (terms.gamma > terms.gate and not terms.softness)
            for terms in self._offer.terms
        )

    def restart(self) -> None:
        """The fleet or its needs have changed. A change of a limit is noticed without this."""
        self.settled, self._rounds, self._outcome = False, None, None
        self._number += 1
        if self._tracker is None:
            self._offer = self._search.opening()

    def observe(self, requests: Loads, limits: Limits, restless: bool) -> bool:
        """Take in a complete round, and say whether its requests become the grants.

        Without restless EVs that is only so for the answer of a search, since the prices on the way
        would switch cars off and on. That answer exceeds a limit only if every price does.
        """
        site = self._site
        totals = requests if requests and not site.circuits else site.totals(requests)
        rooms_w = rooms_left_w(site, limits, totals)
        self._heard = heard = Heard(limits, requests, totals, rooms_w)
        self.exceeded = bool(rooms_w) and min(rooms_w.values()) < 0
        if restless:
            if self._tracker is None or self._tracker.limits.keys() != limits.keys():
                first = (
                    dict.fromkeys(limits, self.signal.gamma) if len(limits) == 1 else self.prices
                )
                self._tracker = Tracker(site, limits, first)
            elif self._tracker.is_outdated(limits):
                # The rules' steps have shrunk, and would take long to find the new allocation.
                self._tracker.expect(limits)
                self.restart()
            self.settled = False
            self._offer = self._tracker.next_offer(limits, totals, rooms_w)
            return not self.exceeded
        if self._tracker is not None or self._outdated(heard):
            self._tracker = None
            self.restart()
            return False
        if self.settled or (self._outcome is None and not self._advance(heard)):
            return False
        return self._conclude(heard)

    def _bit(self, group: int) -> bool:
        if self._tracker:
            return self._tracker.backing_off[group]
        network, rooms_w = self._offer.network, self._heard.rooms_w
        if not self.exceeded or len(network.paths) == 1:
            return self.exceeded
        return any(rooms_w.get(network.limits[at], 0) < 0 for at in network.paths[group])

    def _outdated(self, heard: Heard) -> bool:
        limits, searched = heard.limits, self._searched
        if self.settled and heard.totals != self._adopted:
            return True
        if self._rounds is None or limits == searched:
            return False
        if limits.keys() != searched.keys():
            return True
        if not (self.settled and self._outcome):
            return any(limits[each] < SHARP_DROP * searched[each] for each in limits)
        # A rise matters only if somebody may be held back.
        return self.exceeded or any(
            limits[each] > searched[each] * (1 + UNUSED_SHARE if price else 1 / SHARP_DROP)
            for each, price in self._outcome.prices.items()
        )

    def _advance(self, heard: Heard) -> bool:
        """Take the search one round on. True if the round just closed was its answer."""
        asked = self._offer
        try:
            if self._rounds is None:
                self._searched, self._rounds = dict(heard.limits), self._search.run(heard)
                self._offer = next(self._rounds)
            else:
                self._offer = self._rounds.send(heard)
        except StopIteration as end:
            outcome: Outcome = end.value
            self._outcome = outcome
            self._offer = outcome.offer
            return self._offer.terms == asked.terms
        return False

    def _conclude(self, heard: Heard) -> bool:
        assert self._outcome is not None
        if self.exceeded and not self._outcome.hopeless:
            self.restart()
            return False
        self.settled, self._adopted, self._prices = True, dict(heard.totals), self._outcome.prices
        return True
