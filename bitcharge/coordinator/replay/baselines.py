"""Central schedulers to compare with. Unlike our station, they are told about every car."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from bitcharge.coordinator.replay.outcome import Outcome, outcome_of
from bitcharge.coordinator.replay.problem import Advance, Ints, Problem
from bitcharge.coordinator.replay.slots import Slot, play

Scheduler = Callable[[Problem, Slot], Ints]


def _equal_split(problem: Problem, slot: Slot) -> Ints:
    """What one car cannot use goes to the others. Where minimums do not fit, latecomers wait."""
    room = slot.capacity_w // problem.min_rate_w if problem.min_rate_w else len(slot.sessions)
    grant_w = np.zeros_like(slot.usable_w)
    if len(rising_w := np.sort(slot.usable_w[:room])):
        sharers = np.arange(len(rising_w), 0, -1)
        levels_w = (slot.capacity_w - rising_w.cumsum() + rising_w) // sharers
        grant_w[:room] = np.minimum(slot.usable_w[:room], levels_w.max())
    return grant_w


def _lowest_first(rank: Ints, problem: Problem, slot: Slot) -> Ints:
    order = rank.argsort(kind="stable")
    usable_w = slot.usable_w[order]
    share_w = np.minimum(usable_w, slot.capacity_w - usable_w.cumsum() + usable_w)
    grant_w = np.empty_like(usable_w)
    grant_w[order] = np.where(share_w >= problem.min_rate_w, share_w, 0)
    return grant_w


def _first_come(problem: Problem, slot: Slot) -> Ints:
    return _lowest_first(slot.sessions, problem, slot)


def _earliest_deadline(problem: Problem, slot: Slot) -> Ints:
    return _lowest_first(problem.planned_s[slot.sessions], problem, slot)


def _least_laxity(problem: Problem, slot: Slot) -> Ints:
    slots_left = (problem.planned_s[slot.sessions] - slot.start_s) // problem.slot_s
    overstated_kwh = problem.planned_kwh[slot.sessions] - problem.demand_kwh[slot.sessions]
    planned = slot.left_watt_slots + (overstated_kwh / problem.kwh_per_watt_slot).astype(np.int64)
    return _lowest_first(slots_left * problem.max_rate_w - np.maximum(planned, 0), problem, slot)


BASELINES: dict[str, Scheduler] = {
    "equal_split": _equal_split,
    "first_come": _first_come,
    "earliest_deadline": _earliest_deadline,
    "least_laxity": _least_laxity,
}


def _share(scheduler: Scheduler, problem: Problem, slot: Slot) -> Ints:
    all_fit = sum(slot.usable_w.tolist()) <= slot.capacity_w
    return slot.usable_w if all_fit else scheduler(problem, slot)


def baseline(name: str, problem: Problem, advance: Advance | None = None) -> Outcome:
    return outcome_of(problem, play(problem, partial(_share, BASELINES[name], problem), advance))


def uncontrolled(problem: Problem, advance: Advance | None = None) -> Outcome:
    """Every car charges at its full rate from the moment it arrives, whatever the limit."""
    ample_w = np.full_like(problem.capacity_w, problem.max_rate_w * len(problem.arrival))
    unlimited = replace(problem, capacity_w=ample_w, min_rate_w=0)
    return outcome_of(problem, play(unlimited, lambda slot: slot.usable_w, advance))
