"""Which kind of limit holds each shape of car back. See `Call.bindings`."""

import math
from bisect import bisect_right
from collections.abc import Mapping
from typing import NamedTuple

from bitcharge.common.site.loads import UNEVEN, Shape, plus
from bitcharge.common.site.wiring import CAPACITY, Limit, Limits, Loads, Site
from bitcharge.common.wire.binding import Binding, Cause

# A load is counted in whole watts, so a shape's share of a limit is found with a large one.
PROBE_W = 1_000_000


class Shortage(NamedTuple):
    """How the limits stood at the last allocation."""

    available: Limits
    """What the cars that report have to share."""
    reserved: Limits
    reserves_as_requests: Loads
    """Reserves that the search has as requests, at or below each circuit. See `Searchable`."""
    building: Limits
    """What is surely taken by the building. Where that is in doubt, a limit is left out."""
    allocated: Loads
    """At or below each circuit."""
    prices: Mapping[Limit, float]
    is_dimmed: bool
    """Whether the grid operator sets the limit of all bays together."""


class Bindings:
    def __init__(self, site: Site) -> None:
        self._site = site
        self._shortage: Shortage | None = None
        self._found: dict[tuple[str, int], tuple[Binding | None, ...]] = {}
        """The answers so far, since most rounds change nothing."""

    def take_up(self, site: Site) -> None:
        self._site = site
        self._found = {}

    def follow(self, shortage: Shortage) -> None:
        if shortage != self._shortage:
            self._shortage = shortage
            self._found = {}

    def by_shape(self, circuit: str, phase_w: int) -> tuple[Binding | None, ...]:
        """`phase_w` is a wallbox's minimum on one phase, or 0 without wallboxes."""
        site = self._site
        if self._shortage is None:
            return ()
        if (circuit, phase_w) not in self._found:
            self._found[circuit, phase_w] = tuple(
                _binding(site, circuit, shape, self._shortage, shape.power_w(phase_w))
                if shape in site.shapes[circuit]
                else None
                for shape in site.shape_order
            )
        return self._found[circuit, phase_w]


def _binding(
    site: Site, circuit: str, shape: Shape, shortage: Shortage, least_w: int
) -> Binding | None:
    probe = shape.load(PROBE_W)
    shares = {
        limit: limit.used_w(probe) / PROBE_W
        for limit in shortage.available
        if limit.circuit in site.paths[circuit] and limit.used_w(probe)
    }
    if not shares:
        return None
    alone_w = {limit: _alone_w(limit, shortage, shape, shares[limit]) for limit in shares}
    tightest = min(shares, key=alone_w.__getitem__)
    full = [limit for limit in shares if _is_full(limit, shortage, least_w * shares[limit])]
    return Binding(
        alone_w=round(alone_w[tightest]),
        alone_by=_why_so_low(tightest, shortage, least_w * shares[tightest]),
        full=_why_full(full, shortage),
    )


def _alone_w(limit: Limit, shortage: Shortage, shape: Shape, share: float) -> float:
    """The most that a car could have of this limit, of which each of its watts takes `share`."""
    available_w = shortage.available[limit]
    reserve = shortage.reserves_as_requests[limit.circuit]
    if not limit.used_w(reserve):
        return available_w / share

    def used_w(power_w: int) -> int:
        return math.ceil(limit.used_w(plus(reserve, shape.load(power_w))))

    # Currents at an angle add to less than their sum, so the reserve cannot just be subtracted.
    return bisect_right(range(1, round(available_w / share) + 1), available_w, key=used_w)


def _kind(limit: Limit) -> Cause:
    return Cause.IMBALANCE if limit.part in UNEVEN else Cause.LIMIT


def _why_full(full: list[Limit], shortage: Shortage) -> Cause:
    if shortage.is_dimmed and CAPACITY in full:
        return Cause.GRID_OPERATOR
    # Where a line is full as well, better balance would not help.
    return min(map(_kind, full), default=Cause.NONE)


def _is_full(limit: Limit, shortage: Shortage, least_w: float) -> bool:
    spare_w = shortage.available[limit] - limit.used_w(shortage.allocated[limit.circuit])
    return shortage.prices.get(limit, 0.0) > 0 or spare_w < round(least_w)


def _why_so_low(limit: Limit, shortage: Shortage, least_w: float) -> Cause:
    if shortage.is_dimmed and limit == CAPACITY:
        return Cause.GRID_OPERATOR
    building_w = shortage.building.get(limit, 0)
    reserved_w = shortage.reserved[limit]
    whole_w = shortage.available[limit] + building_w + reserved_w
    reserved_w += round(limit.used_w(shortage.reserves_as_requests[limit.circuit]))
    # Neither is to blame for a limit that would be too low for any car without them.
    is_lowered = building_w + reserved_w > 0 and whole_w >= round(least_w)
    if limit.part in UNEVEN or not is_lowered:
        return _kind(limit)
    return Cause.BUILDING if building_w >= reserved_w else Cause.RESERVE
