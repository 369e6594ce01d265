"""Who waits where not every minimum rate fits, without wearing out relays or sending cars to sleep.

Everything here is private. It acts only through the EV's standing, which multiplies the price that
it would pay to be on, and leaves alone how much it asks for once it is. A car with a need keeps its
place, since those who wait have deadlines to lift them. Cars with a plain utility take turns.
"""

import math

from bitcharge.ev_client.bidding.charge import Charge, Source
from bitcharge.ev_client.bidding.ops import Ops, Values

DEFAULT_DWELL_S = 300.0
FIRST_REST_S = 5.0
REST_GROWTH = 4
QUIET_DWELLS = 3
"""A stop that comes this long after the one before counts as a first stop again."""
HELD_STANDING = 1e9

KEEPING_STANDING = 4.0
"""How much stronger a claim must be to take the place of a car with a need."""
STOP_BUDGET = 4
"""Some cars sleep for good after five pauses. The fifth is kept for a cut of the limit."""
LONGEST_REST_DWELLS = 12

HIGHEST_WAITING_STANDING = 1e7
INCUMBENT_BONUS = 0.25
ASKS_PER_DWELL = 5


def switched(
    ops: Ops, charge: Charge, on: Values, outbid: Values, clock_s: float, dwell_s: float
) -> Charge:
    """`outbid` is whether a car that stops does so for other cars, and not for an outage."""
    stops = ops.where(on, False, charge.on)
    needs = charge.source != Source.UTILITY
    count = ops.where(stops, charge.stops + 1, charge.stops)
    quiet_s = QUIET_DWELLS * dwell_s + ops.where(needs, charge.rest_s, 0.0)
    repeated = clock_s - charge.stopped_s < quiet_s
    rest_s = ops.where(repeated, charge.rest_s * REST_GROWTH, FIRST_REST_S)
    # The last place under a wavering limit comes and goes, and is not worth a pause each time.
    least_dwells = ops.where(count >= STOP_BUDGET, LONGEST_REST_DWELLS, ops.where(repeated, 1, 0))
    least_dwells = ops.where(needs & outbid, least_dwells, 0)
    most_dwells = ops.where(needs, LONGEST_REST_DWELLS, 1)
    rest_s = ops.clip(rest_s, least_dwells * dwell_s, most_dwells * dwell_s)
    return charge._replace(
        on=on,
        since_s=ops.where(charge.on != on, clock_s, charge.since_s),
        stopped_s=ops.where(stops, clock_s, charge.stopped_s),
        rest_s=ops.where(stops, rest_s, charge.rest_s),
        stops=count,
    )


def standing(ops: Ops, charge: Charge, clock_s: float, dwell_s: float) -> Values:
    if ops.any(charge.source != Source.UTILITY):
        running = ops.where(charge.stops >= STOP_BUDGET, HELD_STANDING, KEEPING_STANDING)
        waiting = 1.0
    else:
        dwells = (clock_s - charge.since_s) / dwell_s
        # The bonus fades, so that of equal EVs the one that has charged longest gives way.
        bonus = 1 + INCUMBENT_BONUS / ops.maximum(dwells, 1)
        running = ops.where(dwells < 1, HELD_STANDING, bonus)
        waiting = ops.where(dwells < 1, 1.0, ops.minimum(1 + dwells**3, HIGHEST_WAITING_STANDING))
    resting = clock_s < charge.stopped_s + charge.rest_s
    return ops.where(charge.on, running, ops.where(resting, 0.0, waiting))


def next_ask_s(charge: Charge, valued_s: float, dwell_s: float) -> float:
    """When one EV that is off, and was last valued at `valued_s`, should ask for a search."""
    rested_s = charge.stopped_s + charge.rest_s
    if valued_s < rested_s:
        return rested_s
    if charge.source != Source.UTILITY:
        return math.inf
    # At marks of the clock, so that all who wait share one search.
    interval_s = dwell_s / ASKS_PER_DWELL
    return max(charge.since_s + dwell_s, (valued_s // interval_s + 1) * interval_s)
