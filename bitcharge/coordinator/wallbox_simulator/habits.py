"""What the simulated wallbox and car are like."""

from dataclasses import dataclass
from enum import StrEnum


class Unit(StrEnum):
    AMPS = "A"
    WATTS = "W"
    BOTH = "both"


class Meter(StrEnum):
    FULL = "full"
    POWER = "power"
    CURRENT = "current"
    ENERGY = "energy"
    NONE = "none"


class Cuts(StrEnum):
    OBEY = "obey"
    REJECT = "reject"
    IGNORE = "ignore"


@dataclass
class Habits:
    """Not frozen: a habit may set in while the box runs."""

    max_amps: float = 16.0
    phases: int = 3
    voltage_v: float = 230.0
    unit: Unit = Unit.BOTH
    meter: Meter = Meter.FULL
    meter_lag_s: float = 0.0
    sample_interval_s: int = 60
    cuts: Cuts = Cuts.OBEY
    reply_delay_s: float = 0.0
    clock_skew_s: float = 0.0
    """A box with a skew never takes the time from the central system."""
    boots: bool = True
    configurable: bool = True
    max_periods: int = 8
    keeps_last_limit: bool = False
    jumps_on_repeat: bool = False

    car_amps: float | None = None
    car_phases: int | None = None
    car_delay_s: float = 2.0
    battery_kwh: float | None = None
    """What the car takes until it is full."""
