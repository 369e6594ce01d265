"""What the grid operator asks for, by a relay or a value. Free of I/O.

A meter's reading grows old, but an order stands until the next one, which may be months away. So
silence is no loss here. Only what the reader complains of is.
"""

import math
from enum import Enum, auto

from bitcharge.station.limits.meter.address import GridAddress

# Long enough for a broker's restart or one lost Modbus reply, which should stop no car.
LOST_AFTER_S = 5.0

NO_VALUE = "no value has come. Over MQTT, publish it retained"


class Input(Enum):
    """It goes from `AWAITED` to either of the others, and then between them."""

    AWAITED = auto()
    HEARD = auto()
    LOST = auto()


class Order:
    """Another thread may call `deliver`, `complain` and `connected`."""

    def __init__(self, grid: GridAddress, timeout_s: float) -> None:
        self.address = grid.address
        self.input = Input.AWAITED
        self.limit_w: int | None = grid.dimmed_w
        """None while a relay is at rest."""
        self.fault: str | None = None
        self._grid = grid
        self._timeout_s = min(timeout_s, LOST_AFTER_S)
        self._value: float | None = None
        self._problem: str | None = NO_VALUE
        self._sound_s: float | None = None
        """When there last was no problem, or the wait for the first value began."""

    def deliver(self, value: float) -> None:
        """Hand over watts, or for a relay any number but 0 if it is on."""
        if value < 0 and not self.address.is_relay:
            self.complain(f"{value:g} W is no limit. If its sign is turned, add scale=-1")
            return
        self._value = value
        self._problem = None

    def complain(self, problem: str) -> None:
        self._problem = problem

    def connected(self) -> None:
        """What was published while we were away is unknown."""
        self._problem = NO_VALUE

    def advance(self, now_s: float) -> None:
        problem = self._problem
        asked_w = self._asked_w()
        if problem is None or self._sound_s is None:
            self._sound_s = now_s
        if problem is None:
            self.input = Input.HEARD
            self.limit_w = asked_w
            self.fault = None
        elif now_s > self._sound_s + self._timeout_s:
            self.input = Input.LOST
            # Losing the input must never be a way to get more.
            dimmed_w = self._grid.dimmed_w
            self.limit_w = dimmed_w if asked_w is None else min(asked_w, dimmed_w)
            self.fault = (
                f"the grid operator's signal is lost ({problem}); "
                f"dimming to {self.address.amount(self.limit_w)}"
            )

    def _asked_w(self) -> int | None:
        value = self._value
        if value is None:
            return None
        if not self.address.is_relay:
            return math.floor(round(value, 3))
        return self._grid.dimmed_w if bool(value) == self._grid.dims_when_on else None
