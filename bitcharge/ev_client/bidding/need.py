"""From "20 kWh by 17:30" to what a kW is worth to this driver right now.

Only the order of the cars' values matters, since the station finds the price. docs/needs.md
explains the values, and measures them against central schedulers.
"""

from typing import NamedTuple

from bitcharge.ev_client.bidding.charge import Charge, Source
from bitcharge.ev_client.bidding.ops import TINY, Ops, Values
from bitcharge.ev_client.bidding.preferences import Chosen

SERVED_SHARE = 0.95
"""A driver who gets this much of the need counts as fully served."""
NOTHING_KWH = 1e-6

FIRST_WITHIN_H = 3.5
"""Short of the four hours that are promised, since a morning's arrivals all fall due together."""
FIRST_SPARE_H = 0.5
FIRST_VALUE = 1e3
"""Far above the value of any top-up."""
GENTLE_H = 1.5
"""A minimum rate will do for the first energy if it gives that within this time."""

ENERGY_SLACK_H = 0.25
"""Added to the slack, so that a car with none left has a finite value."""
ENERGY_POWER = 0.4
"""It keeps the order. Any steeper, and one urgent car would outbid two on other pairs of lines."""
EXACT_SLACK_H, GUESSED_SLACK_H = 0.5, 2.0
"""Likewise for `drivers`. A guessed departure says less, so it makes for less urgency."""
EXACT_POWER, GUESSED_POWER = 1.3, 2.0
"""How strongly `drivers` prefers a car that little energy would finish."""
USUAL_KWH, SHORT_KWH = 10.0, 4.0
OUT_OF_REACH_FACTOR = 0.3
"""Not 0, since many drivers stay longer than they said and can be served after all."""
SILENT_FACTOR = 0.1
"""Puts a silent driver behind one who states an urgent need, even for a whole battery."""
SILENT_STANDING = 24.0
"""A silent driver may leave at any moment, so the car presses for its minimum from the start."""
MET_FACTOR = 0.005
"""The last few percent, and all past a guessed amount, wait for drivers who are not served yet."""
OVERSTAY_SLACK_H = 1.0
LOWEST_VALUE = 1e-4
"""Above the lowest price, so that every car takes power that is left over."""


class Worth(NamedTuple):
    per_kw: Values
    """The price up to which the car wants all that it can take."""
    standing: Values
    """How many times as much it would pay for its minimum rate alone."""


def need_worth(
    ops: Ops, charge: Charge, clock_s: float, min_kw: Values, max_kw: Values, chosen: Chosen
) -> Worth:
    left_h = (charge.depart_s - clock_s) / 3600
    value, standing = _top_up(ops, charge, left_h, max_kw, chosen.goal)
    first_kwh = ops.minimum(charge.energy_kwh, chosen.first_kwh) - charge.delivered_kwh
    lacking = first_kwh > NOTHING_KWH
    if not ops.any(lacking):
        return Worth(value, standing)
    first_h = ops.minimum((charge.arrived_s - clock_s) / 3600 + FIRST_WITHIN_H, left_h)
    due_h = first_kwh / max_kw + FIRST_SPARE_H - first_h
    hurries = lacking & (due_h > 0)
    if ops.any(min_kw > 0):
        # Where the minimum rate will do, an earlier start at that rate pauses fewer cars.
        gentle_h = first_kwh / (min_kw + TINY)
        gentle = lacking & (gentle_h < GENTLE_H) & (gentle_h + 2 * FIRST_SPARE_H > first_h)
        standing = ops.where(hurries, 1.0, ops.where(gentle, FIRST_VALUE / value, standing))
    return Worth(ops.where(hurries, FIRST_VALUE * (1 + due_h), value), standing)


def _top_up(ops: Ops, charge: Charge, left_h: Values, max_kw: Values, goal: str) -> Worth:
    """The worth of any energy but the first. `left_h` is negative once the car is late."""
    left_kwh = ops.maximum(charge.energy_kwh - charge.delivered_kwh, 0.0)
    # Every hour that a car outstays its word counts as an hour to spare, so faked haste fades.
    ahead = left_h > 0
    slack_h = ops.where(
        ahead, ops.maximum(left_h - left_kwh / max_kw, 0.0), OVERSTAY_SLACK_H - left_h
    )
    if goal == "energy":
        unmet, factor = left_kwh > 0, 1.0
        softened_h = (slack_h + ENERGY_SLACK_H) ** ENERGY_POWER
    else:
        exact = charge.source == Source.EXACT
        missing_kwh = SERVED_SHARE * charge.energy_kwh - charge.delivered_kwh
        unmet = missing_kwh > 0
        softened_h = slack_h + ops.where(exact, EXACT_SLACK_H, GUESSED_SLACK_H)
        # A guess says little of how nearly full a car is.
        size_kwh = ops.where(exact, left_kwh, charge.energy_kwh) + SHORT_KWH
        factor = (USUAL_KWH / size_kwh) ** ops.where(exact, EXACT_POWER, GUESSED_POWER)
        out_of_reach = exact & ahead & (missing_kwh > left_h * max_kw)
        factor = ops.where(out_of_reach, factor * OUT_OF_REACH_FACTOR, factor)
    factor, standing = ops.where(unmet, factor, MET_FACTOR), 1.0
    if ops.any(silent := charge.source == Source.DEFAULT):
        factor = ops.where(silent & unmet, factor * SILENT_FACTOR, factor)
        standing = ops.where(silent & unmet, SILENT_STANDING, 1.0)
    return Worth(ops.maximum(factor / softened_h, LOWEST_VALUE), standing)
