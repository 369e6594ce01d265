"""The `wallbox-simulator` program."""

import math
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from bitcharge.common.process.extras import needs_extra
from bitcharge.common.process.program import VersionFlag, new_app, run_app
from bitcharge.common.site.site_file import read_site
from bitcharge.coordinator.wallbox_simulator.habits import (
    Cuts,
    Habits,
    Meter,
    Ocpp,
    Unit,
    with_habits,
)

DAY_S = 86_400


def _finite(value: float | None) -> float | None:
    if value is not None and math.isnan(value):
        raise typer.BadParameter("give a number")
    return value


def _number(metavar: str, text: str, low: float = 0, high: float = 365 * DAY_S) -> Any:
    return Option(metavar=metavar, help=text, min=low, max=high, callback=_finite)


def _switch(name: str, text: str) -> Any:
    return Option(name, help=text)


def simulate(
    url: Annotated[str, typer.Argument(help="Where ev-client listens, and an id for this box.")] = (
        "ws://127.0.0.1:9000/simulator"
    ),
    password: Annotated[str | None, Option(envvar="BITCHARGE_OCPP_PASSWORD")] = None,
    site: Annotated[
        Path | None,
        Option(metavar="FILE", help="Run every box of a site. Each adds its id to URL."),
    ] = None,
    habit: Annotated[
        list[str] | None,
        Option(metavar="NAME=VALUE", help="See docs/wallbox-simulator.md."),
    ] = None,
    ocpp: Annotated[Ocpp, Option(help="The version that it speaks.")] = Ocpp.V16,
    ca: Annotated[Path | None, Option(help="The certificate to trust for wss://.")] = None,
    max_amps: Annotated[float, _number("A", "What the box offers with no limit.", 6, 80)] = 16,
    phases: Annotated[int, _number("N", "Phases of the box.", 1, 3)] = 3,
    voltage: Annotated[float, _number("V", "Of one phase.", 100, 300)] = 230,
    plug_at: Annotated[float, _number("S", "Plug the car in after this long.")] = 2,
    unplug_at: Annotated[float | None, _number("S", "Unplug it after this long.")] = None,
    battery: Annotated[float | None, _number("KWH", "Taper, and be full at this.", 0, 1000)] = None,
    resume_at: Annotated[float | None, _number("S", "A full car wants more again.")] = None,
    car_amps: Annotated[float | None, _number("A", "The car's or cable's limit.", 0, 80)] = None,
    car_phases: Annotated[int | None, _number("N", "Phases that the car uses.", 1, 3)] = None,
    car_delay: Annotated[float, _number("S", "The car follows this late.", 0, 600)] = 2,
    reply_delay: Annotated[float, _number("S", "The box acts and answers late.", 0, 600)] = 0,
    cuts: Annotated[Cuts, Option(help="What the box does with a lower limit.")] = Cuts.OBEY,
    drop_at: Annotated[float | None, _number("S", "Lose the network after this long.")] = None,
    return_at: Annotated[float | None, _number("S", "Get it back after this long.")] = None,
    reboot_at: Annotated[float | None, _number("S", "Have a power cut after this long.")] = None,
    unit: Annotated[Unit, Option(help="The unit that the box takes limits in.")] = Unit.BOTH,
    meter: Annotated[Meter, Option(help="What the box measures.")] = Meter.FULL,
    meter_lag: Annotated[float, _number("S", "Its values are this old.", 0, 600)] = 0,
    clock_skew: Annotated[float, _number("S", "Its clock is this far ahead.", -DAY_S, DAY_S)] = 0,
    max_periods: Annotated[int, _number("N", "The longest schedule that it takes.", 1, 100)] = 8,
    no_boot: Annotated[bool, _switch("--no-boot", "Send no BootNotification.")] = False,
    no_config: Annotated[bool, _switch("--no-config", "Refuse settings and triggers.")] = False,
    keep_limit: Annotated[bool, _switch("--keep-limit", "Overrun a schedule's duration.")] = False,
    jump: Annotated[bool, _switch("--jump", "Offer everything if a limit is repeated.")] = False,
    trace: Annotated[bool, _switch("--trace", "Print every OCPP message.")] = False,
    as_json: Annotated[bool, _switch("--json", "Print each change as a line of JSON.")] = False,
    version: VersionFlag = False,
) -> None:
    """A simulated OCPP wallbox with a car, and switches for the bad habits of real ones.

    Example: wallbox-simulator ws://127.0.0.1:9000/garage --battery 0.2 --car-delay 6
    """
    with needs_extra("ocpp", "The simulated wallbox"):
        from bitcharge.coordinator.wallbox_simulator.session import Login, Session, Timetable
    habits = Habits(
        max_amps=max_amps,
        phases=phases,
        voltage_v=voltage,
        ocpp=ocpp,
        unit=unit,
        meter=meter,
        meter_lag_s=meter_lag,
        cuts=cuts,
        reply_delay_s=reply_delay,
        clock_skew_s=clock_skew,
        boots=not no_boot,
        configurable=not no_config,
        max_periods=max_periods,
        keeps_last_limit=keep_limit,
        jumps_on_repeat=jump,
        car_amps=car_amps,
        car_phases=car_phases,
        car_delay_s=car_delay,
        battery_kwh=battery,
    )
    timetable = Timetable(plug_at, unplug_at, resume_at, drop_at, return_at, reboot_at)
    login, wiring = Login(url, password, ca, trace), read_site(site) if site else None
    Session(with_habits(habits, habit or ()), wiring, login, as_json).run(timetable)


def main() -> None:
    app = new_app()
    app.command()(simulate)
    run_app(app, "wallbox-simulator")
