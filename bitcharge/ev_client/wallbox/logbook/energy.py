"""The energy of one transaction: by the box's meter where that can be believed, else our count."""

from dataclasses import dataclass, replace
from typing import Self

# A meter that has risen by more has been replaced, or gave 0 for a count that it did not have.
MOST_ENERGY_WH = 1_000_000
# A box with no meter gives the same count at both ends. It is believed if the car took no more.
UNNOTICED_WH = 100


@dataclass(frozen=True)
class Energy:
    start_wh: float | None
    last_wh: float | None
    """The latest count of the box's meter."""
    counted_wh: float = 0.0
    """What the car is believed to have drawn while we were watching."""
    is_in_doubt: bool = False
    """Whether either count may not be that of the transaction's very start or end."""

    @property
    def metered_wh(self) -> float | None:
        if self.start_wh is None or self.last_wh is None:
            return None
        rise_wh = self.last_wh - self.start_wh
        has_no_meter = rise_wh == 0 and self.counted_wh > UNNOTICED_WH
        return rise_wh if 0 <= rise_wh <= MOST_ENERGY_WH and not has_no_meter else None

    @property
    def best_wh(self) -> float:
        metered_wh = self.metered_wh
        return self.counted_wh if metered_wh is None else metered_wh

    @property
    def is_exact(self) -> bool:
        return self.metered_wh is not None and not self.is_in_doubt

    def doubted(self) -> Self:
        return replace(self, is_in_doubt=True)

    def watched(self, drawn_wh: float) -> Self:
        return replace(self, counted_wh=self.counted_wh + drawn_wh)

    def read(self, register_wh: float | None) -> Self:
        if register_wh is None:
            return self
        if self.start_wh is None:
            start_wh = register_wh - self.counted_wh
            return replace(self, start_wh=start_wh, last_wh=register_wh, is_in_doubt=True)
        return replace(self, last_wh=register_wh)

    def ended_by(self, following: Self) -> Self:
        """Its stop has not come. The meter stands still between cars, so the next start will do."""
        if following.start_wh is None or self.last_wh is None:
            return self
        is_same_meter = 0 <= following.start_wh - self.last_wh <= MOST_ENERGY_WH
        return replace(self, last_wh=following.start_wh) if is_same_meter else self
