"""Step through the slots, keep each car's account, and leave the sharing to an allocator."""

from array import array
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bitcharge.coordinator.replay.problem import Advance, Ints, Problem, Schedule
from bitcharge.errors import RunError


class Slot(NamedTuple):
    start_s: int
    capacity_w: int
    sessions: Ints
    """The cars that are plugged in and still want energy, in the order of their arrival."""
    left_watt_slots: Ints
    usable_w: Ints
    """The most that each can be granted in this slot. Never below the minimum rate."""


Allocator = Callable[[Slot], Ints]
"""Gives the grants in watts. A session that is missing from a slot never comes back."""


def play(problem: Problem, allocate: Allocator, advance: Advance | None = None) -> Schedule:
    # The cars present change only at these slots, or when one of them is full.
    changes = np.unique(np.concatenate([[0], problem.arrival, problem.departure]))
    ends = np.append(changes[1:], len(problem.start_s))
    arrived = np.append(0, np.searchsorted(problem.arrival, changes, side="right"))
    cars = left = np.empty(0, np.int64)
    record = _Record()
    for first, end, known, count in zip(changes, ends, arrived, arrived[1:], strict=False):
        if count > known:
            cars = np.concatenate([cars, np.arange(known, count)])
            left = np.concatenate([left, problem.demand_watt_slots[known:count]])
        staying = problem.departure[cars] > first
        cars, left = cars[staying], left[staying]
        for index in range(first, end):
            if np.count_nonzero(left) < len(left):
                cars, left = cars[left > 0], left[left > 0]
            if not len(cars):
                break
            draw_w = _draw_w(problem, allocate, index, cars, left)
            left = left - draw_w
            record.add(index, cars, draw_w)
        if advance:
            advance(int(end - first))
    return record.schedule()


class _Record:
    """A schedule in the making, packed tightly, since a year has millions of entries."""

    def __init__(self) -> None:
        self._slots, self._counts = array("i"), array("i")
        self._sessions, self._powers_w = bytearray(), bytearray()

    def add(self, index: int, cars: Ints, draw_w: Ints) -> None:
        self._slots.append(index)
        self._counts.append(len(cars))
        self._sessions += cars.astype(np.int32).data
        self._powers_w += draw_w.astype(np.int32).data

    def schedule(self) -> Schedule:
        power_w = np.frombuffer(self._powers_w, np.int32)
        on = power_w > 0
        slots = np.repeat(np.asarray(self._slots, np.int32), self._counts)
        return Schedule(np.frombuffer(self._sessions, np.int32)[on], slots[on], power_w[on])


def _draw_w(problem: Problem, allocate: Allocator, index: int, cars: Ints, left: Ints) -> Ints:
    capacity_w = problem.capacity_w.item(index)
    slot = Slot(problem.start_s.item(index), capacity_w, cars, left, _usable_w(problem, left))
    grant_w = allocate(slot)
    if (granted_w := sum(grant_w.tolist())) > capacity_w:
        raise RunError(f"{granted_w} W were granted under a limit of {capacity_w} W: this is a bug")
    # With a minimum rate, a car can be granted more than it has room for.
    return np.minimum(grant_w, left)


def _usable_w(problem: Problem, left: Ints) -> Ints:
    most_w, least_w = problem.max_rate_w, problem.min_rate_w
    if not least_w:
        return np.minimum(left, most_w)
    # A car keeps the minimum back for each later slot that it needs. It ends no later for that,
    # and its last slot does not hold a whole minimum's worth of the limit for a few watt-hours.
    later_slots = (left - 1) // most_w
    evened_w = left - later_slots * least_w
    return np.clip(np.where(evened_w >= least_w, evened_w, left), least_w, most_w)
