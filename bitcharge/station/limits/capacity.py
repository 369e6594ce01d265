"""Where the station gets its limit from."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol


class Capacity(NamedTuple):
    power_w: int
    fault: str | None = None
    """Why this is a fallback rather than the real figure, in words for the operator."""


class CapacitySource(Protocol):
    def read(self, now_s: float) -> Capacity:
        """Called about twenty times a second between rounds, so it must not block."""


@dataclass(frozen=True)
class FixedCapacity:
    power_w: int

    def read(self, now_s: float) -> Capacity:
        return Capacity(self.power_w)
