"""What the station tells every EV of the coming hours, so that each can decide alone to wait.

Waiting is a low bid, and two floors under the station's price give it its effect. Power from the
grid never goes for less than `FLOOR_PRICE`, nor the solar surplus for less than `SURPLUS_PRICE`.
Both are prices of the search, and have nothing to do with money.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from bitcharge.common.wire.signal import Signal

QUARTER_S = 900
QUARTERS = 192
"""Two days, which is more than a day-ahead market ever publishes."""

FLOOR_PRICE = 1e-8
"""Far below the bid of any car that wants to charge now, and above that of any that waits."""
SURPLUS_PRICE = 1e-11
"""Between the bids of a waiting car that wants the sun, and one that leaves it to be exported."""


class Outlook(NamedTuple):
    start_s: float
    """When the first quarter of an hour begins. In a call, times count from its sending."""
    prices: tuple[float, ...]
    """Of a kWh from the grid, for each quarter of an hour. The later ones may be guesses."""
    crowding: float = 1.0
    """The room that the grid gives, over what all cars would ask for at price 0. At most 1."""
    feed_in: float = 0.0
    """What an exported kWh earns."""
    sun_s: float | None = None
    """When the site next expects a surplus, which may be now. None if it expects none."""

    def later_by(self, shift_s: float) -> "Outlook":
        """The same on a clock that is this far ahead."""
        sun_s = None if self.sun_s is None else self.sun_s + shift_s
        return self._replace(start_s=self.start_s + shift_s, sun_s=sun_s)


def is_scarce(price: float) -> bool:
    """Whether a signal's price comes from a shortage, and is not just a floor."""
    return price not in (0.0, FLOOR_PRICE, SURPLUS_PRICE)


def crowding(room_w: float, wanted_w: float) -> float:
    return max(room_w, 0) / wanted_w if wanted_w > max(room_w, 0) else 1.0


def floored(signal: Signal, floor: float, maximum: Callable[[Any, float], Any] = max) -> Signal:
    """The signal with none of its prices below `floor`."""
    return signal._replace(
        gamma=maximum(signal.gamma, floor),
        gate=maximum(signal.gate, floor),
        small_gate=maximum(signal.small_gate, floor),
    )
