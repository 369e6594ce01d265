"""The station's side of the protocol, free of I/O: messages and a time in, messages out.

It opens a round, gathers the answers, books them and opens the next. The parts beside it decide
who is called (`membership`, `door`, `slow_lane`), what may be held (`ledger`, `cut`, `outsiders`)
and how soon (`states`, `pace`).
"""

import math
from collections import Counter
from dataclasses import replace

from bitcharge.common.process.notices import Notify
from bitcharge.common.site.loads import UNEVEN, shapes_in_order
from bitcharge.common.site.wiring import ONE_TOTAL, Limits, Site
from bitcharge.common.wire.messages import (
    KEY_BYTES,
    REFUSALS,
    Ack,
    Broadcast,
    Call,
    Hello,
    Join,
    Knock,
    Leave,
    Reply,
    Report,
    Roster,
    overhang_s,
)
from bitcharge.station.pricing.allocator import Allocator
from bitcharge.station.protocol import states
from bitcharge.station.protocol.cut import Cut
from bitcharge.station.protocol.door import Door
from bitcharge.station.protocol.greeter import Greeter
from bitcharge.station.protocol.ledger import Ledger
from bitcharge.station.protocol.membership import Membership, Refused
from bitcharge.station.protocol.outsiders import Outsiders
from bitcharge.station.protocol.pace import NEWCOMER_AGE_S, Pace
from bitcharge.station.protocol.promptness import PROMPT_S
from bitcharge.station.protocol.room import Room
from bitcharge.station.protocol.round import Round
from bitcharge.station.protocol.settings import ProtocolSettings
from bitcharge.station.protocol.shares import Share, ThinRosters
from bitcharge.station.protocol.states import State
from bitcharge.words import counted

# Behind a meter, the limits still count the cars of a new roster as part of the building. Equal
# shares act at once, so the first ones wait until the limits have been read again.
NEW_LIMITS_S = 0.1
# The bays find a restarted station within this time.
RETURN_S = 15.0


class Station:
    def __init__(
        self,
        settings: ProtocolSettings,
        run: bytes,
        now_s: float,
        notify: Notify,
        site: Site = ONE_TOTAL,
    ) -> None:
        """Give it its limits before anything else."""
        self.settings, self.site = settings, site
        self.state = State.EMPTY
        self.fleet = Membership(settings, site, run)
        self.ledger = Ledger(site, now_s if settings.first_run else settings.lease_end_s(now_s))
        self.cut = Cut(site, settings.lease_s)
        self.allocator = Allocator(site, settings.last_step)
        self.counts: Counter[str] = Counter()
        self._run, self._started_s, self._notify = run, now_s, notify
        self._door, self._greeter = Door(settings.expected_evs), Greeter(run)
        self._pace = Pace(settings, now_s)
        self.outsiders = Outsiders(settings, site, self.fleet, self.ledger)
        self._lane = self.outsiders.lane
        self._thin = ThinRosters(site)
        self._room = Room(site)
        self._tail_ms = 0
        self._round: Round | None = None
        self._unheard_rosters: set[str] = set()

    # What comes in.

    def receive(self, reply: Reply, sender: str | None, now_s: float) -> list[Broadcast]:
        """Take one message. `sender` is the CURVE key it came under, where there are keys."""
        if isinstance(reply, Knock):
            self._greeter.greet()
        elif reply.run != self._run:
            self.reject("other run", "ignored a message meant for another run of the station", True)
        elif isinstance(reply, Join):
            self._on_join(reply, sender, now_s)
        elif isinstance(reply, Leave):
            self._on_leave(reply, sender, now_s)
        elif self._on_answer(reply, sender, now_s):
            return self.tick(now_s)
        return []

    def reject(self, topic: str, why: str, greet: bool = False) -> None:
        """`greet` if a hello will show the sender its mistake."""
        self.counts["rejected messages"] += 1
        self._notify(topic, why)
        if greet:
            self._greeter.greet()

    def refuse(self, key: bytes, reason: str) -> None:
        self.reject(reason, f"turned an EV away: {REFUSALS.get(reason, 'its join is not valid')}")
        if reason in REFUSALS:
            self._greeter.refuse(key, reason)

    def keep_only(self, senders: frozenset[str], now_s: float) -> None:
        """Drop the EVs whose keys have been revoked. Their leases run out as if they were lost."""
        for token, member in (self.fleet.members | self.fleet.newcomers | self.fleet.slow).items():
            if member.sender not in senders:
                self._drop(token, now_s)
                self.refuse(member.join.key, "revoked")

    def set_limits(self, limits: Limits, now_s: float, ceilings: Limits | None = None) -> None:
        self.ledger.set_ceilings(ceilings or {})
        if limits != self.ledger.stated:
            self.ledger.stated = limits
            self._pace.next_round_s = now_s
            self._note_excess(now_s)

    def _on_answer(self, answer: Report | Ack, sender: str | None, now_s: float) -> bool:
        """Return whether it was the last one that the round waited for."""
        token, current, pace = answer.token, self._round, self._pace
        member = self.fleet.members.get(token)
        if member and member.sender == sender:
            if current and (
                (
                    type(answer) is Ack
                    and self._takes_objection(answer, member.circuit, current, now_s)
                )
                or current.add(answer, member.circuit, now_s)
            ):
                member.heard_s, member.called_s = now_s, current.opened_s
                return not current.awaited
            if answer.round == pace.repeated_round:
                return False  # We asked twice.
        called_s = pace.opened_s(answer.round)
        if token in self.fleet.slow and self.fleet.find(token, sender):
            prompt_s = max(PROMPT_S, 2 * pace.round_s)
            if (
                isinstance(answer, Ack)
                and called_s is not None
                and self._lane.acknowledged(answer, called_s, prompt_s, now_s)
            ):
                pace.next_round_s = now_s
            return False
        if called_s is not None:
            pace.promptness.answered_too_late(token, now_s - called_s)
        self.reject("late", "ignored a report that was late, replayed or from outside the roster")
        return False

    def _takes_objection(self, ack: Ack, circuit: str, current: Round, now_s: float) -> bool:
        """Whether this is an EV's word that it sends no figures, which spoils the round."""
        if ack.round != current.number or ack.token not in current.awaited:
            return False
        if self._lane.accepts(ack, now_s):
            self._pace.promptness.forget(ack.token)
            self._notify("slow", "a bay's link is slow or stalls; it gets an equal share for now")
        elif current.calls[circuit].share_w is None:
            self.fleet.decline(circuit, now_s)
            self._notify("cover", "an EV declines to report, so its circuit gets equal shares")
        else:
            return False
        current.give_up_on(ack.token)
        return True

    def _on_join(self, join: Join, sender: str | None, now_s: float) -> None:
        try:
            member = self.fleet.enqueue(join, sender, now_s)
        except Refused as refused:
            self.refuse(join.key, str(refused))
            return
        if join.old_lease_ms:
            # The earlier run's leases may have been longer than ours.
            longer_s = max(0.0, join.old_lease_ms / 1000 - self.settings.lease_s)
            end_s = self.settings.lease_end_s(self._started_s, join.tail_ms)
            self.ledger.wait_until(end_s + longer_s)
        elif not self.settings.first_run:
            # A wallbox like this one may have lost its EV together with the earlier run.
            lease_s = self.settings.lease_s
            end_s = self.settings.lease_end_s(self._started_s)
            self.ledger.wait_until(end_s + overhang_s(lease_s, join.tail_ms / 1000))
        self._tail_ms = max(self._tail_ms, join.tail_ms)
        if join.token not in self.fleet.newcomers:
            self._unheard_rosters.add(member.circuit)
            return
        self._door.knocked(now_s)
        if self.ledger.accounts[member.circuit].misses(join.key):
            self._pace.next_round_s = now_s

    def _on_leave(self, leave: Leave, sender: str | None, now_s: float) -> None:
        if (member := self.fleet.find(leave.token, sender)) is not None:
            self._drop(leave.token, now_s)
            self.ledger.accounts[member.circuit].release(member.join.key)
            self._lane.release(leave.token)
            self._pace.next_round_s = now_s

    def _drop(self, token: bytes, now_s: float) -> None:
        if member := self.fleet.members.get(token):
            lease_end_s = self.settings.lease_end_s(member.heard_s, member.join.tail_ms)
            self.ledger.accounts[member.circuit].lose(member.join.key, lease_end_s)
            self._pace.next_round_s = now_s
            if self._round:
                self._round.give_up_on(token)
        self.fleet.remove(token)

    # The passing of time.

    def tick(self, now_s: float) -> list[Broadcast]:
        """Do whatever is due. Call it at `due_s`, or as often as is convenient."""
        out, current = self._greeter.tick(now_s, self._pace.round_s), self._round
        if current and now_s >= self._pace.deadline_s(current, self.fleet.members):
            self._close(current, now_s)
        elif current and now_s >= min(current.repeat_due_s, self.cut.due_s):
            out += self._repeat(current, now_s)
        if not self._round and now_s >= min(self._pace.next_round_s, self._door_opens_s(now_s)):
            out += self._open(now_s)
        return out

    @property
    def in_round(self) -> bool:
        return self._round is not None

    def due_s(self, now_s: float) -> float:
        """When `tick` next has something to do, unless a message comes first."""
        if (current := self._round) is None:
            return min(self._greeter.due_s, self._pace.next_round_s, self._door_opens_s(now_s))
        deadline_s = max(now_s, self._pace.deadline_s(current, self.fleet.members))
        return min(self._greeter.due_s, deadline_s, current.repeat_due_s, self.cut.due_s)

    def _door_opens_s(self, now_s: float) -> float:
        served = self.allocator.served or not any(s.masked for s in self.fleet.seatings.values())
        waiting = self.ledger.waiting_s(now_s) > 0
        return self._door.opens_s(len(self.fleet.newcomers), self._pace.round_s, served, waiting)

    # Rounds.

    def _open(self, now_s: float) -> list[Broadcast]:
        self._lane.review(now_s)
        rosters, fleet = self._update_rosters(now_s), self.fleet
        if self._is_thin_after_restart(rosters, now_s):
            self._pace.next_round_s = now_s + NEW_LIMITS_S
            return [*rosters]
        number = self._pace.next_number(now_s)
        if not fleet.seatings:
            self.outsiders.before_booking(number, (), now_s)
            self.ledger.book(number, {}, now_s)
            self._note_excess(now_s)
            self._enter(State.EMPTY, now_s, now_s)
            return [*rosters, Hello(self._run)]
        if any(a.lost_evs and c not in fleet.seatings for c, a in self.ledger.accounts.items()):
            self._greeter.greet()  # No call will tell a circuit's only EV to join again.
        if self.outsiders.before_calls(number, self._pace.promptness.slow, now_s):
            self._note_excess(now_s)
        self.cut.call(now_s, new_round=True)
        shares: dict[str, Share] = {}
        if not all(seating.masked for seating in fleet.seatings.values()):
            shares = self._thin.open_round(self.ledger.available(), fleet.seatings, now_s)
        calls = {each: self._call(each, number, shares.get(each), now_s) for each in fleet.seatings}
        rekeying = sum(len(roster.keys) for roster in rosters) // KEY_BYTES
        self._round = self._pace.open(calls, set(fleet.members), rekeying, now_s)
        return [*rosters, *calls.values()]

    def _is_thin_after_restart(self, rosters: list[Roster], now_s: float) -> bool:
        seatings = [self.fleet.seatings.get(roster.circuit) for roster in rosters]
        is_thin = any(seating and not seating.masked for seating in seatings)
        # An account that has members has had its first round.
        is_new = any(not self.ledger.accounts[each.circuit].basis.members for each in rosters)
        return is_thin and is_new and self.ledger.waiting_s(now_s) > 0

    def _update_rosters(self, now_s: float) -> list[Roster]:
        fleet, accounts = self.fleet, self.ledger.accounts
        fleet.review(now_s)
        if not (fleet.newcomers or fleet.changed or self._door.is_knocked_at):
            return []
        admitted = list(fleet.newcomers.items())
        if now_s >= self._door_opens_s(now_s):
            self._door.admitted(now_s)
        else:
            # An EV that is back with a lease running cannot wait for the next batch.
            admitted = [
                (t, new) for t, new in admitted if accounts[new.circuit].misses(new.join.key)
            ]
        fleet.admit(dict(admitted), now_s)
        if fleet.changed:
            self.state = State.REGROUPING
            self._unheard_rosters -= fleet.changed
            self.allocator.restart()
        return fleet.new_rosters()

    def _call(self, circuit: str, number: int, share: Share | None, now_s: float) -> Call:
        signals = self.allocator.steering.signals(circuit)
        account = self.ledger.accounts[circuit]
        seating = self.fleet.seatings[circuit]
        waiting = self.ledger.waiting_s(now_s) > 0
        return Call(
            run=self._run,
            epoch=seating.epoch,
            round=number,
            lease_ms=int(self.settings.lease_s * 1000),
            step=self.allocator.step,
            share_w=share.power_w if share else None,
            renew=self.cut.renews,
            basis=self.ledger.basis,
            raised=account.raised,
            scales=self.cut.scales(circuit),
            adopted=self.allocator.adopted,
            settled=self.state is State.SETTLED,
            waiting=waiting,
            signals=tuple(map(signals.get, shapes_in_order(len(self.site.no_load)))),
            tail_ms=self._tail_ms,
            slow=self._lane.shares(circuit, 0 if self.cut.needed else account.raised),
            circuit=circuit,
            takes_unmetered=self._tail_ms > 0,
            benched=share.benched if share else (),
            room=0 if waiting else self._room.bits(circuit, seating.least_share_w),
            trials=account.trials,
        )

    def _repeat(self, current: Round, now_s: float) -> list[Broadcast]:
        """Ask again, since PUB may have dropped a call, and pass on a cut that is due."""
        self.cut.call(now_s, new_round=False)
        self._pace.repeat(current, now_s)
        silent = {self.fleet.members[token].circuit for token in current.awaited}
        out: list[Broadcast] = []
        for circuit, call in current.calls.items():
            if circuit in self._unheard_rosters:
                out.append(self.fleet.seatings[circuit].roster)
            current.calls[circuit] = replace(
                call, scales=self.cut.scales(circuit), renew=self.cut.renews
            )
            if circuit in silent or min(current.calls[circuit].scales) < 1:
                out.append(current.calls[circuit])
        self._unheard_rosters.clear()
        return out

    def _close(self, current: Round, now_s: float) -> None:
        self._pace.promptness.judge(current, now_s)
        if current.awaited:
            silent = counted(len(current.awaited), "EV")
            self._notify("lost", f"{silent} stopped answering; reserving the share for a lease")
        for token in list(current.awaited):
            member = self.fleet.members[token]
            stalled = bool(current.answered_s) and member.called_s > -math.inf
            self._pace.promptness.dropped(token, stalled, now_s)
            if now_s - member.admitted_s < NEWCOMER_AGE_S:
                self._door.spoiled(now_s)
            self._drop(token, now_s)
        self._round = None
        state = self._book(current, now_s) if current.whole else State.REGROUPING
        self.counts["incomplete rounds"] += state in (State.REGROUPING, State.FAULTY)
        self._enter(State.REGROUPING if self.fleet.changed else state, current.opened_s, now_s)

    def _book(self, current: Round, now_s: float) -> State:
        """Make a whole round the basis, and let its sums steer the prices."""
        ledger, number = self.ledger, current.number
        self._pace.completed(current, now_s)
        if (postings := current.postings(self.fleet.seatings)) is None:
            return State.FAULTY
        shares = {
            circuit: Share(call.share_w, call.benched)
            for circuit, call in current.calls.items()
            if call.share_w is not None
        }
        sharing = [ledger.accounts[circuit] for circuit in shares]
        before = [(account.raised, account.granted) for account in sharing]
        self.outsiders.before_booking(number, current.answered_s, now_s)
        ledger.book(number, postings, now_s)
        self._note_excess(now_s)
        if ledger.waiting_s(now_s):
            return State.WAITING
        state = State.SETTLED
        if sharing:
            steady = before == [(account.raised, account.granted) for account in sharing]
            steady = steady and shares == self._thin.shares(ledger.available(), self.fleet.seatings)
            state = states.after_shares(sharing, not steady)
        if len(shares) == len(postings):
            return state
        was_cut = any(min(call.scales) < 1 for call in current.calls.values())
        searchable = ledger.searchable()
        sums = states.sums_of(ledger.accounts, searchable.requests, self.cut.needed, was_cut)
        self.allocator.observe(number, sums, self._usable(searchable.limits))
        self._room.follow(searchable.limits, self.allocator.allocation)
        stale = sums.stale and self.settings.last_step is None
        reported = states.after_reports(ledger.accounts.values(), self.allocator, number, stale)
        return min(reported, state, key=states.INTERVAL_S.__getitem__)

    def _usable(self, available: Limits) -> Limits:
        """What the cars that report can fill. Less than an amp is of no use to wallboxes."""
        amp_w = math.gcd(*(each.amp_w for each in self.fleet.seatings.values() if each.masked))
        if amp_w <= 1:
            return available
        return {limit: most_w - most_w % amp_w for limit, most_w in available.items()}

    def _note_excess(self, now_s: float) -> None:
        excess = self.ledger.excess()
        is_restarting = self.ledger.waiting_s(now_s) and now_s < self._started_s + RETURN_S
        if is_restarting and self._booked_bays() < len(self.site.bays):
            # The cars that balance these lines may be the next to come back.
            excess = {limit: share for limit, share in excess.items() if limit.part not in UNEVEN}
        self.cut.note(excess, self._pace.round_s, now_s)

    def _booked_bays(self) -> int:
        return sum(len(account.basis.members) for account in self.ledger.accounts.values())

    def _enter(self, state: State, opened_s: float, now_s: float) -> None:
        self.state = state
        interval_s = min(
            states.INTERVAL_S[state],
            self.settings.idle_interval_s,
            states.CUTTING_INTERVAL_S if self.cut.needed else math.inf,
            self.ledger.waiting_s(now_s) or math.inf,
        )
        self._pace.next_round_s = opened_s + interval_s
