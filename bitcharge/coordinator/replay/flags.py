"""The flags that `replay` and `size` share."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Annotated

from bitcharge.common.process.flags import Flag, Number
from bitcharge.common.site import load_site
from bitcharge.common.site.loads import LINES
from bitcharge.common.site.wiring import Site
from bitcharge.common.units import MAX_CAPACITY_KW, MAX_RATE_KW, watts_down, watts_up
from bitcharge.coordinator.experiments.flags import LIMIT, RUN, PortFlag, SiteFlag
from bitcharge.coordinator.logs.options import LOG, LogOptions
from bitcharge.coordinator.replay.problem import CARS, MONEY, Policy
from bitcharge.coordinator.report.output import OutputFlags
from bitcharge.errors import InputError

PLANS = ("actual", "estimated", "stated", "silent")
MAX_PRICE = 100_000
DEFAULT_RATE_KW = 6.656


@dataclass(frozen=True)
class Flags:
    file: Annotated[Path, Flag(LOG, "FILE", "The log: CSV, Excel or ACN-Data's JSON.")]
    log_options: LogOptions = field(default_factory=LogOptions)
    grow: Annotated[
        float,
        Flag(LOG, "--grow X", "X times the cars, drawn from the log's like days.", (0.01, 100, "")),
    ] = 1.0
    capacity: Annotated[
        Number,
        Flag(LIMIT, "--capacity KW", "The limit of all bays together.", (0, MAX_CAPACITY_KW, "kW")),
    ] = None
    site_file: SiteFlag = None
    capacity_files: Annotated[
        tuple[Path, ...],
        Flag(
            LIMIT,
            "--capacity-file F",
            "A table of time and kW. It may be repeated. "
            "Of all these and --capacity, the lowest holds.",
        ),
    ] = ()
    solar: Annotated[
        Path | None, Flag(LIMIT, "--solar F", "A table of generation, added to the limit.")
    ] = None
    max_rate: Annotated[
        Number,
        Flag(
            CARS,
            "--max-rate KW",
            f"The most that a charger gives. Default {DEFAULT_RATE_KW}, or its bay's max_amps.",
            (0.001, MAX_RATE_KW, "kW"),
        ),
    ] = None
    min_rate: Annotated[
        float,
        Flag(
            CARS,
            "--min-rate KW",
            "The least, unless it is off. Default 0, and 6 A for the limit that size recommends.",
        ),
    ] = 0.0
    car_phases: Annotated[
        int | None,
        Flag(
            CARS,
            "--car-phases N",
            "The most phases that a car uses. Default: all of its bay's.",
            (1, len(LINES), ""),
        ),
    ] = None
    plan_on: Annotated[
        str,
        Flag(
            CARS,
            "--plan-on PLAN",
            "What cars plan on: actual (default), estimated (departure), stated (need), "
            "or silent (nobody states a need).",
        ),
    ] = "actual"
    tariff: Annotated[
        Path | None, Flag(MONEY, "--tariff F", "A table of time and price, dated or for every day.")
    ] = None
    feed_in: Annotated[
        float,
        Flag(
            MONEY,
            "--feed-in PRICE",
            "What an exported kWh earns. Default 0.",
            (-MAX_PRICE, MAX_PRICE, ""),
        ),
    ] = 0.0
    demand_charge: Annotated[
        Number,
        Flag(
            MONEY,
            "--demand-charge PRICE",
            "For a kW of each month's highest import.",
            (0, MAX_PRICE, ""),
        ),
    ] = None
    given_policy: Policy = field(default_factory=Policy)
    """As it was typed. `policy` fills in the utility's defaults."""
    slot: Annotated[
        float,
        Flag(
            RUN,
            "--slot MINUTES",
            "Arrivals and departures are rounded down to this. Default 5.",
            (1, 24 * 60, "minutes"),
        ),
    ] = 5
    live: Annotated[
        bool, Flag(RUN, "--live", "Run a real station, and a real ev-client per car.")
    ] = False
    port: PortFlag = None
    output: OutputFlags = field(default_factory=OutputFlags)

    def __post_init__(self) -> None:
        if self.car_phases and not self.site_file:
            raise InputError("--car-phases is for a site with circuits: add --site FILE.")
        if self.port is not None and not self.live:
            raise InputError("--port is for the station of a live replay: add --live.")
        if self.feed_in and not self.tariff:
            raise InputError("--feed-in is weighed against the price of a kWh: add --tariff FILE.")
        if self.live and self.tariff and self.given_policy.when == "cheap":
            raise InputError(
                "Cars cannot wait for cheap hours in a --live replay, whose station does not keep "
                "the log's time. Leave out --live, or add --when now."
            )
        if self.given_policy.bids_by_need and self.given_policy.utility.parameters:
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
        """With the utility's defaults filled in, so that they are the same in every bay."""
        given = self.given_policy
        if given.bids_by_need:
            return given
        return replace(given, utility=given.utility.completed(self.max_rate or DEFAULT_RATE_KW))

    @property
    def inputs(self) -> list[Path | None]:
        return [self.file, *self.capacity_files, self.solar, self.site_file, self.tariff]
