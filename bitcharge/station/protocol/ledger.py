"""The station's books: an upper bound on the power that EVs hold, kept from sums alone.

The books rest on the last complete round, the basis. An EV can rise only to what it claimed in
that round, and only if all the claims fit, so the basis bounds every member until the next one.
When members are lost, the next complete round gives what the others carried over from the basis.
The remainder stays in reserve until the lost EVs' leases have ended.
"""

from bitcharge.common.wire.tally import Tally


class Ledger:
    def __init__(self, wait_until_s: float) -> None:
        self.basis = 0
        self.raised = False
        self.granted_w = 0
        """What the members of the basis may have as grants, before any cut."""
        self.reserved_w = 0
        self._wait_until_s = wait_until_s
        self._members: frozenset[bytes] = frozenset()
        self._booked_w: int | None = 0
        """What they may hold. None after a round without reports."""
        self._lost_until_s: dict[bytes, float] = {}
        """Members of the basis that have been dropped since."""
        self._absent_until_s: dict[bytes, float] = {}
        """EVs lost before the basis, for which the reserves stand."""
        self._reserves: list[tuple[float, int]] = []
        """When each ends and its watts, earliest first."""

    @property
    def lost_evs(self) -> int:
        return len(self._lost_until_s) + len(self._absent_until_s)

    def misses(self, key: bytes) -> bool:
        """Whether this EV was lost while it may have held a lease."""
        return key in self._lost_until_s or key in self._absent_until_s

    def waiting_s(self, now_s: float) -> float:
        """How long leases of unknown size may still run. Until then nobody is raised."""
        return max(0.0, self._wait_until_s - now_s)

    def wait_until(self, end_s: float) -> None:
        self._wait_until_s = max(self._wait_until_s, end_s)

    def available_w(self, capacity_w: int) -> int:
        return max(0, capacity_w - self.reserved_w)

    def lose(self, key: bytes, until_s: float) -> None:
        # An EV outside the basis has had neither a raise nor a renewal since it was last booked.
        if key in self._members:
            self._lost_until_s[key] = max(until_s, self._lost_until_s.get(key, until_s))

    def release(self, key: bytes) -> None:
        """This EV has said that it holds nothing."""
        self._lost_until_s.pop(key, None)
        self._absent_until_s.pop(key, None)

    def book_reports(
        self, number: int, members: frozenset[bytes], total: Tally, capacity_w: int, now_s: float
    ) -> None:
        """Make a complete round of masked reports the basis."""
        self._take_back(total.returned_w)
        lost_w = None if self._booked_w is None else self._booked_w - total.carried_w
        self._rebase(number, members, lost_w, now_s)
        self.raised = self._fits(total.claim_w, capacity_w, now_s)
        self.granted_w = total.claim_w if self.raised else total.grant_w
        self._booked_w = total.claim_w if self.raised else total.held_w

    def book_shares(
        self,
        number: int,
        members: frozenset[bytes],
        share_w: int,
        all_within: bool,
        capacity_w: int,
        now_s: float,
    ) -> None:
        """Make a complete round of equal shares the basis."""
        self._rebase(number, members, None if members else self._booked_w, now_s)
        self.granted_w = share_w * len(members)
        self.raised = all_within and self._fits(self.granted_w, capacity_w, now_s)
        self._booked_w = None

    def _fits(self, claimed_w: int, capacity_w: int, now_s: float) -> bool:
        return claimed_w <= self.available_w(capacity_w) and not self.waiting_s(now_s)

    def _take_back(self, returned_w: int) -> None:
        # We cannot tell whose reserve it was. Taking it from those that end first leaves the
        # most in reserve at every later time, so it is right whoever came back.
        for index, (end_s, power_w) in enumerate(self._reserves):
            taken_w = min(power_w, returned_w)
            self._reserves[index] = (end_s, power_w - taken_w)
            returned_w -= taken_w

    def _rebase(
        self, number: int, members: frozenset[bytes], lost_w: int | None, now_s: float
    ) -> None:
        lost = {key: end_s for key, end_s in self._lost_until_s.items() if key not in members}
        if lost and (lost_w is None or lost_w < 0):
            self.wait_until(max(lost.values()))
        elif lost and lost_w:
            self._reserves = sorted([*self._reserves, (max(lost.values()), lost_w)])
        self._absent_until_s = {
            key: end_s
            for key, end_s in (self._absent_until_s | lost).items()
            if end_s > now_s and key not in members
        }
        self._reserves = [
            reserve for reserve in self._reserves if reserve[0] > now_s and self._absent_until_s
        ]
        self.reserved_w = sum(power_w for _, power_w in self._reserves)
        self.basis, self._members, self._lost_until_s = number, members, {}
