"""Which kind of limit holds each shape of car back. See `Call.bindings`."""

from collections.abc import Mapping
from typing import NamedTuple

from bitcharge.common.site.loads import UNEVEN, Shape
from bitcharge.common.site.wiring import Limit, Limits, Site
from bitcharge.common.wire.binding import Binding, Cause

# A load is counted in whole watts, so a shape's share of a limit is found with a large one.
PROBE_W = 1_000_000


class Shortage(NamedTuple):
    """How the limits stood at the last allocation."""

    available: Limits
    """What the cars that report have to share."""
    reserved: Limits
    building: Limits
    """What is surely taken by the building. Where that is in doubt, a limit is left out."""
    allocated: Mapping[Limit, float]
    prices: Mapping[Limit, float]


def bindings(
    site: Site, circuit: str, shortage: Shortage, least_phase_w: int
) -> tuple[Binding | None, ...]:
    """By shape. `least_phase_w` is a wallbox's minimum on one phase, or 0 without wallboxes."""
    return tuple(
        _binding(site, circuit, shape, shortage, shape.power_w(least_phase_w))
        if shape in site.shapes[circuit]
        else None
        for shape in site.shape_order
    )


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
    tightest = min(shares, key=lambda limit: shortage.available[limit] / shares[limit])
    full = [limit for limit in shares if _is_full(limit, shortage, least_w * shares[limit])]
    return Binding(
        alone_w=round(shortage.available[tightest] / shares[tightest]),
        alone_by=_why_so_low(tightest, shortage, least_w * shares[tightest]),
        # Where a line is full as well, better balance would not help.
        full=min(map(_kind, full), default=Cause.NONE),
    )


def _kind(limit: Limit) -> Cause:
    return Cause.IMBALANCE if limit.part in UNEVEN else Cause.LIMIT


def _is_full(limit: Limit, shortage: Shortage, least_w: float) -> bool:
    spare_w = shortage.available[limit] - shortage.allocated[limit]
    return shortage.prices.get(limit, 0.0) > 0 or spare_w < round(least_w)


def _why_so_low(limit: Limit, shortage: Shortage, least_w: float) -> Cause:
    building_w = shortage.building.get(limit, 0)
    reserved_w = shortage.reserved[limit]
    whole_w = shortage.available[limit] + building_w + reserved_w
    # Neither is to blame for a limit that would be too low for any car without them.
    is_lowered = building_w + reserved_w > 0 and whole_w >= round(least_w)
    if limit.part in UNEVEN or not is_lowered:
        return _kind(limit)
    return Cause.BUILDING if building_w >= reserved_w else Cause.RESERVE
