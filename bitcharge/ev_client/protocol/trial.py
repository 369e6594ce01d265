"""How a car gets measured, on a site with circuits.

A car is measured only while it charges, and until then it counts on all its bay's lines. One full
line would keep it off for good, though its own may be free. So would a full limit on imbalance,
though it may not add to it. A car that has waited like that presses in: it bids ever higher for its
minimum until the others make room. Once it has been measured, it bids like any other car.

That may pause another car. So cars press in one at a time, and only while the room is still there.

No trial is possible while the building or a limit leaves less than 6 A on any of the bay's lines.
Nor does a car press in that has taken nothing from its last offer, unless its wallbox says that it
wants power again.
"""

import math
import random
from collections.abc import Callable
from enum import Enum, auto

from bitcharge.common.wire.messages import Call
from bitcharge.common.wire.outlook import is_scarce
from bitcharge.common.wire.signal import Signal
from bitcharge.ev_client.protocol.footprint import Footprint

# How long a car waits beside room while no other is in a trial. Each draws its place in these
# ranges. A car whose lines are known from before goes first, since it will use the room, and a new
# one may turn out to be on all three lines.
KNOWN_CAR_WAIT_S = (2.0, 7.0)
NEW_CAR_WAIT_S = (9.0, 14.0)
# On a busy site, some car may always be in a trial. Each wait of this length without a break in
# the trials allows for one more. A new car that has waited so long goes as soon as a known one.
CROWDED_WAIT_S = (27.0, 32.0)
# By then the others have made room, unless they cannot.
PRESS_S = 35.0
# Long enough for most wallboxes to tell the phases.
MINIMUM_FOR_S = 25.0
# A wallbox that has not told the phases of a charging car by then never will.
MEASURED_WITHIN_S = 120.0
# A car presses no harder than it must, since the search is at its best where bids lie close.
# Its bid grows by this factor at once, and again after each allocation that leaves it out.
PRESS_FACTOR = 30.0
MOST_STEPS = 6
# Under an AIMD rule, nearly every round is an allocation.
SHORTEST_STEP_S = 0.5


class TrialStage(Enum):
    NONE = auto()
    """There is no car that wants power, or it has been measured, or it never can be."""
    WAITING = auto()
    """The car has no power, and bids as any other does."""
    PRESSING = auto()
    """It has waited beside room for long enough, and raises its bid for its minimum."""
    STANDING_BACK = auto()
    """It was pressing when another car got its trial. It is next, and needs no new wait."""
    MEASURING = auto()
    """It has power, and the wallbox has yet to tell its phases."""


class Trial:
    def __init__(self, footprint: Footprint, seed: bytes) -> None:
        self.stage = TrialStage.NONE
        self._footprint = footprint
        self._lot = random.Random(seed).random()
        self._since_s = -math.inf
        self._steps = 0
        self._stepped_s = -math.inf
        self._adopted = 0
        """The round of the last allocation that has been heard of."""
        self._is_left_out = False
        """Whether an allocation has left the car out since its last step."""
        self._chance_since_s = math.inf
        """Since when the car might have been on, had it been measured."""
        self._trials = 0
        """How many other cars are in a trial."""
        self._trials_since_s = -math.inf
        """Since when there have been some, or none."""
        self._heard_s = -math.inf
        self._is_cheap = False
        """Whether the car would be on, had it been measured on all its pins."""
        self._is_power_short = False
        self._possible: list[int] = []
        """The places in a call of the shapes that the car may turn out to have."""

    @property
    def factor(self) -> float:
        """By which the car's bid for its minimum is multiplied."""
        return PRESS_FACTOR**self._steps

    @property
    def is_waiting(self) -> bool:
        """Whether the car wants power, has none, and counts on all its bay's lines meanwhile."""
        return self.stage in (TrialStage.WAITING, TrialStage.PRESSING, TrialStage.STANDING_BACK)

    @property
    def has_chance(self) -> bool:
        """Whether the car might be on, had it been measured, going by the last call."""
        return self._chance_since_s < math.inf

    def is_under_way(self, now_s: float) -> bool:
        """Whether power that the car is allocated will soon have shown which lines it uses."""
        if self.stage is TrialStage.NONE or not self._possible:
            return False
        return self.stage is not TrialStage.MEASURING or now_s < self._since_s + MINIMUM_FOR_S

    def plug_in(self) -> None:
        self._enter(TrialStage.NONE, -math.inf)
        self._set_possible_phase_counts(1, 2, 3)

    def advance(self, wants_power: bool, grant_w: int, target_w: int, now_s: float) -> None:
        phases = self._footprint.phases
        if phases:
            # After a pause it is unmeasured again, but most likely the same.
            self._set_possible_phase_counts(phases)
            # A pause shows that power is short, even if the site has yet to settle and say so.
            self._is_power_short = self._is_power_short or not grant_w
        if self.stage is TrialStage.MEASURING and now_s > self._since_s + MEASURED_WITHIN_S:
            self._set_possible_phase_counts()
        stage = self._next_stage(wants_power, grant_w, target_w, now_s)
        if stage is not self.stage:
            self._enter(stage, now_s)
        may_step = self._is_left_out and now_s >= self._stepped_s + SHORTEST_STEP_S
        if stage is TrialStage.PRESSING and not target_w and (may_step or not self._steps):
            self._steps = min(self._steps + 1, MOST_STEPS)
            self._stepped_s = now_s
            self._is_left_out = False

    def hear(self, call: Call, would_be_on: Callable[[Signal], bool], now_s: float) -> None:
        """Take in a call that comes while the bay has been allocated nothing."""
        self._heard_s = now_s
        if bool(call.trials) != bool(self._trials):
            self._trials_since_s = now_s
        self._trials = call.trials
        if call.adopted != self._adopted:
            self._adopted = call.adopted
            self._is_left_out = True
        if call.settled:
            self._hear_prices(call.signals, would_be_on)
        places = self._possible or [self._footprint.place]
        has_room = any(call.room & (1 << place) for place in places)
        has_chance = self.stage is not TrialStage.NONE and (has_room or self._is_cheap)
        self._chance_since_s = min(self._chance_since_s, now_s) if has_chance else math.inf
        # At once, or this very search could give it the place of the car that pressed in first.
        if self.stage is TrialStage.PRESSING and self._trials and not self._has_waited_enough():
            self._enter(TrialStage.STANDING_BACK, now_s)

    def with_raised_bid(self, own: Signal | None) -> Signal | None:
        """The signal that the car answers in place of its own. A lower gate is a higher bid."""
        # The measurement itself starts a search, which may come before the next `advance`.
        if own and self._steps and not self._footprint.phases:
            return own._replace(gate=own.gate / self.factor)
        return own

    def asks_for_minimum(self, now_s: float) -> bool:
        """Where power is short, any more would be taken from lines that the car may not use."""
        return self._is_power_short and self.is_under_way(now_s)

    @property
    def _is_new(self) -> bool:
        return len(self._possible) > 1

    def _hear_prices(
        self, signals: tuple[Signal | None, ...], would_be_on: Callable[[Signal], bool]
    ) -> None:
        own = signals[self._footprint.place]
        if own:
            self._is_power_short = is_scarce(own.gamma)
        on_all_pins = signals[self._possible[-1]] if self._is_new else None
        self._is_cheap = on_all_pins is not None and would_be_on(on_all_pins)

    def _next_stage(
        self, wants_power: bool, grant_w: int, target_w: int, now_s: float
    ) -> TrialStage:
        if not wants_power or self._footprint.phases:
            return TrialStage.NONE
        if grant_w:
            return TrialStage.MEASURING if self._possible else TrialStage.NONE
        if self.stage is TrialStage.PRESSING and target_w:
            return TrialStage.PRESSING
        if self.is_waiting and not target_w:
            has_failed = self.stage is TrialStage.PRESSING and now_s >= self._since_s + PRESS_S
            if self._has_waited_enough() and not has_failed:
                return TrialStage.PRESSING
        if self.stage is TrialStage.STANDING_BACK and self.has_chance:
            return TrialStage.STANDING_BACK
        return TrialStage.WAITING

    def _enter(self, stage: TrialStage, now_s: float) -> None:
        # A car that only stands back for another's trial keeps the time that it has waited.
        if stage not in (TrialStage.PRESSING, TrialStage.STANDING_BACK):
            self._chance_since_s = math.inf
            self._is_cheap = False
        if stage is not TrialStage.MEASURING:
            self._steps = 0
        self.stage = stage
        self._since_s = now_s

    def _has_waited_enough(self) -> bool:
        """As of the last call, since a station that is not heard tells of no room."""
        waited_s = self._heard_s - self._chance_since_s
        unbroken_s = min(waited_s, self._heard_s - self._trials_since_s)
        crowded_wait_s = self._drawn_s(CROWDED_WAIT_S)
        if self._trials:
            return unbroken_s >= self._trials * crowded_wait_s
        if self.stage in (TrialStage.PRESSING, TrialStage.STANDING_BACK):
            return self.has_chance
        goes_later = self._is_new and waited_s < crowded_wait_s
        return unbroken_s >= self._drawn_s(NEW_CAR_WAIT_S if goes_later else KNOWN_CAR_WAIT_S)

    def _drawn_s(self, range_s: tuple[float, float]) -> float:
        shortest_s, longest_s = range_s
        return shortest_s + self._lot * (longest_s - shortest_s)

    def _set_possible_phase_counts(self, *phase_counts: int) -> None:
        self._possible = [self._footprint.place_of(phases) for phases in phase_counts]
