"""The station's side of the protocol, free of I/O: messages and a time in, messages out."""

import math

from bitcharge.common.process.notices import Notify
from bitcharge.common.site.wiring import CAPACITY, ONE_TOTAL, WHOLE
from bitcharge.common.wire.masking import epoch_of
from bitcharge.common.wire.messages import (
    REFUSALS,
    Ack,
    Broadcast,
    Call,
    Hello,
    Join,
    Knock,
    Leave,
    Refusal,
    Reply,
    Report,
    Roster,
)
from bitcharge.common.wire.tally import Tally, unpack_sum
from bitcharge.station.pricing.allocator import Allocator, Sums
from bitcharge.station.protocol.door import Door
from bitcharge.station.protocol.ledger import Ledger
from bitcharge.station.protocol.membership import Membership, Refused
from bitcharge.station.protocol.round import Round
from bitcharge.station.protocol.settings import ProtocolSettings
from bitcharge.station.protocol.status import Phase, Status
from bitcharge.words import counted

# After the capacity drops, the search has this long to find out who should give way. Then every
# grant is cut in proportion, which is crude but needs no complete round.
CUT_AFTER_S = 0.25
BUSY_INTERVAL_S = 0.05
BEACON_INTERVAL_S = 0.25
NEWCOMER_AGE_S = 5.0
NEWCOMER_PATIENCE_S = 0.25
# EVs that share a machine re-key one after another, and none may answer before all have.
REKEY_S_PER_EV = 0.003


class Station:
    def __init__(
        self, settings: ProtocolSettings, run: bytes, capacity_w: int, now_s: float, notify: Notify
    ) -> None:
        self.settings = settings
        self.capacity_w = capacity_w
        self.ledger = Ledger(now_s if settings.first_run else settings.lease_end_s(now_s))
        self._run = run
        self._started_s = now_s
        self._notify = notify
        self._fleet = Membership(settings.max_evs)
        self._door = Door()
        self._allocator = Allocator(ONE_TOTAL, settings.last_step)
        self._expected_evs = settings.expected_evs

        self._roster = Roster(run, b"")
        self._epoch = b""
        self._keys: frozenset[bytes] = frozenset()
        self._masked = True
        self._roster_changed = self._roster_wanted = self._hello_wanted = False

        self._round: Round | None = None
        self._number = self._repeated_round = 0
        self._next_round_s = self._next_hello_s = now_s
        self._round_s = 0.0
        """How long a round has lately taken."""
        self._over_since_s: float | None = None
        self._total: Tally | None = None
        """The sums of the basis."""
        self._in_force = False
        self._sums_failed = False
        self._refusals: dict[bytes, Refusal] = {}
        self._incomplete_rounds = self._rejected_messages = 0

    # What comes in.

    def receive(self, reply: Reply, sender: str | None, now_s: float) -> list[Broadcast]:
        """Take one message. `sender` is the CURVE key it came under, where there are keys."""
        if isinstance(reply, Knock):
            self._hello_wanted = True
        elif reply.run != self._run:
            self._hello_wanted = True
            self.reject("other run", "ignored a message meant for another run of the station")
        elif isinstance(reply, Join):
            self._on_join(reply, sender, now_s)
        elif isinstance(reply, Leave):
            self._on_leave(reply, sender, now_s)
        elif self._on_answer(reply, sender, now_s):
            return self.tick(now_s)
        return []

    def reject(self, topic: str, why: str) -> None:
        self._rejected_messages += 1
        self._notify(topic, why)

    def refuse(self, key: bytes, reason: str) -> None:
        self.reject(reason, f"turned an EV away: {REFUSALS.get(reason, 'its join is not valid')}")
        # A few at a time, since each goes to the whole fleet.
        if reason in REFUSALS and len(self._refusals) < 4:
            self._refusals[key] = Refusal(self._run, key, reason)

    def keep_only(self, senders: frozenset[str], now_s: float) -> None:
        """Drop the EVs whose keys have been revoked. Their leases run out as if they were lost."""
        for token, member in (self._fleet.members | self._fleet.newcomers).items():
            if member.sender not in senders:
                self._drop(token, now_s)
                self.refuse(member.join.key, "revoked")

    def set_capacity(self, capacity_w: int, now_s: float) -> None:
        if capacity_w != self.capacity_w:
            self.capacity_w = capacity_w
            self._next_round_s = now_s
            self._note_excess(now_s)

    def _on_answer(self, answer: Report | Ack, sender: str | None, now_s: float) -> bool:
        """Return whether it was the last one that the round waited for."""
        member, current = self._fleet.members.get(answer.token), self._round
        if member and member.sender == sender:
            if current and current.add(answer, now_s):
                member.heard_s = now_s
                return not current.awaited
            if answer.round == self._repeated_round:
                return False  # We asked twice.
        self.reject("late", "ignored a report that was late, replayed or from outside the roster")
        return False

    def _on_join(self, join: Join, sender: str | None, now_s: float) -> None:
        try:
            self._fleet.enqueue(join, sender, now_s)
        except Refused as refused:
            self.refuse(join.key, str(refused))
            return
        if join.old_lease_ms:
            # The earlier run's leases may have been longer than ours.
            longer_s = max(0.0, join.old_lease_ms / 1000 - self.settings.lease_s)
            self.ledger.wait_until(
                self.settings.lease_end_s(self._started_s, join.tail_ms) + longer_s
            )
        if join.token in self._fleet.members:
            self._roster_wanted = True
            return
        self._door.knocked(now_s)
        if self.ledger.misses(join.key):
            self._next_round_s = now_s

    def _on_leave(self, leave: Leave, sender: str | None, now_s: float) -> None:
        if (member := self._fleet.find(leave.token, sender)) is not None:
            self._drop(leave.token, now_s)
            self.ledger.release(member.join.key)

    def _drop(self, token: bytes, now_s: float) -> None:
        was_member = token in self._fleet.members
        member = self._fleet.remove(token)
        if was_member:
            lease_end_s = self.settings.lease_end_s(member.heard_s, member.join.tail_ms)
            self.ledger.lose(member.join.key, lease_end_s)
            self._roster_changed, self._next_round_s = True, now_s
            if self._round:
                self._round.give_up_on(token)

    # The passing of time.

    def tick(self, now_s: float) -> list[Broadcast]:
        """Do whatever is due. Call it at `due_s`, or as often as is convenient."""
        out: list[Broadcast] = []
        if (self._hello_wanted or self._refusals) and now_s >= self._next_hello_s:
            out += [Hello(self._run), *self._refusals.values()]
            self._hello_wanted, self._refusals = False, {}
            self._next_hello_s = now_s + max(0.01, self._round_s)
        current = self._round
        if current and (not current.awaited or now_s >= self._deadline_s(current)):
            self._close(current, now_s)
        elif current and now_s >= min(current.repeat_due_s, self._cut_due_s(current)):
            out += self._repeat(current, now_s)
        if not self._round and now_s >= min(self._next_round_s, self._door_opens_s(now_s)):
            out += self._open(now_s)
        return out

    @property
    def in_round(self) -> bool:
        return self._round is not None

    def due_s(self, now_s: float) -> float:
        """When `tick` next has something to do, unless a message comes first."""
        hello_s = self._next_hello_s if self._hello_wanted or self._refusals else math.inf
        if (current := self._round) is None:
            return min(hello_s, self._next_round_s, self._door_opens_s(now_s))
        deadline_s = self._deadline_s(current) if current.awaited else now_s
        return min(hello_s, deadline_s, current.repeat_due_s, self._cut_due_s(current))

    def _deadline_s(self, current: Round) -> float:
        patience_s, members = self.settings.patience_s, self._fleet.members
        if current.repeated_s is not None:
            # Once those who have been here a while have answered, newcomers get little time.
            since_s = current.opened_s - NEWCOMER_AGE_S
            only_new = all(members[token].admitted_s > since_s for token in current.awaited)
            if only_new and next(iter(members.values())).admitted_s <= since_s:
                patience_s = min(patience_s, max(NEWCOMER_PATIENCE_S, 4 * self._round_s))
        return min(
            current.progress_s + patience_s, current.opened_s + self.settings.longest_round_s
        )

    def _door_opens_s(self, now_s: float) -> float:
        if len(self._fleet.newcomers) < self._expected_evs:
            return math.inf
        served = self._allocator.served or not (self._masked and self._keys)
        return self._door.opens_s(self._round_s, served, self.ledger.waiting_s(now_s) > 0)

    # Cuts.

    def _note_excess(self, now_s: float) -> None:
        if self.ledger.granted_w <= self.ledger.available_w(self.capacity_w):
            self._over_since_s = None
        elif self._over_since_s is None:
            self._over_since_s = now_s

    def _scale(self, now_s: float) -> float:
        if self._over_since_s is None or now_s < self._over_since_s + CUT_AFTER_S:
            return 1.0
        return self.ledger.available_w(self.capacity_w) / self.ledger.granted_w

    def _cut_due_s(self, current: Round) -> float:
        if self._over_since_s is None or self._scale(math.inf) >= current.call.scale:
            return math.inf
        return self._over_since_s + CUT_AFTER_S

    # Rounds.

    def _open(self, now_s: float) -> list[Broadcast]:
        out = self._update_roster(now_s)
        self._number += 1
        if not self._keys:
            self.ledger.book_shares(self._number, self._keys, 0, True, self.capacity_w, now_s)
            self._total, self._over_since_s = None, None
            self._next_round_s = now_s + min(BEACON_INTERVAL_S, self.settings.idle_interval_s)
            return [*out, Hello(self._run)]
        ledger, scale = self.ledger, self._scale(now_s)
        share_w = ledger.available_w(self.capacity_w) // len(self._keys)
        call = Call(
            run=self._run,
            epoch=self._epoch,
            round=self._number,
            lease_ms=int(self.settings.lease_s * 1000),
            step=self._allocator.step,
            signal=self._allocator.steering.signal,
            share_w=None if self._masked else share_w,
            # A grant that is too large for the capacity is renewed only together with its cut.
            renew=self._over_since_s is None or scale < 1,
            basis=ledger.basis,
            raised=ledger.raised,
            scale=scale,
            adopted=self._allocator.adopted,
            settled=self._in_force,
            waiting=ledger.waiting_s(now_s) > 0,
        )
        repeat_gap_s = min(max(0.1, 2 * self._round_s), self.settings.patience_s / 3)
        keyed_s = now_s + (REKEY_S_PER_EV * len(self._keys) if out else 0.0)
        self._round = Round(call, set(self._fleet.members), now_s, keyed_s, repeat_gap_s)
        return [*out, call]

    def _update_roster(self, now_s: float) -> list[Broadcast]:
        fleet = self._fleet
        fleet.forget_silent_newcomers(now_s)
        if now_s >= self._door_opens_s(now_s):
            tokens = list(fleet.newcomers)
            self._door.admitted(now_s)
            self._expected_evs = 0
        else:
            # An EV that is back with a lease running cannot wait for the next batch.
            tokens = [t for t, new in fleet.newcomers.items() if self.ledger.misses(new.join.key)]
        fleet.admit(tokens, now_s)
        if not (tokens or self._roster_changed):
            return []
        joins = [member.join for member in fleet.members.values()]
        self._keys = frozenset(join.key for join in joins)
        self._roster = Roster(self._run, b"".join(sorted(self._keys)))
        self._epoch = epoch_of(self._roster)
        self._masked = len(joins) >= max([self.settings.min_peers, *(j.min_peers for j in joins)])
        self._roster_changed = self._roster_wanted = self._in_force = False
        self._allocator.restart()
        return [self._roster]

    def _repeat(self, current: Round, now_s: float) -> list[Broadcast]:
        """Ask again, since PUB may have dropped the call, and pass on a cut that is due."""
        current.call = current.call._replace(scale=min(current.call.scale, self._scale(now_s)))
        current.repeated_s, self._repeated_round = now_s, current.call.round
        current.repeat_gap_s = min(2 * current.repeat_gap_s, self.settings.patience_s / 3)
        wanted, self._roster_wanted = self._roster_wanted, False
        return [self._roster, current.call] if wanted else [current.call]

    def _close(self, current: Round, now_s: float) -> None:
        self._drop_the_silent(current, now_s)
        self._round, self._in_force, interval_s = None, False, 0.0
        if current.whole:
            self._round_s += (min(now_s - current.opened_s, 1.0) - self._round_s) / 8
            share_w = current.call.share_w
            if share_w is None:
                interval_s = self._book_reports(current, now_s)
            else:
                interval_s = self._book_shares(current, share_w, now_s)
            self._note_excess(now_s)
        else:
            self._incomplete_rounds += 1
        if self._roster_changed:
            interval_s = 0.0
        elif self._over_since_s is not None:
            interval_s = min(interval_s, BUSY_INTERVAL_S)
        self._next_round_s = current.opened_s + min(interval_s, self.settings.idle_interval_s)

    def _drop_the_silent(self, current: Round, now_s: float) -> None:
        if current.awaited:
            silent = counted(len(current.awaited), "EV")
            self._notify("lost", f"{silent} stopped answering; reserving the share for a lease")
        for token in list(current.awaited):
            if now_s - self._fleet.members[token].admitted_s < NEWCOMER_AGE_S:
                self._door.spoiled(now_s)
            self._drop(token, now_s)

    def _book_reports(self, current: Round, now_s: float) -> float:
        """Return how long after this round's start the next should follow."""
        ledger, allocator, number = self.ledger, self._allocator, current.call.round
        total = unpack_sum(current.packed_sum, len(self._keys))
        self._sums_failed = total is None
        if total is None:
            self._incomplete_rounds += 1
            return BUSY_INTERVAL_S
        self._total = total
        ledger.book_reports(number, self._keys, total, self.capacity_w, now_s)
        if waiting_s := ledger.waiting_s(now_s):
            return waiting_s
        available_w = ledger.available_w(self.capacity_w)
        lag = total.held_w > total.grant_w and total.grant_w <= available_w < total.claim_w
        sums = Sums({WHOLE: (total.request_w,)}, total.restless > 0, total.stale > 0, lag)
        allocator.observe(number, sums, {CAPACITY: available_w})
        rising = ledger.raised and total.claim_w > total.held_w
        if rising or allocator.hurried:
            return 0.0
        if not allocator.settled:
            return BUSY_INTERVAL_S
        if allocator.adopted == number or (total.stale and self.settings.last_step is None):
            return 0.0
        self._in_force = ledger.raised and total.claim_w == total.grant_w and not total.stale
        return math.inf if self._in_force else 4 * BUSY_INTERVAL_S

    def _book_shares(self, current: Round, share_w: int, now_s: float) -> float:
        ledger, was = self.ledger, (self.ledger.raised, self.ledger.granted_w)
        self._total, self._sums_failed = None, False
        ledger.book_shares(
            current.call.round,
            self._keys,
            share_w,
            current.all_within_share,
            self.capacity_w,
            now_s,
        )
        steady = was == (ledger.raised, ledger.granted_w)
        if not steady or share_w != ledger.available_w(self.capacity_w) // len(self._keys):
            return 0.0
        return math.inf if ledger.raised else 4 * BUSY_INTERVAL_S

    # For the operator.

    @property
    def draw_w(self) -> int | None:
        """What the connected cars draw in all. None while no reports are collected."""
        if not self._keys:
            return 0
        return None if self._total is None else self._total.draw_w

    @property
    def granted_w(self) -> int | None:
        """The sum of the grants, with what is reserved for lost cars."""
        if not self._keys:
            return self.ledger.reserved_w
        return None if self._total is None else self._total.grant_w + self.ledger.reserved_w

    def status(self, now_s: float) -> Status:
        ledger = self.ledger
        if ledger.waiting_s(now_s):
            phase = Phase.WAITING
        elif not self._keys:
            phase = Phase.EMPTY
        elif not self._masked:
            phase = Phase.EQUAL_SHARES
        else:
            settled = self._allocator.settled and self._over_since_s is None
            phase = Phase.SETTLED if settled else Phase.SEARCHING
        failed = ("the reports do not add up: an EV is faulty, so nobody can be raised",)
        return Status(
            phase=phase,
            capacity_w=self.capacity_w,
            granted_w=self.granted_w,
            draw_w=self.draw_w,
            gamma=self._allocator.steering.signal.gamma,
            evs=len(self._keys),
            lost_evs=ledger.lost_evs,
            rounds=self._allocator.step,
            incomplete_rounds=self._incomplete_rounds,
            rejected_messages=self._rejected_messages,
            faults=failed if self._sums_failed and self._keys else (),
        )
