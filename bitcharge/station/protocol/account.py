"""One circuit's page of the ledger: an upper bound on what its EVs hold, kept from sums alone.

It rests on the last complete round, the basis. An EV can rise only to what it claimed in that
round, and only where the claims fit, so the basis bounds every member until the next one. When
members are lost, the next complete round gives what the others carried over from the basis. The
remainder stays in reserve until the lost EVs' leases have ended.
"""

import math
from functools import reduce
from typing import NamedTuple

from bitcharge.common.site.loads import Load, larger, minus, plus, smaller
from bitcharge.common.wire.tally import Tally


class Posting(NamedTuple):
    """What a complete round says of one circuit."""

    members: frozenset[bytes]
    claim: Load
    total: Tally | None = None
    """None without reports. The claim is then that of the equal shares."""
    within_claim: bool = True
    """False if an EV still holds more than its equal share, by an unknown amount."""


class Account:
    def __init__(self, no_load: Load) -> None:
        self.raised = 0
        """A bit for each part on which the members of the basis may rise."""
        self.granted = no_load
        """What they may have as grants, before any cut."""
        self.for_the_lost = no_load
        self.lost_draw = no_load
        """What the lost were drawing when they were last heard."""
        self.basis = Posting(frozenset(), no_load)
        self._set_aside = no_load
        self._no_load = no_load
        self._booked: Load | None = no_load
        """What they may hold. None after a round without reports."""
        self._lost_until_s: dict[bytes, float] = {}
        """Members of the basis that have been dropped since."""
        self._absent_until_s: dict[bytes, float] = {}
        """EVs lost before the basis, for which the reserves stand."""
        self._reserves: list[tuple[float, Load]] = []
        """When each ends and its load, earliest first."""

    @property
    def reserved(self) -> Load:
        """All that bays outside the roster may draw."""
        return plus(self.for_the_lost, self._set_aside)

    @property
    def unreported(self) -> Load:
        """All that bays may draw whose requests are in no sum."""
        return self.reserved if self.basis.total else plus(self.reserved, self.basis.claim)

    @property
    def trials(self) -> int:
        """How many cars are in a trial. See `Tally.stale`."""
        return sum(self.basis.total.stale[1:2]) if self.basis.total else 0

    @property
    def lost_evs(self) -> int:
        return len(self._lost_until_s) + len(self._absent_until_s)

    def misses(self, key: bytes) -> bool:
        """Whether this EV was lost while it may have held a lease."""
        return key in self._lost_until_s or key in self._absent_until_s

    def set_aside(self, load: Load) -> None:
        """Reserve this for the slow lane and unheard bays' fallbacks, in place of the last."""
        self._set_aside = load

    def lose(self, key: bytes, until_s: float) -> None:
        # An EV outside the basis has had neither a raise nor a renewal since it was last booked.
        if key in self.basis.members:
            self._lost_until_s[key] = max(until_s, self._lost_until_s.get(key, until_s))

    def release(self, key: bytes) -> None:
        """This EV has said that it holds nothing."""
        self._lost_until_s.pop(key, None)
        self._absent_until_s.pop(key, None)

    def rebase(self, posting: Posting, now_s: float) -> float:
        """Take a new basis. Return when leases end whose size cannot be worked out."""
        members, unknown_until_s = posting.members, -math.inf
        if lost := {key: end_s for key, end_s in self._lost_until_s.items() if key not in members}:
            load = self._lost_load(posting)
            if load is None or min(load) < 0:
                unknown_until_s = max(lost.values())
            else:
                self._reserves = sorted([*self._reserves, (max(lost.values()), load)])
            if self.basis.total:
                remaining = posting.total.draw if posting.total else self._no_load
                gone = larger(minus(self.basis.total.draw, remaining), self._no_load)
                self.lost_draw = plus(self.lost_draw, gone)
        # Only now, since a process that was restarted can be back in the round that first lacks it.
        if posting.total and self._reserves:
            self._take_back(posting.total.returned)
        self._absent_until_s = {
            key: end_s
            for key, end_s in (self._absent_until_s | lost).items()
            if end_s > now_s and key not in members
        }
        self._reserves = [
            reserve for reserve in self._reserves if reserve[0] > now_s and self._absent_until_s
        ]
        self.for_the_lost = reduce(plus, [load for _, load in self._reserves], self._no_load)
        self.lost_draw = smaller(self.lost_draw, self.for_the_lost)
        self.basis, self._lost_until_s = posting, {}
        return unknown_until_s

    def allow(self, raised: int) -> None:
        """Let the members of the new basis rise on these parts."""
        self.raised, total = raised, self.basis.total
        if total is None:
            self.granted, self._booked = self.basis.claim, None
        else:
            self.granted = _where(raised, total.claim, total.grant)
            self._booked = _where(raised, total.claim, total.held)

    def _lost_load(self, posting: Posting) -> Load | None:
        if self._booked is None or not posting.members:
            return self._booked
        return posting.total and minus(self._booked, posting.total.carried)

    def _take_back(self, returned: Load) -> None:
        # We cannot tell whose reserve it was. Taking it from those that end first leaves the
        # most in reserve at every later time, so it is right whoever came back.
        for index, (end_s, load) in enumerate(self._reserves):
            taken = smaller(load, returned)
            self._reserves[index], returned = (end_s, minus(load, taken)), minus(returned, taken)


def _where(bits: int, if_set: Load, if_not: Load) -> Load:
    return tuple([(if_set if bits >> part & 1 else if_not)[part] for part in range(len(if_set))])
