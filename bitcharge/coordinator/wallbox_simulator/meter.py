"""The meter inside the simulated wallbox."""

import math
from collections import deque

from bitcharge.coordinator.wallbox_simulator.car import Car
from bitcharge.coordinator.wallbox_simulator.habits import Habits, Meter
from bitcharge.ev_client.wallbox.calls import Payload
from bitcharge.ev_client.wallbox.readings import CURRENT, ENERGY, LINES, POWER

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
        self._history: deque[tuple[float, float, int]] = deque([(-math.inf, 0.0, 0)])
        """From when, how many amps, on how many phases."""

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
        flow = (car.amps, car.phases) if car else (0.0, 0)
        if flow != history[-1][1:]:
            history.append((now_s, *flow))
        while len(history) > 1 and history[1][0] + self._habits.meter_lag_s <= now_s:
            history.popleft()

    def samples(self) -> list[Payload]:
        _, amps, phases = self._history[0]
        samples = [
            {"measurand": ENERGY, "unit": "Wh", "value": str(self.register_wh)},
            {"measurand": POWER, "unit": "W", "value": f"{self._power_w():.0f}"},
        ]
        for index, line in enumerate(LINES[: self._habits.phases]):
            value = f"{amps if index < phases else 0:.1f}"
            samples.append({"measurand": CURRENT, "unit": "A", "phase": line, "value": value})
        return [sample for sample in samples if sample["measurand"] in self.measurands]

    def _power_w(self) -> float:
        _, amps, phases = self._history[0]
        return amps * phases * self._habits.voltage_v
