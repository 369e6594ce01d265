"""Step through the slots, keep each car's account, and leave the sharing to an allocator."""

from array import array
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bitcharge.common.errors import RunError
from bitcharge.coordinator.replay.problem import Advance, Ints, Problem, Schedule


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
    count = len(problem.start_s)
    arrived = np.searchsorted(problem.arrival, np.arange(count), side="right")
    left = problem.demand_watt_slots.copy()
    cars = np.empty(0, np.int64)
    sessions, powers_w = array("i"), array("i")
    entries = np.zeros(count, np.int64)
    index = known = 0
    while index < count:
        if arrived[index] > known:
            cars = np.concatenate([cars, np.arange(known, arrived[index])])
            known = int(arrived[index])
        cars = cars[(problem.departure[cars] > index) & (left[cars] > 0)]
        following = index + 1
        if len(cars):
            draw_w = _draw_w(problem, allocate, index, cars, left[cars])
            left[cars] -= draw_w
            sessions.extend(cars[draw_w > 0].tolist())
            powers_w.extend(draw_w[draw_w > 0].tolist())
            entries[index] = np.count_nonzero(draw_w)
        else:
            following = int(problem.arrival[known]) if known < len(left) else count
        if advance:
            advance(following - index)
        index = following
    slots = np.repeat(np.arange(count, dtype=np.int32), entries)
    return Schedule(np.asarray(sessions, np.int32), slots, np.asarray(powers_w, np.int32))


def _draw_w(problem: Problem, allocate: Allocator, index: int, cars: Ints, left: Ints) -> Ints:
    capacity_w = int(problem.capacity_w[index])
    slot = Slot(int(problem.start_s[index]), capacity_w, cars, left, _usable_w(problem, left))
    grant_w = allocate(slot)
    if (granted_w := int(grant_w.sum())) > capacity_w:
        raise RunError(f"{granted_w} W were granted under a limit of {capacity_w} W: this is a bug")
    return np.minimum(np.minimum(grant_w, slot.usable_w), left)


def _usable_w(problem: Problem, left: Ints) -> Ints:
    most_w, least_w = problem.max_rate_w, problem.min_rate_w
    if not least_w:
        return np.minimum(left, most_w)
    # A car keeps the minimum back for each later slot that it needs. It ends no later for that,
    # and its last slot does not hold a whole minimum's worth of the limit for a few watt-hours.
    later_slots = (left - 1) // most_w
    evened_w = left - later_slots * least_w
    return np.clip(np.where(evened_w >= least_w, evened_w, left), least_w, most_w)
