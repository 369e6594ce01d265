"""The most energy that any schedule could deliver, knowing every arrival and departure.

The linear program (a variable per car and slot, bounded by the rate, the demands and the limit) is
a maximum flow from the sessions to the slots. Solved as one, it is exact and takes a fraction of a
general solver's time and memory. A minimum rate is ignored, so with one this is an upper bound.
"""

from itertools import pairwise

import numpy as np

from bitcharge.coordinator.replay.problem import Ints, Problem, ranges

LARGEST_EDGE = 2**30
"""scipy counts flow in 32 bits."""
BATCH_SESSIONS = 200
"""Each call has a fixed cost, so stretches are solved together until they hold this many."""


def hindsight_kwh(problem: Problem) -> float:
    # Nothing links the sessions on either side of a moment at which the site is empty.
    gone_by = np.maximum.accumulate(problem.departure)
    cuts = [0]
    for cut in (np.flatnonzero(problem.arrival[1:] >= gone_by[:-1]) + 1).tolist():
        if cut - cuts[-1] >= BATCH_SESSIONS:
            cuts.append(cut)
    stretches = pairwise([*cuts, len(problem.arrival)])
    return sum(_most_flow(problem, slice(*ends)) for ends in stretches) * problem.kwh_per_watt_slot


def _most_flow(problem: Problem, stretch: slice) -> int:
    # Slow to load, and `--help` or a refused log should not wait for it.
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import maximum_flow

    arrival, departure = problem.arrival[stretch], problem.departure[stretch]
    demand = problem.demand_watt_slots[stretch]
    # Neighbouring slots with the same cars and the same limit act as one longer period.
    changes = np.flatnonzero(np.diff(problem.capacity_w[arrival[0] : departure.max()]))
    edges = np.unique(np.concatenate([arrival, departure, arrival[0] + 1 + changes]))
    lengths = np.diff(edges)
    first, end = np.searchsorted(edges, arrival), np.searchsorted(edges, departure)
    room = np.minimum(problem.capacity_w[edges[:-1]] * lengths, demand.sum())
    unit = 1 + int(max(demand.max(), room.max(initial=0))) // LARGEST_EDGE

    def in_units(watt_slots: Ints) -> Ints:
        return np.minimum(-(-watt_slots // unit), LARGEST_EDGE).astype(np.int32)

    # The nodes are the source, the sessions, the periods and the sink, in that order.
    cars, periods, spans = len(arrival), len(lengths), end - first
    visited = ranges(first, spans)
    sink = 1 + cars + periods
    targets = [1 + np.arange(cars), 1 + cars + visited, np.full(periods, sink)]
    bounds = [in_units(demand), in_units(lengths * problem.max_rate_w)[visited], in_units(room)]
    starts = np.concatenate([[0, cars], spans, np.ones(periods, int), [0]]).cumsum(dtype=np.int32)
    graph = csr_array(
        (np.concatenate(bounds), np.concatenate(targets, dtype=np.int32), starts),
        shape=(sink + 1, sink + 1),
    )
    del visited, targets, bounds
    flow = maximum_flow(graph, 0, sink).flow
    return min(unit * int(flow.data[: flow.indptr[1]].sum(dtype=np.int64)), int(demand.sum()))
