"""What an allocator is shown: one slot, or one slot of each of several parts of a log."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from operator import le
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bitcharge.common.site.wiring import CAPACITY, Limits
from bitcharge.coordinator.experiments.parking import Parking
from bitcharge.coordinator.replay.problem import Ints, Problem

MOST_RAISES = 20
BALANCE_MARGIN = 0.005
"""The least loaded line may draw this much less in the next allocation, and that still fits."""


class Slot(NamedTuple):
    part: int
    """Tells apart the parts that are played side by side."""
    cars: slice
    """Where its cars are among those of all the `Slots`."""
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
    number: int
    """Its place among the problem's slots."""
    site_limits: Limits
    """All of the site file's, with the sun that comes on top of them in this slot."""

    @property
    def rounding_w(self) -> int:
        """Each car's part of a line is counted up to a whole watt."""
        return len(self.sessions) if self.parking.site.circuits else 0


@dataclass
class Slots:
    """The cars of all parts are in one array, part after part. A part may have none."""

    problem: Problem
    index: Ints
    """Per part: its slot."""
    part: Ints
    """Per car, as are the rest. They mean what they do in a `Slot`."""
    sessions: Ints
    left_watt_slots: Ints
    usable_w: Ints

    @cached_property
    def capacity_w(self) -> Ints:
        """Per part."""
        return self.problem.capacity_w.take(self.index, mode="clip")

    @cached_property
    def start_s(self) -> Ints:
        """Per car."""
        return self.problem.start_s[self.index[self.part]]

    @cached_property
    def tight(self) -> NDArray[np.bool_]:
        """A row for each part, and a column for the capacity and each of the site's limits."""
        over = (self.sums(self.usable_w) > self.capacity_w)[:, None]
        if not (limits := self.problem.site.limits):
            return over
        parts_w = self.problem.parking.only(self.sessions).phasors(limits) * self.usable_w
        uses_w, present = np.zeros((len(self.index), len(limits))), self._counts > 0
        firsts = (self._counts.cumsum() - self._counts)[present]
        uses_w[present] = abs(np.add.reduceat(parts_w, firsts, axis=1)).T
        return np.hstack([over, uses_w + self._counts[:, None] > self.problem.limits_w(self.index)])

    @cached_property
    def _counts(self) -> Ints:
        return np.bincount(self.part, minlength=len(self.index))

    @cached_property
    def _seated(self) -> NDArray[np.bool_]:
        return np.asarray(np.arange(self._counts.max()) < self._counts[:, None])

    def sums(self, values: NDArray[Any]) -> NDArray[Any]:
        """Per part."""
        return np.bincount(self.part, values, len(self.index))

    def table(self, values: NDArray[Any]) -> NDArray[Any]:
        """A row for each part, with its cars' values and then zeros."""
        table = np.zeros(self._seated.shape, values.dtype)
        table[self._seated] = values
        return table

    def from_table(self, table: NDArray[Any]) -> NDArray[Any]:
        return table[self._seated]

    def only(self, cars: NDArray[np.bool_]) -> "Slots":
        """`cars` holds all of a part's cars, or none."""
        columns = (self.part, self.sessions, self.left_watt_slots, self.usable_w)
        return Slots(self.problem, self.index, *(column[cars] for column in columns))

    def __iter__(self) -> Iterator[Slot]:
        problem, first = self.problem, 0
        rows = (self.index.tolist(), self._counts.tolist(), self.tight.tolist())
        for part, (index, count, tight) in enumerate(zip(*rows, strict=True)):
            if not count:
                continue
            cars, capacity_w = slice(first, first := first + count), problem.capacity_w.item(index)
            every = problem.limits_in(index)
            limits = dict(compress([(CAPACITY, capacity_w), *every.items()], tight))
            own = (self.sessions[cars], self.left_watt_slots[cars], self.usable_w[cars])
            parking = problem.parking.only(own[0])
            yield Slot(
                part,
                cars,
                problem.start_s.item(index),
                capacity_w,
                *own,
                parking,
                limits,
                index,
                every,
            )


Allocator = Callable[[Slot], Ints]
"""Gives the grants in watts. A session that is missing from a slot never comes back."""


def one_by_one(allocate: Allocator, slots: Slots) -> Ints:
    return np.concatenate([allocate(slot) for slot in slots])


def balanced(slot: Slot, share: Allocator) -> Ints:
    """Share the tight limits, again and again if each allocation raises one on imbalance."""
    limits, best_w = slot.tight, share(slot)
    if not slot.parking.balances:
        return best_w
    grant_w = best_w
    # An imbalance is reckoned from all three lines, though only some of them may be tight.
    every = {**slot.site_limits, **slot.tight}
    for _ in range(MOST_RAISES):
        draw_w = np.minimum(grant_w, slot.left_watt_slots).astype(float)
        fits = all(map(le, slot.parking.uses_w(every, draw_w), every.values()))
        raised = slot.parking.balanced(every, draw_w * (1 - BALANCE_MARGIN))
        before, limits = limits, {each: raised[each] for each in slot.tight}
        if fits:
            best_w = grant_w
            if all(limits[each] <= before[each] * (1 + BALANCE_MARGIN) for each in limits):
                break
        grant_w = share(slot._replace(tight=limits))
    return best_w
