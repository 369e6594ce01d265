"""What a schedule did for the drivers and to the site."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bitcharge.common.site.loads import UNEVEN
from bitcharge.common.site.wiring import Limit
from bitcharge.common.units import ROUNDING_SLACK_W
from bitcharge.coordinator.replay.problem import Floats, Ints, Problem, Schedule
from bitcharge.coordinator.report.limits import LimitUse
from bitcharge.errors import RunError
from bitcharge.ev_client.bidding.need import SERVED_SHARE

LONG_STAY_S = 4 * 3600
HOME_KWH = 5.0
"""Enough to get home. It is a yardstick, so it does not follow `--first-kwh`."""


@dataclass(frozen=True)
class Outcome:
    energy_kwh: Floats
    """Per session."""
    served: NDArray[np.bool_]
    """Per session."""
    stranded: NDArray[np.bool_]
    """Per session: it stayed long, and still left without enough to get home."""
    pauses: Ints
    """Per session: how often its power stopped and later resumed."""
    load_kw: Floats
    """Per slot."""

    @property
    def delivered_kwh(self) -> float:
        return float(self.energy_kwh.sum())

    @property
    def served_share(self) -> float:
        return float(self.served.mean())

    @property
    def peak_kw(self) -> float:
        return float(self.load_kw.max(initial=0.0))


def outcome_of(problem: Problem, schedule: Schedule) -> Outcome:
    got = np.bincount(schedule.session, schedule.power_w, len(problem.arrival)).astype(float)
    load_w = np.bincount(schedule.slot, schedule.power_w, len(problem.start_s))
    got_kwh, served = got * problem.kwh_per_watt_slot, problem.served(got)
    stranded = (problem.stay_s >= LONG_STAY_S) & ~served & (got_kwh < SERVED_SHARE * HOME_KWH)
    return Outcome(got_kwh, served, stranded, _pauses(schedule, len(got)), load_w / 1000)


def limit_use(problem: Problem, schedule: Schedule) -> LimitUse:
    """What the cars drew of each of the site file's limits, less the sun, slot by slot."""
    limits, parking, slots = problem.site.limits, problem.parking, len(problem.start_s)

    def used_w(limit: Limit, counts: NDArray[np.bool_] | bool = True) -> Floats:
        parts_w = (parking.phasors([limit])[0] * counts)[schedule.session] * schedule.power_w
        sums_w = [np.bincount(schedule.slot, each, slots) for each in (parts_w.real, parts_w.imag)]
        return np.asarray(np.hypot(*sums_w))

    uses_w = np.empty((slots, len(limits)))
    rows = zip(uses_w.T, limits.items(), problem.sun_shares, strict=True)
    for column, (limit, most_w), sun_share in rows:
        column[:] = np.maximum(used_w(limit) - sun_share * problem.solar_w, 0)
        if limit.part in UNEVEN:
            column -= np.min([used_w(limit._replace(part=p), parking.known) for p in UNEVEN], 0)
        elif column.max() > most_w + ROUNDING_SLACK_W:
            raise RunError(f"{limit} carried {column.max():.0f} of {most_w} W: this is a bug")
    return LimitUse(problem.site, limits, problem.start_s, uses_w)


def _pauses(schedule: Schedule, count: int) -> Ints:
    order = schedule.session.argsort(kind="stable")
    session, slot = schedule.session[order], schedule.slot[order]
    resumed = (np.diff(session) == 0) & (np.diff(slot) > 1)
    return np.bincount(session[1:][resumed], minlength=count)
