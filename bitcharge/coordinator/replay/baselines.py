"""Central schedulers to compare with. Unlike our station, they are told about every car."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from bitcharge.common.units import ROUNDING_SLACK_W
from bitcharge.coordinator.replay.outcome import Outcome, outcome_of
from bitcharge.coordinator.replay.problem import Advance, Floats, Ints, Problem, Schedule
from bitcharge.coordinator.replay.slots import Slot, balanced, play
from bitcharge.ev_client.bidding.ops import TINY

Scheduler = Callable[[Problem, Slot], Ints]
Phasors = NDArray[np.complex128]


def _limits(slot: Slot) -> tuple[Phasors, Floats]:
    """A row for each tight limit: what a watt of each car adds to it, and its own watts."""
    most_w = [[max(each_w - slot.rounding_w, 0)] for each_w in slot.tight.values()]
    return slot.parking.phasors(slot.tight), np.array(most_w, float)


def _reach_w(used_w: Phasors, added: Phasors, most_w: Floats) -> Floats:
    """How many times `added` fits on top of what is used: the root of a quadratic."""
    size = np.maximum(abs(added), TINY)
    turned = used_w * np.where(added, added.conj() / size, 1)
    room_w = np.sqrt(np.maximum(most_w**2 - turned.imag**2, 0)) - abs(turned.real)
    return np.asarray(np.floor((room_w + ROUNDING_SLACK_W) / size))


def _equal_split(problem: Problem, slot: Slot) -> Ints:
    """What one car cannot use goes to the others. Where minimums do not fit, latecomers wait."""
    grant_w = slot.usable_w.copy()
    if problem.min_rate_w:
        least = slot._replace(usable_w=np.full_like(grant_w, problem.min_rate_w))
        grant_w *= _first_come(problem, least) > 0
    weights, most_w = _limits(slot)
    rising, used_w = grant_w.argsort(), np.zeros_like(most_w, complex)
    # All rise together, and those of a limit that is full stay where they are.
    while len(rising):
        own = weights[:, rising]
        parts_w = own * grant_w[rising]
        sharers = own[:, ::-1].cumsum(axis=1)[:, ::-1]
        levels_w = _reach_w(used_w + parts_w.cumsum(axis=1) - parts_w, sharers, most_w).max(axis=1)
        if (level_w := levels_w.min()) >= grant_w[rising[-1]]:
            break
        held = own[levels_w.argmin()] != 0
        stopped, rising = rising[held], rising[~held]
        grant_w[stopped] = np.minimum(grant_w[stopped], int(level_w))
        used_w += weights[:, stopped] @ grant_w[stopped, None]
    return grant_w


def _lowest_first(rank: Ints | Floats, problem: Problem, slot: Slot) -> Ints:
    weights, most_w = _limits(slot)
    waiting, used_w = rank.argsort(kind="stable"), np.zeros_like(most_w, complex)
    grant_w, least_w = np.zeros_like(slot.usable_w), max(problem.min_rate_w, 1)
    while len(waiting):
        own, usable_w = weights[:, waiting], slot.usable_w[waiting]
        parts_w = own * usable_w
        share_w = _reach_w(used_w + parts_w.cumsum(axis=1) - parts_w, own, most_w).min(axis=0)
        # Up to the first car that gets less than all. Those behind it may have room on other lines.
        count = int(np.append(share_w[:-1] < usable_w[:-1], True).argmax()) + 1
        share_w = np.minimum(share_w, usable_w)[:count]
        grant_w[waiting[:count]] = share_w = share_w * (share_w >= least_w)
        used_w += own[:, :count] @ share_w[:, None]
        waiting = waiting[count:][_reach_w(used_w, own[:, count:], most_w).min(axis=0) >= least_w]
    return grant_w


def _first_come(problem: Problem, slot: Slot) -> Ints:
    return _lowest_first(slot.sessions, problem, slot)


def _earliest_deadline(problem: Problem, slot: Slot) -> Ints:
    return _lowest_first(problem.planned_s[slot.sessions], problem, slot)


def _least_laxity(problem: Problem, slot: Slot) -> Ints:
    slots_left = (problem.planned_s[slot.sessions] - slot.start_s) // problem.slot_s
    overstated_kwh = problem.planned_kwh[slot.sessions] - problem.demand_kwh[slot.sessions]
    planned = slot.left_watt_slots + (overstated_kwh / problem.kwh_per_watt_slot).astype(np.int64)
    laxity = slots_left - np.maximum(planned, 0) / problem.rate_w[slot.sessions]
    return _lowest_first(laxity, problem, slot)


BASELINES: dict[str, Scheduler] = {
    "equal_split": _equal_split,
    "first_come": _first_come,
    "earliest_deadline": _earliest_deadline,
    "least_laxity": _least_laxity,
}


def _share(scheduler: Scheduler, problem: Problem, slot: Slot) -> Ints:
    if not slot.tight:
        return slot.usable_w
    return balanced(slot, lambda limits: scheduler(problem, slot._replace(tight=limits)))


def scheduled(name: str, problem: Problem, advance: Advance | None = None) -> Schedule:
    return play(problem, partial(_share, BASELINES[name], problem), advance)


def baseline(name: str, problem: Problem, advance: Advance | None = None) -> Outcome:
    return outcome_of(problem, scheduled(name, problem, advance))


def uncontrolled(problem: Problem, advance: Advance | None = None) -> Outcome:
    """Every car charges at its full rate from the moment it arrives, whatever the limit."""
    ample_w = np.full_like(problem.capacity_w, problem.max_rate_w * len(problem.arrival))
    unlimited = replace(problem, capacity_w=ample_w, min_rate_w=0)
    return outcome_of(problem, play(unlimited, lambda slot: slot.usable_w, advance))
