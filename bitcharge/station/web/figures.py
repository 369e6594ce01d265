"""The status as JSON, in kW and amps. Programs read these keys, so none may change."""

import json
from collections.abc import Sequence

from bitcharge.common.site.loads import LINES, TOTAL, UNEVEN
from bitcharge.station.protocol.reserves import ReservedFor
from bitcharge.station.protocol.status import LimitStatus, Status
from bitcharge.station.web.snapshot import Snapshot, state_of
from bitcharge.version import __version__

CONTENT_TYPE = "application/json"

Figures = dict[str, object]


def render(latest: Snapshot | None, now_s: float) -> str:
    figures: Figures = {
        "version": __version__,
        "healthy": latest is not None and not latest.is_stale(now_s),
        "state": state_of(latest, now_s),
    }
    if latest is not None:
        figures |= _of_the_site(latest.status)
    return json.dumps(figures) + "\n"


def _kw(power_w: int | None) -> float | None:
    return None if power_w is None else power_w / 1000


def _of_the_site(status: Status) -> Figures:
    return {
        "capacity_kw": _kw(status.capacity_w),
        "granted_kw": _kw(status.granted_w),
        "draw_kw": _kw(status.draw_w),
        "reserved_kw": _kw(status.reserved_w),
        "reserved_for_kw": {cause: _kw(status.reserves_w.get(cause, 0)) for cause in ReservedFor},
        "evs": status.evs,
        "lost_evs": status.lost_evs,
        "held_back_by": status.binding,
        "grid_operator": _of_the_operator(status),
        "tariff": _of_the_tariff(status),
        "faults": status.faults,
        "hints": status.hints,
        "circuits": _of_the_circuits(status),
    }


def _of_the_operator(status: Status) -> Figures | None:
    grid = status.grid
    if grid is None:
        return None
    return {
        "dimmed": grid.limit_w is not None,
        "limit_kw": _kw(grid.limit_w),
        "surplus_kw": _kw(grid.surplus_w),
        "signal_lost": grid.is_lost,
        "binding": status.is_held_back_by_operator,
    }


def _of_the_tariff(status: Status) -> Figures | None:
    tariff = status.tariff
    if tariff is None:
        return None
    return {
        "price": tariff.price,
        "currency": tariff.currency or None,
        "understood": tariff.description or None,
        "surplus_kw": _kw(tariff.surplus_w),
    }


def _of_the_circuits(status: Status) -> list[Figures]:
    limits = {(each.circuit, each.part): _of_a_limit(each) for each in status.limits}

    def by_line(circuit: str, parts: Sequence[str]) -> Figures:
        lines = zip(LINES, parts, strict=True)
        return {line: limits[circuit, part] for line, part in lines if (circuit, part) in limits}

    return [
        {
            "name": name,
            "parent": parent or None,
            "total": limits.get((name, TOTAL)),
            "lines": by_line(name, LINES),
            "imbalance": by_line(name, UNEVEN),
        }
        for name, parent in status.parents.items()
    ]


def _of_a_limit(limit: LimitStatus) -> Figures:
    unit = "kw" if limit.part == TOTAL else "amps"
    powers_w = {
        "rated": limit.rated_w,
        "limit": limit.left_w,
        "granted": limit.granted_w,
        "draw": limit.draw_w,
        "reserved": limit.reserved_w,
    }
    figures: Figures = {
        f"{name}_{unit}": None if power_w is None else round(power_w / limit.unit_w, 3)
        for name, power_w in powers_w.items()
    }
    return figures | {"binding": limit.binds}
