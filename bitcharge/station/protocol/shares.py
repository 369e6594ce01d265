"""Equal shares, for the EVs that send no figures. A share is for each phase of a bay.

A wallbox cannot use a share under its minimum. Where not all minimums fit, some bays are benched
in turn. Empty bays take their turns too, since the station must not learn which have a car.
"""

from collections.abc import Mapping
from typing import NamedTuple

from bitcharge.common.site.loads import Load, plus
from bitcharge.common.site.wiring import Limit, Limits, Loads, Site
from bitcharge.common.units import MAX_CAPACITY_KW, watts_down
from bitcharge.station.protocol.membership import Member, Seating

# Each turn is as long as all before it: a short spell passes every bay soon, and a long one
# does not pause the cars more often than it must.
FIRST_TURN_S = 60.0
LONGEST_TURN_S = 900.0
# Of a limit that cars with reports are on too, minimums may take this much.
PART_FOR_MINIMUMS = 0.5


class Share(NamedTuple):
    """Of one circuit's roster."""

    power_w: int
    benched: tuple[bytes, ...] = ()
    """The keys of the members that get nothing."""


def equal_share_w(site: Site, room: Limits, sharers: Loads, circuit: str, unit: Load) -> int:
    """What all could have alike, under the limits that a load like `unit` in this circuit is on.

    `sharers` is the load at or below each circuit when each has one watt on each phase.
    """
    shares_w = [
        int(most_w // limit.used_w(sharers[limit.circuit]))
        for limit, most_w in room.items()
        if limit.circuit in site.paths[circuit] and limit.used_w(unit)
    ]
    return min([watts_down(MAX_CAPACITY_KW), *shares_w])


class ThinRosters:
    """The shares of the rosters that are too small to hide their members."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._queue: list[Member] = []
        """Those at the front get a share first."""
        self._benched: set[bytes] = set()
        self._first_turn_s: float | None = None
        self._turn_ends_s = 0.0

    def open_round(
        self, room: Limits, seatings: Mapping[str, Seating], now_s: float
    ) -> dict[str, Share]:
        """Move the turns on, and give the shares for the calls of a new round."""
        thin = [seating for seating in seatings.values() if not seating.masked]
        members = {member.join.key: member for seating in thin for member in seating.members}
        staying = [members.pop(old.join.key) for old in self._queue if old.join.key in members]
        self._queue = [*staying, *members.values()]
        self._take_turns(now_s)
        shares = self.shares(room, seatings)
        self._benched = {key for share in shares.values() for key in share.benched}
        return shares

    def shares(self, room: Limits, seatings: Mapping[str, Seating]) -> dict[str, Share]:
        site = self._site
        reporting = site.totals({c: s.load_of_a_watt for c, s in seatings.items() if s.masked})
        least_w = max((member.join.least_share_w for member in self._queue), default=0)
        everyone = site.totals({name: each.load_of_a_watt for name, each in seatings.items()})
        for_minimums = {
            limit: _for_minimums_w(limit, most_w, reporting, everyone)
            for limit, most_w in room.items()
        }
        benched = self._bench(for_minimums, least_w)
        units = {
            name: seating.load_of_a_watt_without(benched)
            for name, seating in seatings.items()
            if not seating.masked
        }
        seated = site.totals(units)
        sharers = {name: plus(seated[name], reporting[name]) for name in seated}
        shares = {}
        for name, unit in units.items():
            equal_w = equal_share_w(site, room, sharers, name, unit)
            usable_w = min(least_w, equal_share_w(site, for_minimums, seated, name, unit))
            own_benched = tuple(sorted(benched & seatings[name].keys))
            shares[name] = Share(max(equal_w, usable_w) if any(unit) else 0, own_benched)
        return shares

    def _take_turns(self, now_s: float) -> None:
        if not self._benched:
            self._first_turn_s = None
        elif self._first_turn_s is None:
            self._first_turn_s = now_s
            self._turn_ends_s = now_s + FIRST_TURN_S
        elif now_s >= self._turn_ends_s:
            self._queue.sort(key=lambda member: member.join.key not in self._benched)
            self._turn_ends_s = now_s + min(now_s - self._first_turn_s, LONGEST_TURN_S)

    def _bench(self, room: Limits, least_w: int) -> frozenset[bytes]:
        """The keys of those for whom `least_w` no longer fits when their place in turn comes."""
        site = self._site
        always = [member for member in self._queue if not member.join.least_share_w]
        seated = site.totals(site.by_circuit((m.circuit, m.load_of_a_watt) for m in always))
        benched = set()
        for member in self._queue:
            if not member.join.least_share_w:
                continue
            unit = member.load_of_a_watt
            with_it = seated | {
                name: plus(seated[name], unit) for name in site.paths[member.circuit]
            }
            if equal_share_w(site, room, with_it, member.circuit, unit) >= least_w:
                seated = with_it
            else:
                benched.add(member.join.key)
        return frozenset(benched)


def _for_minimums_w(limit: Limit, most_w: int, reporting: Loads, everyone: Loads) -> int:
    """How much of a limit the thin rosters may take, so that their shares can be used."""
    if not (reporting_w := limit.used_w(reporting[limit.circuit])):
        return most_w
    own_part = 1 - reporting_w / limit.used_w(everyone[limit.circuit])
    return int(most_w * max(own_part, PART_FOR_MINIMUMS))
