"""The station's side of the protocol, free of I/O: messages and a time in, messages out.

`Station` runs the rounds: it opens one, gathers the answers, closes it and opens the next.
Each other job has a part of its own:

    Reception    lets newcomers into the rosters, which `Membership` keeps
    Bookkeeper   bounds what the EVs may hold, in the `Ledger`, and starts a `Cut` if it is too much
    Planner      decides who is to have what, by price or by equal shares
    Caller       words all that as a call for each circuit, to which a `Herald` adds the prices
    Pace         says when a round opens, is repeated and is closed
"""

import math

from bitcharge.common.process.notices import Notify
from bitcharge.common.site.wiring import ONE_TOTAL, Limits, Site
from bitcharge.common.wire.messages import (
    KEY_BYTES,
    Ack,
    Broadcast,
    Hello,
    Join,
    Knock,
    Leave,
    Reply,
    Report,
    Roster,
)
from bitcharge.station.pricing.allocator import Allocator
from bitcharge.station.protocol import states
from bitcharge.station.protocol.bookkeeper import Bookkeeper
from bitcharge.station.protocol.caller import Caller
from bitcharge.station.protocol.cut import Cut
from bitcharge.station.protocol.herald import Market
from bitcharge.station.protocol.ledger import Ledger
from bitcharge.station.protocol.membership import Membership
from bitcharge.station.protocol.pace import Pace
from bitcharge.station.protocol.planner import Planner
from bitcharge.station.protocol.reception import Reception
from bitcharge.station.protocol.round import Round
from bitcharge.station.protocol.settings import ProtocolSettings
from bitcharge.station.protocol.states import State
from bitcharge.words import counted

# Behind a meter, the limits still count the cars of a new roster as part of the building. Equal
# shares act at once, so the first ones wait until the limits have been read again.
NEW_LIMITS_S = 0.1


class Station:
    def __init__(
        self,
        settings: ProtocolSettings,
        run: bytes,
        now_s: float,
        notify: Notify,
        site: Site = ONE_TOTAL,
        allocator: Allocator | None = None,
    ) -> None:
        """Give it its limits before anything else."""
        self.settings = settings
        self.site = site
        self.state = State.EMPTY
        self.incomplete_rounds = 0
        self.allocator = allocator or Allocator(site)
        self.fleet = Membership(settings, site, run)
        self.bookkeeper = Bookkeeper(settings, site, self.fleet, now_s)
        self.reception = Reception(run, self.fleet, self.ledger, self.allocator, notify)
        self._planner = Planner(site, self.fleet, self.bookkeeper, self.allocator)
        self._caller = Caller(
            run, settings.lease_s, site, self.fleet, self.bookkeeper, self._planner
        )
        self._pace = Pace(settings, now_s)
        self._round: Round | None = None
        self._run = run
        self._notify = notify

    @property
    def ledger(self) -> Ledger:
        return self.bookkeeper.ledger

    @property
    def cut(self) -> Cut:
        return self.bookkeeper.cut

    @property
    def in_round(self) -> bool:
        return self._round is not None

    # What comes in.

    def receive(self, reply: Reply, sender: str | None, now_s: float) -> list[Broadcast]:
        """Take one message. `sender` is the CURVE key it came under, where there are keys."""
        if isinstance(reply, Knock):
            self.reception.greeter.greet()
        elif reply.run != self._run:
            why = "ignored a message meant for another run of the station"
            self.reception.reject("other run", why, greet=True)
        elif isinstance(reply, Join):
            self._on_join(reply, sender, now_s)
        elif isinstance(reply, Leave):
            self._on_leave(reply, sender, now_s)
        elif self._on_answer(reply, sender, now_s):
            return self.tick(now_s)
        return []

    def keep_only(self, senders: frozenset[str], now_s: float) -> None:
        """Drop the EVs whose keys have been revoked. Their leases run out as if they were lost."""
        for token, member in self.fleet.everyone.items():
            if member.sender not in senders:
                if self._round and token in self._round.answered_s:
                    # As the basis, this round would count it as present, and end its reserve.
                    self._round.spoil()
                self._drop(token, now_s)
                self.reception.refuse(member.join.key, "revoked")

    def set_limits(
        self,
        limits: Limits,
        now_s: float,
        ceilings: Limits | None = None,
        building: Limits | None = None,
        is_dimmed: bool = False,
    ) -> None:
        self._planner.note_causes(building or {}, is_dimmed)
        has_changed = limits != self.ledger.stated
        self.ledger.set_limits(limits, ceilings or {})
        if has_changed:
            self._pace.schedule(now_s)
            self.bookkeeper.check_excess(self._pace.round_s, now_s)

    def set_market(self, market: Market) -> None:
        """With a tariff, call it before the first round, and then whenever the limits are set."""
        self._caller.set_market(market)

    def set_site(self, site: Site) -> None:
        """It has the same circuits, and every bay so far. It counts from the next round on."""
        self.site = site

    def _on_join(self, join: Join, sender: str | None, now_s: float) -> None:
        member = self.reception.take_join(join, sender, now_s)
        if member is None:
            return
        self.bookkeeper.note_join(join)
        if join.token not in self.fleet.newcomers:
            self._caller.note_missed_roster(member.circuit)
        elif self.reception.is_returning(member):
            self._pace.schedule(now_s)

    def _on_leave(self, leave: Leave, sender: str | None, now_s: float) -> None:
        member = self.fleet.find(leave.token, sender)
        if member is not None:
            self._drop(leave.token, now_s)
            self.bookkeeper.release(member)
            self._pace.schedule(now_s)

    def _on_answer(self, answer: Report | Ack, sender: str | None, now_s: float) -> bool:
        """Return whether it was the last one that the round waited for."""
        current = self._round
        member = self.fleet.members.get(answer.token)
        if member is None or member.sender != sender:
            self._on_answer_outside_round(answer, sender, now_s)
            return False
        if current and (
            (type(answer) is Ack and self._take_objection(answer, member.circuit, current, now_s))
            or current.add(answer, member.circuit, now_s)
        ):
            member.answered(current.opened_s, now_s)
            return not current.awaited
        # A call that we repeated may rightly be answered twice.
        if answer.round != self._pace.repeated_round:
            self._on_answer_outside_round(answer, sender, now_s)
        return False

    def _take_objection(self, ack: Ack, circuit: str, current: Round, now_s: float) -> bool:
        """Act on an EV's word that it sends no figures. Return False if this is no such word."""
        if ack.round != current.number or ack.token not in current.awaited:
            return False
        if self.bookkeeper.lane.is_accepted_by(ack):
            self.bookkeeper.lane.take_in(ack, now_s)
            self._pace.promptness.forget(ack.token)
            self._notify("slow", "a bay's link is slow or stalls; it gets an equal share for now")
        elif current.calls[circuit].share_w is None:
            self.fleet.decline(circuit, now_s)
            self._notify("cover", "an EV declines to report, so its circuit gets equal shares")
        else:
            return False
        current.give_up_on(ack.token)
        return True

    def _on_answer_outside_round(
        self, answer: Report | Ack, sender: str | None, now_s: float
    ) -> None:
        """It is from the slow lane, which answers at its own pace, or else it is too late."""
        pace = self._pace
        called_s = pace.opened_s(answer.round)
        if answer.token in self.fleet.slow and self.fleet.find(answer.token, sender):
            if isinstance(answer, Ack) and called_s is not None:
                lane = self.bookkeeper.lane
                frees_power = lane.take_ack(answer, called_s, pace.prompt_s, now_s)
                if frees_power:
                    pace.schedule(now_s)
            return
        if called_s is not None:
            pace.promptness.answered_too_late(answer.token, now_s - called_s)
        why = "ignored a report that was late, replayed or from outside the roster"
        self.reception.reject("late", why)

    def _drop(self, token: bytes, now_s: float) -> None:
        member = self.fleet.members.get(token)
        if member is not None:
            self.bookkeeper.lose(member)
            self._pace.schedule(now_s)
            if self._round:
                self._round.give_up_on(token)
        self.fleet.remove(token)

    # The passing of time.

    def tick(self, now_s: float) -> list[Broadcast]:
        """Do whatever is due. Call it at `due_s`, or as often as is convenient."""
        out = self.reception.greeter.tick(now_s, self._pace.round_s)
        current = self._round
        if current and now_s >= self._pace.deadline_s(current, self.fleet.members):
            self._close(current, now_s)
        elif current and now_s >= min(current.repeat_due_s, self.cut.due_s):
            self._pace.repeat(current, now_s)
            out += self._caller.repeat(current, now_s)
        if not self._round and now_s >= self._next_round_s(now_s):
            out += self._open(now_s)
        return out

    def due_s(self, now_s: float) -> float:
        """When `tick` next has something to do, unless a message comes first."""
        greeting_s = self.reception.greeter.due_s
        current = self._round
        if current is None:
            return min(greeting_s, self._next_round_s(now_s))
        deadline_s = max(now_s, self._pace.deadline_s(current, self.fleet.members))
        return min(greeting_s, deadline_s, current.repeat_due_s, self.cut.due_s)

    def _next_round_s(self, now_s: float) -> float:
        return min(self._pace.next_round_s, self.reception.opens_s(self._pace.round_s, now_s))

    # Opening a round.

    def _open(self, now_s: float) -> list[Broadcast]:
        pace = self._pace
        if self.site is not self.fleet.site:
            self._take_up_bays()
        rosters = self._update_rosters(now_s)
        if rosters and self._is_thin_after_restart(rosters, now_s):
            pace.schedule(now_s + NEW_LIMITS_S)
            return [*rosters]
        number = pace.start_round(now_s)
        if not self.fleet.seatings:
            self.bookkeeper.book(number, {}, (), pace.round_s, now_s)
            self._enter(State.EMPTY, now_s, now_s)
            return [*rosters, Hello(self._run)]
        self.reception.greet_the_lost()
        self.bookkeeper.prepare_round(number, pace.promptness.slow, pace.round_s, now_s)
        self._planner.prepare_round(now_s)
        calls = self._caller.open(number, self.state is State.SETTLED, now_s)
        rekeying_evs = sum(len(roster.keys) for roster in rosters) // KEY_BYTES
        self._round = pace.new_round(calls, set(self.fleet.members), rekeying_evs, now_s)
        return [*rosters, *calls.values()]

    def _take_up_bays(self) -> None:
        """Only between rounds, since a round's sums answer the signals of its own site."""
        if added := len(self.site.bays) - len(self.fleet.site.bays):
            self._notify("bays", f"took up {counted(added, 'new bay')} from the site file")
        self.state = State.REGROUPING
        self.fleet.take_up(self.site)
        self.bookkeeper.take_up(self.site)
        self._planner.take_up(self.site)

    def _update_rosters(self, now_s: float) -> list[Roster]:
        """Return those that have changed."""
        self.bookkeeper.lane.review(now_s)
        self.fleet.review(now_s)
        self.reception.admit(self._pace.round_s, now_s)
        if not self.fleet.changed:
            return []
        self.state = State.REGROUPING
        self._caller.note_new_rosters(self.fleet.changed)
        self.allocator.restart()
        return self.fleet.reseat()

    def _is_thin_after_restart(self, rosters: list[Roster], now_s: float) -> bool:
        seatings = [self.fleet.seatings.get(roster.circuit) for roster in rosters]
        is_thin = any(seating and not seating.masked for seating in seatings)
        # An account that has members has had its first round.
        is_new = any(not self.ledger.accounts[each.circuit].basis.members for each in rosters)
        return is_thin and is_new and self.ledger.waiting_s(now_s) > 0

    # Closing a round.

    def _close(self, current: Round, now_s: float) -> None:
        self._pace.promptness.judge(current, now_s)
        if current.awaited:
            self._drop_the_silent(current, now_s)
        self._round = None
        state = self._book(current, now_s) if current.whole else State.REGROUPING
        if state in (State.REGROUPING, State.FAULTY):
            self.incomplete_rounds += 1
        self._enter(State.REGROUPING if self.fleet.changed else state, current.opened_s, now_s)

    def _drop_the_silent(self, current: Round, now_s: float) -> None:
        silent = counted(len(current.awaited), "EV")
        self._notify("lost", f"{silent} stopped answering; reserving the share for a lease")
        for token in list(current.awaited):
            member = self.fleet.members[token]
            stalled = bool(current.answered_s) and member.has_answered
            self._pace.promptness.dropped(token, stalled, now_s)
            self.reception.note_silent(member, now_s)
            self._drop(token, now_s)

    def _book(self, current: Round, now_s: float) -> State:
        """Make a whole round the basis, and let its sums steer the prices."""
        pace = self._pace
        pace.completed(current, now_s)
        postings = current.postings(self.fleet.seatings)
        if postings is None:
            return State.FAULTY
        self.bookkeeper.book(current.number, postings, current.answered_s, pace.round_s, now_s)
        if self.ledger.waiting_s(now_s):
            return State.WAITING
        return self._planner.follow(current)

    def _enter(self, state: State, opened_s: float, now_s: float) -> None:
        self.state = state
        interval_s = min(
            states.INTERVAL_S[state],
            self.settings.idle_interval_s,
            states.CUTTING_INTERVAL_S if self.cut.needed else math.inf,
            self.ledger.waiting_s(now_s) or math.inf,
        )
        self._pace.schedule(opened_s + interval_s)
