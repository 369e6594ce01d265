"""Central schedulers to compare with. Unlike our station, they are told about every car."""

import math
from collections.abc import Iterable
from functools import partial

import numpy as np

from bitcharge.coordinator.experiments.workers import Advance
from bitcharge.coordinator.replay.outcome import Outcome, outcome_of
from bitcharge.coordinator.replay.parts import scheduled
from bitcharge.coordinator.replay.play import Method
from bitcharge.coordinator.replay.problem import Floats, Ints, Problem, Schedule, ranges
from bitcharge.coordinator.replay.slots import Slot, Slots, balanced, one_by_one


class _Room:
    """What is left of a slot's tight limits, as cars are granted one after another."""

    def __init__(self, slot: Slot) -> None:
        self.weights = slot.parking.weights(slot.tight)
        self._most_w = [max(each_w - slot.rounding_w, 0) for each_w in slot.tight.values()]
        self._used_w = [0j] * len(slot.tight)

    def reach_w(
        self, weights: Iterable[tuple[int, complex]], wanted_w: int
    ) -> tuple[int, int | None]:
        """How many of these watts fit, and the limit that stops the rest."""
        stop = None
        for at, weight in weights:
            if abs(self._used_w[at] + weight * wanted_w) > self._most_w[at] and abs(weight) > 1e-9:
                # Where a line leaves a circle.
                turned_w = self._used_w[at] * weight.conjugate() / abs(weight)
                room_w = math.sqrt(max(self._most_w[at] ** 2 - turned_w.imag**2, 0)) - turned_w.real
                wanted_w, stop = max(int(room_w / abs(weight)), 0), at
        return wanted_w, stop

    def take(self, car: int, power_w: int) -> None:
        for at, weight in self.weights[car]:
            self._used_w[at] += weight * power_w


def _equal_split(slots: Slots) -> Ints:
    """What one car cannot use goes to the others. Where minimums do not fit, latecomers wait."""
    least_w, usable_w = slots.problem.min_rate_w, slots.usable_w
    if slots.problem.site.circuits:
        return one_by_one(partial(balanced, share=partial(_rising_together, least_w)), slots)
    if least_w:
        waits = slots.table(np.full_like(usable_w, least_w)).cumsum(1) > slots.capacity_w[:, None]
        usable_w = usable_w * ~slots.from_table(waits)
    # The level is that at which the largest few share what all the others leave.
    falling_w = -np.sort(-slots.table(usable_w))
    others_w = falling_w.sum(axis=1, keepdims=True) - falling_w.cumsum(axis=1)
    levels_w = (slots.capacity_w[:, None] - others_w) // np.arange(1, falling_w.shape[1] + 1)
    grant_w: Ints = np.minimum(usable_w, levels_w.max(axis=1)[slots.part])
    return grant_w


def _rising_together(least_w: int, slot: Slot) -> Ints:
    usable_w, room = slot.usable_w, _Room(slot)
    if least_w:
        least = slot._replace(usable_w=np.full_like(usable_w, least_w))
        usable_w = usable_w * (_in_turn(np.arange(len(usable_w)), least_w, least) > 0)
    grants_w, rising = usable_w.tolist(), usable_w.argsort()[::-1].tolist()
    # All rise together, until one has all that it can use, or a limit stops all of its cars.
    sharers = slot.parking.phasors(slot.tight).sum(axis=1).tolist()
    while rising:
        level_w, full = room.reach_w(enumerate(sharers), grants_w[rising[-1]])
        if full is None:
            stopped = [rising.pop()]
        else:
            stopped = [car for car in rising if full in dict(room.weights[car])]
            rising = [car for car in rising if car not in stopped]
        for car in stopped:
            grants_w[car] = level_w
            room.take(car, level_w)
            for at, weight in room.weights[car]:
                sharers[at] -= weight
    return np.array(grants_w)


def _lowest_first(rank: Ints | Floats, slots: Slots) -> Ints:
    order, least_w = np.lexsort([rank, slots.part]), max(slots.problem.min_rate_w, 1)
    if slots.problem.site.circuits:

        def share(slot: Slot) -> Ints:
            return _in_turn(order[slot.cars] - slot.cars.start, least_w, slot)

        return one_by_one(partial(balanced, share=share), slots)
    wanted_w, grant_w = slots.usable_w[order], np.empty_like(order)
    left_w = slots.from_table(slots.capacity_w[:, None] - slots.table(wanted_w).cumsum(axis=1))
    reach_w = wanted_w + np.minimum(left_w, 0)
    grant_w[order] = reach_w * (reach_w >= least_w)
    return grant_w


def _in_turn(order: Ints, least_w: int, slot: Slot) -> Ints:
    grant_w = np.zeros(len(order), np.int64)
    room, usable_w, blocked = _Room(slot), slot.usable_w.tolist(), set()
    for car in order.tolist():
        if (weights := room.weights[car]) not in blocked:
            if (power_w := room.reach_w(weights, usable_w[car])[0]) >= least_w:
                grant_w[car] = power_w
                room.take(car, power_w)
            else:
                blocked.add(weights)
    return grant_w


def _first_come(slots: Slots) -> Ints:
    return _lowest_first(slots.sessions, slots)


def _earliest_deadline(slots: Slots) -> Ints:
    return _lowest_first(slots.problem.planned_s[slots.sessions], slots)


def _least_laxity(slots: Slots) -> Ints:
    problem, cars = slots.problem, slots.sessions
    slots_left = (problem.planned_s[cars] - slots.start_s) // problem.slot_s
    overstated_kwh = problem.planned_kwh[cars] - problem.demand_kwh[cars]
    planned = slots.left_watt_slots + (overstated_kwh / problem.kwh_per_watt_slot).astype(np.int64)
    return _lowest_first(slots_left - np.maximum(planned, 0) / problem.rate_w[cars], slots)


BASELINES = {
    "equal_split": Method(_equal_split, plain=True, steady=True),
    "first_come": Method(_first_come, plain=True, steady=True),
    "earliest_deadline": Method(_earliest_deadline, plain=True, steady=True),
    "least_laxity": Method(_least_laxity, plain=True),
}


def baseline(name: str, problem: Problem, advance: Advance = lambda _: None) -> Outcome:
    return outcome_of(problem, scheduled(problem, BASELINES[name], advance))


def uncontrolled(problem: Problem) -> Outcome:
    """Every car charges at its full rate from the moment it arrives, whatever the limit."""
    counts = problem.slots_at_full_rate
    session = np.arange(len(counts)).repeat(counts)
    slot = ranges(problem.arrival, counts)
    power_w = np.minimum(problem.left_at_full_rate(session, slot), problem.rate_w[session])
    return outcome_of(problem, Schedule(*np.array([session, slot, power_w], np.int32)))
