"""From a wallbox's meter values to what the car draws."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from bitcharge.common.site.loads import LINES
from bitcharge.ev_client.wallbox.connector.no_neutral import car_currents
from bitcharge.ev_client.wallbox.events import CURRENT, ENERGY, POWER, Values
from bitcharge.ev_client.wallbox.settings import Rating

# Beyond any AC wallbox: such a value is the meter's way to say that it has none.
MAX_AMPS = 100.0
# Beyond any meter's count, likewise.
MAX_REGISTER_WH = 1e12
# Below this on each of three phases, a car takes nothing.
IDLE_A = 0.3
# Mains voltage may be a tenth over nominal, and a box has a small load of its own.
DRAW_TOLERANCE = 1.1
DRAW_SLACK_W = 150.0
# A car that does not use a line may still show a little on it.
LIVE_LINE_A = 1.5
# Below this a car is starting up or topping off, and may not be using all its phases.
PHASE_EVIDENCE_A = 4.0
# This many times what some phases can carry needs another phase, at any mains voltage.
BEYOND_PHASES = 1.3

# Power is worked out from energy over enough steps of the register, or enough time for each
# step, to be right within 5% or 240 W.
ENERGY_STEPS = 20
SECONDS_PER_WH = 15.0
COARSEST_STEP_WH = 100
# Boxes that report power also send the register alone, on the quarter hour for example. So it is
# used only after this long without power or current.
ENERGY_ONLY_AFTER_S = 120.0


def exceeds(power_w: float, allowed_w: float) -> bool:
    return power_w > allowed_w * DRAW_TOLERANCE + DRAW_SLACK_W


def is_draw(power_w: float, rating: Rating) -> bool:
    return power_w > IDLE_A * rating.watts(1, 3)


class Register(NamedTuple):
    """A value of the meter's count of energy."""

    energy_wh: float
    taken_s: float


class Reading(NamedTuple):
    power_w: float
    phases: int | None
    """How many phases carry current, where the values show it."""
    since_s: float
    """The start of the time that the reading speaks for."""
    taken_s: float
    lines_a: tuple[float, ...] = ()
    """The current of each line as the box names them, if it gave them all.

    With no neutral, that of each of the car's phases.
    """
    unexplained_w: float = 0.0
    """The power beyond what those currents carry, if that is more than the mains can vary by."""

    @property
    def on_first_pins(self) -> bool:
        """Every car uses the first pins, but some boxes name the lines as the grid does."""
        live = [amps >= LIVE_LINE_A for amps in self.lines_a]
        return bool(live) and live == sorted(live, reverse=True)

    def most_a(self, rating: Rating) -> tuple[float, ...]:
        """The most that each pin can be carrying."""
        if self.on_first_pins and len(self.lines_a) == rating.phases:
            return self.lines_a
        total_a = self.power_w / rating.voltage_v
        on_one_pin_a = total_a / rating.pin_ratio(1)
        on_all_pins_a = total_a / rating.pin_ratio(rating.phases)
        unknown_a = min(on_one_pin_a, max(rating.max_amps, on_all_pins_a))
        return (max(self.lines_a, default=unknown_a),) * rating.phases


def total_of(values: Mapping[str, float]) -> float:
    return values[""] if "" in values else sum(values.values())


def _plausible(values: Mapping[str, float], most: float) -> dict[str, float]:
    """Drop a measurand with any impossible value. A meter at rest can read just below zero."""
    if all(-0.01 * most <= value <= most for value in values.values()):
        return {line: max(value, 0.0) for line, value in values.items()}
    return {}


class MeterReader:
    """Uses power where the box gives it, else current, else the rise of the energy register."""

    def __init__(self, rating: Rating) -> None:
        self.register: Register | None = None
        self._rating = rating
        self._most_w = MAX_AMPS * len(LINES) * rating.voltage_v
        self._direct_s = -math.inf
        self._base: Register | None = None
        """The value from which the next rise is counted."""
        self._step_wh = COARSEST_STEP_WH

    def read(self, values: Values, taken_s: float, car_phases: int) -> Reading | None:
        power = _plausible(values.get(POWER, {}), self._most_w)
        current = _plausible(values.get(CURRENT, {}), MAX_AMPS)
        energy = values.get(ENERGY)
        register = None
        if energy and 0 <= total_of(energy) < MAX_REGISTER_WH:
            register = Register(total_of(energy), taken_s)
            self.register = register
        if power or current:
            self._direct_s = taken_s
            self._base = None
            read = self._from_lines if self._rating.neutral else self._without_neutral
            return read(power, current, taken_s, car_phases)
        return self._from_energy(register) if register else None

    def _from_lines(
        self,
        power: Mapping[str, float],
        current: Mapping[str, float],
        taken_s: float,
        car_phases: int,
    ) -> Reading:
        volts = self._rating.voltage_v
        lines_a = self._lines(current) or [watts / volts for watts in self._lines(power)]
        if power:
            power_w = total_of(power)
        else:
            # One current alone is taken to flow in every phase, which can only overstate.
            power_w = volts * (sum(lines_a) if lines_a else max(current.values()) * car_phases)
        phases = None
        if max(lines_a, default=0.0) >= PHASE_EVIDENCE_A:
            phases = len([amps for amps in lines_a if amps >= LIVE_LINE_A])
        explained_w = volts * sum(lines_a)
        is_explained = not lines_a or power_w <= BEYOND_PHASES * explained_w + DRAW_SLACK_W
        unexplained_w = 0.0 if is_explained else power_w - explained_w
        return Reading(power_w, phases, taken_s, taken_s, tuple(lines_a), unexplained_w)

    def _without_neutral(
        self,
        power: Mapping[str, float],
        current: Mapping[str, float],
        taken_s: float,
        car_phases: int,
    ) -> Reading:
        """A line's power gives no current here, since it depends on what it is measured against."""
        rating = self._rating
        power_w = total_of(power) if power else None
        # The line on the N terminal may be left out.
        if not all(line in current for line in LINES[: min(rating.phases, 2)]):
            if power_w is None:
                power_w = rating.watts(max(current.values()), car_phases)
            return Reading(power_w, None, taken_s, taken_s)
        lines_a = [current.get(line, 0.0) for line in LINES]
        car = car_currents(lines_a, power_w, LIVE_LINE_A, rating)
        amps = max(car.pins_a)
        if power_w is None:
            power_w = rating.watts(amps, car.phases or rating.phases)
        phases = car.phases if amps >= PHASE_EVIDENCE_A else None
        is_explained = power_w <= BEYOND_PHASES * rating.watts(amps, 1) + DRAW_SLACK_W
        unexplained_w = 0.0
        if car.phases == 1 and not is_explained:
            unexplained_w = power_w - rating.watts(amps, 1)
        return Reading(power_w, phases, taken_s, taken_s, car.pins_a, unexplained_w)

    def forget_base(self) -> None:
        """Work out no power from the register's rise since the last value."""
        self._base = None

    def _lines(self, values: Mapping[str, float]) -> list[float]:
        lines = [values[line] for line in LINES if line in values]
        return lines if len(lines) >= self._rating.phases else []

    def _from_energy(self, register: Register) -> Reading | None:
        if register.taken_s < self._direct_s + ENERGY_ONLY_AFTER_S:
            return None
        self._step_wh = math.gcd(self._step_wh, round(register.energy_wh))
        if self._base is None or register.energy_wh < self._base.energy_wh:
            self._base = register
        since_s = self._base.taken_s
        rise_wh = register.energy_wh - self._base.energy_wh
        span_s = register.taken_s - since_s
        enough = rise_wh >= ENERGY_STEPS * self._step_wh or span_s >= SECONDS_PER_WH * self._step_wh
        # Timestamps in whole seconds would spoil a shorter span.
        if not enough or span_s < SECONDS_PER_WH:
            return None
        self._base = register
        power_w = rise_wh * 3600 / span_s
        if power_w > self._most_w:
            return None
        return Reading(power_w, None, since_s, register.taken_s)
