"""A car that follows its offer late, tapers off and gets full."""

import math
from collections import deque

from bitcharge.coordinator.wallbox_simulator.habits import Habits

# Over the last tenth of the charge, the current falls to a fifth.
TAPER_SHARE = 0.1
TAPER_FLOOR = 0.2


class Car:
    def __init__(self, habits: Habits) -> None:
        self.amps = 0.0
        self.charged_kwh = 0.0
        self.pauses = 0
        self._habits = habits
        self._offers: deque[tuple[float, float]] = deque([(-math.inf, 0.0)])
        self._now_s: float | None = None

    @property
    def phases(self) -> int:
        return min(self._habits.car_phases or 3, self._habits.phases)

    @property
    def pins_a(self) -> tuple[float, ...]:
        """The current of each line that the box is wired to."""
        leak_a = self._habits.car_leak_amps if self.amps else 0.0
        pins_a = (self.amps,) * self.phases + (leak_a,) * (self._habits.phases - self.phases)
        if not self._returns_on_third_line:
            return pins_a
        first_a, second_a, _ = pins_a
        # The two currents are 60 degrees apart.
        return first_a, second_a, math.sqrt(first_a**2 + second_a**2 + first_a * second_a)

    @property
    def _returns_on_third_line(self) -> bool:
        return self._habits.has_third_line_on_n and self.phases < 3

    @property
    def draw_w(self) -> float:
        habits = self._habits
        if self._returns_on_third_line:
            return sum(self.pins_a[:2]) * habits.voltage_v
        if habits.has_third_line_on_n:
            return self.amps * habits.watts_per_amp(self.phases)
        return sum(self.pins_a) * habits.voltage_v

    @property
    def wanted_amps(self) -> float:
        habits = self._habits
        amps = habits.max_amps if habits.car_amps is None else habits.car_amps
        if self.pauses > habits.car_pauses:
            return 0.0
        if habits.battery_kwh is None:
            return amps
        left_kwh = habits.battery_kwh - self.charged_kwh
        if left_kwh <= 0:
            return 0.0
        return amps * min(1.0, max(TAPER_FLOOR, left_kwh / (TAPER_SHARE * habits.battery_kwh)))

    def advance(self, offered_amps: float, now_s: float) -> None:
        if self._now_s is not None:
            self.charged_kwh += self.draw_w * (now_s - self._now_s) / 3.6e6
        self._now_s, offers = now_s, self._offers
        if offered_amps != offers[-1][1]:
            offers.append((now_s, offered_amps))
        while len(offers) > 1 and offers[1][0] + self._habits.car_delay_s <= now_s:
            offers.popleft()
        self.pauses += self.amps > 0 and not offers[0][1]
        self.amps = min(offers[0][1], self.wanted_amps)
