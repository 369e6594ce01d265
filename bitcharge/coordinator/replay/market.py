"""What a replay's energy costs, and what of that is known at each time."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from bitcharge.common.tariff import Tariff, outlook_of
from bitcharge.common.wire.outlook import Outlook
from bitcharge.tables.times import DAY_S, HOUR_S

PUBLISHED_AT_S = 13 * HOUR_S
"""A day-ahead market has published the next day's prices by this time of day."""
SAMPLE_S = 300
"""A longer slot may have several prices, and costs their mean."""


@dataclass(frozen=True)
class Market:
    tariff: Tariff
    """It has a price for every slot."""
    feed_in: float
    prices: NDArray[np.float64]
    """Per slot, for a kWh from the grid."""

    @classmethod
    def of(cls, tariff: Tariff, feed_in: float, start_s: NDArray[np.int64], slot_s: int) -> Self:
        samples = math.ceil(slot_s / SAMPLE_S)
        times_s = start_s[:, None] + (np.arange(samples) + 0.5) * slot_s / samples
        prices = np.array([*map(tariff.price_at, times_s.ravel().tolist())], float)
        return cls(tariff, feed_in, prices.reshape(-1, samples).mean(axis=1))

    def outlook(self, now_s: float, sun_s: float | None) -> Outlook | None:
        """As a station would have had it then, but for the crowding."""
        published_s = math.inf
        if not self.tariff.daily:
            clock = self.tariff.clock
            day, time_s = divmod(clock.wall_s(now_s), DAY_S)
            published_s = clock.unix_s((day + 1 + (time_s >= PUBLISHED_AT_S)) * DAY_S)
        return outlook_of(self.tariff, now_s, 1.0, self.feed_in, sun_s, published_s)
