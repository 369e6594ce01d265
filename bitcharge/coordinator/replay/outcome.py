"""What a schedule did for the drivers and to the site."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bitcharge.coordinator.replay.problem import Floats, Ints, Problem, Schedule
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


def _pauses(schedule: Schedule, count: int) -> Ints:
    order = schedule.session.argsort(kind="stable")
    session, slot = schedule.session[order], schedule.slot[order]
    resumed = (np.diff(session) == 0) & (np.diff(slot) > 1)
    return np.bincount(session[1:][resumed], minlength=count)
