"""The meter inside the simulated wallbox."""

import math
from collections import deque

from bitcharge.common.site.loads import LINES
from bitcharge.coordinator.wallbox_simulator.car import Car
from bitcharge.coordinator.wallbox_simulator.habits import Habits, Meter
from bitcharge.ev_client.wallbox.conversation.calls import Payload
from bitcharge.ev_client.wallbox.events import CURRENT, ENERGY, POWER

MEASURANDS = {
    Meter.FULL: {POWER, CURRENT, ENERGY},
    Meter.POWER: {POWER, ENERGY},
    Meter.CURRENT: {CURRENT, ENERGY},
    Meter.ENERGY: {ENERGY},
    Meter.NONE: set(),
}


class BoxMeter:
    def __init__(self, habits: Habits) -> None:
        self._habits = habits
        self._energy_wh = 0.0
        self._now_s: float | None = None
        self._history: deque[tuple[float, tuple[float, ...]]] = deque([(-math.inf, ())])
        """From when, and the amps of each pin."""

    @property
    def measurands(self) -> set[str]:
        return MEASURANDS[self._habits.meter]

    @property
    def register_wh(self) -> int:
        return int(self._energy_wh)

    def advance(self, car: Car | None, now_s: float) -> None:
        history = self._history
        if self._now_s is not None:
            self._energy_wh += self._power_w() * (now_s - self._now_s) / 3600
        self._now_s = now_s
        pins_a = car.pins_a if car else ()
        if pins_a != history[-1][1]:
            history.append((now_s, pins_a))
        while len(history) > 1 and history[1][0] + self._habits.meter_lag_s <= now_s:
            history.popleft()

    def samples(self) -> list[Payload]:
        pins_a = self._history[0][1] or (0.0,) * self._habits.phases
        samples = [
            {"measurand": ENERGY, "unit": "Wh", "value": str(self.register_wh)},
            {"measurand": POWER, "unit": "W", "value": f"{self._power_w():.0f}"},
        ]
        for pin, amps in enumerate(pins_a, self._habits.first_line):
            line, value = LINES[pin % len(LINES)], f"{amps:.1f}"
            samples.append({"measurand": CURRENT, "unit": "A", "phase": line, "value": value})
        return [sample for sample in samples if sample["measurand"] in self.measurands]

    def _power_w(self) -> float:
        return sum(self._history[0][1]) * self._habits.voltage_v
