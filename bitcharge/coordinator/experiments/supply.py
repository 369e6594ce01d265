"""A fleet in the bays of a site, and the limits that it runs under."""

import math

import numpy as np

from bitcharge.common.site.wiring import CAPACITY, ONE_TOTAL, WHOLE, Circuit, Limits, Site
from bitcharge.common.units import MAX_CAPACITY_KW, watts_down
from bitcharge.coordinator.experiments.arrays import Floats, whole_watts
from bitcharge.coordinator.experiments.fleet import Fleet
from bitcharge.coordinator.experiments.parking import Parking
from bitcharge.errors import InputError
from bitcharge.tables.text import quote
from bitcharge.tables.toml import suggestion


class Supply:
    """Without a site, the only limit is the capacity, which defaults to the paper's."""

    def __init__(self, fleet: Fleet, capacity_kw: float | None, site: Site | None = None) -> None:
        self.site = site = site or ONE_TOTAL
        if capacity_kw is None and not site.circuits:
            capacity_kw = fleet.default_capacity_kw()
        limits = dict(site.limits)
        if capacity_kw is not None:
            if np.ndim(capacity_kw) or isinstance(capacity_kw, str):
                raise InputError(f"--capacity must be one number, not {capacity_kw!r}.")
            if not 0 <= capacity_kw <= MAX_CAPACITY_KW:
                most = f"{MAX_CAPACITY_KW:g} kW"
                raise InputError(f"--capacity must be from 0 to {most}, not {capacity_kw}.")
            limits[CAPACITY] = watts_down(capacity_kw)
        self.limits: Limits = limits
        self.stated_kw = capacity_kw
        self.capacity_kw = min(math.inf if capacity_kw is None else capacity_kw, roots_kw(site))
        """The most that all bays can have together."""
        self.fleet, self.parking = fleet, Parking()
        if site.circuits:
            self.fleet = fleet = _parked(fleet, site)
            cars = zip(map(site.bays.__getitem__, fleet.bays), fleet.phases, strict=True)
            self.parking = Parking(site, [(bay.circuit, bay.shape(int(n))) for bay, n in cars])

    def uses_w(self, rate_kw: Floats) -> list[float]:
        return self.parking.uses_w(self.limits, whole_watts(rate_kw))

    def equal_split_kw(self) -> Floats:
        """Each limit is split evenly among its cars, and a car takes the least of its shares."""
        if not self.site.circuits:
            return self.fleet.equal_split_kw(self.capacity_kw)
        rate_kw = self.fleet.max_rate_kw
        for limit, most_w in self.limits.items():
            (weights,) = self.parking.phasors([limit])
            if used := float(abs(weights.sum())):
                # Less a watt for each car, whose load is rounded up.
                share_kw = max(most_w - int(np.count_nonzero(weights)), 0) / 1000 / used
                rate_kw = np.where(weights != 0, np.minimum(rate_kw, share_kw), rate_kw)
        return np.asarray(np.floor(rate_kw * 1000) / 1000)


def roots(site: Site) -> list[Circuit]:
    return [circuit for circuit in site.circuits.values() if circuit.parent == WHOLE]


def roots_kw(site: Site) -> float:
    """The most that the root circuits carry together, with their lines loaded alike."""
    lines_kw = [sum(root.amps or [math.inf]) * site.voltage_v / 1000 for root in roots(site)]
    totals_kw = [math.inf if root.kw is None else root.kw for root in roots(site)]
    return round(sum(map(min, lines_kw, totals_kw)), 3) if site.circuits else math.inf


def _parked(fleet: Fleet, site: Site) -> Fleet:
    """Every EV in a bay, with no more phases or power than that has."""
    if len(fleet) > len(site.bays):
        raise InputError(
            f"The fleet has {len(fleet):,} EVs, and the site only {len(site.bays):,} bays. "
            "Use fewer EVs, or add bays."
        )
    owners: dict[str, str] = {}
    for ev, bay in zip(fleet.ids, fleet.bays, strict=True):
        if bay and bay not in site.bays:
            fix = suggestion(bay, site.bays, "bays")
            raise InputError(f"{ev}: the site has no bay {quote(bay)}. {fix}")
        if bay and owners.setdefault(bay, ev) != ev:
            raise InputError(f"{owners[bay]} and {ev} are both in bay {bay}. Move one of them.")
    free = (name for name in site.bays if name not in owners)
    bays = [site.bays[name or next(free)] for name in fleet.bays]
    phases = [
        min(int(n) or bay.phases, bay.phases) for bay, n in zip(bays, fleet.phases, strict=True)
    ]
    most_w = [bay.power_w(bay.max_amps, n) for bay, n in zip(bays, phases, strict=True)]
    max_rate_kw = np.minimum(fleet.max_rate_kw, np.array(most_w) / 1000)
    return fleet.changed(bays=[bay.name for bay in bays], phases=phases, max_rate_kw=max_rate_kw)
