"""The `wallbox-simulator` program."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated

from bitcharge.common.process.extras import needs_extra
from bitcharge.common.process.flags import Flag, Group, Number, Text, Use
from bitcharge.common.process.program import add_command, new_app, run_app
from bitcharge.common.site.site_file import read_site
from bitcharge.coordinator.wallbox_simulator.habits import (
    Cuts,
    Habits,
    Meter,
    Ocpp,
    Unit,
    with_habits,
)

CONNECTION = Group("The connection")
BOX = Group("The box")
CAR = Group("The car")
EVENTS = Group("What happens, in seconds from the start")
FAULTS = Group("Bad habits", Use.OCCASIONAL)
OUTPUT = Group("What is printed")

DEFAULT_URL = "ws://127.0.0.1:9000/simulator"
DAY_S = 86_400
YEAR = (0, 365 * DAY_S, "s")
DELAY = (0, 600, "s")
PHASES = (1, 3, "")


@dataclass(frozen=True)
class BoxFlags:
    ocpp: Annotated[Ocpp, Flag(BOX, "--ocpp", "The version that it speaks. Default 1.6.")] = (
        Ocpp.V16
    )
    max_amps: Annotated[
        float, Flag(BOX, "--max-amps A", "What it offers with no limit. Default 16.", (6, 80, "A"))
    ] = 16
    phases: Annotated[int, Flag(BOX, "--phases N", "Its phases. Default 3.", PHASES)] = 3
    voltage_v: Annotated[
        float, Flag(BOX, "--voltage V", "Of one phase. Default 230.", (100, 300, "V"))
    ] = 230
    unit: Annotated[
        Unit, Flag(BOX, "--unit", "The unit that it takes limits in. Default both.")
    ] = Unit.BOTH
    meter: Annotated[Meter, Flag(BOX, "--meter", "What it measures. Default full.")] = Meter.FULL
    max_periods: Annotated[
        int,
        Flag(
            BOX, "--max-periods N", "The longest schedule that it takes. Default 8.", (1, 100, "")
        ),
    ] = 8


@dataclass(frozen=True)
class CarFlags:
    battery_kwh: Annotated[
        Number, Flag(CAR, "--battery KWH", "Taper, and be full at this.", (0, 1000, "kWh"))
    ] = None
    amps: Annotated[
        Number, Flag(CAR, "--car-amps A", "The car's or cable's limit.", (0, 80, "A"))
    ] = None
    phases: Annotated[
        int | None, Flag(CAR, "--car-phases N", "Phases that the car uses.", PHASES)
    ] = None
    delay_s: Annotated[
        float, Flag(CAR, "--car-delay S", "The car follows this late. Default 2.", DELAY)
    ] = 2


@dataclass(frozen=True)
class EventFlags:
    plug_s: Annotated[float, Flag(EVENTS, "--plug-at S", "Plug the car in. Default 2.", YEAR)] = 2
    unplug_s: Annotated[Number, Flag(EVENTS, "--unplug-at S", "Unplug it.", YEAR)] = None
    resume_s: Annotated[
        Number, Flag(EVENTS, "--resume-at S", "A full car wants more again.", YEAR)
    ] = None
    drop_s: Annotated[Number, Flag(EVENTS, "--drop-at S", "Lose the network.", YEAR)] = None
    return_s: Annotated[Number, Flag(EVENTS, "--return-at S", "Get it back.", YEAR)] = None
    reboot_s: Annotated[Number, Flag(EVENTS, "--reboot-at S", "Have a power cut.", YEAR)] = None


@dataclass(frozen=True)
class FaultFlags:
    reply_delay_s: Annotated[
        float, Flag(FAULTS, "--reply-delay S", "The box acts and answers late.", DELAY)
    ] = 0
    cuts: Annotated[
        Cuts, Flag(FAULTS, "--cuts", "What it does with a lower limit. Default obey.")
    ] = Cuts.OBEY
    meter_lag_s: Annotated[
        float, Flag(FAULTS, "--meter-lag S", "Its meter values are this old.", DELAY)
    ] = 0
    clock_skew_s: Annotated[
        float, Flag(FAULTS, "--clock-skew S", "Its clock is this far ahead.", (-DAY_S, DAY_S, "s"))
    ] = 0
    no_boot: Annotated[bool, Flag(FAULTS, "--no-boot", "Send no BootNotification.")] = False
    no_config: Annotated[bool, Flag(FAULTS, "--no-config", "Refuse settings and triggers.")] = False
    keep_limit: Annotated[bool, Flag(FAULTS, "--keep-limit", "Overrun a schedule's duration.")] = (
        False
    )
    jump: Annotated[bool, Flag(FAULTS, "--jump", "Offer everything if a limit is repeated.")] = (
        False
    )
    others: Annotated[
        tuple[str, ...], Flag(FAULTS, "--habit NAME=VALUE", "Listed in docs/reference.md.")
    ] = ()


@dataclass(frozen=True)
class SimulatorFlags:
    url: Annotated[
        str,
        Flag(
            CONNECTION,
            "[URL]",
            f"Where ev-client listens, and this box's id. Default {DEFAULT_URL}.",
        ),
    ] = DEFAULT_URL
    password: Annotated[
        Text,
        Flag(
            CONNECTION,
            "--password TEXT",
            "The box's. It can also be set in BITCHARGE_OCPP_PASSWORD.",
            variable="BITCHARGE_OCPP_PASSWORD",
        ),
    ] = field(default=None, repr=False)
    ca: Annotated[
        Path | None, Flag(CONNECTION, "--ca FILE", "The certificate to trust for wss://.")
    ] = None
    site: Annotated[
        Path | None,
        Flag(CONNECTION, "--site FILE", "Run every box of a site. Each adds its id to URL."),
    ] = None
    box: BoxFlags = field(default_factory=BoxFlags)
    car: CarFlags = field(default_factory=CarFlags)
    events: EventFlags = field(default_factory=EventFlags)
    faults: FaultFlags = field(default_factory=FaultFlags)
    trace: Annotated[bool, Flag(OUTPUT, "--trace", "Print every OCPP message.")] = False
    as_json: Annotated[bool, Flag(OUTPUT, "--json", "Print each change as a line of JSON.")] = False

    def habits(self) -> Habits:
        habits = Habits(
            max_amps=self.box.max_amps,
            phases=self.box.phases,
            voltage_v=self.box.voltage_v,
            ocpp=self.box.ocpp,
            unit=self.box.unit,
            meter=self.box.meter,
            max_periods=self.box.max_periods,
            meter_lag_s=self.faults.meter_lag_s,
            cuts=self.faults.cuts,
            reply_delay_s=self.faults.reply_delay_s,
            clock_skew_s=self.faults.clock_skew_s,
            boots=not self.faults.no_boot,
            configurable=not self.faults.no_config,
            keeps_last_limit=self.faults.keep_limit,
            jumps_on_repeat=self.faults.jump,
            car_amps=self.car.amps,
            car_phases=self.car.phases,
            car_delay_s=self.car.delay_s,
            battery_kwh=self.car.battery_kwh,
        )
        return with_habits(habits, self.faults.others)


def simulate(flags: SimulatorFlags) -> None:
    """A simulated OCPP wallbox with a car, and switches for the bad habits of real ones.

    Example: wallbox-simulator ws://127.0.0.1:9000/garage --battery 0.2 --car-delay 6
    """
    with needs_extra("ocpp", "The simulated wallbox"):
        from bitcharge.coordinator.wallbox_simulator.session import Login, Session, Timetable
    events = flags.events
    timetable = Timetable(
        events.plug_s,
        events.unplug_s,
        events.resume_s,
        events.drop_s,
        events.return_s,
        events.reboot_s,
    )
    login = Login(flags.url, flags.password, flags.ca, flags.trace)
    wiring = read_site(flags.site) if flags.site else None
    Session(flags.habits(), wiring, login, flags.as_json).run(timetable)


def main() -> None:
    app = new_app()
    add_command(app, simulate, alone=True, variables=False)
    run_app(app, "wallbox-simulator")
