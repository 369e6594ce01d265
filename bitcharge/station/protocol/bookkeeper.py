"""Enters what happens to the EVs in the ledger, and tells the cut where the grants do not fit."""

from collections.abc import Collection, Mapping

from bitcharge.common.site.loads import UNEVEN
from bitcharge.common.site.wiring import Site
from bitcharge.common.wire.messages import Join, overhang_s
from bitcharge.station.protocol.account import Posting
from bitcharge.station.protocol.cut import Cut
from bitcharge.station.protocol.fallbacks import Fallbacks
from bitcharge.station.protocol.ledger import Ledger
from bitcharge.station.protocol.membership import Member, Membership
from bitcharge.station.protocol.settings import ProtocolSettings
from bitcharge.station.protocol.slow_lane import SlowLane

# The bays find a restarted station within this time.
RETURN_S = 15.0


class Bookkeeper:
    """Besides the rosters, it books those who may draw outside them: `lane` and `fallbacks`."""

    def __init__(
        self, settings: ProtocolSettings, site: Site, fleet: Membership, now_s: float
    ) -> None:
        self.ledger = Ledger(site, now_s if settings.first_run else settings.lease_end_s(now_s))
        self.cut = Cut(site, settings.lease_s)
        self.lane = SlowLane(settings, fleet)
        self.fallbacks = Fallbacks(settings, site)
        self.longest_tail_ms = 0
        """Of any EV that has joined this run."""
        self._settings = settings
        self._bays_at_start = len(site.bays)
        self._fleet = fleet
        self._started_s = now_s

    def take_up(self, site: Site) -> None:
        """Open the books for new bays. Their fallbacks are reserved as the next round opens."""
        self.ledger.take_up(site)
        self.fallbacks.take_up(site)

    def note_join(self, join: Join) -> None:
        """A join may show that the leases of an earlier run last longer than we assumed."""
        settings = self._settings
        self.longest_tail_ms = max(self.longest_tail_ms, join.tail_ms)
        if join.old_lease_ms:
            longer_s = max(0.0, join.old_lease_ms / 1000 - settings.lease_s)
            end_s = settings.lease_end_s(self._started_s, join.tail_ms)
            self.ledger.wait_until(end_s + longer_s)
        elif not settings.first_run:
            # A wallbox like this one may have lost its EV together with the earlier run.
            end_s = settings.lease_end_s(self._started_s)
            self.ledger.wait_until(end_s + overhang_s(settings.lease_s, join.tail_ms / 1000))

    def lose(self, member: Member) -> None:
        """Keep what this member holds in reserve, until its lease has ended."""
        end_s = self._settings.lease_end_s(member.heard_s, member.join.tail_ms)
        self.ledger.accounts[member.circuit].lose(member.join.key, end_s)

    def release(self, member: Member) -> None:
        """This EV has said that it holds nothing."""
        self.ledger.accounts[member.circuit].release(member.join.key)
        self.lane.release(member.join.token)

    def prepare_round(
        self, number: int, slow: Collection[bytes], round_s: float, now_s: float
    ) -> None:
        """Book what the calls of a new round will promise. `slow` members get an invitation."""
        invited = [token for token in slow if self._may_invite(token)]
        self.fallbacks.review(now_s)
        if self._set_aside(invited, number, rise=False):
            self.check_excess(round_s, now_s)

    def book(
        self,
        number: int,
        postings: Mapping[str, Posting],
        answered: Collection[bytes],
        round_s: float,
        now_s: float,
    ) -> None:
        """Make a complete round, with answers from these tokens, the basis."""
        fleet = self._fleet
        if self.fallbacks:
            members = [fleet.members[token] for token in answered if token in fleet.members]
            self.fallbacks.note_basis([*members, *fleet.slow.values()], now_s)
        self.lane.note_basis(answered)
        self._set_aside((), number + 1, rise=True)
        self.ledger.book(number, postings, now_s)
        self.check_excess(round_s, now_s)

    def check_excess(self, round_s: float, now_s: float) -> None:
        """Start or end a cut, after a change of the books or the limits."""
        excess = self.ledger.excess()
        if excess and self._awaits_returning_bays(now_s):
            # The cars that balance these lines may be the next to come back.
            excess = {limit: share for limit, share in excess.items() if limit.part not in UNEVEN}
        self.cut.note(excess, round_s, now_s)

    def _awaits_returning_bays(self, now_s: float) -> bool:
        if not self.ledger.waiting_s(now_s) or now_s >= self._started_s + RETURN_S:
            return False
        booked = sum(len(account.basis.members) for account in self.ledger.accounts.values())
        return booked < self._bays_at_start

    def _may_invite(self, token: bytes) -> bool:
        member = self._fleet.members.get(token)
        if member is None or not member.join.knows_slow_lane:
            return False
        # Until it is in the basis, a reserve may still stand for what it holds.
        return member.join.key in self.ledger.accounts[member.circuit].basis.members

    def _set_aside(self, invited: Collection[bytes], number: int, rise: bool) -> bool:
        """Reserve the fallbacks and the slow lane's shares. Return whether the books changed."""
        fallbacks = list(self.fallbacks.loads)
        if invited or self.lane:
            self.lane.plan(self.ledger.room_beside(fallbacks), invited, number, rise)
        return self.ledger.set_aside([*fallbacks, *self.lane.loads])
