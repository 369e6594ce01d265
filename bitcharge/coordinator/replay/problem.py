"""A log cut into slots of the clock: what every way of sharing the limit is given and returns.

Power is in whole watts and energy in watt-slots (one watt for one slot). All sums are therefore
exact, and a schedule's rows add up to no more than the limit or a demand, just as they are printed.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

Ints = NDArray[np.int64]
Floats = NDArray[np.float64]

Advance = Callable[[int], object]
"""Is told how many more slots have been played, for a progress bar."""


@dataclass(frozen=True)
class Problem:
    slot_s: int
    start_s: Ints
    """Per slot, in Unix time. Slots with no car present are left out, so a gap costs nothing."""
    capacity_w: Ints
    """Per slot."""
    arrival: Ints
    """Per session, in rising order: its first slot."""
    departure: Ints
    """Per session: the first slot in which the car is gone."""
    planned_s: Ints
    """Per session: the Unix time at which the car expects to leave."""
    demand_kwh: Floats
    max_rate_w: int
    min_rate_w: int = 0

    @property
    def kwh_per_watt_slot(self) -> float:
        return self.slot_s / 3_600_000

    @cached_property
    def demand_watt_slots(self) -> Ints:
        # Rounded down, except for the error of binary fractions.
        return np.floor(self.demand_kwh / self.kwh_per_watt_slot + 1e-7).astype(np.int64)


@dataclass(frozen=True)
class Schedule:
    """One entry for each session and slot with power, in the order of the slots."""

    session: NDArray[np.int32]
    slot: NDArray[np.int32]
    power_w: NDArray[np.int32]


@dataclass(frozen=True)
class Policy:
    """How the cars bid."""

    algo: str = "search"
    goal: str = "drivers"
    seed: int = 0


Engine = Callable[[Problem, Policy, Advance], Schedule]
