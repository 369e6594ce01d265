"""What a schedule did for the drivers and to the site."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bitcharge.coordinator.replay.problem import Floats, Problem, Schedule


@dataclass(frozen=True)
class Outcome:
    energy_kwh: Floats
    """Per session."""
    served: NDArray[np.bool_]
    """Per session."""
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
    return Outcome(got * problem.kwh_per_watt_slot, problem.served(got), load_w / 1000)
