"""Whether a car waits for a cheaper hour. Each decides alone, and tells nobody its plan.

A car waits as long as the cheaper hours before its departure would fill it, at the rate that it can
expect on so crowded a site. When in doubt, it charges.
"""

from collections.abc import Iterator
from itertools import groupby

from bitcharge.common.wire.outlook import FLOOR_PRICE, QUARTER_S, SURPLUS_PRICE, Outlook
from bitcharge.ev_client.bidding.charge import Charge, Source
from bitcharge.ev_client.bidding.need import FIRST_SPARE_H, FIRST_WITHIN_H, NOTHING_KWH, Worth
from bitcharge.ev_client.bidding.ops import Ops, Values
from bitcharge.ev_client.bidding.preferences import Promise
from bitcharge.ev_client.bidding.turns import STOP_BUDGET
from bitcharge.ev_client.bidding.utilities import RAMP_HALF_WIDTH

SPARE_S = 3600
"""A car plans to be done this long before its departure."""
OPTIMISM = 2.5
"""Not all cars want the same hours, so each expects this many times an even share of the room."""
THRONG = 0.22
"""Under this crowding, even the dear hours are needed, and what a car expects falls away fast."""
WORTH_A_PAUSE = 0.4
"""The saving for which a charging car stops, in mean deviations of the coming prices.

As a share of their swing, it is the same in any currency and with any tax on top.
"""
WAITING_STOPS = STOP_BUDGET - 1
"""After so many stops, a car risks no other for money's sake: not for a price, nor for a cloud."""
SAME_PRICE = 1e-9
"""Prices that differ by less than this are equal but for rounding."""

SUN_BID = FLOOR_PRICE / 30
IDLE_BID = SURPLUS_PRICE / 30
"""Each stays under its floor with a charging car's standing too."""


class Wait:
    """What a car does about cheap hours. It is no enum, for the reason that `Source` is none."""

    NO = 0
    TAKING_SUN = 1
    """It leaves the grid alone, and takes what the building would export."""
    IDLE = 2
    """It leaves the sun alone too: that earns more than the car expects to pay later."""


def decide(
    ops: Ops,
    charge: Charge,
    clock_s: float,
    max_kw: Values,
    promise: Promise,
    outlook: Outlook,
    is_charging: Values,
) -> Values:
    """A `Wait`. `is_charging` is for a car that would have to stop in order to wait."""
    quarter = int(max(clock_s - outlook.start_s, 0) // QUARTER_S)
    prices = outlook.prices[quarter:]
    left_kwh = charge.energy_kwh - charge.delivered_kwh
    knows_departure = (charge.source != Source.UTILITY) & (
        (charge.source != Source.DEFAULT) | (promise.default_depart is not None)
    )
    # Past a guessed amount, nobody knows how much more the car will take.
    may_wait = knows_departure & (left_kwh > NOTHING_KWH)
    if not prices or not ops.any(may_wait):
        return Wait.NO

    start_s = outlook.start_s + quarter * QUARTER_S
    done_s = charge.depart_s - SPARE_S
    first_kwh = ops.minimum(charge.energy_kwh, promise.first_kwh) - charge.delivered_kwh
    first_done_s = charge.arrived_s + 3600 * (FIRST_WITHIN_H - FIRST_SPARE_H)
    caution = ops.minimum(outlook.crowding / THRONG, 1.0) ** 2
    expected_kw = max_kw * ops.minimum(OPTIMISM * outlook.crowding, 1.0) * caution

    def gives_kwh(price: float, by_s: Values) -> Values:
        cheap_s = 0.0
        for first, end in _stretches_below(prices, price):
            from_s = max(start_s + first * QUARTER_S, clock_s)
            cheap_s = cheap_s + ops.clip(by_s, from_s, start_s + end * QUARTER_S) - from_s
        return expected_kw * cheap_s / 3600

    def fills_below(price: float) -> Values:
        """Whether such hours give the whole need in time, and the first energy in its own."""
        fills = gives_kwh(price, done_s) >= left_kwh
        if ops.any(first_kwh > NOTHING_KWH):
            return fills & (gives_kwh(price, first_done_s) >= first_kwh - NOTHING_KWH)
        return fills

    waits = fills_below(prices[0] - SAME_PRICE)
    may_stop = charge.stops < WAITING_STOPS
    if outlook.sun_s is not None and outlook.feed_in < prices[0]:
        # Where the sun may come in time, an hour that costs the same is worth waiting for too.
        waits = waits | ((outlook.sun_s < done_s) & fills_below(prices[0] + SAME_PRICE))
    if ops.any(is_charging):
        saving = WORTH_A_PAUSE * _swing(prices) + SAME_PRICE
        waits = ops.where(is_charging, may_stop & fills_below(prices[0] - saving), waits)
    how = ops.where(fills_below(outlook.feed_in + SAME_PRICE), Wait.IDLE, Wait.TAKING_SUN)
    return ops.where(may_wait & waits, ops.where(may_stop, how, Wait.IDLE), Wait.NO)


def lowered(ops: Ops, worth: Worth, wait: Values, scale: float) -> Worth:
    """A waiting car's worth gives a bid below the floor, once it is multiplied by `scale`."""
    value = ops.where(wait == Wait.TAKING_SUN, SUN_BID, IDLE_BID) / scale
    first = value * (1 + RAMP_HALF_WIDTH)
    low = Worth(first=first, last=value * (1 - RAMP_HALF_WIDTH), minimum=first)
    return Worth(*(ops.where(wait == Wait.NO, *pair) for pair in zip(worth, low, strict=True)))


def _stretches_below(prices: tuple[float, ...], price: float) -> Iterator[tuple[int, int]]:
    """The first quarter of each, and the one after its last."""
    first = 0
    for is_below, quarters in groupby(prices, lambda each: each < price):
        end = first + len(list(quarters))
        if is_below:
            yield first, end
        first = end


def _swing(prices: tuple[float, ...]) -> float:
    mean = sum(prices) / len(prices)
    return sum(abs(price - mean) for price in prices) / len(prices)
