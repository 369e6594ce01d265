"""The EV's side of the protocol, free of I/O: messages and a time in, messages out.

This is the half that faces the station, and `stages.py` tells its life. The half that faces the car
is in `outlet.py`. The two meet in the lease.
"""

import math
from collections.abc import Callable

from bitcharge.common.process.notices import Notify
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
    SlowShare,
)
from bitcharge.common.wire.outlook import Outlook
from bitcharge.common.wire.signal import Signal
from bitcharge.ev_client.bidding.bidder import Bidder
from bitcharge.ev_client.protocol.charger import Charger, ChargerState
from bitcharge.ev_client.protocol.demand import Demand
from bitcharge.ev_client.protocol.footprint import Footprint
from bitcharge.ev_client.protocol.lease import Holding, Lease
from bitcharge.ev_client.protocol.outlet import Outlet
from bitcharge.ev_client.protocol.peers import Peers, Trust
from bitcharge.ev_client.protocol.prices import HeardPrices
from bitcharge.ev_client.protocol.session import StationSession
from bitcharge.ev_client.protocol.stages import TRANSITIONS, EvEvent, EvStage
from bitcharge.ev_client.protocol.timing import Timing
from bitcharge.ev_client.protocol.trial import Trial

# A running station calls at least once a second.
CALL_IS_NEWS_S = 10.0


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
        seed = random_bytes(8)
        demand.draw_rounding(seed + b"rounding")
        self.stage = EvStage.SEEKING
        self.demand = demand
        self.footprint = footprint or Footprint()
        self.lease = Lease(demand.min_rate_w, self.footprint, seed)
        self.trial = Trial(self.footprint, seed + b"trial")
        self.prices = HeardPrices(demand)
        self.answered_s: float | None = None
        """When we last answered a call, or else first ticked."""
        self._outlet = Outlet(charger, demand, self.footprint, self.lease, self.trial)
        self._timing = Timing(self.lease, charger)
        self._peers = Peers(min_peers, trust or Trust())
        self._session: StationSession | None = None
        self._inherited = Holding()
        """From a process that died, until the first session starts."""
        self._random_bytes = random_bytes
        self._notify = notify

    @property
    def call(self) -> Call | None:
        """The last call that we acted on in this session."""
        return self._session.call if self._session else None

    @property
    def signal(self) -> Signal:
        """The last that we reported on, which is the one for a car of our shape."""
        return self._outlet.signal

    @property
    def state(self) -> ChargerState:
        """The charger's, as of the last tick."""
        return self._outlet.state

    @property
    def plugged(self) -> bool:
        """Whether there is a car to bid for."""
        return self._outlet.plugged

    @property
    def is_slow(self) -> bool:
        return self.stage is EvStage.SLOW

    @property
    def leaving(self) -> bool:
        """Whether it has been told to leave. It may be gone already."""
        return self.stage in (EvStage.LEAVING, EvStage.GONE)

    @property
    def gone(self) -> bool:
        return self.stage is EvStage.GONE

    @property
    def asking_since_s(self) -> float:
        """Since when we have asked to join a station that gives no sign of hearing it."""
        return self._session.asking_since_s if self._session else math.inf

    @property
    def holding(self) -> Holding:
        run = self._session.run.hex() if self._session else ""
        return Holding(run, self.lease.grant_w, self.footprint.phases, self.lease.surely_booked)

    def hears_station(self, now_s: float) -> bool:
        """Whether we have answered a call lately enough for it to tell how things stand."""
        call = self.call
        if call is None or self.answered_s is None:
            return False
        return now_s - self.answered_s <= min(call.lease_ms / 1000 / 2, CALL_IS_NEWS_S)

    def resume(
        self, bidder: Bidder, holding: Holding, until_s: float, length_ms: int, now_s: float
    ) -> None:
        """Go on where a process that died left off.

        To the station this is a new EV, which hands back what is reserved for the old one.
        """
        self._inherited = holding
        self._timing.note_lease(length_ms)
        self._outlet.resume(bidder, holding, until_s, length_ms, now_s)

    def receive(self, message: Broadcast, now_s: float) -> list[Reply]:
        """Give it no roster or call of another circuit."""
        session = self._session
        if session is None or message.run != session.run:
            # A stray message of another run must not take us from a station that is alive.
            if self.leaving or not self._is_station_silent(now_s):
                return []
            session = self._start_session(message.run, now_s)
        if isinstance(message, Call):
            return self._on_call(session, message, now_s)
        if isinstance(message, Roster):
            if session.masker.use(message):
                self._peers.see(message, session.masker, now_s)
            return []
        if isinstance(message, Refusal):
            self._on_refusal(session, message)
            return []
        return self._on_hello(session, now_s)

    def tick(self, now_s: float) -> list[Reply]:
        """End a lease that has run out, and follow the car. Due about once per idle interval."""
        self.lease.expire(now_s)
        self._outlet.follow_car(self.leaving, now_s)
        if self.prices.outlook:
            self.prices.advance(now_s)
        if self.answered_s is None:
            self.answered_s = now_s
        if self._outlet.fallback_w:
            self._tend_fallback(now_s - self.answered_s, now_s)
        self.demand.observe(self.lease.grant_w, self._outlet.carry_out(now_s), now_s)
        # The car may just have had all that it asked for, which ends its grant.
        state = self._outlet.carry_out(now_s)
        if self.leaving:
            return self._finish_leaving(state)
        if self._has_lost_station(now_s):
            # A new identity also recovers from a round number that was never the station's.
            self._session = None
            self._move(EvEvent.STATION_LOST)
        return [Knock()] if self._is_station_silent(now_s) else []

    def leave(self) -> None:
        """Give up the grant. `tick` tells the station once the charger has followed."""
        self._move(EvEvent.TOLD_TO_LEAVE)

    def _move(self, event: EvEvent) -> None:
        self.stage = TRANSITIONS[self.stage].get(event, self.stage)

    def _is_station_silent(self, now_s: float) -> bool:
        return self._session is None or now_s - self._session.heard_s > self._timing.silent_after_s

    def _has_lost_station(self, now_s: float) -> bool:
        session = self._session
        if session is None or session.call is None or now_s < self.lease.until_s:
            return False
        return now_s - session.heard_s > self._timing.lost_after_s

    def _tend_fallback(self, unanswered_s: float, now_s: float) -> None:
        after_s = self._timing.fallback_after_s
        if self.stage is EvStage.DISOWNED:
            self._outlet.give_up_fallback(after_s)
            return
        self._outlet.plan_fallback(after_s)
        if unanswered_s > after_s:
            self._outlet.fall_back(now_s)
            self._move(EvEvent.FALLBACK_DUE)
        else:
            self._move(EvEvent.FALLBACK_NOT_DUE)

    def _finish_leaving(self, state: ChargerState) -> list[Reply]:
        session = self._session
        if session and state.held_w:
            return []
        self._session = None
        self._move(EvEvent.LEFT)
        return [Leave(session.run, session.token)] if session else []

    def _start_session(self, run: bytes, now_s: float) -> StationSession:
        charger = self._outlet.charger
        masker = Masker(self._random_bytes(KEY_BYTES), self.footprint.parts)
        join = Join(
            run,
            token=self._random_bytes(TOKEN_BYTES),
            key=masker.key,
            min_peers=self._peers.least,
            tail_ms=math.ceil(charger.tail_s * 1000),
            old_lease_ms=0,
            bay=self.footprint.bay_name,
            wiring=self.footprint.hookup.description,
            knows_slow_lane=True,
            credential=self._peers.credential(run, masker.key),
            least_share_w=self._outlet.least_share_w,
            amp_w=int(charger.amp_w) if charger.amp_w % 1 == 0 else 0,
        )
        self._session = StationSession(join, masker, now_s)
        self._move(EvEvent.STATION_FOUND)
        self.lease.forget_booking()
        if self._inherited.run == run.hex():
            self.lease.inherit_booking(self._inherited.booked)
        self._inherited = Holding()
        return self._session

    def _on_hello(self, session: StationSession, now_s: float) -> list[Reply]:
        is_served = session.masker.epoch is not None or self.stage is EvStage.SLOW
        if is_served and not self._is_station_silent(now_s):
            return []
        return self._ask_to_join(session, now_s)

    def _on_refusal(self, session: StationSession, refusal: Refusal) -> None:
        if refusal.key == session.masker.key:
            session.note_refusal()
            if refusal.reason == "other_site":
                self._move(EvEvent.BAY_UNKNOWN)
            self._notify("refused", f"turned away: {REFUSALS.get(refusal.reason, 'no reason')}")

    def _ask_to_join(self, session: StationSession, now_s: float) -> list[Reply]:
        session.hear(now_s)
        if self.leaving or not session.is_join_due(now_s):
            return []
        session.note_join(now_s)
        # Once this station has called us, our lease is its own, and it need not wait for that.
        old_lease_ms = 0 if session.call else self._timing.old_lease_ms(now_s)
        return [session.join._replace(old_lease_ms=old_lease_ms)]

    def _on_call(self, session: StationSession, call: Call, now_s: float) -> list[Reply]:
        if call.round < session.round:
            return []
        self._timing.hear(call)
        share = session.slow_share(call) if call.slow else None
        if call.outlook and call.round > session.round:
            self._hear_outlook(call.outlook, not share and call.share_w is None, now_s)
        if share and share.heard:
            return self._on_slow_call(session, call, share, now_s)
        if call.round == session.round or call.epoch != session.masker.epoch:
            return self._on_call_without_new_answer(session, call, now_s)
        self.lease.follow(call, now_s)
        reply: Report | Ack | None = None
        if share or call.share_w is not None or self._peers.may_object:
            reply = self._acknowledge(session, call, share, now_s)
        if reply is None:
            reply = self._report(session, call, now_s)
        session.note_call(call, reply, now_s)
        self.answered_s = now_s
        if self.stage is not EvStage.IN_ROSTER:
            self._move(EvEvent.ANSWERED_IN_ROSTER)
        return [reply]

    def _hear_outlook(self, outlook: Outlook, may_wait: bool, now_s: float) -> None:
        # A car that judged new prices by the time of its last tick would be a quarter behind.
        self.demand.observe(self.lease.grant_w, self._outlet.carry_out(now_s), now_s)
        self.prices.hear(outlook, may_wait, now_s)

    def _on_call_without_new_answer(
        self, session: StationSession, call: Call, now_s: float
    ) -> list[Reply]:
        """It repeats a round, or is for a roster without us. A cut in it holds all the same."""
        self.lease.obey_cut(call, now_s)
        self._outlet.carry_out(now_s)
        if call.round == session.round and session.reply:
            session.hear(now_s)
            return [session.reply]
        self._move(EvEvent.LEFT_OUT)
        return self._ask_to_join(session, now_s)

    def _report(self, session: StationSession, call: Call, now_s: float) -> Report:
        """The one way by which a figure about the car leaves this process."""
        masked = session.masker.mask(self._outlet.answer(call, now_s), call.round)
        return Report(call.run, session.token, call.round, masked)

    def _acknowledge(
        self, session: StationSession, call: Call, invitation: SlowShare | None, now_s: float
    ) -> Ack | None:
        """Answer without figures. None if the answer is a report after all.

        An `invitation` to the slow lane is accepted once the car is within the share that it names.
        """
        if invitation:
            usable_w = self._outlet.usable_share_w(invitation.share_w, now_s)
            self.lease.aim_at(min(self.lease.target_w, usable_w))
            if self._outlet.is_within(invitation.share_w, self._outlet.carry_out(now_s)):
                self.lease.forget_booking()
                session.accept_slow_lane(call, now_s)
                return Ack(session.run, session.token, call.round, True)
        if call.share_w is not None:
            share_w = min(call.share_w, invitation.share_w) if invitation else call.share_w
            if session.masker.key in call.benched:
                share_w = 0
            self.lease.aim_at(self._outlet.usable_share_w(share_w, now_s))
            state = self._outlet.carry_out(now_s)
            is_within = self._outlet.is_within(share_w, state) and not invitation
        elif objection := self._peers.objection(now_s):
            self._notify("peers", f"sending no report: {objection}")
            is_within = False
        else:
            return None
        self._outlet.carry_out(now_s)
        self.lease.acknowledge(call, now_s)
        return Ack(session.run, session.token, call.round, is_within)

    def _on_slow_call(
        self, session: StationSession, call: Call, share: SlowShare, now_s: float
    ) -> list[Reply]:
        if call.round == session.round:
            return []
        session.note_call(call, None, now_s)
        self._move(EvEvent.CALLED_IN_SLOW_LANE)
        usable_w = self._outlet.usable_share_w(share.share_w, now_s)
        session.forget_acks_before(share.heard)
        self.lease.follow_share(call, share, usable_w, session.ack_sent_s(share.heard))
        self.lease.expire(now_s)
        is_within = self._outlet.is_within(share.share_w, self._outlet.carry_out(now_s))
        # A search's rounds come far faster than a slow link should have to answer.
        gap_s = self._timing.idle_interval_s / 2
        if session.has_acked_lately(share.share_w, is_within, gap_s, now_s):
            return []
        session.note_ack(share.share_w, is_within, now_s)
        self.answered_s = now_s
        return [Ack(session.run, session.token, call.round, is_within)]
