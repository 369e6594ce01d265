"""The meter inside the simulated wallbox."""

import math
from collections import deque
from typing import NamedTuple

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


class _Flow(NamedTuple):
    since_s: float
    pins_a: tuple[float, ...] = ()
    power_w: float = 0.0


class BoxMeter:
    def __init__(self, habits: Habits) -> None:
        self._habits = habits
        self._energy_wh = 0.0
        self._now_s: float | None = None
        self._history = deque([_Flow(-math.inf)])
        """The first is what the meter shows, which may lag."""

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
        flow = _Flow(now_s, car.pins_a, car.draw_w) if car else _Flow(now_s)
        if flow.pins_a != history[-1].pins_a:
            history.append(flow)
        while len(history) > 1 and history[1].since_s + self._habits.meter_lag_s <= now_s:
            history.popleft()

    def samples(self) -> list[Payload]:
        pins_a = self._history[0].pins_a or (0.0,) * self._habits.phases
        if self._habits.has_third_line_on_n and not self._habits.meters_n:
            pins_a = (*pins_a[:2], 0.0)
        samples: list[Payload] = [
            {"measurand": ENERGY, "unit": "Wh", "value": str(self.register_wh)},
            {"measurand": POWER, "unit": "W", "value": f"{self._power_w():.0f}"},
        ]
        for pin, amps in enumerate(pins_a, self._habits.first_line):
            line, value = LINES[pin % len(LINES)], f"{amps:.1f}"
            samples.append({"measurand": CURRENT, "unit": "A", "phase": line, "value": value})
        if self._habits.inlet_w:
            value = f"{self._power_w() + self._habits.inlet_w:.0f}"
            samples.append({"measurand": POWER, "unit": "W", "location": "Inlet", "value": value})
        samples = [sample for sample in samples if sample["measurand"] in self.measurands]
        if self._habits.null_temperature:
            samples.append({"measurand": "Temperature", "value": None})
        return samples

    def _power_w(self) -> float:
        return self._history[0].power_w
