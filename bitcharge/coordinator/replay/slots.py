"""Step through the slots, keep each car's account, and leave the sharing to an allocator."""

from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from operator import le
from typing import NamedTuple

import numpy as np

from bitcharge.common.site.wiring import CAPACITY, Limits
from bitcharge.coordinator.experiments.parking import Parking
from bitcharge.coordinator.experiments.workers import Advance
from bitcharge.coordinator.replay.problem import Ints, Problem, Schedule
from bitcharge.errors import RunError

SLOTS_A_STEP = 20
"""Of the progress bar."""
MOST_RAISES = 20
BALANCE_MARGIN = 0.005
"""The least loaded line may draw this much less in the next allocation, and that still fits."""


class Slot(NamedTuple):
    start_s: int
    capacity_w: int
    sessions: Ints
    """The cars that are plugged in and still want energy, in the order of their arrival."""
    left_watt_slots: Ints
    usable_w: Ints
    """The most that each can be granted in this slot. Never below the minimum rate."""
    parking: Parking
    tight: Limits
    """The limits that the cars would exceed if each took all that. No other can hold one back."""

    @property
    def rounding_w(self) -> int:
        """Each car's part of a line is counted up to a whole watt."""
        return len(self.sessions) if self.parking.site.circuits else 0


Allocator = Callable[[Slot], Ints]
"""Gives the grants in watts. A session that is missing from a slot never comes back."""


def balanced(slot: Slot, share: Allocator) -> Ints:
    """Share the tight limits, again and again if each allocation raises one on imbalance."""
    limits, best_w = slot.tight, share(slot)
    if not slot.parking.balances:
        return best_w
    grant_w = best_w
    for _ in range(MOST_RAISES):
        draw_w = np.minimum(grant_w, slot.left_watt_slots).astype(float)
        fits = all(map(le, slot.parking.uses_w(slot.tight, draw_w), slot.tight.values()))
        before, limits = limits, slot.parking.balanced(slot.tight, draw_w * (1 - BALANCE_MARGIN))
        if fits:
            best_w = grant_w
            if all(limits[each] <= before[each] * (1 + BALANCE_MARGIN) for each in limits):
                break
        grant_w = share(slot._replace(tight=limits))
    return best_w


def play(
    problem: Problem,
    allocate: Allocator,
    advance: Advance | None = None,
    steady: Callable[[Slot], bool] = lambda _: False,
    cuts: Sequence[int] = (0,),
) -> Schedule:
    """Play from the first of the `cuts`, up to the first other at which no car is left over.

    `steady` says whether a slot's grants hold for as long as its cars, rates and limits do.
    """
    wanting, slots = np.flatnonzero(problem.slots_at_full_rate), len(problem.start_s)
    arrivals, demands = [*problem.arrival[wanting].tolist(), slots], problem.demand_watt_slots
    changes = [*(np.flatnonzero(np.diff(problem.capacity_w)) + 1).tolist(), slots]
    index, known, stops = cuts[0], bisect_left(arrivals, cuts[0]), {*cuts[1:], slots}
    cars = left = np.empty(0, np.int64)
    record, plugged, told = _Record(), _Plugged(problem, cars), index
    while True:
        if index >= plugged.first_departure or np.count_nonzero(left) < len(left):
            staying = (problem.departure[cars] > index) & (left > 0)
            cars, left = cars[staying], left[staying]
        if not len(cars):
            index = arrivals[known]
        if advance and (index - told >= SLOTS_A_STEP or not len(cars)):
            advance(index - told)
            told = index
        if not len(cars) and index in stops:
            return record.schedule(range(cuts[0], index))
        if arrivals[known] == index:
            new = wanting[known : (known := bisect_right(arrivals, index, known))]
            cars, left = np.concatenate([cars, new]), np.concatenate([left, demands[new]])
        if cars is not plugged.cars:
            plugged = _Plugged(problem, cars)
        slot = plugged.slot(index, left)
        draw_w, count = _draw_w(allocate, slot), 1
        if arrivals[known] > index + 1 and not problem.min_rate_w and steady(slot):
            change = changes[bisect_right(changes, index)]
            count = min(arrivals[known], plugged.first_departure, change) - index
            count = min(count, plugged.steady_slots(left, draw_w))
        record.add(index, count, plugged.packed, draw_w)
        index, left = index + count, left - (draw_w if count == 1 else count * draw_w)


class _Record:
    """A schedule in the making, packed tightly, since a year has millions of entries."""

    def __init__(self) -> None:
        self._slots, self._counts = array("i"), array("i")
        self._sessions, self._powers_w = bytearray(), bytearray()

    def add(self, index: int, slots: int, cars: bytes, draw_w: Ints) -> None:
        self._slots.extend(range(index, index + slots))
        self._counts.extend([len(draw_w)] * slots)
        self._sessions += cars * slots
        self._powers_w += draw_w.astype(np.int32).tobytes() * slots

    def schedule(self, span: range) -> Schedule:
        power_w = np.frombuffer(self._powers_w, np.int32)
        on = power_w > 0
        slots = np.repeat(np.asarray(self._slots, np.int32), self._counts)
        return Schedule(np.frombuffer(self._sessions, np.int32)[on], slots[on], power_w[on], span)


class _Plugged:
    """What stays the same for as long as the same cars want energy."""

    def __init__(self, problem: Problem, cars: Ints) -> None:
        self.cars, self._problem, self.packed = cars, problem, cars.astype(np.int32).tobytes()
        self.first_departure: int = min(problem.departure[cars].tolist(), default=0)
        self._rate_w, self._parking = problem.rate_w[cars], problem.parking.only(cars)
        if problem.site.circuits:
            self._phasors = self._parking.phasors(problem.site.limits)

    def slot(self, index: int, left: Ints) -> Slot:
        problem, usable_w = self._problem, _usable_w(self._rate_w, self._problem.min_rate_w, left)
        capacity_w = problem.capacity_w.item(index)
        tight = {CAPACITY: capacity_w} if sum(usable_w.tolist()) > capacity_w else {}
        if limits := problem.site.limits:
            uses_w = (abs(self._phasors @ usable_w) + len(left)).tolist()
            for (limit, most_w), used_w in zip(limits.items(), uses_w, strict=True):
                if used_w > most_w:
                    tight[limit] = most_w
        start_s = problem.start_s.item(index)
        return Slot(start_s, capacity_w, self.cars, left, usable_w, self._parking, tight)

    def steady_slots(self, left: Ints, draw_w: Ints) -> int:
        """At least so many slots of this draw begin with no car nearly full. Never below 1."""
        slots: list[int] = ((left - self._rate_w) // np.maximum(draw_w, 1)).tolist()
        return max(min(slots), 0) + 1


def _draw_w(allocate: Allocator, slot: Slot) -> Ints:
    grant_w, capacity_w = allocate(slot), slot.capacity_w
    if (granted_w := sum(grant_w.tolist())) > capacity_w:
        raise RunError(f"{granted_w} W were granted under a limit of {capacity_w} W: this is a bug")
    # With a minimum rate, a car can be granted more than it has room for.
    return np.minimum(grant_w, slot.left_watt_slots)


def _usable_w(most_w: Ints, least_w: int, left: Ints) -> Ints:
    if not least_w:
        return np.minimum(left, most_w)
    # A car keeps the minimum back for each later slot that it needs. It ends no later for that,
    # and its last slot does not hold a whole minimum's worth of the limit for a few watt-hours.
    later_slots = (left - 1) // most_w
    evened_w = left - later_slots * least_w
    return np.clip(np.where(evened_w >= least_w, evened_w, left), least_w, most_w)
