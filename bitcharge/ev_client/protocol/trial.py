"""How a car gets measured, on a site with circuits.

A car is measured only while it charges, and until then it counts on all its bay's lines. One full
line would keep it off for good, though its own may be free. So would a full limit on imbalance,
though it may not add to it. A car that has waited like that presses in: it bids ever higher for its
minimum until the others make room. Once it has been measured, it bids like any other car.
"""

import math
import random
from collections.abc import Callable
from enum import Enum, auto

from bitcharge.common.site.loads import shapes_in_order
from bitcharge.common.wire.messages import Call
from bitcharge.common.wire.signal import Signal
from bitcharge.ev_client.protocol.footprint import Footprint

# Each car draws its wait from this range, so that two do not press in for the same room.
# It outlasts the trials that are under way, or cars would pause each other for ever.
WAIT_S = (18.0, 23.0)
# By then the others have followed, unless they cannot make room.
PRESS_S = 35.0
# Long enough for most wallboxes to tell the phases.
MINIMUM_FOR_S = 25.0
# A wallbox that has not told the phases of a charging car by then never will.
MEASURED_WITHIN_S = 120.0
# A car presses no harder than it must, since the search is at its best where bids lie close.
# Its bid grows by this factor at once, and again after each of these intervals.
PRESS_FACTOR = 30.0
HARDER_AFTER_S = 3.0
MOST_STEPS = 6


class Stage(Enum):
    NONE = auto()
    """There is no car that wants power, or it has been measured, or it never can be."""
    WAITING = auto()
    PRESSING = auto()
    MEASURING = auto()


class Trial:
    def __init__(self, footprint: Footprint, seed: bytes) -> None:
        self.stage = Stage.NONE
        self.factor = 1.0
        """By which the car's bid for its minimum is multiplied."""
        self._footprint = footprint
        self._wait_s = random.Random(seed).uniform(*WAIT_S)
        self._since_s = -math.inf
        self._room_since_s = math.inf
        self._room_seen_s = -math.inf
        self._cheap_since_s = math.inf
        """Since when the car would have been on, had it been measured on all its pins."""
        self._is_power_short = False
        self._possible: list[int] = []
        """The places in a call of the shapes that the car may turn out to have."""

    def plug_in(self) -> None:
        self.stage = Stage.NONE
        self._expect(1, 2, 3)

    def advance(self, wants_power: bool, has_grant: bool, now_s: float) -> None:
        phases = self._footprint.phases
        if phases:
            # After a pause it is unmeasured again, but most likely the same.
            self._expect(phases)
        if self.stage is Stage.MEASURING and now_s > self._since_s + MEASURED_WITHIN_S:
            self._expect()
        stage = self._next_stage(wants_power, has_grant, now_s)
        if stage is not self.stage:
            self.stage = stage
            self._since_s = now_s
            self._room_since_s = math.inf
            self._cheap_since_s = math.inf
        self.factor = self._factor(now_s)

    def hear(self, call: Call, would_be_on: Callable[[Signal], bool], now_s: float) -> None:
        """Take in a call that comes while the bay has been allocated nothing."""
        if call.settled and (own := call.signals[self._footprint.place]):
            self._is_power_short = own.gamma > 0
        if self.stage is not Stage.WAITING:
            return
        if any(call.room >> place & 1 for place in self._possible or [self._footprint.place]):
            self._room_since_s = min(self._room_since_s, now_s)
            self._room_seen_s = now_s
        elif call.settled:
            self._room_since_s = math.inf
        if call.settled and self._possible:
            on_all_pins = call.signals[self._possible[-1]]
            is_cheap = on_all_pins is not None and would_be_on(on_all_pins)
            self._cheap_since_s = min(self._cheap_since_s, now_s) if is_cheap else math.inf

    def signal(self, signals: tuple[Signal | None, ...]) -> Signal | None:
        """The one that the car answers, among those of a call."""
        own = signals[self._footprint.place]
        if own and self.factor > 1:
            return own._replace(gate=own.gate / self.factor)
        return own

    def asks_for_minimum(self, now_s: float) -> bool:
        """Where power is short, any more would be taken from lines that the car may not use."""
        if self.stage is Stage.NONE or not self._possible or not self._is_power_short:
            return False
        return self.stage is not Stage.MEASURING or now_s < self._since_s + MINIMUM_FOR_S

    def _next_stage(self, wants_power: bool, has_grant: bool, now_s: float) -> Stage:
        if not wants_power or self._footprint.phases:
            return Stage.NONE
        if has_grant:
            return Stage.MEASURING if self._possible else Stage.NONE
        if self.stage is Stage.PRESSING and now_s < self._since_s + PRESS_S:
            return Stage.PRESSING
        if self.stage is Stage.WAITING and self._has_waited_enough(now_s):
            return Stage.PRESSING
        return Stage.WAITING

    def _factor(self, now_s: float) -> float:
        if self.stage is Stage.PRESSING:
            steps = 1 + int((now_s - self._since_s) / HARDER_AFTER_S)
            return PRESS_FACTOR ** min(steps, MOST_STEPS)
        return self.factor if self.stage is Stage.MEASURING else 1.0

    def _has_waited_enough(self, now_s: float) -> bool:
        if self._room_seen_s >= self._room_since_s + self._wait_s:
            return True
        is_new = len(self._possible) > 1
        return is_new and now_s >= self._cheap_since_s + self._wait_s

    def _expect(self, *phase_counts: int) -> None:
        if bay := self._footprint.bay:
            shapes = shapes_in_order(self._footprint.parts)
            self._possible = [shapes.index(bay.shape(phases)) for phases in phase_counts]
