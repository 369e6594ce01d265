"""The flags that `replay` and `size` share."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any

import typer

from bitcharge.common.process.flags import Number, check_range
from bitcharge.common.site import load_site
from bitcharge.common.site.loads import LINES
from bitcharge.common.site.wiring import Site
from bitcharge.common.units import MAX_CAPACITY_KW, MAX_RATE_KW, watts_down, watts_up
from bitcharge.coordinator.logs import LogOptions
from bitcharge.coordinator.replay.problem import Policy
from bitcharge.coordinator.report.output import JsonFlag, OutFlag
from bitcharge.errors import InputError
from bitcharge.ev_client.bidding.preferences import (
    DEFAULT_ENERGY_KWH,
    DEFAULT_STAY_H,
    FIRST_KWH,
    Preferences,
)

PLANS = ("actual", "estimated", "stated")
DEFAULT_RATE_KW = 6.656
Text = str | None


def _flag(name: str, metavar: str, help_text: str) -> Any:
    return typer.Option(name, metavar=metavar, help=help_text)


@dataclass(frozen=True)
class Flags:
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="The log: CSV, Excel or ACN-Data's JSON.")
    ]
    capacity: Annotated[Number, _flag("--capacity", "KW", "The limit of all bays together.")] = None
    site_file: Annotated[
        Path | None, _flag("--site", "FILE", "A site file: keep to each of its limits.")
    ] = None
    capacity_file: Annotated[
        Path | None,
        _flag("--capacity-file", "F", "A table of time and kW. With --capacity, the lower holds."),
    ] = None
    solar: Annotated[
        Path | None, _flag("--solar", "F", "A table of generation, added to the limit.")
    ] = None
    max_rate: Annotated[
        Number,
        _flag(
            "--max-rate",
            "KW",
            f"The most that a charger gives.  [default: {DEFAULT_RATE_KW}, or its bay's max_amps]",
        ),
    ] = None
    min_rate: Annotated[float, _flag("--min-rate", "KW", "The least, unless it is off.")] = 0.0
    car_phases: Annotated[
        int | None,
        _flag("--car-phases", "N", "The most phases that a car uses.  [default: all of its bay's]"),
    ] = None
    slot: Annotated[
        float, _flag("--slot", "MINUTES", "Arrivals and departures are rounded down to this.")
    ] = 5
    goal: Annotated[
        str, _flag("--goal", "drivers|energy", "Serve the most drivers, or deliver the most kWh.")
    ] = "drivers"
    algo: Annotated[str, _flag("--algo", "NAME", "search, aimd, daimd, paimd or qaimd.")] = "search"
    plan_on: Annotated[
        str,
        _flag(
            "--plan-on",
            "PLAN",
            "What cars plan on: actual, estimated (departure) or stated (need).",
        ),
    ] = "actual"
    first_kwh: Annotated[
        float, _flag("--first-kwh", "KWH", "What each car gets ahead of anyone's top-up.")
    ] = FIRST_KWH
    default_energy: Annotated[
        float, _flag("--default-energy", "KWH", "A silent driver's need, with --plan-on stated.")
    ] = DEFAULT_ENERGY_KWH
    default_stay: Annotated[
        float, _flag("--default-stay", "HOURS", "A silent driver's stay, with --plan-on stated.")
    ] = DEFAULT_STAY_H
    first_day: Annotated[Text, _flag("--from", "DATE", "Only arrivals from this day on.")] = None
    last_day: Annotated[Text, _flag("--to", "DATE", "Only arrivals up to this day's end.")] = None
    live: Annotated[
        bool, typer.Option("--live", help="Run a real station, and a real ev-client per car.")
    ] = False
    seed: Annotated[int, _flag("--seed", "N", "Of the cars' random choices.")] = 0
    out: OutFlag = None
    as_json: JsonFlag = False
    columns: Annotated[
        list[str] | None,
        _flag(
            "--column",
            "ROLE=NAME",
            "Name the column for arrival, departure, energy, duration, bay, requested, "
            "estimated, claimed, capacity or solar. May be repeated.",
        ),
    ] = None
    date_order: Annotated[Text, _flag("--date-order", "dmy|mdy|ymd", "How dates read.")] = None
    swapped: Annotated[
        Text, _flag("--swapped", "yes|no", "Whether day and month are swapped up to the 12th.")
    ] = None
    decimal: Annotated[Text, _flag("--decimal", "point|comma", "The decimal mark.")] = None
    energy_unit: Annotated[Text, _flag("--energy-unit", "kWh|Wh", "Of the energy column.")] = None
    duration_unit: Annotated[Text, _flag("--duration-unit", "h|min|s", "Of a stay column.")] = None
    solar_unit: Annotated[Text, _flag("--solar-unit", "kW|W|kWh|Wh", "Of the solar table.")] = None
    encoding: Annotated[Text, _flag("--encoding", "NAME", "Of the log, such as cp1252.")] = None
    timezone: Annotated[Text, _flag("--timezone", "ZONE", "The site's, like Europe/Oslo.")] = None
    sheet: Annotated[Text, _flag("--sheet", "NAME", "The log's sheet, or JSON list.")] = None

    def __post_init__(self) -> None:
        check_range("--capacity", self.capacity, 0, MAX_CAPACITY_KW, "kW")
        check_range("--max-rate", self.max_rate, 0.001, MAX_RATE_KW, "kW")
        check_range("--slot", self.slot, 1, 24 * 60, "minutes")
        check_range("--car-phases", self.car_phases, 1, len(LINES), "")
        if self.car_phases and not self.site_file:
            raise InputError("--car-phases is for a site with circuits: add --site FILE.")
        # The cars' own settings are checked as `ev-client` would check them.
        Preferences(
            algo=self.algo,
            goal=self.goal,
            max_rate_kw=self.max_rate_kw,
            min_rate_kw=self.min_rate,
            first_kwh=self.first_kwh,
            default_energy_kwh=self.default_energy,
            default_stay_h=self.default_stay,
        )
        if self.plan_on not in PLANS:
            raise InputError(f"--plan-on {self.plan_on!r} is not known. Use {', '.join(PLANS)}.")

    @property
    def slot_s(self) -> int:
        return round(self.slot * 60)

    @cached_property
    def site(self) -> Site:
        return load_site(self.site_file)

    @property
    def max_rate_kw(self) -> float:
        return self.max_rate or (MAX_RATE_KW if self.site_file else DEFAULT_RATE_KW)

    @property
    def max_rate_w(self) -> int:
        return watts_down(self.max_rate_kw)

    @property
    def min_rate_w(self) -> int:
        return min(watts_up(self.min_rate), self.max_rate_w)

    @property
    def policy(self) -> Policy:
        return Policy(
            self.algo, self.goal, self.seed, self.first_kwh, self.default_energy, self.default_stay
        )

    @property
    def inputs(self) -> list[Path | None]:
        return [self.file, self.capacity_file, self.solar, self.site_file]

    @property
    def log_options(self) -> LogOptions:
        given = {field.name: getattr(self, field.name) for field in fields(LogOptions)}
        given["columns"] = tuple(self.columns or ())
        return LogOptions(**given)


def with_flags(run: Callable[..., None]) -> Callable[..., None]:
    """Turn `run(flags, own flags...)` into a command that takes every field of `Flags` too."""
    first, *shared = inspect.signature(Flags).parameters.values()
    own = list(inspect.signature(run).parameters.values())[1:]

    def command(**values: Any) -> None:
        own_values = [values.pop(parameter.name) for parameter in own]
        run(Flags(**values), *own_values)

    parameters = [first, *own, *shared]
    command.__doc__ = run.__doc__
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return command
