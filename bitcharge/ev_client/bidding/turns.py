"""How EVs with a minimum rate take turns, without wearing out their relays.

Everything here is private. It acts only through the EV's standing, which multiplies the price that
it would pay to be on, and leaves alone how much it asks for once it is.
"""

from bitcharge.ev_client.bidding.charge import Charge
from bitcharge.ev_client.bidding.ops import Ops, Values

DEFAULT_DWELL_S = 300.0
FIRST_REST_S = 5.0
REST_GROWTH = 4
QUIET_DWELLS = 3
"""A stop that comes this long after the one before counts as a first stop again."""
HELD_STANDING = 1e9
HIGHEST_WAITING_STANDING = 1e7
INCUMBENT_BONUS = 0.25
ASKS_PER_DWELL = 5


def switched(ops: Ops, charge: Charge, on: Values, clock_s: float, dwell_s: float) -> Charge:
    stops = charge.on > on
    repeated = clock_s - charge.stopped_s < QUIET_DWELLS * dwell_s
    rest_s = ops.minimum(ops.where(repeated, charge.rest_s * REST_GROWTH, FIRST_REST_S), dwell_s)
    return charge._replace(
        on=on,
        since_s=ops.where(charge.on != on, clock_s, charge.since_s),
        stopped_s=ops.where(stops, clock_s, charge.stopped_s),
        rest_s=ops.where(stops, rest_s, charge.rest_s),
    )


def standing(ops: Ops, charge: Charge, clock_s: float, dwell_s: float) -> Values:
    dwells = (clock_s - charge.since_s) / dwell_s
    # The bonus fades, so that of equal EVs the one that has charged longest gives way.
    running = ops.where(dwells < 1, HELD_STANDING, 1 + INCUMBENT_BONUS / ops.maximum(dwells, 1))
    waiting = ops.where(dwells < 1, 1.0, ops.minimum(1 + dwells**3, HIGHEST_WAITING_STANDING))
    resting = clock_s < charge.stopped_s + charge.rest_s
    return ops.where(charge.on, running, ops.where(resting, 0.0, waiting))


def next_ask_s(charge: Charge, valued_s: float, dwell_s: float) -> float:
    """When one EV that is off, and was last valued at `valued_s`, should ask for a search."""
    rested_s = charge.stopped_s + charge.rest_s
    if valued_s < rested_s:
        return rested_s
    # At marks of the clock, so that all who wait share one search.
    interval_s = dwell_s / ASKS_PER_DWELL
    return max(charge.since_s + dwell_s, (valued_s // interval_s + 1) * interval_s)
