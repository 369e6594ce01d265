"""The power that the EV lets a connector use, and until when."""

import math


class Grant:
    def __init__(self) -> None:
        self.power_w = 0
        self.until_s = -math.inf
        self.pins: int | None = None
        """It is for this many of the first pins, in equal parts. None if only the total counts."""
        self.lease_s = 0.0
        """How much of the lease was left when it was last renewed."""
        self.used_elsewhere_until_s = -math.inf
        """Another box with the same id may be using it, and so no order may."""

    def is_mere_renewal(self, power_w: int, pins: int | None, now_s: float) -> bool:
        return (power_w, pins) == (self.power_w, self.pins) and now_s < self.until_s

    def update(self, power_w: int, until_s: float, pins: int | None, now_s: float) -> None:
        if until_s != self.until_s:
            self.lease_s = until_s - now_s
        self.power_w = power_w
        self.until_s = until_s
        self.pins = pins

    def note_used_elsewhere(self, until_s: float) -> None:
        self.used_elsewhere_until_s = until_s

    def power_at_w(self, now_s: float) -> int:
        return self.power_w if now_s < self.until_s else 0
