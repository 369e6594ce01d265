"""What a transaction's energy has cost, by the price at the time that it flowed.

The box's meter says how much has flowed between two readings, and the draw that we watched says
when. What flowed unwatched, as during a crash, is spread evenly between the two readings.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

from bitcharge.common.wire.outlook import QUARTER_S

PriceAt = Callable[[float], float | None]
"""The price of a kWh at a time, if it is known."""

SAMPLE_S = 60.0
MOST_SAMPLES = 200


def no_price(_at_s: float) -> None:
    """That of a bay with no tariff."""


class Costing(NamedTuple):
    read_s: float
    """The Unix time of the meter's last reading."""
    read_wh: float
    """The transaction's energy by then."""
    priced_wh: float = 0.0
    """The part of it that `cost` is for."""
    cost: float = 0.0
    watched_wh: float = 0.0
    """What we have seen flow since that reading."""
    watched_cost: float = 0.0
    price: float = 0.0
    """The last that was known."""
    next_s: float = 0.0
    next_price: float = 0.0
    """That of the next quarter of an hour. The two stand in for the prices that a crash loses."""

    def watched(self, energy_wh: float, price: float, unix_s: float, price_at: PriceAt) -> Self:
        next_s = (unix_s // QUARTER_S + 1) * QUARTER_S
        next_price = price_at(next_s + QUARTER_S / 2)
        return self._replace(
            watched_wh=self.watched_wh + energy_wh,
            watched_cost=self.watched_cost + price * energy_wh / 1000,
            price=price,
            next_s=next_s,
            next_price=price if next_price is None else next_price,
        )

    def read(self, metered_wh: float, unix_s: float, price_at: PriceAt) -> Self:
        """`metered_wh` counts from the transaction's start."""
        rise_wh = metered_wh - self.read_wh
        if rise_wh <= 0:
            # A coarse meter stands still while energy flows. Otherwise, the next rise begins here.
            return self if self.watched_wh else self._replace(read_s=max(self.read_s, unix_s))
        seen_wh = min(rise_wh, self.watched_wh)
        cost = self.watched_cost * seen_wh / self.watched_wh if seen_wh else 0.0
        cost += (rise_wh - seen_wh) / 1000 * self._mean_price(unix_s, price_at)
        priced_wh = self.priced_wh + rise_wh
        return self._replace(
            read_s=unix_s,
            read_wh=metered_wh,
            priced_wh=priced_wh,
            cost=self.cost + cost,
            watched_wh=0.0,
            watched_cost=0.0,
        )

    def cost_of(self, energy_wh: float) -> float:
        """Of the whole transaction. Energy from before any price was known gets the mean."""
        priced_wh = self.priced_wh
        cost = self.cost
        if energy_wh > self.read_wh:
            priced_wh += self.watched_wh
            cost += self.watched_cost
        return energy_wh * (cost / priced_wh if priced_wh else self.price / 1000)

    def _mean_price(self, until_s: float, price_at: PriceAt) -> float:
        span_s = until_s - self.read_s
        count = min(max(math.ceil(span_s / SAMPLE_S), 1), MOST_SAMPLES)
        times_s = (self.read_s + span_s * (at + 0.5) / count for at in range(count))
        return sum(self._price(at_s, price_at) for at_s in times_s) / count

    def _price(self, at_s: float, price_at: PriceAt) -> float:
        price = price_at(at_s)
        if price is not None:
            return price
        return self.next_price if at_s >= self.next_s > 0 else self.price
