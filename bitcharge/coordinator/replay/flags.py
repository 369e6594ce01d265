"""The flags that `replay` and `size` share."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Annotated

import typer

from bitcharge.common.process.flags import Number, check_range
from bitcharge.common.site import load_site
from bitcharge.common.site.loads import LINES
from bitcharge.common.site.wiring import Site
from bitcharge.common.units import MAX_CAPACITY_KW, MAX_RATE_KW, watts_down, watts_up
from bitcharge.coordinator.experiments.flags import (
    AlgoFlag,
    AlphaFlag,
    BetaFlag,
    Gamma1Flag,
    Gamma2Flag,
    GammaFlag,
    PortFlag,
    RuleFlag,
    StartRateFlag,
    flag,
    tuning_of,
)
from bitcharge.coordinator.logs import LogOptions
from bitcharge.coordinator.replay.problem import Policy
from bitcharge.coordinator.report.output import JsonFlag, OutFlag
from bitcharge.errors import InputError
from bitcharge.ev_client.bidding.preferences import (
    DEFAULT_ENERGY_KWH,
    DEFAULT_STAY_H,
    FIRST_KWH,
    UtilityChoice,
)

PLANS = ("actual", "estimated", "stated")
DEFAULT_RATE_KW = 6.656
Text = str | None


@dataclass(frozen=True)
class Flags:
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="The log: CSV, Excel or ACN-Data's JSON.")
    ]
    capacity: Annotated[Number, flag("--capacity", "KW", "The limit of all bays together.")] = None
    site_file: Annotated[
        Path | None, flag("--site", "FILE", "A site file: keep to each of its limits.")
    ] = None
    capacity_file: Annotated[
        Path | None,
        flag("--capacity-file", "F", "A table of time and kW. With --capacity, the lower holds."),
    ] = None
    solar: Annotated[
        Path | None, flag("--solar", "F", "A table of generation, added to the limit.")
    ] = None
    max_rate: Annotated[
        Number,
        flag(
            "--max-rate",
            "KW",
            f"The most that a charger gives.  [default: {DEFAULT_RATE_KW}, or its bay's max_amps]",
        ),
    ] = None
    min_rate: Annotated[float, flag("--min-rate", "KW", "The least, unless it is off.")] = 0.0
    car_phases: Annotated[
        int | None,
        flag("--car-phases", "N", "The most phases that a car uses.  [default: all of its bay's]"),
    ] = None
    slot: Annotated[
        float, flag("--slot", "MINUTES", "Arrivals and departures are rounded down to this.")
    ] = 5
    goal: Annotated[
        str, flag("--goal", "drivers|energy", "Serve the most drivers, or deliver the most kWh.")
    ] = "drivers"
    algo: AlgoFlag = "search"
    plan_on: Annotated[
        str,
        flag(
            "--plan-on",
            "PLAN",
            "What cars plan on: actual, estimated (departure) or stated (need).",
        ),
    ] = "actual"
    first_kwh: Annotated[
        float, flag("--first-kwh", "KWH", "What each car gets ahead of anyone's top-up.")
    ] = FIRST_KWH
    default_energy: Annotated[
        float, flag("--default-energy", "KWH", "A silent driver's need, with --plan-on stated.")
    ] = DEFAULT_ENERGY_KWH
    default_stay: Annotated[
        float, flag("--default-stay", "HOURS", "A silent driver's stay, with --plan-on stated.")
    ] = DEFAULT_STAY_H
    first_day: Annotated[Text, flag("--from", "DATE", "Only arrivals from this day on.")] = None
    last_day: Annotated[Text, flag("--to", "DATE", "Only arrivals up to this day's end.")] = None
    live: Annotated[
        bool, typer.Option("--live", help="Run a real station, and a real ev-client per car.")
    ] = False
    port: PortFlag = None
    seed: Annotated[int, flag("--seed", "N", "Of the cars' random choices.")] = 0
    out: OutFlag = None
    as_json: JsonFlag = False
    columns: Annotated[
        list[str] | None,
        flag(
            "--column",
            "ROLE=NAME",
            "Name the column for arrival, departure, energy, duration, bay, requested, "
            "estimated, claimed, capacity or solar. May be repeated.",
        ),
    ] = None
    date_order: Annotated[Text, flag("--date-order", "dmy|mdy|ymd", "How dates read.")] = None
    swapped: Annotated[
        Text, flag("--swapped", "yes|no", "Whether day and month are swapped up to the 12th.")
    ] = None
    decimal: Annotated[Text, flag("--decimal", "point|comma", "The decimal mark.")] = None
    energy_unit: Annotated[Text, flag("--energy-unit", "kWh|Wh", "Of the energy column.")] = None
    duration_unit: Annotated[Text, flag("--duration-unit", "h|min|s", "Of a stay column.")] = None
    solar_unit: Annotated[Text, flag("--solar-unit", "kW|W|kWh|Wh", "Of the solar table.")] = None
    encoding: Annotated[Text, flag("--encoding", "NAME", "Of the log, such as cp1252.")] = None
    timezone: Annotated[Text, flag("--timezone", "ZONE", "The site's, like Europe/Oslo.")] = None
    sheet: Annotated[Text, flag("--sheet", "NAME", "The log's sheet, or JSON list.")] = None
    rule: RuleFlag = "corrected"
    alpha: AlphaFlag = None
    beta: BetaFlag = None
    gamma: GammaFlag = None
    gamma1: Gamma1Flag = None
    gamma2: Gamma2Flag = None
    start_rate_kw: StartRateFlag = None
    utility: Annotated[
        Text,
        flag(
            "--utility",
            "KIND",
            "Cars bid by this, and not by their needs: log, sigmoid, step, or MODULE:NAME.",
        ),
    ] = None
    eta: Annotated[Number, flag("--eta", "X", "Of the --utility, as for ev-client.")] = None
    chi: Annotated[Number, flag("--chi", "KW", "Likewise.")] = None
    psi: Annotated[Number, flag("--psi", "KW", "Likewise.")] = None

    def __post_init__(self) -> None:
        check_range("--capacity", self.capacity, 0, MAX_CAPACITY_KW, "kW")
        check_range("--max-rate", self.max_rate, 0.001, MAX_RATE_KW, "kW")
        check_range("--slot", self.slot, 1, 24 * 60, "minutes")
        check_range("--car-phases", self.car_phases, 1, len(LINES), "")
        if self.car_phases and not self.site_file:
            raise InputError("--car-phases is for a site with circuits: add --site FILE.")
        if self.port is not None and not self.live:
            raise InputError("--port is for the station of a live replay: add --live.")
        if self.utility is None and (self.eta, self.chi, self.psi) != (None, None, None):
            raise InputError("--eta, --chi and --psi describe a utility: add --utility KIND.")
        # The cars' own settings are checked as `ev-client` would check them.
        replace(self.policy.preferences, max_rate_kw=self.max_rate_kw, min_rate_kw=self.min_rate)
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
            algo=self.algo,
            goal=self.goal,
            seed=self.seed,
            first_kwh=self.first_kwh,
            default_energy_kwh=self.default_energy,
            default_stay_h=self.default_stay,
            rule=self.rule,
            tuning=tuning_of(self),
            utility=self.utility,
            shape=self._shape(),
        )

    def _shape(self) -> dict[str, float]:
        """The utility's parameters with their defaults, which are then the same in every bay."""
        if self.utility is None:
            return {}
        utility = UtilityChoice(self.utility, self.eta, self.chi, self.psi)
        return utility.completed(self.max_rate or DEFAULT_RATE_KW).parameters

    @property
    def inputs(self) -> list[Path | None]:
        return [self.file, self.capacity_file, self.solar, self.site_file]

    @property
    def log_options(self) -> LogOptions:
        given = {field.name: getattr(self, field.name) for field in fields(LogOptions)}
        given["columns"] = tuple(self.columns or ())
        return LogOptions(**given)
