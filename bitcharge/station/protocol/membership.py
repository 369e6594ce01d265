"""Who is in each circuit's roster, and who waits to be."""

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, reduce

from bitcharge.common.site.loads import Load, minus, plus
from bitcharge.common.site.wiring import WHOLE, Site
from bitcharge.common.wire.masking import epoch_of, is_usable_key
from bitcharge.common.wire.messages import Join, Roster
from bitcharge.station.protocol.settings import ProtocolSettings

# An EV repeats its join at least once a second, so an older one is from a process that has gone.
JOIN_LIFE_S = 2.5
# A circuit in which an EV declined to report is asked for reports again after this long.
ASK_AGAIN_S = 60.0
# A member counts as new for this long after its admission.
NEWCOMER_AGE_S = 5.0


@dataclass(slots=True)
class Member:
    join: Join
    sender: str | None
    """Its CURVE key, where the station has keys."""
    circuit: str
    load_of_a_watt: Load
    """What it puts on the circuit with one watt on each phase of its bay."""
    heard_s: float
    called_s: float = -math.inf
    """When the last round that it answered was opened."""
    admitted_s: float = 0.0

    @property
    def has_answered(self) -> bool:
        return self.called_s > -math.inf

    def answered(self, called_s: float, now_s: float) -> None:
        self.called_s = called_s
        self.heard_s = now_s


@dataclass(frozen=True)
class Seating:
    """One circuit's roster, and what follows from it."""

    roster: Roster
    epoch: bytes
    keys: frozenset[bytes]
    masked: bool
    """Whether enough EVs are in it to hide one another. If not, they get equal shares."""
    members: tuple[Member, ...]
    load_of_a_watt: Load

    def load_of_a_watt_without(self, keys: Collection[bytes]) -> Load:
        absent = (member.load_of_a_watt for member in self.members if member.join.key in keys)
        return reduce(minus, absent, self.load_of_a_watt) if keys else self.load_of_a_watt

    @cached_property
    def least_share_w(self) -> int:
        """The largest minimum of its wallboxes, or 0 without any."""
        return max((member.join.least_share_w for member in self.members), default=0)

    @cached_property
    def amp_w(self) -> int:
        """Every request is a multiple of this."""
        return math.gcd(*(member.join.amp_w or 1 for member in self.members))


class Refused(Exception):
    """Holds a key of `messages.REFUSALS`, or "invalid" for a join that no real EV sends."""


class Membership:
    """Members of a roster, newcomers and those in the slow lane, each by token."""

    def __init__(self, settings: ProtocolSettings, site: Site, run: bytes) -> None:
        self.members: dict[bytes, Member] = {}
        self.newcomers: dict[bytes, Member] = {}
        self.slow: dict[bytes, Member] = {}
        self.seatings: dict[str, Seating] = {}
        """Of the circuits that have anybody to call, as last announced."""
        self.changed: set[str] = set()
        """The circuits whose members have changed since."""
        self.site = site
        """Its bays are those that may join."""
        self._settings = settings
        self._run = run
        self._declined_s: dict[str, float] = {}
        self._keys: set[bytes] = set()
        self._seats: set[tuple[str | None, str]] = set()
        """Those that are taken. See `_seat`."""

    @property
    def everyone(self) -> dict[bytes, Member]:
        return self.members | self.newcomers | self.slow

    def find(self, token: bytes, sender: str | None) -> Member | None:
        member = self.members.get(token) or self.newcomers.get(token) or self.slow.get(token)
        return member if member and member.sender == sender else None

    def take_up(self, site: Site) -> None:
        self.site = site

    def enqueue(self, join: Join, sender: str | None, now_s: float) -> Member:
        if (known := self.find(join.token, sender)) is not None:
            if join.token in self.newcomers:
                known.heard_s = now_s
            return known
        bay = self.site.bays.get(join.bay)
        if self.site.circuits and (bay is None or bay.description != join.wiring):
            raise Refused("other_site")
        if sender is not None and self._seat(join, sender) in self._seats:
            raise Refused("key_in_use")
        if len(self._keys) >= self._settings.max_evs:
            raise Refused("full")
        taken = any(join.token in each for each in (self.members, self.newcomers, self.slow))
        if taken or join.key in self._keys or not is_usable_key(join.key):
            raise Refused("invalid")
        place = (bay.circuit, bay.load_of_a_watt) if bay else (WHOLE, (1,))
        self.newcomers[join.token] = Member(join, sender, *place, now_s)
        self._keys.add(join.key)
        self._seats.add(self._seat(join, sender))
        return self.newcomers[join.token]

    def _seat(self, join: Join, sender: str | None) -> tuple[str | None, str]:
        """A charger's key serves one EV in each bay of the site file, or without a file, one EV.

        A name that the site does not know is the sender's own invention, and earns no seat.
        """
        return sender, join.bay if join.bay in self.site.bays else ""

    def decline(self, circuit: str, now_s: float) -> None:
        """A member finds too little cover in this roster, so all get equal shares for a while."""
        self.seatings[circuit] = replace(self.seatings[circuit], masked=False)
        self._declined_s[circuit] = now_s

    def review(self, now_s: float) -> None:
        self.changed.update(c for c, at_s in self._declined_s.items() if now_s > at_s + ASK_AGAIN_S)
        for token, newcomer in list(self.newcomers.items()):
            if now_s - newcomer.heard_s > JOIN_LIFE_S:
                self.remove(token)

    def admit(self, tokens: Iterable[bytes], now_s: float) -> None:
        for token in tokens:
            waiting = self.slow if token in self.slow else self.newcomers
            member = self.members[token] = waiting.pop(token)
            member.admitted_s = now_s
            self.changed.add(member.circuit)

    def move_to_slow_lane(self, token: bytes) -> Member:
        member = self.slow[token] = self.members.pop(token)
        self.changed.add(member.circuit)
        return member

    def remove(self, token: bytes) -> None:
        if member := self.members.pop(token, None) or self.slow.pop(token, None):
            self.changed.add(member.circuit)
        member = member or self.newcomers.pop(token)
        self._keys.remove(member.join.key)
        self._seats.discard(self._seat(member.join, member.sender))

    def reseat(self) -> list[Roster]:
        """Seat the circuits that have changed. The others keep their masks."""
        rosters = []
        for circuit in sorted(self.changed):
            members = [member for member in self.members.values() if member.circuit == circuit]
            joins = sorted((member.join for member in members), key=lambda join: join.key)
            checked = any(join.credential and join.min_peers > 1 for join in joins)
            credentials = tuple(join.credential for join in joins if checked)
            keys = frozenset(join.key for join in joins)
            roster = Roster(self._run, b"".join(sorted(keys)), credentials, circuit)
            rosters.append(roster)
            self._declined_s.pop(circuit, None)
            self.seatings.pop(circuit, None)
            if members or any(member.circuit == circuit for member in self.slow.values()):
                least = max([self._settings.min_peers, *(join.min_peers for join in joins)])
                load = reduce(plus, [m.load_of_a_watt for m in members], self.site.no_load)
                masked = len(members) >= least
                epoch = epoch_of(roster)
                self.seatings[circuit] = Seating(roster, epoch, keys, masked, tuple(members), load)
        self.changed = set()
        return rosters
