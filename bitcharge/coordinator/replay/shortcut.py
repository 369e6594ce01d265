"""Where the station's search would end, worked out from the bids instead of found round by round.

That is possible if no car has a minimum rate, since every bid is then a straight line.
"""

import math
from typing import Any

import numpy as np

from bitcharge.common.site.loads import TOTAL
from bitcharge.common.site.wiring import Limit
from bitcharge.common.units import ROUNDING_SLACK_W
from bitcharge.coordinator.replay.problem import Floats, Ints
from bitcharge.coordinator.replay.slots import Slot, Slots
from bitcharge.ev_client.bidding.payoff import Payoff
from bitcharge.station.pricing.many_limits.prices import SOFTNESS
from bitcharge.station.pricing.one_total.search import UNUSED_SHARE

SIDE_DEGREES = 2
SIDES = np.exp(-1j * np.radians(np.arange(SIDE_DEGREES / 2 - 30, 30, SIDE_DEGREES)))
"""Of a polygon within the circle of a line's currents. They are within 30° of its voltage."""
INSIDE = math.cos(math.radians(SIDE_DEGREES / 2))
FREE = np.zeros(len(SIDES))
MOST_CARS = 500
"""With more, the search itself is quicker."""
SOLVED, SOLVER_SLACK_KW = 1, 1e-6


def _watts_down(rates_kw: Floats) -> Ints:
    """A car rounds its request up, and the search makes room for that. This needs none."""
    return (rates_kw * 1000 + ROUNDING_SLACK_W).astype(np.int64)


def under_one_total(payoff: Payoff, slots: Slots) -> Ints:
    """What each car asks for at the price that fills its part's capacity, which must be tight."""
    highest, lowest = payoff.marginal(0.0), payoff.marginal(payoff.max_kw)
    slopes = slots.table(payoff.max_kw / (highest - lowest))
    prices = np.concatenate([slots.table(highest), slots.table(lowest)], axis=1)
    rows = np.arange(len(prices))
    order = (-prices).argsort(kind="stable") + rows[:, None] * prices.shape[1]
    prices = prices.take(order)
    slopes = np.concatenate([slopes, -slopes], axis=1).take(order).cumsum(axis=1)
    sums_kw = (slopes[:, :-1] * (prices[:, :-1] - prices[:, 1:])).cumsum(axis=1)
    aim_kw = slots.capacity_w * (1 - UNUSED_SHARE / 2) / 1000
    past = (sums_kw > aim_kw[:, None]).argmax(axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):  # A part may have no cars.
        back = (sums_kw[rows, past] - aim_kw) / slopes[rows, past]
    return _watts_down(payoff.peak_kw((prices[rows, past + 1] + back)[slots.part]))


class UnderCircuits:
    """At the right prices, the requests are those that are worth the most together.

    That is a quadratic programme. Each is begun from the prices of the one before.
    """

    def __init__(self) -> None:
        self._at_ends: dict[int, float] = {}
        """Per session: by how much its bid was above its price at full rate, or below it at 0."""
        self._prices: dict[Limit, Floats] = {}
        """Per limit: that of each of the `SIDES`."""

    def grants(self, highest: Floats, lowest: Floats, slot: Slot) -> Ints | None:
        """The cars would pay so much for their first and last watt. None is no answer."""
        import daqp

        if len(highest) > MOST_CARS:
            return None
        if [limit.part for limit in slot.tight] != [TOTAL]:
            lowest = np.minimum(lowest, highest * math.exp(-SOFTNESS))
        phasors, most_kw = slot.parking.phasors(slot.tight), slot.usable_w / 1000
        sessions, count = slot.sessions.tolist(), len(most_kw)
        # The station counts each car's part of a line up to a whole watt.
        rooms_w = np.maximum([*slot.tight.values()] - (phasors != 0).sum(axis=1), 0)
        rows = (phasors[:, None] * SIDES[:, None]).real.reshape(-1, count)
        upper = np.concatenate([most_kw, (rooms_w * (INSIDE / 1000)).repeat(len(SIDES))])
        lower = np.zeros(len(upper))
        lower[count:] = -np.inf
        before: list[Any] = [[self._at_ends.get(session, 0.0) for session in sessions]]
        before += [self._prices.get(limit, FREE) for limit in slot.tight]
        falls, start = np.diag((highest - lowest) / most_kw), np.concatenate(before)
        rates_kw, _, status, info = daqp.solve(
            falls, -highest, rows, upper, lower, dual_start=start
        )
        grant_w = _watts_down(np.minimum(rates_kw + SOLVER_SLACK_KW, most_kw))
        if status != SOLVED or np.count_nonzero(abs(phasors @ grant_w) > rooms_w + 0.1):
            return None
        self._at_ends = dict(zip(sessions, info["lam"].tolist(), strict=False))
        self._prices = dict(
            zip(slot.tight, info["lam"][count:].reshape(-1, len(SIDES)), strict=True)
        )
        return grant_w
