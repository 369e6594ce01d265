"""What the simulated wallbox and car are like."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import StrEnum

from bitcharge.errors import InputError
from bitcharge.tables.toml import known_key, suggestion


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


class Ocpp(StrEnum):
    V16 = "1.6"
    V201 = "2.0.1"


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
    ocpp: Ocpp = Ocpp.V16
    unit: Unit = Unit.BOTH
    meter: Meter = Meter.FULL
    meter_lag_s: float = 0.0
    sample_interval_s: int = 60
    cuts: Cuts = Cuts.OBEY
    reply_delay_s: float = 0.0
    clock_skew_s: float = 0.0
    boots: bool = True
    configurable: bool = True
    max_periods: int = 8
    keeps_last_limit: bool = False
    jumps_on_repeat: bool = False
    connectors: int = 1

    refuses: tuple[str, ...] = ()
    """Kinds and purposes of profile, "connector0", or a stack level such as "level0"."""
    counts_from_arrival: bool = False
    """Of a Relative profile, and not from the start of the transaction."""
    old_default_level: int = -1
    """That of a default without a limit, which another system has left on the last connector."""
    clears: bool = True
    clears_all: bool = False
    """Asked to clear any profiles, it clears every one."""
    ignores_box_default: bool = False
    """It accepts a default for the whole box, and never applies it."""
    reboot_loses: tuple[str, ...] = ()
    """Its `clock`, its `profiles`, or both."""
    takes_time: bool = False
    """It sets its clock by each answer to a heartbeat."""
    zone_h: float = 0.0
    """It stamps local time, and names no zone."""
    ignores_zone: bool = False
    """It also reads our times as local."""
    waits_for_start: bool = False
    """It begins no transaction without a remote start."""
    ends_at_zero: bool = False
    """It ends its transaction at a limit of zero."""
    boot_delay_s: float = 0.0
    """It holds back its transactions' messages for this long after connecting."""
    silent_s: float = 0.0
    """After a boot, it says nothing for this long once it has connected."""
    early_call: tuple[str, ...] = ()
    """What a call before its boot does: it `hangs_up`, or is `deaf` until it next connects."""
    trigger_delay_s: float = 0.0
    """It acts on a trigger this much later, and forgets it if another comes first."""
    ignores_trigger_socket: bool = False
    """It answers a trigger for one socket with the reports of all."""
    needs_fraction: bool = False
    """It hangs up on a time that has no fraction of a second."""
    inlet_w: float = 0.0
    """After its own power it reports that of its inlet, which is this much more."""
    null_temperature: bool = False
    """It adds a temperature of null to each reading."""
    security_events: bool = False
    """It reports each boot as one."""
    faults: tuple[str, ...] = ()
    """The error codes that it reports after each boot."""
    stores_heartbeats: bool = False
    stores_statuses: bool = False
    """It delivers those of an offline time later, as with `stores_heartbeats`."""
    learns_offline_ids: bool = True
    """Or a transaction that began offline keeps the id -1."""
    answers_pings: bool = True
    rsa_only: bool = False
    """It offers only TLS_RSA ciphers."""
    pools_watts: bool = False
    """It divides a limit in watts among the car's phases, whatever number it is told."""
    spreads_watts: bool = False
    """It divides a limit in watts among all its own phases, whatever number it is told."""
    switch_pause_s: float = 0.0
    """It offers nothing for this long whenever a limit names another number of phases."""
    first_line: int = 0
    """It names its first pin L1, L2 or L3, for 0, 1 or 2."""
    neutral: bool = True
    """Without one, `voltage_v` is between two lines, and the last line is on the N terminal."""
    meters_n: bool = False
    """It reports the current of the line on its N terminal. Otherwise that line reads 0."""

    car_amps: float | None = None
    car_phases: int | None = None
    car_delay_s: float = 2.0
    battery_kwh: float | None = None
    """What the car takes until it is full."""
    car_pauses: int = 1_000_000
    """It sleeps for good at the pause after this many."""
    car_needs_kwh: float = 0.0
    """What it tells a box of OCPP 2.0.1 that it needs, if anything, and within how long."""
    car_stay_h: float = 8.0
    car_leak_amps: float = 0.0
    """On each pin that it does not charge from."""

    @property
    def has_third_line_on_n(self) -> bool:
        return not self.neutral and self.phases == 3

    def watts_per_amp(self, phases: int) -> float:
        """Of a car on this many phases."""
        is_delta = self.has_third_line_on_n and phases == 3
        return self.voltage_v * (math.sqrt(3) if is_delta else phases)


def with_habits(habits: Habits, given: Sequence[str]) -> Habits:
    """Apply texts such as `refuses=Absolute,connector0`, `zone_h=2` and `clears=no`."""
    known = {
        name: value
        for name, value in vars(Habits()).items()
        if type(value) in (bool, int, float, tuple)
    }
    for text in given:
        name, _, value = text.partition("=")
        if (key := known_key(name, known)) is None:
            raise InputError(f"--habit {name} is not known. {suggestion(name, known, 'habits')}")
        try:
            habits = replace(habits, **{key: _parse(value.strip(), type(known[key]))})  # type: ignore[arg-type]
        except (ValueError, KeyError):
            kind = "yes or no" if isinstance(known[key], bool) else f"a number such as {known[key]}"
            raise InputError(f"--habit {text}: give {kind}, or leave it out") from None
    if not (1 <= habits.phases <= 3 and 1 <= habits.connectors <= 8 and habits.voltage_v > 0):
        raise InputError("--habit: a box has 1 to 3 phases, 1 to 8 connectors, and a voltage")
    if not set(habits.early_call) <= {"hangs_up", "deaf"}:
        raise InputError("--habit early_call: give hangs_up or deaf, or leave it out")
    return habits


def _parse(value: str, kind: type) -> object:
    if kind is tuple:
        return tuple(word.strip() for word in value.split(","))
    if kind is bool:
        return {"": True, "yes": True, "true": True, "no": False, "false": False}[value.lower()]
    if not math.isfinite(number := kind(value)) or abs(number) > 1e7:
        raise ValueError
    return number
