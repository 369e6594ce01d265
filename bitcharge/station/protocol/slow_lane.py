"""EVs whose links would hold up every round. Nobody waits for them, and they send no figures.

Alone, an EV's figures could not be masked, so it gets an equal share. Each call names that share,
and the EV acknowledges at its own pace. A share stays booked until a lower one is acknowledged.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

from bitcharge.common.site.loads import Load
from bitcharge.common.site.wiring import MIN_AMPS, Limits
from bitcharge.common.wire.messages import Ack, SlowShare
from bitcharge.station.protocol.membership import Member, Membership
from bitcharge.station.protocol.settings import ProtocolSettings
from bitcharge.station.protocol.shares import equal_share_w

# Long enough that a link which stalls now and then stays here, since each move re-keys a roster.
PROBATION_S = 30.0
# Enough for 6 A at 240 V, on a site of one total, where neither phases nor voltage are known.
LEAST_FOR_A_WALLBOX_W = 4_320


@dataclass(slots=True)
class _Place:
    member: Member
    share_w: int
    booked_w: int
    """The most that it may hold."""
    heard: int
    """The newest round that it has acknowledged."""
    late_s: float
    """When it was last late."""
    lowered: int = 0
    """The first round that named the present share, if that is below the booking."""
    in_basis: bool = False


class SlowLane:
    def __init__(self, settings: ProtocolSettings, fleet: Membership) -> None:
        self._settings = settings
        self._fleet = fleet
        self._places: dict[bytes, _Place] = {}
        """By token. One outlasts its EV's stay, until a lease has ended or a roster books it."""
        self._invitations: dict[bytes, int] = {}

    def __bool__(self) -> bool:
        return bool(self._places or self._invitations)

    @property
    def loads(self) -> Iterator[tuple[str, Load]]:
        for place in self._places.values():
            member = place.member
            yield member.circuit, tuple(place.booked_w * part for part in member.load_of_a_watt)

    def plan(self, room: Limits, invited: Collection[bytes], number: int, rise: bool) -> None:
        """Fit the shares to the room, for the calls from round `number` on."""
        fleet = self._fleet
        site = fleet.site
        slow = fleet.slow | {token: fleet.members[token] for token in invited}
        everyone, only_slow = (
            site.totals(site.by_circuit((m.circuit, m.load_of_a_watt) for m in members.values()))
            for members in (fleet.members | fleet.slow, slow)
        )
        self._invitations = {}
        for token, member in slow.items():
            own = (member.circuit, member.load_of_a_watt)
            share_w = equal_share_w(site, room, everyone, *own)
            bay = site.bays.get(member.join.bay)
            # Empty bays count among the sharers, and would leave a wallbox too little to start.
            least_w = bay.pin_w(MIN_AMPS) + 1 if bay else LEAST_FOR_A_WALLBOX_W
            if member.join.tail_ms and 2 * least_w <= equal_share_w(site, room, only_slow, *own):
                share_w = max(share_w, least_w)
            share_w = min(share_w, bay.pin_w(bay.max_amps) + 1) if bay else share_w
            if token in invited:
                self._invitations[token] = share_w
            elif share_w < (place := self._places[token]).share_w:
                place.share_w, place.lowered = share_w, number
            elif rise:
                place.share_w, place.booked_w = share_w, max(share_w, place.booked_w)

    def shares(self, circuit: str, raised: int) -> tuple[SlowShare, ...]:
        """For a call. `raised` has the parts on which the basis leaves room for every claim."""
        members, shares = self._fleet.members, []
        for token, share_w in self._invitations.items():
            if members[token].circuit == circuit:
                shares.append(SlowShare(members[token].join.key, share_w, 0, False))
        for token, member in self._fleet.slow.items():
            if member.circuit == circuit:
                place = self._places[token]
                fits = all(raised >> at & 1 for at, w in enumerate(member.load_of_a_watt) if w)
                shares.append(
                    SlowShare(member.join.key, place.share_w, place.heard, fits and place.in_basis)
                )
        return tuple(shares)

    def is_accepted_by(self, ack: Ack) -> bool:
        """Whether this answer to the open round accepts an invitation."""
        return ack.within_share and ack.token in self._invitations

    def take_in(self, ack: Ack, now_s: float) -> None:
        """Move a member that has accepted its invitation from its roster to the lane."""
        share_w = self._invitations[ack.token]
        member = self._fleet.move_to_slow_lane(ack.token)
        self._places[ack.token] = _Place(member, share_w, share_w, ack.round, now_s)

    def take_ack(self, ack: Ack, called_s: float, prompt_s: float, now_s: float) -> bool:
        """Return whether it frees any power."""
        place = self._places[ack.token]
        if ack.round <= place.heard:
            return False
        member, booked_w = place.member, place.booked_w
        silence_s = now_s - member.heard_s - self._settings.idle_interval_s
        if now_s - called_s > prompt_s or silence_s > self._settings.patience_s:
            place.late_s = now_s
        member.heard_s, place.heard = now_s, ack.round
        if ack.within_share and ack.round >= place.lowered:
            member.called_s, place.booked_w = called_s, place.share_w
        return place.booked_w < booked_w

    def review(self, now_s: float) -> None:
        """Let go of those whose leases have ended, and send the prompt back to their rosters."""
        for token, place in list(self._places.items()):
            member, is_here = place.member, token in self._fleet.slow
            if now_s >= self._settings.lease_end_s(member.heard_s, member.join.tail_ms):
                del self._places[token]
                if is_here:
                    self._fleet.remove(token)
            elif is_here and member.heard_s - place.late_s > PROBATION_S:
                self._fleet.admit([token], now_s)

    def note_basis(self, answered: Collection[bytes]) -> None:
        """A complete round, with answers from these tokens, is becoming the basis."""
        self._places = {token: p for token, p in self._places.items() if token not in answered}
        for place in self._places.values():
            place.in_basis = True

    def release(self, token: bytes) -> None:
        self._places.pop(token, None)
