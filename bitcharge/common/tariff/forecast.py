"""From a tariff and a time to the prices that the station broadcasts."""

import math

from bitcharge.common.tariff.prices import Tariff
from bitcharge.common.wire.outlook import QUARTER_S, QUARTERS, Outlook
from bitcharge.tables.times import DAY_S


def outlook_of(
    tariff: Tariff,
    now_s: float,
    crowding: float = 1.0,
    feed_in: float = 0.0,
    sun_s: float | None = None,
    published_s: float = math.inf,
) -> Outlook | None:
    """None if the tariff is stale. Its prices from `published_s` on are not looked at."""
    price_now = tariff.price_at(now_s)
    if price_now is None:
        return None
    start_s = now_s // QUARTER_S * QUARTER_S
    known_s = min(tariff.end_s, published_s)
    prices = [price_now]
    for quarter in range(1, QUARTERS):
        at_s = start_s + (quarter + 0.5) * QUARTER_S
        if at_s >= known_s:
            # The best guess is the same time on the last day that is known.
            at_s = known_s - DAY_S + (at_s - known_s) % DAY_S
        price = tariff.price_at(at_s)
        prices.append(prices[-1] if price is None else price)
    return Outlook(start_s, tuple(prices), crowding, feed_in, sun_s)
