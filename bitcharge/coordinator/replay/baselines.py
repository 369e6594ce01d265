"""Central schedulers to compare with. Unlike our station, they are told about every car."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from operator import sub

import numpy as np

from bitcharge.coordinator.experiments.workers import Advance
from bitcharge.coordinator.replay.outcome import Outcome, outcome_of
from bitcharge.coordinator.replay.problem import Floats, Ints, Problem, Schedule, ranges
from bitcharge.coordinator.replay.slots import Slot, balanced, play

Scheduler = Callable[[Problem, Slot], Ints]


class _Room:
    """What is left of a slot's tight limits, as cars are granted one after another."""

    def __init__(self, slot: Slot) -> None:
        self.weights: list[list[complex]] = slot.parking.phasors(slot.tight).T.tolist()
        """For each car, what one of its watts adds to each limit."""
        self._most_w = [max(each_w - slot.rounding_w, 0) for each_w in slot.tight.values()]
        self._used_w = [0j] * len(slot.tight)

    def reach_w(self, weights: Sequence[complex], wanted_w: int) -> tuple[int, int | None]:
        """How many of these watts fit, and the limit that stops the rest."""
        stop = None
        for at, weight in enumerate(weights):
            if abs(self._used_w[at] + weight * wanted_w) > self._most_w[at] and abs(weight) > 1e-9:
                # Where a line leaves a circle.
                turned_w = self._used_w[at] * weight.conjugate() / abs(weight)
                room_w = math.sqrt(max(self._most_w[at] ** 2 - turned_w.imag**2, 0)) - turned_w.real
                wanted_w, stop = max(int(room_w / abs(weight)), 0), at
        return wanted_w, stop

    def take(self, car: int, power_w: int) -> None:
        for at, weight in enumerate(self.weights[car]):
            self._used_w[at] += weight * power_w


def _equal_split(problem: Problem, slot: Slot) -> Ints:
    """What one car cannot use goes to the others. Where minimums do not fit, latecomers wait."""
    usable_w, room = slot.usable_w, _Room(slot)
    if problem.min_rate_w:
        least = slot._replace(usable_w=np.full_like(usable_w, problem.min_rate_w))
        usable_w = usable_w * (_first_come(problem, least) > 0)
    grants_w, rising = usable_w.tolist(), usable_w.argsort()[::-1].tolist()
    # All rise together, until one has all that it can use, or a limit stops all of its cars.
    sharers = [sum(column) for column in zip(*room.weights, strict=True)]
    while rising:
        level_w, full = room.reach_w(sharers, grants_w[rising[-1]])
        stopped = [rising.pop()] if full is None else [c for c in rising if room.weights[c][full]]
        for car in stopped:
            grants_w[car] = level_w
        if full is not None:
            rising = [car for car in rising if not room.weights[car][full]]
        for car in stopped if rising else ():
            room.take(car, level_w)
            sharers = list(map(sub, sharers, room.weights[car]))
    return np.array(grants_w)


def _lowest_first(rank: Ints | Floats, problem: Problem, slot: Slot) -> Ints:
    order, least_w = rank.argsort(kind="stable"), max(problem.min_rate_w, 1)
    grant_w = np.zeros(len(order), np.int64)
    if not problem.site.circuits:
        wanted_w = slot.usable_w[order]
        reach_w = np.minimum(wanted_w, slot.capacity_w + wanted_w - wanted_w.cumsum())
        grant_w[order] = reach_w * (reach_w >= least_w)
        return grant_w
    room, usable_w, blocked = _Room(slot), slot.usable_w.tolist(), []
    for car in order.tolist():
        if (weights := room.weights[car]) not in blocked:
            if (power_w := room.reach_w(weights, usable_w[car])[0]) >= least_w:
                grant_w[car] = power_w
                room.take(car, power_w)
            else:
                blocked.append(weights)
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
    return balanced(slot, partial(scheduler, problem))


def _car_by_car(problem: Problem, rank: Ints) -> Schedule:
    """Under one total, a car of fixed rank gets what those before it leave of its whole stay."""
    room_w, stays = problem.capacity_w.copy(), problem.departure - problem.arrival
    starts, power_w = stays.cumsum() - stays, np.zeros(stays.sum(), np.int32)
    cars = np.array([starts, problem.arrival, stays, problem.rate_w, problem.demand_watt_slots])
    for start, arrival, stay, rate_w, demand in cars.T[rank.argsort(kind="stable")].tolist():
        left_w = room_w[arrival : arrival + stay]
        draw_w = np.minimum(np.minimum(left_w, rate_w).cumsum(), demand)
        draw_w[1:] = draw_w[1:] - draw_w[:-1]
        left_w -= draw_w
        power_w[start : start + stay] = draw_w
    on = np.flatnonzero(power_w)
    session = np.searchsorted(starts, on, side="right") - 1
    slot = on + (problem.arrival - starts)[session]
    session, slot, power_w = np.array([session, slot, power_w[on]], np.int32)
    order = slot.argsort(kind="stable")
    return Schedule(session[order], slot[order], power_w[order])


def scheduled(name: str, problem: Problem, advance: Advance | None = None) -> Schedule:
    ranks = {"first_come": problem.arrival, "earliest_deadline": problem.planned_s}
    if name in ranks and not (problem.site.circuits or problem.min_rate_w):
        if advance:
            advance(len(problem.start_s))
        return _car_by_car(problem, ranks[name])

    def steady(slot: Slot) -> bool:
        return not slot.tight or BASELINES[name] is not _least_laxity

    return play(problem, partial(_share, BASELINES[name], problem), advance, steady)


def baseline(name: str, problem: Problem, advance: Advance | None = None) -> Outcome:
    return outcome_of(problem, scheduled(name, problem, advance))


def uncontrolled(problem: Problem) -> Outcome:
    """Every car charges at its full rate from the moment it arrives, whatever the limit."""
    counts = problem.slots_at_full_rate
    session = np.arange(len(counts), dtype=np.int32).repeat(counts)
    slot, rate_w = ranges(problem.arrival, counts).astype(np.int32), problem.rate_w[session]
    left = problem.demand_watt_slots[session] - (slot - problem.arrival[session]) * rate_w
    return outcome_of(problem, Schedule(session, slot, np.minimum(left, rate_w).astype(np.int32)))
