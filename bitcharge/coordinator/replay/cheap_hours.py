"""The station's part in waiting for cheap hours: the outlook, and the floors under its price."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from bitcharge.common.site.wiring import CAPACITY
from bitcharge.common.wire.outlook import FLOOR_PRICE, SURPLUS_PRICE, Outlook, crowding, floored
from bitcharge.common.wire.signal import Signal
from bitcharge.coordinator.replay.problem import DAY_S, Floats, Ints, Problem
from bitcharge.coordinator.replay.slots import Slot
from bitcharge.ev_client.bidding.ops import Values


class Bidding(Protocol):
    """Answers for all of a slot's cars."""

    @property
    def restless(self) -> bool: ...

    def request_kw(self, signal: Signal) -> Floats: ...


class _AboveFloor:
    """The cars as a search sees them, if no price that they hear is below the floor."""

    def __init__(self, cars: Bidding, floor: float) -> None:
        self._cars = cars
        self._floor = floor
        self.restless = cars.restless

    def request_kw(self, signal: Signal) -> Floats:
        return self._cars.request_kw(floored(signal, self._floor, _at_least))


def _at_least(price: Values, floor: float) -> Values:
    return np.maximum(price, floor) if isinstance(price, np.ndarray) else max(price, floor)


def outlook_in(problem: Problem, slot: Slot) -> Outlook | None:
    """On a site with circuits, its crowding has a value for each car."""
    assert problem.market is not None
    outlook = problem.market.outlook(slot.start_s, _next_sun_s(problem, slot))
    return outlook and outlook._replace(crowding=_crowding(problem, slot))


def with_floors(
    share: Callable[[Bidding, Slot], Ints], cars: Bidding, slot: Slot, surplus_w: int
) -> Ints:
    """Those who bid above the floor share all the room. Any sun that they leave is for the rest."""
    grant_w = share(_AboveFloor(cars, FLOOR_PRICE), slot)
    if grant_w.sum() >= surplus_w:
        return grant_w
    sunny = slot._replace(capacity_w=surplus_w, tight={**slot.tight, CAPACITY: surplus_w})
    return share(_AboveFloor(cars, SURPLUS_PRICE), sunny)


def _next_sun_s(problem: Problem, slot: Slot) -> float | None:
    """Anyone can tell when the sun will rise. How much it will give is not looked at."""
    if problem.generation_w is None:
        return None
    sunny = np.flatnonzero(problem.generation_w[slot.number :][: 2 * DAY_S // problem.slot_s])
    return float(problem.start_s[slot.number + sunny[0]]) if len(sunny) else None


def _crowding(problem: Problem, slot: Slot) -> Values:
    """That of the most crowded limit that a car is behind. The sun is not counted on."""
    wanted_w = problem.rate_w[slot.sessions].astype(float)
    grid_w = slot.capacity_w - problem.solar_w.item(slot.number)
    overall = crowding(grid_w, float(wanted_w.sum()))
    limits = problem.site.limits
    if not limits:
        return overall
    each = [*map(crowding, limits.values(), slot.parking.uses_w(limits, wanted_w))]
    behind = slot.parking.phasors(limits) != 0
    return np.where(behind, np.array(each)[:, None], 1.0).min(axis=0, initial=overall)
