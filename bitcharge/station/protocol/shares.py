"""Equal shares, for the EVs that send no figures. A share is for each phase of a bay."""

from collections.abc import Mapping

from bitcharge.common.site.loads import Load
from bitcharge.common.site.wiring import Limits, Loads, Site
from bitcharge.common.units import MAX_CAPACITY_KW, watts_down
from bitcharge.station.protocol.membership import Seating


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


def shares_of_thin_rosters_w(
    site: Site, room: Limits, seatings: Mapping[str, Seating]
) -> dict[str, int]:
    sharers = site.totals({name: each.load_of_a_watt for name, each in seatings.items()})
    return {
        name: equal_share_w(site, room, sharers, name, each.load_of_a_watt)
        for name, each in seatings.items()
        if not each.masked
    }
