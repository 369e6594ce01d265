"""A tariff, once it has been read."""

import math
from bisect import bisect_right
from dataclasses import dataclass, field

from bitcharge.common.tariff.units import Unit
from bitcharge.tables.times import DAY_S
from bitcharge.tables.zones import Clock
from bitcharge.words import counted


@dataclass(frozen=True)
class Tariff:
    name: str
    times_s: tuple[float, ...]
    """In rising order: Unix times, or in a daily table seconds since midnight on the `clock`."""
    prices: tuple[float, ...]
    """Of a kWh, in whole units of the currency. Each holds until the next."""
    daily: bool = False
    end_s: float = math.inf
    """When the last price stops holding."""
    clock: Clock = field(default_factory=Clock)
    unit: Unit = field(default_factory=Unit)
    """That in which the file gave its prices."""
    notices: tuple[str, ...] = ()

    @property
    def start_s(self) -> float:
        return -math.inf if self.daily else self.times_s[0]

    def is_stale(self, unix_s: float) -> bool:
        """Whether it has no price for this time: it has run out, or has yet to begin."""
        return not self.start_s <= unix_s < self.end_s

    def price_at(self, unix_s: float) -> float | None:
        if self.is_stale(unix_s):
            return None
        at_s = self.clock.wall_s(unix_s) % DAY_S if self.daily else unix_s
        # Before a daily table's first row, the last one of the day before still holds.
        return self.prices[bisect_right(self.times_s, at_s) - 1]

    def describe(self) -> str:
        """One sentence, by which a person can see whether the file was understood."""
        if self.daily:
            span = "for every day"
        else:
            span = f"from {self._time(self.start_s)}"
            span += " on" if self.end_s == math.inf else f" to {self._time(self.end_s)}"
        money = f" {self.unit.currency}" if self.unit.currency else ""
        return (
            f"{self.name}: {counted(len(self.prices), 'price')} {span}, read as {self.unit}. "
            f"A kWh costs from {min(self.prices):.4g} to {max(self.prices):.4g}{money}."
        )

    def _time(self, unix_s: float) -> str:
        return f"{self.clock.local(unix_s):%Y-%m-%d %H:%M}"
