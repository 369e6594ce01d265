"""From "20 kWh by 17:30" to what a kW is worth to this driver right now.

Only the order of the cars' values matters, since the station finds the price. A car asks for its
full rate while that price is below its value per kW.

Its `slack` is the hours left beyond those that it needs at its full rate, and at least 0.
Once the car is late, it is 1 plus the hours of lateness.

The value, by case:
- The first energy is due: at the full rate, half an hour or less is left to spare before the
  departure or 3.5 hours after arrival: 1,000 x (1 + the hours since it fell due)
- The bay has priority: At least 50
- `--goal energy`: 1 / (slack + 0.25)^0.4
- `--goal drivers`, with `--energy`: (10 / (kWh left + 4))^1.3 / (slack + 0.5)
- `--goal drivers`, with a stated or default need: (10 / (kWh stated + 4))^1.3 / (slack + 2)

Every other need is lifted to what the default need would bid for the same car, so that speaking
never costs. No value is ever 0, so spare power is never withheld.
"""

from typing import NamedTuple

from bitcharge.ev_client.bidding.charge import Charge, Source
from bitcharge.ev_client.bidding.ops import TINY, Ops, Values
from bitcharge.ev_client.bidding.preferences import Preferences
from bitcharge.ev_client.bidding.utilities import RAMP_HALF_WIDTH

SERVED_SHARE = 0.95
"""A driver who gets this much of the need counts as fully served."""
NOTHING_KWH = 1e-6

FIRST_WITHIN_H = 3.5
"""Short of the four hours that are promised, since a morning's arrivals all fall due together."""
FIRST_SPARE_H = 0.5
FIRST_VALUE = 1e3
"""Far above the value of any top-up."""
PRIORITY_VALUE = 50.0
"""Above the value of any top-up. A charging car's standing must not lift it to `FIRST_VALUE`."""
PRIORITY_HALF_WIDTH = 0.5
"""So that cars with priority share, as silent ones do."""
GENTLE_H = 1.5
"""A minimum rate will do for the first energy if it gives that within this time."""

ENERGY_SLACK_H = 0.25
"""Added to the slack, so that a car with none left has a finite value."""
ENERGY_POWER = 0.4
"""The value falls with this power of the slack. Any power gives the cars the same order.

With a higher one, one urgent car would outbid two that are on other pairs of lines.
"""
EXACT_SLACK_H = 0.5
"""Added to the slack as `ENERGY_SLACK_H` is, where the goal is `drivers`."""
GUESSED_SLACK_H = 2.0
"""A guessed departure says less, so it makes for less urgency."""
SIZE_POWER = 1.3
"""How strongly `drivers` prefers a car that little energy would finish."""
USUAL_KWH = 10.0
SHORT_KWH = 4.0
OUT_OF_REACH_FACTOR = 0.3
"""Not 0, since many drivers stay longer than they said and can be served after all."""
SILENT_FACTOR = 0.1
"""Puts a silent driver behind one who states an urgent need, even for a whole battery."""
SILENT_STANDING = 24.0
"""A silent driver may leave at any moment, so the car presses for its minimum from the start.

Only until it has its first energy: every car bids at least this, and not all minimums may fit.
"""
SILENT_HALF_WIDTH = 0.9
"""Nothing tells silent drivers apart, so their bids fall steeply with the rate, and they share."""
MET_FACTOR = 0.005
"""The last few percent, and all past a guessed amount, wait for drivers who are not served yet."""
OVERSTAY_SLACK_H = 1.0
LOWEST_VALUE = 1e-4
"""Above the lowest price, so that every car takes power that is left over."""


class Worth(NamedTuple):
    """What a car would pay per kW. Between its first and its last kW, that falls evenly."""

    first: Values
    last: Values
    minimum: Values
    """What `first` counts as when the question is whether the car is on at all."""

    @property
    def per_kw(self) -> Values:
        """On average, over all that the car can take."""
        return (self.first + self.last) / 2


def need_worth(
    ops: Ops,
    charge: Charge,
    clock_s: float,
    min_kw: Values,
    max_kw: Values,
    preferences: Preferences,
    silent_stay_h: Values = None,
) -> Worth:
    """Speaking never costs: a car bids at least what it would if its driver had said nothing.

    `silent_stay_h` takes the place of the default stay, where that differs from car to car.
    """
    own = _own_worth(ops, charge, clock_s, min_kw, max_kw, preferences)
    spoken = charge.source != Source.DEFAULT
    if not ops.any(spoken):
        return own
    if silent_stay_h is None:
        silent_stay_h = preferences.promise.default_stay_h
    unspoken = charge._replace(
        source=Source.DEFAULT,
        energy_kwh=preferences.promise.default_energy_kwh,
        depart_s=charge.arrived_s + 3600 * silent_stay_h,
    )
    silent = _own_worth(ops, unspoken, clock_s, min_kw, max_kw, preferences)
    return _lifted(ops, own, Worth(*(spoken * each for each in silent)))


def with_priority(ops: Ops, worth: Worth) -> Worth:
    return _lifted(ops, worth, _sloped(PRIORITY_VALUE, PRIORITY_HALF_WIDTH, standing=1.0))


def _lifted(ops: Ops, worth: Worth, least: Worth) -> Worth:
    # A straight line that is no lower at either end is no lower at any rate.
    return Worth(*map(ops.maximum, worth, least))


def _own_worth(
    ops: Ops,
    charge: Charge,
    clock_s: float,
    min_kw: Values,
    max_kw: Values,
    preferences: Preferences,
) -> Worth:
    """The worth of the charge's own energy and departure."""
    left_h = (charge.depart_s - clock_s) / 3600
    value = _top_up(ops, charge, left_h, max_kw, preferences.goal)
    silent = charge.source == Source.DEFAULT
    half_width = ops.where(silent, SILENT_HALF_WIDTH, RAMP_HALF_WIDTH)
    first_kwh = ops.minimum(charge.energy_kwh, preferences.promise.first_kwh) - charge.delivered_kwh
    lacking = first_kwh > NOTHING_KWH
    if not ops.any(lacking):
        return _sloped(value, half_width, standing=1.0)

    first_h = ops.minimum((charge.arrived_s - clock_s) / 3600 + FIRST_WITHIN_H, left_h)
    standing = ops.where(silent & lacking, SILENT_STANDING, 1.0)
    if ops.any(min_kw > 0):
        # Where the minimum rate will do, an earlier start at that rate pauses fewer cars.
        gentle_h = first_kwh / (min_kw + TINY)
        gentle = lacking & (gentle_h < GENTLE_H) & (gentle_h + 2 * FIRST_SPARE_H > first_h)
        standing = ops.where(gentle, FIRST_VALUE / (value * (1 + half_width)), standing)
    due_h = first_kwh / max_kw + FIRST_SPARE_H - first_h
    hurries = lacking & (due_h > 0)
    return _sloped(
        value=ops.where(hurries, FIRST_VALUE * (1 + due_h), value),
        half_width=ops.where(hurries, RAMP_HALF_WIDTH, half_width),
        standing=ops.where(hurries, 1.0, standing),
    )


def _sloped(value: Values, half_width: Values, standing: Values) -> Worth:
    first = value * (1 + half_width)
    return Worth(first=first, last=value * (1 - half_width), minimum=first * standing)


def _top_up(ops: Ops, charge: Charge, left_h: Values, max_kw: Values, goal: str) -> Values:
    """The worth of any energy but the first. `left_h` is negative once the car is late."""
    left_kwh = ops.maximum(charge.energy_kwh - charge.delivered_kwh, 0.0)
    # Every hour that a car outstays its word counts as an hour to spare, so faked haste fades.
    ahead = left_h > 0
    slack_h = ops.where(
        ahead, ops.maximum(left_h - left_kwh / max_kw, 0.0), OVERSTAY_SLACK_H - left_h
    )
    if goal == "energy":
        unmet = left_kwh > 0
        factor = 1.0
        softened_h = (slack_h + ENERGY_SLACK_H) ** ENERGY_POWER
    else:
        exact = charge.source == Source.EXACT
        missing_kwh = SERVED_SHARE * charge.energy_kwh - charge.delivered_kwh
        unmet = missing_kwh > 0
        softened_h = slack_h + ops.where(exact, EXACT_SLACK_H, GUESSED_SLACK_H)
        # A guess says little of how nearly full a car is.
        size_kwh = ops.where(exact, left_kwh, charge.energy_kwh) + SHORT_KWH
        factor = (USUAL_KWH / size_kwh) ** SIZE_POWER
        out_of_reach = exact & ahead & (missing_kwh > left_h * max_kw)
        factor = ops.where(out_of_reach, factor * OUT_OF_REACH_FACTOR, factor)
    factor = ops.where(charge.source == Source.DEFAULT, factor * SILENT_FACTOR, factor)
    factor = ops.where(unmet, factor, MET_FACTOR)
    return ops.maximum(factor / softened_h, LOWEST_VALUE)
