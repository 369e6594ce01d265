"""Where a schedule's energy came from, and what it cost."""

from typing import NamedTuple

import numpy as np

from bitcharge.coordinator.replay.problem import DAY_S, Floats, Problem
from bitcharge.tables.zones import Clock


class Bill(NamedTuple):
    grid_kwh: float
    solar_kwh: float
    cost: float | None
    """Of the energy, or None with no tariff. The sun costs what exporting it would have earned."""
    demand_cost: float | None
    """Of each month's highest import, or None with no demand charge."""

    @property
    def solar_share(self) -> float:
        return self.solar_kwh / (self.solar_kwh + self.grid_kwh) if self.solar_kwh else 0.0


def bill_of(problem: Problem, load_kw: Floats, clock: Clock, demand_charge: float | None) -> Bill:
    slot_h = problem.slot_s / 3600
    solar_kw = np.minimum(load_kw, problem.solar_w / 1000)
    grid_kw = load_kw - solar_kw
    solar_kwh = float(solar_kw.sum()) * slot_h
    cost = None
    if market := problem.market:
        cost = float(grid_kw @ market.prices) * slot_h + solar_kwh * market.feed_in
    demand_cost = None
    if demand_charge is not None:
        peaks_kw = np.maximum.reduceat(grid_kw, _firsts_of_months(problem, clock))
        demand_cost = demand_charge * float(peaks_kw.sum())
    return Bill(float(grid_kw.sum()) * slot_h, solar_kwh, cost, demand_cost)


def _firsts_of_months(problem: Problem, clock: Clock) -> list[int]:
    """The first slot of each month that has any."""
    days = [int(clock.wall_s(at_s) // DAY_S) for at_s in problem.start_s.tolist()]
    months = np.array(days, "datetime64[D]").astype("datetime64[M]")
    firsts: list[int] = np.unique(months, return_index=True)[1].tolist()
    return firsts
