"""The most energy that any schedule could deliver, knowing every arrival and departure.

It is a linear programme, with a variable for each car and period. Under one total that is a maximum
flow from the sessions to the periods, which is exact and takes a fraction of a general solver's
time and memory. With circuits, tangents stand for the circle of currents that a line may carry,
so the result may be up to 0.1% too high. A minimum rate is ignored, which makes it a bound too.

With a tariff, the same programme also finds the least that this much energy could have cost.
"""

from itertools import pairwise
from typing import Any

import numpy as np

from bitcharge.common.process.loading import loading
from bitcharge.common.site.loads import UNEVEN
from bitcharge.common.site.wiring import CAPACITY
from bitcharge.coordinator.experiments.workers import Advance
from bitcharge.coordinator.replay.market import Market
from bitcharge.coordinator.replay.problem import Floats, Ints, Problem, ranges
from bitcharge.errors import RunError

LARGEST_EDGE = 2**30
"""scipy counts flow in 32 bits."""
BATCH_SESSIONS = 200
"""Each flow has a fixed cost, so stretches are solved together until they hold this many."""
SLACK = 1e-3
"""The share by which the answer may be too high."""
MOST_ATTEMPTS = 50
"""A few are usual. Each one's answer is an upper bound."""
MOST_SIMPLEX_ROWS = 2500
"""With more, the interior-point method is quicker, though it begins afresh each time."""
MOST_VARIABLES = 150_000
"""Of one programme, which then takes minutes."""


class _Stretch:
    """Some sessions. Neighbouring slots with the same cars and limit act as one longer period."""

    def __init__(
        self, problem: Problem, first_session: int, end_session: int, priced: bool = False
    ) -> None:
        self.cars = cars = np.arange(first_session, end_session)
        arrival, departure = problem.arrival[cars], problem.departure[cars]
        terms: list[Ints | Floats] = [problem.capacity_w, problem.solar_w]
        if priced and problem.market:
            terms.append(problem.market.prices)
        during = [each[arrival[0] : departure.max()] for each in terms]
        changes = np.flatnonzero(np.diff(during).any(axis=0))
        edges = np.unique(np.concatenate([arrival, departure, arrival[0] + 1 + changes]))
        self.lengths, self.capacity_w = np.diff(edges), problem.capacity_w[edges[:-1]]
        self.slots = edges[:-1]
        """Per period: its first."""
        self.first = np.searchsorted(edges, arrival)
        self.spans = np.searchsorted(edges, departure) - self.first
        self.demand, self.rate_w = problem.demand_watt_slots[cars], problem.rate_w[cars]

    def visits(self) -> tuple[Ints, Ints]:
        """For each car and period of its stay: the period, and the most watt-slots."""
        period = ranges(self.first, self.spans)
        return period, self.lengths[period] * self.rate_w.repeat(self.spans)


def hindsight_kwh(problem: Problem, advance: Advance | None = None) -> float | None:
    """None if a site with circuits is never empty for so long that it would take too long."""
    stretches = _stretches(problem)
    if problem.site.circuits and any(each.spans.sum() > MOST_VARIABLES for each in stretches):
        return None
    watt_slots = 0.0
    for each in stretches:
        if problem.site.circuits:
            watt_slots += min(
                1000 * float(_best_loads(problem, each).sum()), float(each.demand.sum())
            )
        else:
            watt_slots += _most_flow(each)
        if advance:
            advance(int(each.lengths.sum()))
    return watt_slots * problem.kwh_per_watt_slot


def hindsight_cost(problem: Problem, advance: Advance | None = None) -> float | None:
    """The least that the most energy could cost. None with no tariff, or if it takes too long."""
    market = problem.market
    if market is None:
        return None
    stretches = _stretches(problem, priced=True)
    if any(each.spans.sum() > MOST_VARIABLES for each in stretches):
        return None
    cost = 0.0
    for each in stretches:
        loads = _best_loads(problem, each, market)
        prices = market.prices[each.slots]
        sun = np.minimum(loads, problem.solar_w[each.slots] * each.lengths / 1000)
        # As in the programme, the sun counts only where it is the cheaper. That keeps it a bound.
        cost += float(loads @ prices + sun @ np.minimum(market.feed_in - prices, 0))
        if advance:
            advance(int(each.lengths.sum()))
    return cost * problem.slot_s / 3600


def _stretches(problem: Problem, priced: bool = False) -> list[_Stretch]:
    """Nothing links the sessions on either side of a moment at which the site is empty."""
    batch = 1 if problem.site.circuits or priced else BATCH_SESSIONS
    gone_by = np.maximum.accumulate(problem.departure)
    cuts = [0]
    for cut in (np.flatnonzero(problem.arrival[1:] >= gone_by[:-1]) + 1).tolist():
        if cut - cuts[-1] >= batch:
            cuts.append(cut)
    return [_Stretch(problem, *ends, priced) for ends in pairwise([*cuts, len(problem.arrival)])]


def _best_loads(problem: Problem, stretch: _Stretch, market: Market | None = None) -> Floats:
    """The kW-slots of each period. With a `market`, the cheapest of those with the most energy.

    Few of a circle's tangents matter, so each is added only once an answer has crossed it.
    """
    # scipy has the same solver, but takes longer to load, and cannot go on from its last answer.
    from highspy import Highs, HighsModelStatus

    period, most = stretch.visits()
    if not len(period):
        return np.zeros(len(stretch.lengths))
    car, periods = np.arange(len(stretch.cars)).repeat(stretch.spans), len(stretch.lengths)
    limits = {CAPACITY: 0, **problem.site.limits}
    phasors, limits_kw = problem.parking.only(stretch.cars).limit_rows(limits)
    rooms = limits_kw[:, None] * stretch.lengths
    rooms[0] = stretch.capacity_w * stretch.lengths / 1000
    sun = problem.solar_w[stretch.slots] * stretch.lengths / 1000
    # A limit on imbalance has a row for each other line.
    row_counts = [len(UNEVEN) - 1 if limit.part in UNEVEN else 1 for limit in problem.site.limits]
    rooms[1:] += problem.sun_shares.repeat(row_counts)[:, None] * sun
    # Cars that weigh alike on every limit are summed first.
    phasors, group = np.unique(phasors, axis=1, return_inverse=True)
    group, by_period = group.ravel()[car], period.argsort(kind="stable")
    firsts = period[by_period].searchsorted(np.arange(periods + 1))
    solver: Any = Highs()  # type: ignore[no-untyped-call]
    solver.silent()
    solver.setOptionValue("presolve", "off")
    solver.setOptionValue("run_crossover", "off")

    def add_rows(highest: Floats, row: Ints, column: Ints, weight: Floats) -> None:
        starts, lowest = row.searchsorted(np.arange(len(highest))), np.full(len(highest), -np.inf)
        solver.addRows(len(highest), lowest, highest, len(row), starts, column, weight)

    energy, visits = np.minimum(most, stretch.demand[car]) / 1000, np.arange(len(car))
    solver.addVars(len(car), np.zeros(len(car)), energy)
    solver.changeColsCost(len(car), visits, -np.ones(len(car)))
    add_rows(stretch.demand / 1000, car, visits, np.ones(len(car)))
    if market:
        prices = np.append(market.prices[stretch.slots], market.feed_in)
        # From 0 to a half, so that no saving is worth a kWh that goes undelivered.
        costs = (prices - prices.min()) / (2 * np.ptp(prices) or 1)
        solver.changeColsCost(len(car), visits, costs[period] - 1)
        # A variable for each sunny period earns the saving, on no more than the cars take in it.
        sunny = np.flatnonzero((sun > 0) & (costs[:-1] > costs[-1]))
        added = len(car) + np.arange(len(sunny))
        solver.addVars(len(sunny), np.zeros(len(sunny)), sun[sunny])
        solver.changeColsCost(len(sunny), added, costs[-1] - costs[sunny])
        counts = firsts[sunny + 1] - firsts[sunny]
        column = np.insert(by_period[ranges(firsts[sunny], counts)], counts.cumsum(), added)
        row = np.arange(len(sunny)).repeat(counts + 1)
        add_rows(np.zeros(len(sunny)), row, column, np.where(column < len(car), -1.0, 1.0))
    for attempt in range(MOST_ATTEMPTS):
        flat_sums = np.bincount(group * periods + period, energy, phasors.shape[1] * periods)
        sums = flat_sums.reshape(-1, periods)
        uses = phasors @ sums
        excess = np.maximum(abs(uses) * (uses.real > 0) - rooms - 1e-5, 0) / (abs(uses) + 1e-5)
        # With each period scaled down by its excess the answer would fit, so it is that near.
        if attempt and excess.max(axis=0) @ sums.sum(axis=0) <= SLACK * energy.sum():
            break
        limit, when = np.nonzero(excess > SLACK / 2)
        # At first, a current in phase with its voltage is the best guess.
        turns = np.exp(-1j * np.angle(uses[limit, when]) * bool(attempt))
        lengths = firsts[when + 1] - firsts[when]
        row, column = np.arange(len(when)).repeat(lengths), by_period[ranges(firsts[when], lengths)]
        weight = (phasors[limit[row], group[column]] * turns[row]).real
        add_rows(rooms[limit, when], row[weight != 0], column[weight != 0], weight[weight != 0])
        # The interior-point method can end unsure of its answer.
        for method in ["ipm"] * (solver.getNumRow() > MOST_SIMPLEX_ROWS) + ["simplex"]:
            solver.setOptionValue("solver", method)
            solver.run()
            if (status := solver.getModelStatus()) == HighsModelStatus.kOptimal:
                break
        else:
            raise RunError(f"the hindsight optimum could not be computed: {status.name}")
        energy = np.maximum(solver.getSolution().col_value[: len(car)], 0.0)
    return np.asarray(np.bincount(period, energy, periods), float)


def _most_flow(stretch: _Stretch) -> int:
    # Slow to load, and `--help` or a refused log should not wait for it.
    with loading():
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import maximum_flow

    demand, lengths, spans = stretch.demand, stretch.lengths, stretch.spans
    room = np.minimum(stretch.capacity_w * lengths, demand.sum())
    unit = 1 + int(max(demand.max(), room.max(initial=0))) // LARGEST_EDGE

    def in_units(watt_slots: Ints) -> Ints:
        return np.minimum(-(-watt_slots // unit), LARGEST_EDGE).astype(np.int32)

    # The nodes are the source, the sessions, the periods and the sink, in that order.
    cars, periods, (visited, most) = len(demand), len(lengths), stretch.visits()
    sink = 1 + cars + periods
    targets = [1 + np.arange(cars), 1 + cars + visited, np.full(periods, sink)]
    bounds = [in_units(demand), in_units(most), in_units(room)]
    starts = np.concatenate([[0, cars], spans, np.ones(periods, int), [0]]).cumsum(dtype=np.int32)
    graph = csr_array(
        (np.concatenate(bounds), np.concatenate(targets, dtype=np.int32), starts),
        shape=(sink + 1, sink + 1),
    )
    del visited, most, targets, bounds
    flow = maximum_flow(graph, 0, sink).flow
    return min(unit * int(flow.data[: flow.indptr[1]].sum(dtype=np.int64)), int(demand.sum()))
