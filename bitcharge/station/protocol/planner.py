"""Who is to have what: by price in a roster that reports, and by equal shares in a thin one."""

import math
from collections.abc import Iterable, Mapping

from bitcharge.common.site.loads import Load
from bitcharge.common.site.wiring import Limits, Loads, Site
from bitcharge.station.pricing.allocator import Allocator
from bitcharge.station.protocol import states
from bitcharge.station.protocol.binding import Bindings, Shortage
from bitcharge.station.protocol.bookkeeper import Bookkeeper
from bitcharge.station.protocol.ledger import Searchable
from bitcharge.station.protocol.membership import Membership
from bitcharge.station.protocol.room import Room
from bitcharge.station.protocol.round import Round
from bitcharge.station.protocol.shares import Share, ThinRosters
from bitcharge.station.protocol.states import State


class Planner:
    def __init__(
        self, site: Site, fleet: Membership, bookkeeper: Bookkeeper, allocator: Allocator
    ) -> None:
        self.allocator = allocator
        self.adopted_round = 0
        """The last round whose requests became the allocation, or 0."""
        self.shares: Mapping[str, Share] = {}
        """Those of the latest round, for each circuit whose roster is thin."""
        self.room = Room(site)
        self.bindings = Bindings(site)
        self._building: Limits = {}
        self._is_dimmed = False
        self._site = site
        self._thin = ThinRosters(site)
        self._fleet = fleet
        self._ledger = bookkeeper.ledger
        self._cut = bookkeeper.cut
        self._booked_before: list[tuple[int, Load]] = []
        """`_booked_shares` as it was when the latest round opened."""
        self._fixed_requests: Loads = {}
        """Those of the last round. See `Searchable.requests`."""

    def take_up(self, site: Site) -> None:
        """Of a site's bays, the plan depends only on the shapes that they allow in each circuit."""
        if site.shapes != self._site.shapes:
            self._site = site
            self.allocator.take_up(site)
            self.room.take_up(site)
            self.bindings.take_up(site)

    def note_causes(self, building: Limits, is_dimmed: bool) -> None:
        """See `Shortage`. These only explain, and limit nothing."""
        self._building = building
        self._is_dimmed = is_dimmed

    def prepare_round(self, now_s: float) -> None:
        seatings = self._fleet.seatings
        if all(seating.masked for seating in seatings.values()):
            self.shares = {}
            return
        self.shares = self._thin.open_round(self._ledger.available(), seatings, now_s)
        self._booked_before = self._booked_shares(self.shares)

    def follow(self, booked: Round) -> State:
        """Learn from a round that has become the basis. Return the state that it leaves."""
        if not self.shares:
            return self._follow_reports(booked)
        state = self._state_of_shares()
        if len(self.shares) == len(booked.calls):
            return state
        return states.more_urgent(self._follow_reports(booked), state)

    def _state_of_shares(self) -> State:
        ledger = self._ledger
        is_steady = self._booked_shares(self.shares) == self._booked_before and (
            self.shares == self._thin.shares(ledger.available(), self._fleet.seatings)
        )
        if not is_steady:
            return State.MOVING
        return states.after_shares(ledger.accounts[circuit] for circuit in self.shares)

    def _booked_shares(self, circuits: Iterable[str]) -> list[tuple[int, Load]]:
        accounts = [self._ledger.accounts[circuit] for circuit in circuits]
        return [(account.raised, account.granted) for account in accounts]

    def _follow_reports(self, booked: Round) -> State:
        accounts = self._ledger.accounts
        searchable = self._ledger.searchable()
        disturbed = booked.carried_a_cut or searchable.requests != self._fixed_requests
        self._fixed_requests = searchable.requests
        sums = states.sums_of(accounts, searchable.requests, self._cut.needed, disturbed)
        is_adopted = self.allocator.observe(sums, self._usable(searchable.limits))
        if is_adopted:
            self.adopted_round = booked.number
        self.room.follow(searchable.limits, self.allocator.allocation)
        if not self.allocator.hurried:
            self.bindings.follow(self._shortage(searchable))
        return states.after_reports(accounts.values(), self.allocator, is_adopted)

    def _shortage(self, searchable: Searchable) -> Shortage:
        limits = self._ledger.limits
        available = searchable.limits
        return Shortage(
            available=available,
            reserved={limit: limits[limit] - most_w for limit, most_w in available.items()},
            reserves_as_requests=self._site.totals(searchable.requests),
            building=self._building,
            allocated=self._site.totals(self.allocator.allocation),
            prices=self.allocator.steering.prices,
            is_dimmed=self._is_dimmed,
        )

    def _usable(self, available: Limits) -> Limits:
        """What the cars that report can fill. Less than an amp is of no use to wallboxes."""
        seatings = self._fleet.seatings.values()
        amp_w = math.gcd(*(seating.amp_w for seating in seatings if seating.masked))
        if amp_w <= 1:
            return available
        return {limit: most_w - most_w % amp_w for limit, most_w in available.items()}
