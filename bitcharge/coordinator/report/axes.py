"""Round numbers and times to label a chart's axes with."""

import math
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np
from numpy.typing import NDArray

MOST_TICKS = 5
"""As many labels as fit side by side on a phone."""
CLOCK_STEPS_H = (1 / 12, 0.25, 0.5, 1, 2, 3, 6, 12, 24, 48, 7 * 24, 14 * 24)


@dataclass(frozen=True)
class Axis:
    low: float
    high: float
    ticks: list[tuple[float, str]]
    log: bool = False

    def share(self, values: NDArray[np.float64] | float) -> NDArray[np.float64]:
        """How far along the axis each value lies, from 0 to 1. Values beyond it sit on its ends."""
        inside = np.clip(values, self.low, self.high)
        if self.log:
            return np.asarray(np.log(inside / self.low) / math.log(self.high / self.low))
        return np.asarray((inside - self.low) / (self.high - self.low))


def _round_step(least: float) -> float:
    power = 10.0 ** math.floor(math.log10(least))
    return next(power * factor for factor in (1, 2, 5, 10) if power * factor >= least * 0.999)


def _multiples(step: float, low: float, high: float) -> list[float]:
    first, last = math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9)
    return [index * step for index in range(first, last + 1)]


def _label(value: float) -> str:
    return f"{value / 1e6:.6g}M" if 1e6 <= abs(value) < 1e12 else f"{value:,.6g}"


def linear_axis(low: float, high: float, *, whole: bool = False) -> Axis:
    if high - low <= 1e-9 * max(abs(low), abs(high), 1e-9):
        high = low + max(abs(low), 1.0)
    step = _round_step(max((high - low) / (MOST_TICKS + 0.5), 1.0 if whole else 0.0))
    return Axis(low, high, [(tick, _label(tick)) for tick in _multiples(step, low, high)])


def log_axis(low: float, high: float) -> Axis:
    first = math.floor(math.log10(low))
    last = max(math.ceil(math.log10(high)), first + 1)
    powers = range(first, last + 1, math.ceil((last - first) / MOST_TICKS))
    return Axis(10.0**first, 10.0**last, [(10.0**p, _label(10.0**p)) for p in powers], log=True)


def time_axis(low_h: float, high_h: float, origin: datetime) -> Axis:
    """An axis of hours since `origin`, labelled with the times and dates of its clock."""
    high_h = max(high_h, low_h + CLOCK_STEPS_H[0])
    least_h = (high_h - low_h) / MOST_TICKS
    step_h = next((s for s in CLOCK_STEPS_H if s >= least_h), 24 * math.ceil(least_h / 24))
    midnight = origin.replace(hour=0, minute=0, second=0, microsecond=0)
    offset_h = (origin - midnight) / timedelta(hours=1)
    ticks = []
    for hours in _multiples(step_h, low_h + offset_h, high_h + offset_h):
        moment = midnight + timedelta(minutes=round(hours * 60))
        if step_h > 60 * 24:
            label = f"{moment:%b %Y}"
        elif moment.hour == moment.minute == 0:
            label = f"{moment.day} {moment:%b}"
        else:
            label = f"{moment:%H:%M}"
        ticks.append((hours - offset_h, label))
    return Axis(low_h, high_h, ticks)
