"""The station's books: every circuit's account, held against every limit."""

import math
from collections.abc import Iterable, Mapping
from functools import cached_property

from bitcharge.common.site.loads import UNEVEN, Load, plus, shapes_in_order
from bitcharge.common.site.wiring import Limit, Limits, Loads, Site, with_balance
from bitcharge.station.protocol.account import Account, Posting

SMALL_FALL = 0.005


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
        """What counts towards the least loaded line: lost cars are taken to draw as they did."""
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
        self._site = site
        self._set_aside: list[tuple[str, Load]] = []
        self._taken_w: dict[bool, tuple[Loads, dict[Limit, int]]] = {}
        self._wait_until_s = wait_until_s

    @property
    def lost_evs(self) -> int:
        return sum(account.lost_evs for account in self.accounts.values())

    @property
    def limits(self) -> Limits:
        if not any(limit.part in UNEVEN for limit in self.stated):
            return self.stated
        # In whole amps, or every flicker of a reading would start a search.
        amp_w = self._site.watts(1)
        drawn = {
            name: tuple(w - w % amp_w for w in load) for name, load in self.books.balancing.items()
        }
        return with_balance(self.stated, drawn)

    def waiting_s(self, now_s: float) -> float:
        """How long leases of unknown size may still run. Until then nobody is raised."""
        return max(0.0, self._wait_until_s - now_s)

    def wait_until(self, end_s: float) -> None:
        self._wait_until_s = max(self._wait_until_s, end_s)

    def set_aside(self, loads: list[tuple[str, Load]]) -> bool:
        """Reserve these loads, each in its circuit, in place of the last. Return if they differ."""
        if loads == self._set_aside:
            return False
        self._set_aside, by_circuit = loads, self._site.by_circuit(loads)
        for circuit, account in self.accounts.items():
            account.set_aside = by_circuit.get(circuit, self._site.no_load)
        self.books = Books(self._site, self.accounts)
        return True

    def room_beside(self, loads: Iterable[tuple[str, Load]]) -> Limits:
        """What the limits leave beside these loads and what lost EVs may hold."""
        lost = [(circuit, account.for_the_lost) for circuit, account in self.accounts.items()]
        taken = self._site.totals(self._site.by_circuit([*loads, *lost]))
        return {
            limit: max(0, most_w - math.ceil(limit.used_w(taken[limit.circuit])))
            for limit, most_w in self.limits.items()
        }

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
            if limit.circuit in unknown or limit.used_w(claimed[limit.circuit]) > most_w
        ]

    def room_for(self, circuit: str, phase_w: int) -> int:
        """`Call.room`: the shapes for which this much on each phase fits beside the claims."""
        claimed = self.books.claimed
        path = self._site.paths[circuit]
        limits = [(limit, most_w) for limit, most_w in self.limits.items() if limit.circuit in path]
        order = shapes_in_order(len(self._site.no_load))
        room = 0
        for shape in self._site.shapes[circuit]:
            load = shape.load(phase_w * shape.phases)
            fits = all(
                limit.used_w(plus(claimed[limit.circuit], load)) <= most_w
                for limit, most_w in limits
                if limit.used_w(load)
            )
            room |= fits << order.index(shape)
        return room

    def available(self, besides_shares: bool = False) -> Limits:
        """What the limits leave beside the reserves, and if asked, beside the equal shares."""
        accounts = self.accounts.items()
        totals = {name: each.basis.total for name, each in accounts}
        shared = {name for name, total in totals.items() if besides_shares and total is None}
        if not any(
            each.lost_evs or any(each.set_aside) or (name in shared and each.basis.members)
            for name, each in accounts
        ):
            return self.limits
        claims = {name: each.basis.claim for name, each in accounts}
        beside = self.books.with_reserves({name: claims[name] for name in shared})
        others = self._site.totals({name: claims[name] for name in claims.keys() - shared})
        # Currents at an angle add to less than their sum, by an amount that moves with the claims.
        # Passing over its small falls ends the chase, at claims that fit.
        before, taken_w = self._taken_w.get(besides_shares, (None, {}))
        taken_w = taken_w if before == beside else {}
        both = {name: plus(others[name], beside[name]) for name in others}
        for limit, most_w in self.limits.items():
            gain_w = math.ceil(_gain_w(limit, others, both))
            if not gain_w <= taken_w.get(limit, -1) <= gain_w + SMALL_FALL * most_w:
                taken_w[limit] = gain_w
        self._taken_w[besides_shares] = (beside, taken_w)
        return {limit: max(0, most_w - taken_w[limit]) for limit, most_w in self.limits.items()}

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
