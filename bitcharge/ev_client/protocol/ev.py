"""The EV's side of the protocol, free of I/O: messages and a time in, messages out."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from bitcharge.common.process.notices import Notify
from bitcharge.common.site.wiring import Bay
from bitcharge.common.wire.masking import Masker
from bitcharge.common.wire.messages import (
    KEY_BYTES,
    REFUSALS,
    TOKEN_BYTES,
    Ack,
    Broadcast,
    Call,
    Join,
    Knock,
    Leave,
    Refusal,
    Reply,
    Report,
    Roster,
    build,
    idle_interval_s,
)
from bitcharge.common.wire.signal import Signal
from bitcharge.common.wire.tally import LANE_BITS, pack
from bitcharge.ev_client.bidding.bidder import Bidder
from bitcharge.ev_client.protocol.charger import Charger, ChargerState
from bitcharge.ev_client.protocol.demand import Demand
from bitcharge.ev_client.protocol.footprint import Footprint
from bitcharge.ev_client.protocol.lease import Holding, Lease

JOIN_INTERVAL_S = 0.25
# A station is taken to have gone after this many of its idle intervals without a word.
SILENT_INTERVALS = 1.5


@dataclass(slots=True)
class _Session:
    """One identity towards one run of a station."""

    run: bytes
    token: bytes
    masker: Masker
    heard_s: float
    asked_s: float = -math.inf
    """When we last asked to join."""
    reply: Report | Ack | None = None


class Ev:
    def __init__(
        self,
        demand: Demand,
        charger: Charger,
        min_peers: int,
        random_bytes: Callable[[int], bytes],
        notify: Notify,
        footprint: Footprint | None = None,
    ) -> None:
        self.demand = demand
        self.footprint = footprint or Footprint()
        self.lease = Lease(demand.min_rate_w, self.footprint)
        self.call: Call | None = None
        """The last call that we answered in this session."""
        self.signal = Signal(0.0, exceeded=False, search=0)
        """The one in that call for a car of our shape."""
        self._charger = charger
        self._min_peers = min_peers
        self._random_bytes = random_bytes
        self._notify = notify
        self._session: _Session | None = None
        self._idle_interval_s = 1.0
        self._offered = (0, self.lease.until_s, self.footprint.shape)
        self._plugged = False
        self.leaving = False
        self.state = ChargerState(False, 0, 0)
        """The charger's, as of the last tick."""
        self._inherited = Holding()

    @property
    def gone(self) -> bool:
        return self.leaving and self._session is None

    @property
    def holding(self) -> Holding:
        lease, run = self.lease, self._session.run.hex() if self._session else ""
        return build(Holding, (run, lease.grant_w, self.footprint.phases, lease.surely_booked))

    def resume(
        self, bidder: Bidder, holding: Holding, until_s: float, length_ms: int, now_s: float
    ) -> None:
        """Go on where a process that died left off. To the station it is a new EV, which hands
        back what is reserved for the old one."""
        lease, footprint = self.lease, self.footprint
        self.demand.plug_in(now_s, bidder)
        if holding.grant_w and footprint.bay:
            footprint.measured(holding.phases)
            self._rerate(footprint.bay)
        lease.grant_w = lease.target_w = min(holding.grant_w, self.demand.max_rate_w)
        lease.until_s, lease.length_ms = until_s, length_ms
        self._plugged, self._inherited = True, holding
        self.state = self._carry_out(now_s)

    def receive(self, message: Broadcast, now_s: float) -> list[Reply]:
        """Give it no roster or call of another circuit."""
        session = self._session
        if session is None or message.run != session.run:
            # A stray message of another run must not take us from a station that is alive.
            if not self._plugged or not self._is_silent(now_s):
                return []
            session = self._start_session(message.run, now_s)
        if isinstance(message, Call):
            return self._on_call(session, message, now_s)
        if isinstance(message, Roster):
            session.masker.use(message)
            return []
        if isinstance(message, Refusal):
            if message.key == session.masker.key:
                self._notify("refused", f"turned away: {REFUSALS.get(message.reason, 'no reason')}")
            return []
        if session.masker.epoch is not None and not self._is_silent(now_s):
            return []
        return self._join(session, now_s)

    def tick(self, now_s: float) -> list[Reply]:
        """End a lease that has run out, and follow the car. Due about once per idle interval."""
        self.lease.expire(now_s)
        before, state = self.state, self._charger.state(now_s)
        self.state = state
        if state.plugged and (not self._plugged or state.car != before.car) and not self.leaving:
            self.demand.plug_in(now_s)
        self._plugged = state.plugged and not self.leaving
        self.demand.observe(self.lease.grant_w, self._carry_out(now_s), now_s)
        state = self._carry_out(now_s)
        session = self._session
        if self._plugged:
            lost_track = session and self.call and now_s - session.heard_s > self._lease_s()
            if lost_track and now_s >= self.lease.until_s:
                # A new identity also recovers from a round number that was never the station's.
                self._session = self.call = None
            return [Knock()] if self._is_silent(now_s) else []
        if session is None or state.held_w:
            return []
        self._session = self.call = None
        return [Leave(session.run, session.token)]

    def leave(self) -> None:
        """Give up the grant. `tick` tells the station once the charger has followed."""
        self.leaving = True

    def _lease_s(self) -> float:
        return self.lease.length_ms / 1000 or 8 * self._idle_interval_s

    def _is_silent(self, now_s: float) -> bool:
        limit_s = SILENT_INTERVALS * self._idle_interval_s
        return self._session is None or now_s - self._session.heard_s > limit_s

    def _start_session(self, run: bytes, now_s: float) -> _Session:
        masker = Masker(self._random_bytes(KEY_BYTES), self.footprint.parts)
        self._session = _Session(run, self._random_bytes(TOKEN_BYTES), masker, now_s)
        self.call = None
        self.lease.forget_station()
        inherited, self._inherited = self._inherited, Holding()
        if inherited.run == run.hex():
            self.lease.surely_booked = inherited.booked
        return self._session

    def _join(self, session: _Session, now_s: float) -> list[Reply]:
        session.heard_s = now_s
        if not self._plugged or now_s - session.asked_s < JOIN_INTERVAL_S * 0.9:
            return []
        session.asked_s = now_s
        tail_s = self._charger.tail_s
        from_other_run = self.call is None and now_s < self.lease.until_s + tail_s
        old_lease_ms = self.lease.length_ms if from_other_run else 0
        key, tail_ms = session.masker.key, math.ceil(tail_s * 1000)
        join = Join(session.run, session.token, key, self._min_peers, tail_ms, old_lease_ms)
        bay = self.footprint.bay
        return [join._replace(bay=bay.name, wiring=bay.description) if bay else join]

    def _on_call(self, session: _Session, call: Call, now_s: float) -> list[Reply]:
        last_round = self.lease.answer.round
        if call.round < last_round:
            return []
        if call.round == last_round or call.epoch != session.masker.epoch:
            self.lease.obey_cut(call)
            self._carry_out(now_s)
            if call.round == last_round and session.reply:
                session.heard_s = now_s
                return [session.reply]
            return self._join(session, now_s)
        if call.share_w is None and session.masker.peers < self._min_peers:
            self._notify("peers", f"sending no report: fewer than {self._min_peers} EVs are here")
            return []
        if self.call is None or call.lease_ms != self.call.lease_ms:
            self._idle_interval_s = idle_interval_s(call.lease_ms / 1000)
        self.lease.follow(call, now_s)
        if call.share_w is None:
            session.reply = self._report(session, call, now_s)
        else:
            session.reply = self._acknowledge(session, call, call.share_w, now_s)
        self.call, session.heard_s = call, now_s
        return [session.reply]

    def _report(self, session: _Session, call: Call, now_s: float) -> Report:
        lease, demand, state = self.lease, self.demand, self._carry_out(now_s)
        footprint, wish_w = self.footprint, 0
        if (signal := call.signals[footprint.place]) and self._plugged:
            self.signal, wish_w = signal, demand.wish_w(call, signal, lease.grant_w, state, now_s)
        held, draw, stuck = footprint.of_charger(state)
        tally = (  # In the order of `Tally`.
            # What a charger will not give up is asked for, so that the others make room.
            footprint.larger(footprint.load(wish_w), stuck),
            *lease.report(call, wish_w, held, now_s),
            draw,
            demand.restless,
            demand.stale,
        )
        masked = session.masker.mask(pack(tally, footprint.parts * LANE_BITS), call.round)
        return build(Report, (session.run, session.token, call.round, masked))

    def _acknowledge(self, session: _Session, call: Call, share_w: int, now_s: float) -> Ack:
        lease, footprint = self.lease, self.footprint
        own_share_w = share_w * footprint.shape.phases
        lease.aim_at(self.demand.within_w(own_share_w, self._charger.state(now_s)))
        held = footprint.of_charger(self._carry_out(now_s))[0]
        lease.acknowledge(call, now_s)
        return Ack(session.run, session.token, call.round, footprint.is_within(held, share_w))

    def _carry_out(self, now_s: float) -> ChargerState:
        """Pass the grant to the charger, before anything about it is said to the station."""
        lease = self.lease
        if not self._plugged or self.demand.finished:
            lease.aim_at(0)
        shape = self.footprint.shape
        if (offer := (lease.grant_w, lease.until_s, shape)) != self._offered:
            self._offered = offer
            phases = shape.phases if self.footprint.bay else None
            self._charger.offer(lease.grant_w, lease.until_s, now_s, phases)
        state = self._charger.state(now_s)
        if (
            state.pins
            and (bay := self.footprint.bay)
            and state.pins.phases != self.footprint.phases
        ):
            lease.reshape(state.pins.phases)
            if self.footprint.shape != shape:
                self._rerate(bay)
                return self._carry_out(now_s)
        return state

    def _rerate(self, bay: Bay) -> None:
        self.demand.rerate(bay, self.footprint.shape.phases)
        self.lease.min_rate_w = self.demand.min_rate_w
