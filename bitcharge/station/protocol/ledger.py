"""The station's books: every circuit's account, held against every limit."""

import math
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import NamedTuple

from bitcharge.common.site.loads import UNEVEN, Load, plus
from bitcharge.common.site.wiring import Limit, Limits, Loads, Site, with_balance
from bitcharge.station.protocol.account import Account, Posting


class Searchable(NamedTuple):
    limits: Limits
    requests: Loads
    """By circuit. They count beside those of the cars, and no price changes them."""


class Books:
    """The accounts of one basis, summed up the tree. Each load is that at or below a circuit."""

    def __init__(self, site: Site, accounts: Mapping[str, Account]) -> None:
        self._site, self._accounts = site, accounts

    @cached_property
    def reserved(self) -> Loads:
        return self._site.totals({name: each.reserved for name, each in self._accounts.items()})

    @cached_property
    def granted(self) -> Loads:
        """With the reserves."""
        return self.with_reserves({name: each.granted for name, each in self._accounts.items()})

    @cached_property
    def drawn(self) -> Loads:
        """By the cars that report."""
        totals = {name: each.basis.total for name, each in self._accounts.items()}
        return self._site.totals({name: total.draw for name, total in totals.items() if total})

    @cached_property
    def balancing(self) -> Loads:
        """`drawn`, and what lost cars drew when they were last heard."""
        lost = self._site.totals({name: each.lost_draw for name, each in self._accounts.items()})
        return {name: plus(load, lost[name]) for name, load in self.drawn.items()}

    @cached_property
    def unmetered(self) -> Loads:
        """What may be flowing that `drawn` lacks: to lost bays, and where no box is read."""
        totals = {name: each.basis.total for name, each in self._accounts.items()}
        return self.with_reserves({name: each.unmetered for name, each in totals.items() if each})

    @cached_property
    def claimed(self) -> Loads:
        """With the reserves."""
        return self.with_reserves({name: each.basis.claim for name, each in self._accounts.items()})

    @cached_property
    def reported_grants(self) -> Loads:
        """With the reserves. Unlike `granted`, it leaves out raises that are under way."""
        totals = {name: each.basis.total for name, each in self._accounts.items()}
        return self.with_reserves({name: total.grant for name, total in totals.items() if total})

    def with_reserves(self, loads: Loads) -> Loads:
        none, accounts = self._site.no_load, self._accounts.items()
        return self._site.totals(
            {name: plus(loads.get(name, none), each.reserved) for name, each in accounts}
        )


class Ledger:
    def __init__(self, site: Site, wait_until_s: float) -> None:
        self.basis = 0
        self.accounts = {circuit: Account(site.no_load) for circuit in site.shapes}
        self.books = Books(site, self.accounts)
        self.stated: Limits = {}
        """The limits as the station was given them."""
        self._ceilings: Limits = {}
        self._granted_then_w: dict[Limit, float] = {}
        """Of each ceiling: the members' grants that its meter went by."""
        self._site = site
        self._set_aside: list[tuple[str, Load]] = []
        self._wait_until_s = wait_until_s

    @property
    def lost_evs(self) -> int:
        return sum(account.lost_evs for account in self.accounts.values())

    @property
    def limits(self) -> Limits:
        if not any(limit.part in UNEVEN for limit in self.stated):
            return self.stated
        books = self.books
        limits = self._balanced_by(books.drawn)
        if not self.lost_evs:
            return limits
        # A lost car may have stopped. That it may have gone on is a reason to leave the others
        # what they have, but none to give them more.
        kept = {
            limit: min(most_w, math.ceil(limit.used_w(books.reported_grants[limit.circuit])))
            for limit, most_w in self._balanced_by(books.balancing).items()
        }
        return {limit: max(most_w, kept[limit]) for limit, most_w in limits.items()}

    def _balanced_by(self, drawn: Loads) -> Limits:
        # In whole amps, or every flicker of a reading would start a search.
        amp_w = self._site.watts(1)
        rounded = {name: tuple(w - w % amp_w for w in load) for name, load in drawn.items()}
        return with_balance(self.stated, rounded)

    def take_up(self, site: Site) -> None:
        """Open an account for each circuit that has got its first bay."""
        self._site = site
        for circuit in site.shapes:
            self.accounts.setdefault(circuit, Account(site.no_load))

    def set_limits(self, stated: Limits, ceilings: Limits) -> None:
        """A metered limit's ceiling is the most that its last reading leaves for the members."""
        self.stated = stated
        self._ceilings = ceilings
        self._granted_then_w = {limit: self._granted_w(limit) for limit in ceilings}

    def _granted_w(self, limit: Limit) -> float:
        return _gain_w(limit, self.books.reserved, self.books.reported_grants)

    def waiting_s(self, now_s: float) -> float:
        """How long leases of unknown size may still run. Until then nobody is raised."""
        return max(0.0, self._wait_until_s - now_s)

    def wait_until(self, end_s: float) -> None:
        self._wait_until_s = max(self._wait_until_s, end_s)

    def set_aside(self, loads: list[tuple[str, Load]]) -> bool:
        """Reserve these loads, each in its circuit, in place of the last. Return if they differ."""
        if loads == self._set_aside:
            return False
        self._set_aside = loads
        by_circuit = self._site.by_circuit(loads)
        for circuit, account in self.accounts.items():
            account.set_aside(by_circuit.get(circuit, self._site.no_load))
        self.books = Books(self._site, self.accounts)
        return True

    def room_beside(self, loads: Iterable[tuple[str, Load]]) -> Limits:
        """What the limits leave beside these loads and what lost EVs may hold."""
        lost = [(circuit, account.for_the_lost) for circuit, account in self.accounts.items()]
        return self._beside(self._site.totals(self._site.by_circuit([*loads, *lost])))

    def book(self, number: int, postings: Mapping[str, Posting], now_s: float) -> None:
        """Make a complete round the basis. A circuit without a posting has no members."""
        nobody = Posting(frozenset(), self._site.no_load)
        for circuit, account in self.accounts.items():
            self.wait_until(account.rebase(postings.get(circuit, nobody), now_s))
        self.basis, self.books = number, Books(self._site, self.accounts)
        blocked = self._blocked(postings)
        everything = 0 if self.waiting_s(now_s) else (1 << len(self._site.no_load)) - 1
        for circuit, account in self.accounts.items():
            path = self._site.paths[circuit]
            parts = {part for limit in blocked if limit.circuit in path for part in limit.parts}
            account.allow(everything & ~sum(1 << part for part in parts))

    def _blocked(self, postings: Mapping[str, Posting]) -> list[Limit]:
        """The limits that the claims may not fit."""
        claimed = self.books.claimed
        unknown = {
            above
            for circuit, posting in postings.items()
            if not posting.within_claim
            for above in self._site.paths[circuit]
        }
        return [
            limit
            for limit, most_w in self.limits.items()
            if limit.circuit in unknown
            or limit.used_w(claimed[limit.circuit]) > most_w
            or self._rises_past_ceiling(limit)
        ]

    def _rises_past_ceiling(self, limit: Limit) -> bool:
        """The limit rests on an estimate of the building, which a reserve may have kept too low."""
        if limit not in self._ceilings:
            return False
        books = self.books
        claimed_w = _gain_w(limit, books.reserved, books.claimed)
        granted_w = self._granted_w(limit)
        drawn_w = limit.used_w(books.drawn[limit.circuit])
        # A box that is not read may be drawing beyond its grant. That is in the claims and in the
        # reading, and must count only once.
        unmetered_w = _gain_w(limit, books.reserved, books.unmetered)
        beyond_grants_w = max(0.0, drawn_w + unmetered_w - max(granted_w, drawn_w))
        # A grant that has just been given up may never have been part of the reading.
        given_up_w = max(0.0, self._granted_then_w[limit] - granted_w)
        return claimed_w > max(granted_w, self._ceilings[limit] + beyond_grants_w - given_up_w)

    def available(self) -> Limits:
        """What the limits leave beside the reserves."""
        return self._beside(self.books.reserved)

    def searchable(self) -> Searchable:
        """What the cars that report have to share, beside the reserves and the equal shares.

        Currents at an angle add to less than their sum. So where cars can lie between two lines,
        how much of a limit a reserve takes depends on them, and the search has it as a request.
        """
        outside = {
            name: load for name, each in self.accounts.items() if any(load := each.unreported)
        }
        if not outside:
            return Searchable(self.limits, {})
        if self._site.has_loads_between_lines:
            return Searchable(self.limits, outside)
        return Searchable(self._beside(self._site.totals(outside)), {})

    def _beside(self, taken: Loads) -> Limits:
        return {
            limit: max(0, most_w - math.ceil(limit.used_w(taken[limit.circuit])))
            for limit, most_w in self.limits.items()
        }

    def excess(self) -> dict[Limit, float]:
        """For each limit that the grants exceed, the share of them that it has room for."""
        granted, shares = self.books.granted, {}
        for limit, most_w in self.limits.items():
            if limit.used_w(granted[limit.circuit]) > most_w:
                reserved = self.books.reserved[limit.circuit]
                if grants_w := _gain_w(limit, self.books.reserved, granted):
                    shares[limit] = max(0.0, most_w - limit.used_w(reserved)) / grants_w
        return shares


def _gain_w(limit: Limit, before: Loads, after: Loads) -> float:
    return limit.used_w(after[limit.circuit]) - limit.used_w(before[limit.circuit])
