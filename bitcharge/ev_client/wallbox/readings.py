"""From a wallbox's meter values to what the car draws."""

import math
from collections import defaultdict
from typing import Any, NamedTuple

from bitcharge.ev_client.wallbox.settings import Rating

POWER = "Power.Active.Import"
CURRENT = "Current.Import"
ENERGY = "Energy.Active.Import.Register"

LINES = ("L1", "L2", "L3")
# Beyond any AC wallbox: such a value is the meter's way to say that it has none.
MAX_AMPS = 100.0
LIVE_LINE_A = 1.0
# Below this a car is starting up or topping off, and may not be using all its phases.
PHASE_EVIDENCE_A = 4.0

# Power is worked out from energy over enough steps of the register, or enough time for each
# step, to be right within 5% or 240 W.
ENERGY_STEPS = 20
SECONDS_PER_WH = 15.0
COARSEST_STEP_WH = 100


class Reading(NamedTuple):
    power_w: float
    phases: int | None
    """How many phases carry current, where the values show it."""
    since_s: float
    """The start of the time that the reading speaks for."""
    taken_s: float


def _by_measurand(samples: list[Any]) -> dict[str, dict[str, float]]:
    """Sort values into measurand and line ("" for none), in W, A and Wh."""
    values: dict[str, dict[str, float]] = defaultdict(dict)
    for sample in samples:
        line = str(sample.get("phase") or "").removesuffix("-N")
        if line not in ("", *LINES) or sample.get("context") == "Transaction.End":
            continue
        try:
            value = float(sample["value"])
        except (KeyError, TypeError, ValueError, OverflowError):
            continue
        value *= 1000 if str(sample.get("unit")).lower() in ("kw", "kwh") else 1
        if math.isfinite(value):
            values[str(sample.get("measurand") or ENERGY)][line] = value
    return values


def _total(values: dict[str, float]) -> float:
    return values[""] if "" in values else sum(values.values())


def _plausible(values: dict[str, float], most: float) -> dict[str, float]:
    """Drop a measurand with any impossible value. A meter at rest can read just below zero."""
    if all(-0.01 * most <= value <= most for value in values.values()):
        return {line: max(value, 0.0) for line, value in values.items()}
    return {}


class MeterReader:
    """Uses power where the box gives it, else current, else the rise of the energy register."""

    def __init__(self, rating: Rating) -> None:
        self._rating = rating
        self._most_w = MAX_AMPS * len(LINES) * rating.voltage_v
        self._direct_s = -math.inf
        self._register: tuple[float, float] | None = None
        self._step_wh = COARSEST_STEP_WH

    def read(self, samples: list[Any], taken_s: float, car_phases: int) -> Reading | None:
        values = _by_measurand(samples)
        power = _plausible(values[POWER], self._most_w)
        current = _plausible(values[CURRENT], MAX_AMPS)
        if not power and not current:
            return self._from_energy(_total(values[ENERGY]), taken_s) if values[ENERGY] else None
        self._direct_s, self._register = taken_s, None
        volts = self._rating.voltage_v
        lines_a = self._lines(current) or [watts / volts for watts in self._lines(power)]
        if power:
            power_w = _total(power)
        else:
            # One current alone is taken to flow in every phase, which can only overstate.
            power_w = volts * (sum(lines_a) if lines_a else max(current.values()) * car_phases)
        phases = None
        if max(lines_a, default=0.0) >= PHASE_EVIDENCE_A:
            phases = sum(amps >= LIVE_LINE_A for amps in lines_a)
        return Reading(power_w, phases, taken_s, taken_s)

    def _lines(self, values: dict[str, float]) -> list[float]:
        lines = [values[line] for line in LINES if line in values]
        return lines if len(lines) >= self._rating.phases else []

    def _from_energy(self, energy_wh: float, taken_s: float) -> Reading | None:
        # Boxes that report power also send the register alone, on the quarter hour for example.
        if taken_s < self._direct_s + 120 or not 0 <= energy_wh < 1e12:
            return None
        self._step_wh = math.gcd(self._step_wh, round(energy_wh))
        if self._register is None or energy_wh < self._register[0]:
            self._register = (energy_wh, taken_s)
        before_wh, since_s = self._register
        rise_wh, span_s = energy_wh - before_wh, taken_s - since_s
        enough = rise_wh >= ENERGY_STEPS * self._step_wh or span_s >= SECONDS_PER_WH * self._step_wh
        # Timestamps in whole seconds would spoil a shorter span.
        if not enough or span_s < SECONDS_PER_WH:
            return None
        self._register = (energy_wh, taken_s)
        power_w = rise_wh * 3600 / span_s
        return Reading(power_w, None, since_s, taken_s) if power_w <= self._most_w else None
