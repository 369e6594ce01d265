"""Step through the slots, keep each car's account, and leave the sharing to an allocator.

A call to numpy costs about the same for ten cars as for a thousand, so several parts of a log are
stepped through side by side, each at its own pace.
"""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from bitcharge.coordinator.experiments.workers import Advance
from bitcharge.coordinator.replay.problem import Ints, Problem, Schedule, ranges
from bitcharge.coordinator.replay.slots import Slots
from bitcharge.errors import RunError

STEPS_A_REPORT = 20
"""To the progress bar."""


@dataclass(frozen=True)
class Method:
    """A way of sharing the limits."""

    allocate: Callable[[Slots], Ints]
    """Gives the grants in watts. Each play has a copy of its own, in which it may keep notes."""
    plain: bool = False
    """Where no limit is tight, each car takes all that it can, and nothing is remembered."""
    steady: bool = False
    """Grants hold for as long as the cars, their rates and the limits do."""
    waits: bool = False
    """Cars may stay off beside room, so any that is present may be behind."""


def play(
    problem: Problem, method: Method, parts: Sequence[range], advance: Advance
) -> list[Schedule | None]:
    """Each part begins as if no car had been held back. It gives None unless it also ends so."""
    method = replace(method, allocate=copy(method.allocate))
    record = bytearray()
    index: Ints = np.array([part.start for part in parts])
    stop: Ints = np.array([part.stop for part in parts])
    known = problem.charging_until.searchsorted(index, "right")
    part = cars = left = np.empty(0, np.int64)
    behind = set()
    running_before = len(parts)
    steps = 0
    reported = index.sum()
    while True:
        arrived = problem.arrival.searchsorted(index, "right") - known
        if np.count_nonzero(arrived):
            new = ranges(known, arrived)
            into = np.arange(len(parts)).repeat(arrived)
            known = known + arrived
            part = np.concatenate([part, into])
            order = part.argsort(kind="stable")
            left = np.concatenate([left, problem.left_at_full_rate(new, index[into])])[order]
            part = part[order]
            cars = np.concatenate([cars, new])[order]
        staying = (problem.departure[cars] > index[part]) & (left > 0)
        running_now = int(np.count_nonzero(index < stop))
        if running_now < running_before:
            ended = staying & (index == stop)[part]
            late = left != problem.left_at_full_rate(cars, index[part])
            behind.update(part[ended & late].tolist())
            staying ^= ended
        running_before = running_now
        steps += 1
        if steps % STEPS_A_REPORT == 0 or not running_now:
            advance(int(index.sum() - reported))
            reported = index.sum()
        if not running_now:
            break
        part = part[staying]
        cars = cars[staying]
        left = left[staying]
        slots = Slots(problem, index, part, cars, left, _usable_w(problem, cars, left))
        draw_w, counts = _step(slots, method, stop)
        count = counts[part]
        entries = np.array([cars, index[part], count, draw_w], np.int32)
        record += entries.compress(draw_w, axis=1).T.tobytes()
        index = index + counts
        left = left - count * draw_w
    schedules = _schedules(record, parts)
    return [None if at in behind else each for at, each in enumerate(schedules)]


def _step(slots: Slots, method: Method, stop: Ints) -> tuple[Ints, Ints]:
    """What each car draws, and for how many slots each part can go on like that."""
    problem, part, left = slots.problem, slots.part, slots.left_watt_slots
    asked = slots.tight.sum(axis=1, dtype=bool)[part] if method.plain else np.ones(len(part), bool)
    grant_w = slots.usable_w.copy()
    if count := np.count_nonzero(asked):
        grant_w[asked] = method.allocate(slots if count == len(part) else slots.only(asked))
        if (over_w := (slots.sums(grant_w) - slots.capacity_w).max()) > 0:
            raise RunError(f"{over_w:.0f} W were granted above the limit: this is a bug")
    # With a minimum rate, a car can be granted more than it has room for.
    draw_w = np.minimum(grant_w, left)
    # So many slots of this draw begin with the car still there, and not nearly full.
    lasts = np.maximum((left - problem.rate_w[slots.sessions]) // np.maximum(draw_w, 1), 0) + 1
    lasts = np.minimum(lasts, problem.departure[slots.sessions] - slots.index[part])
    if problem.min_rate_w:
        lasts[:] = 1
    elif not method.steady:
        lasts[asked] = 1
    counts = np.minimum(problem.next_change[slots.index], stop) - slots.index
    np.minimum.at(counts, part, lasts)
    return draw_w, counts


def _usable_w(problem: Problem, cars: Ints, left: Ints) -> Ints:
    most_w, least_w = problem.rate_w[cars], problem.min_rate_w
    if not least_w:
        return np.minimum(left, most_w)
    # A car keeps the minimum back for each later slot that it needs. It ends no later for that,
    # and its last slot does not hold a whole minimum's worth of the limit for a few watt-hours.
    later_slots = (left - 1) // most_w
    evened_w = left - later_slots * least_w
    return np.clip(np.where(evened_w >= least_w, evened_w, left), least_w, most_w)


def _schedules(record: bytearray, parts: Sequence[range]) -> list[Schedule]:
    """The record is packed tightly, since a year has millions of entries."""
    session, first, count, power_w = np.frombuffer(record, np.int32).reshape(-1, 4).T
    slot = ranges(first.astype(np.int64), count.astype(np.int64)).astype(np.int32)
    order = slot.argsort(kind="stable")
    cuts = slot[order].searchsorted([part.start for part in parts[1:]])
    columns = (session.repeat(count), slot, power_w.repeat(count))
    pieces = (np.split(column[order], cuts) for column in columns)
    return [Schedule(*each) for each in zip(*pieces, strict=True)]
