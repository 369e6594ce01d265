"""Deals with those who are outside the rosters: lets them in, or turns them away."""

import math

from bitcharge.common.process.notices import Notify
from bitcharge.common.wire.messages import REFUSALS, Join
from bitcharge.station.pricing.allocator import Allocator
from bitcharge.station.protocol.door import Door
from bitcharge.station.protocol.greeter import Greeter
from bitcharge.station.protocol.ledger import Ledger
from bitcharge.station.protocol.membership import NEWCOMER_AGE_S, Member, Membership, Refused


class Reception:
    def __init__(
        self, run: bytes, fleet: Membership, ledger: Ledger, allocator: Allocator, notify: Notify
    ) -> None:
        self.greeter = Greeter(run)
        self.rejected_messages = 0
        self._door = Door()
        self._fleet = fleet
        self._ledger = ledger
        self._allocator = allocator
        self._notify = notify

    def reject(self, topic: str, why: str, greet: bool = False) -> None:
        """Count and log a message that is ignored. `greet` if a hello shows the sender why."""
        self.rejected_messages += 1
        self._notify(topic, why)
        if greet:
            self.greeter.greet()

    def refuse(self, key: bytes, reason: str) -> None:
        """Turn away the EV with this masking key, and tell it why if the wire has a word for it."""
        self.reject(reason, f"turned an EV away: {REFUSALS.get(reason, 'its join is not valid')}")
        if reason in REFUSALS:
            self.greeter.refuse(key, reason)

    def take_join(self, join: Join, sender: str | None, now_s: float) -> Member | None:
        """Return the EV that sent it, whether new or known, or None if it is refused."""
        try:
            member = self._fleet.enqueue(join, sender, now_s)
        except Refused as refused:
            self.refuse(join.key, str(refused))
            return None
        if join.token in self._fleet.newcomers:
            self._door.knocked(now_s)
        return member

    def is_returning(self, newcomer: Member) -> bool:
        """Whether it was lost with a lease running. It then cannot wait for the next batch."""
        return self._ledger.accounts[newcomer.circuit].misses(newcomer.join.key)

    def opens_s(self, round_s: float, now_s: float) -> float:
        """When the next batch of newcomers is let in."""
        if not self._door.is_knocked_at:
            return math.inf
        has_reports = any(seating.masked for seating in self._fleet.seatings.values())
        served = self._allocator.served or not has_reports
        waiting = self._ledger.waiting_s(now_s) > 0
        return self._door.opens_s(round_s, served, waiting)

    def admit(self, round_s: float, now_s: float) -> None:
        """Move the newcomers whose turn has come into the rosters."""
        newcomers = self._fleet.newcomers
        if now_s >= self.opens_s(round_s, now_s):
            self._door.admitted(now_s)
            self._fleet.admit(list(newcomers), now_s)
        elif newcomers:
            returning = [token for token, new in newcomers.items() if self.is_returning(new)]
            self._fleet.admit(returning, now_s)

    def note_silent(self, member: Member, now_s: float) -> None:
        """A member has left a round unanswered. If it is new, the next batch must wait."""
        if now_s - member.admitted_s < NEWCOMER_AGE_S:
            self._door.spoiled(now_s)

    def greet_the_lost(self) -> None:
        """A circuit whose only EV is lost has no call, which would tell that EV to join again."""
        for circuit, account in self._ledger.accounts.items():
            if account.lost_evs and circuit not in self._fleet.seatings:
                self.greeter.greet()
