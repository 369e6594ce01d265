"""The EV's side of the protocol, free of I/O: messages and a time in, messages out."""

import math
import random
from collections.abc import Callable

from bitcharge.common.process.notices import Notify
from bitcharge.common.site.wiring import Bay
from bitcharge.common.wire.masking import Masker
from bitcharge.common.wire.messages import (
    FALLBACK_AFTER_LEASES,
    KEY_BYTES,
    MAX_LEASE_S,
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
    SlowShare,
    idle_interval_s,
    overhang_s,
)
from bitcharge.common.wire.signal import Signal
from bitcharge.common.wire.tally import COUNT_BITS, LANE_BITS, pack
from bitcharge.ev_client.bidding.bidder import Bidder
from bitcharge.ev_client.protocol.charger import Charger, ChargerState
from bitcharge.ev_client.protocol.demand import Demand
from bitcharge.ev_client.protocol.footprint import Footprint
from bitcharge.ev_client.protocol.lease import Holding, Lease
from bitcharge.ev_client.protocol.peers import Peers, Trust
from bitcharge.ev_client.protocol.session import Session
from bitcharge.ev_client.protocol.trial import Trial

# A station is taken to have gone after this many of its idle intervals without a word.
SILENT_INTERVALS = 1.5


class Ev:
    def __init__(
        self,
        demand: Demand,
        charger: Charger,
        min_peers: int,
        random_bytes: Callable[[int], bytes],
        notify: Notify,
        footprint: Footprint | None = None,
        trust: Trust | None = None,
    ) -> None:
        self.demand = demand
        self.footprint = footprint or Footprint()
        seed = random_bytes(8)
        self.lease = Lease(demand.min_rate_w, self.footprint, seed)
        self.trial = Trial(self.footprint, seed + b"trial")
        demand.rounding = random.Random(seed + b"rounding").random()
        self.call: Call | None = None
        """The last call that we answered in this session."""
        self.signal = Signal(0.0, exceeded=False, search=0)
        """The one in that call for a car of our shape."""
        self.answered_s: float | None = None
        """When we last answered a call, or else first ticked."""
        self.is_slow = self.falls_back = False
        self._charger = charger
        self._peers = Peers(min_peers, trust or Trust())
        self._longest_lease_s = self._longest_tail_s = 0.0
        self._random_bytes = random_bytes
        self._notify = notify
        self._session: Session | None = None
        self._idle_interval_s = 1.0
        self._offered = (0, self.lease.until_s, self.footprint.shape)
        self.plugged = self.leaving = False
        self.state = ChargerState(False, 0, 0)
        """The charger's, as of the last tick."""
        self._inherited = Holding()

    @property
    def gone(self) -> bool:
        return self.leaving and self._session is None

    @property
    def asking_since_s(self) -> float:
        """Since when we have asked to join a station that gives no sign of hearing it."""
        return self._session.asking_since_s if self._session else math.inf

    @property
    def is_benched(self) -> bool:
        """Whether the bays take turns at equal shares, and this is not our turn."""
        return bool(self.call and self._session and self._session.masker.key in self.call.benched)

    @property
    def holding(self) -> Holding:
        lease, run = self.lease, self._session.run.hex() if self._session else ""
        return Holding(run, lease.grant_w, self.footprint.phases, lease.surely_booked)

    def resume(
        self, bidder: Bidder, holding: Holding, until_s: float, length_ms: int, now_s: float
    ) -> None:
        """Go on where a process that died left off. To the station it is a new EV, which hands
        back what is reserved for the old one."""
        lease, footprint = self.lease, self.footprint
        self.demand.plug_in(now_s, bidder)
        self.trial.plug_in()
        if holding.grant_w and footprint.bay:
            footprint.measured(holding.phases)
            self._rerate(footprint.bay)
        lease.grant_w = lease.target_w = min(holding.grant_w, self.demand.max_rate_w)
        lease.until_s, lease.length_ms = until_s, length_ms
        self.plugged, self._inherited, self._longest_lease_s = True, holding, length_ms / 1000
        self.state = self._carry_out(now_s)

    def receive(self, message: Broadcast, now_s: float) -> list[Reply]:
        """Give it no roster or call of another circuit."""
        session = self._session
        if session is None or message.run != session.run:
            # A stray message of another run must not take us from a station that is alive.
            if self.leaving or not self._is_silent(now_s):
                return []
            session = self._start_session(message.run, now_s)
        if isinstance(message, Call):
            return self._on_call(session, message, now_s)
        if isinstance(message, Roster):
            if session.masker.use(message):
                self._peers.see(message, session.masker, now_s)
            return []
        if isinstance(message, Refusal):
            if message.key == session.masker.key:
                session.asking_since_s = math.inf
                self._notify("refused", f"turned away: {REFUSALS.get(message.reason, 'no reason')}")
            return []
        is_served = session.masker.epoch is not None or self.is_slow
        return [] if is_served and not self._is_silent(now_s) else self._join(session, now_s)

    def tick(self, now_s: float) -> list[Reply]:
        """End a lease that has run out, and follow the car. Due about once per idle interval."""
        self.lease.expire(now_s)
        self._follow_car(now_s)
        if self.answered_s is None:
            self.answered_s = now_s
        self._fall_back(now_s - self.answered_s, now_s)
        self.demand.observe(self.lease.grant_w, self._carry_out(now_s), now_s)
        state = self._carry_out(now_s)
        session = self._session
        if not self.leaving:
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

    def _follow_car(self, now_s: float) -> None:
        """An empty bay stays in its roster, so that nothing shows which bay a car comes to."""
        self._charger.advance(now_s)
        before, self.state = self.state, self._charger.state
        plugged = self.state.plugged and not self.leaving
        if plugged and (not self.plugged or self.state.car != before.car):
            self.demand.plug_in(now_s)
            self.trial.plug_in()
        elif self.plugged and not plugged:
            self.demand.unplug()
        self.plugged = plugged
        if self.state.pins:
            self._advance_trial(now_s)

    def _advance_trial(self, now_s: float) -> None:
        state = self.state
        has_use = self.plugged and state.usable_w != 0 and not state.probing
        wants_power = has_use and not (self.demand.finished or self.demand.is_resting(now_s))
        factor = self.trial.factor
        self.trial.advance(wants_power, self.lease.grant_w, self.lease.target_w, now_s)
        if self.trial.factor > factor:
            self.demand.ask_for_search()

    def _fall_back(self, unheard_s: float, now_s: float) -> None:
        if not (bay := self.footprint.bay) or not bay.fallback_amps:
            return
        # Other bays may hold leases of any length that a station can give, until we know better.
        lease_s = self._longest_lease_s or MAX_LEASE_S
        tail_s = max(self._longest_tail_s, self._charger.tail_s)
        silence_s, phases = FALLBACK_AFTER_LEASES * (lease_s + tail_s), self.footprint.shape.phases
        power_w = min(bay.power_w(bay.fallback_amps, phases), self.demand.max_rate_w)
        self._charger.plan_fallback(power_w * (not self.demand.finished), phases, silence_s)
        self.falls_back = unheard_s > silence_s
        if self.falls_back:
            self._charger.advance(now_s)
            self.lease.fall_back(self.demand.within_w(power_w, self._charger.state), now_s)

    def _lease_s(self) -> float:
        return self.lease.length_ms / 1000 or 8 * self._idle_interval_s

    def _is_silent(self, now_s: float) -> bool:
        limit_s = SILENT_INTERVALS * self._idle_interval_s
        return self._session is None or now_s - self._session.heard_s > limit_s

    def _start_session(self, run: bytes, now_s: float) -> Session:
        masker, bay = (
            Masker(self._random_bytes(KEY_BYTES), self.footprint.parts),
            self.footprint.bay,
        )
        join = Join(
            run,
            token=self._random_bytes(TOKEN_BYTES),
            key=masker.key,
            min_peers=self._peers.least,
            tail_ms=math.ceil(self._charger.tail_s * 1000),
            old_lease_ms=0,
            bay=bay.name if bay else "",
            wiring=bay.description if bay else "",
            knows_slow_lane=True,
            credential=self._peers.credential(run, masker.key),
            least_share_w=self._least_share_w(),
            amp_w=int(self._charger.amp_w) if self._charger.amp_w % 1 == 0 else 0,
        )
        self._session = Session(run, join.token, join, masker, now_s)
        self.call, self.is_slow = None, False
        self.lease.forget_booking()
        inherited, self._inherited = self._inherited, Holding()
        if inherited.run == run.hex():
            self.lease.surely_booked = inherited.booked
        return self._session

    def _least_share_w(self) -> int:
        """A wallbox's minimum belongs to its bay. Without a wallbox it would describe the car."""
        if not self._charger.amp_w:
            return 0
        bay = self.footprint.bay
        return math.ceil(self.demand.all_phases_w[0] / (bay.phases if bay else 1))

    def _join(self, session: Session, now_s: float) -> list[Reply]:
        if not session.ask(now_s) or self.leaving:
            return []
        lease_s, tail_s = self.lease.length_ms / 1000, self._longest_tail_s
        if (
            self.call
            or not lease_s
            or now_s > self.lease.until_s + max(tail_s, self._charger.tail_s)
        ):
            return [session.join]
        # We speak for the wallboxes of the earlier run too, whose EVs may have died with it.
        old_lease_s = min(lease_s + overhang_s(lease_s, tail_s), MAX_LEASE_S)
        return [session.join._replace(old_lease_ms=round(old_lease_s * 1000))]

    def _on_call(self, session: Session, call: Call, now_s: float) -> list[Reply]:
        if call.round < session.round:
            return []
        if self.call is None or call.lease_ms != self.call.lease_ms or call.tail_ms:
            self._idle_interval_s = idle_interval_s(call.lease_ms / 1000)
            self._longest_lease_s = max(self._longest_lease_s, call.lease_ms / 1000)
            self._longest_tail_s = max(self._longest_tail_s, call.tail_ms / 1000)
        share = session.share_in(call) if call.slow else None
        if share and share.heard:
            return self._go_slow(session, call, share, now_s)
        self.is_slow = False
        if call.round == session.round or call.epoch != session.masker.epoch:
            self.lease.obey_cut(call, now_s)
            self._carry_out(now_s)
            if call.round == session.round and session.reply:
                session.heard_s = now_s
                return [session.reply]
            return self._join(session, now_s)
        self.lease.follow(call, now_s)
        must_ack = share or call.share_w is not None or self._peers.may_object
        ack = self._acknowledge(session, call, share, now_s) if must_ack else None
        session.reply = reply = ack or self._report(session, call, now_s)
        self.call, session.round, session.asking_since_s = call, call.round, math.inf
        self.answered_s = session.heard_s = now_s
        return [reply]

    def _acknowledge(
        self, session: Session, call: Call, invitation: SlowShare | None, now_s: float
    ) -> Ack | None:
        """None if the answer is a report after all."""
        lease, heading = self.lease, (session.run, session.token, call.round)
        if invitation:
            lease.aim_at(min(lease.target_w, self._within_w(invitation.share_w, now_s)))
            if self._is_within(invitation.share_w, now_s):
                lease.forget_booking()
                session.acks, session.acknowledged = {call.round: now_s}, None
                return Ack(*heading, True)
        if call.share_w is not None:
            share_w = min(call.share_w, invitation.share_w) if invitation else call.share_w
            if session.masker.key in call.benched:
                share_w = 0
            lease.aim_at(self._within_w(share_w, now_s))
            within = self._is_within(share_w, now_s) and not invitation
        elif objection := self._peers.objection(now_s):
            self._notify("peers", f"sending no report: {objection}")
            within = False
        else:
            return None
        self._carry_out(now_s)
        lease.acknowledge(call, now_s)
        return Ack(*heading, within)

    def _report(self, session: Session, call: Call, now_s: float) -> Report:
        lease, demand, state = self.lease, self.demand, self._carry_out(now_s)
        footprint, wish_w = self.footprint, 0
        # An empty bay does the same sums as any other, so that it answers no sooner.
        if state.pins and not lease.target_w:
            self.trial.hear(call, demand.bidder.would_be_on, now_s)
        if signal := self.trial.signal(call.signals) if footprint.bay else call.signals[0]:
            self.signal, wish_w = signal, demand.wish_w(call, signal, lease.grant_w, state, now_s)
            wish_w *= self.plugged
            if state.pins and self.trial.asks_for_minimum(now_s):
                wish_w = min(wish_w, demand.min_rate_w)
        held, draw, stuck = footprint.of_charger(state)
        wish = footprint.load(wish_w) if footprint.bay else wish_w
        unmetered = 0
        if call.takes_unmetered and self._charger.amp_w:
            unmetered = footprint.unmetered(state, footprint.load(lease.grant_w), held, draw)
        # The station adopts the requests of an AIMD rule whenever no raise seems to be waiting.
        claims_raise = demand.restless or not lease.lets_others_start(call)
        is_in_trial = lease.target_w > 0 and self.trial.is_under_way(now_s)
        tally = (  # In the order of `Tally`.
            # What a charger will not give up is asked for, so that the others make room.
            footprint.larger(wish, stuck) if stuck else wish,
            *lease.report(call, wish_w, held, claims_raise, now_s),
            draw,
            (demand.restless and self.plugged) + (unmetered << COUNT_BITS),
            demand.stale + (is_in_trial << LANE_BITS),
        )
        masked = session.masker.mask(pack(tally, footprint.parts * LANE_BITS), call.round)
        return Report(call.run, session.token, call.round, masked)

    def _go_slow(self, session: Session, call: Call, share: SlowShare, now_s: float) -> list[Reply]:
        if call.round == session.round:
            return []
        self.call, self.is_slow, session.heard_s = call, True, now_s
        session.round, session.reply, session.asking_since_s = call.round, None, math.inf
        power_w = self._within_w(share.share_w, now_s)
        self.lease.follow_share(call, share, power_w, session.confirm(share.heard))
        self.lease.expire(now_s)
        news = (share.share_w, self._is_within(share.share_w, now_s))
        # A search's rounds come far faster than a slow link should have to answer.
        due_s = max(session.acks.values(), default=-math.inf) + self._idle_interval_s / 2
        if news == session.acknowledged and now_s < due_s:
            return []
        session.acknowledged, session.acks[call.round], self.answered_s = news, now_s, now_s
        return [Ack(session.run, session.token, call.round, news[1])]

    def _within_w(self, share_w: int, now_s: float) -> int:
        own_share_w = share_w * self.footprint.shape.phases
        self._charger.advance(now_s)
        return self.demand.within_w(own_share_w, self._charger.state)

    def _is_within(self, share_w: int, now_s: float) -> bool:
        footprint = self.footprint
        return footprint.is_within(footprint.of_charger(self._carry_out(now_s))[0], share_w)

    def _carry_out(self, now_s: float) -> ChargerState:
        """Pass the grant to the charger, before anything about it is said to the station."""
        lease = self.lease
        if not self.plugged or self.demand.finished:
            lease.aim_at(0)
        shape = self.footprint.shape
        if lease.grant_w:
            self.footprint.offered_shape = shape
        if (offer := (lease.grant_w, lease.until_s, shape)) != self._offered:
            self._offered = offer
            phases = shape.phases if self.footprint.bay else None
            self._charger.offer(lease.grant_w, lease.until_s, now_s, phases)
        self._charger.advance(now_s)
        state = self._charger.state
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
