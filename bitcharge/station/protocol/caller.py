"""Words each circuit's call from the books and the plan, and repeats what was not heard."""

from collections.abc import Set

from bitcharge.common.site.wiring import Site
from bitcharge.common.wire.messages import Broadcast, Call
from bitcharge.station.protocol.bookkeeper import Bookkeeper
from bitcharge.station.protocol.herald import Herald, Market
from bitcharge.station.protocol.membership import Membership
from bitcharge.station.protocol.planner import Planner
from bitcharge.station.protocol.round import Round


class Caller:
    def __init__(
        self,
        run: bytes,
        lease_s: float,
        site: Site,
        fleet: Membership,
        bookkeeper: Bookkeeper,
        planner: Planner,
    ) -> None:
        self._run = run
        self._lease_ms = int(lease_s * 1000)
        self._shapes = site.shape_order
        self._fleet = fleet
        self._bookkeeper = bookkeeper
        self._planner = planner
        self._missed_rosters: set[str] = set()
        """The circuits in which a member has not heard its roster."""
        self._herald: Herald | None = None

    def set_market(self, market: Market) -> None:
        if self._herald is None:
            site = self._fleet.site
            floors = self._planner.allocator.lay_floors(site)
            self._herald = Herald(site, self._bookkeeper.ledger, floors, market)
        self._herald.follow(market)

    def note_missed_roster(self, circuit: str) -> None:
        self._missed_rosters.add(circuit)

    def note_new_rosters(self, circuits: Set[str]) -> None:
        self._missed_rosters -= circuits

    def open(self, number: int, settled: bool, now_s: float) -> dict[str, Call]:
        """Begin a new round's calls, by circuit."""
        self._bookkeeper.cut.call(now_s, new_round=True)
        waiting = self._bookkeeper.ledger.waiting_s(now_s) > 0
        calls = {
            circuit: self._call(circuit, number, settled, waiting)
            for circuit in self._fleet.seatings
        }
        return self._herald.tell(calls, now_s) if self._herald else calls

    def repeat(self, current: Round, now_s: float) -> list[Broadcast]:
        """Ask again, since PUB may have dropped a call, and pass on a cut that is due."""
        cut = self._bookkeeper.cut
        cut.call(now_s, new_round=False)
        silent = {self._fleet.members[token].circuit for token in current.awaited}
        out: list[Broadcast] = []
        for circuit in current.calls:
            if circuit in self._missed_rosters:
                out.append(self._fleet.seatings[circuit].roster)
            call = current.amend_call(circuit, cut.scales(circuit), cut.renews)
            if circuit in silent or min(call.scales) < 1:
                out.append(call)
        self._missed_rosters.clear()
        return out

    def _call(self, circuit: str, number: int, settled: bool, waiting: bool) -> Call:
        bookkeeper = self._bookkeeper
        planner = self._planner
        cut = bookkeeper.cut
        account = bookkeeper.ledger.accounts[circuit]
        seating = self._fleet.seatings[circuit]
        share = planner.shares.get(circuit)
        signals = planner.allocator.steering.signals(circuit)
        return Call(
            run=self._run,
            epoch=seating.epoch,
            round=number,
            lease_ms=self._lease_ms,
            step=planner.allocator.step,
            share_w=share.power_w if share else None,
            renew=cut.renews,
            basis=bookkeeper.ledger.basis,
            raised=account.raised,
            scales=cut.scales(circuit),
            adopted=planner.adopted_round,
            settled=settled,
            waiting=waiting,
            signals=tuple(map(signals.get, self._shapes)),
            tail_ms=bookkeeper.longest_tail_ms,
            slow=bookkeeper.lane.shares(circuit, 0 if cut.needed else account.raised),
            circuit=circuit,
            takes_unmetered=bookkeeper.longest_tail_ms > 0,
            benched=share.benched if share else (),
            room=0 if waiting else planner.room.bits(circuit, seating.least_share_w),
            trials=account.trials,
            bindings=planner.bindings.by_shape(circuit, seating.least_share_w),
        )
