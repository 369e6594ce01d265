"""What `coordinator run` and `coordinator simulate` share: their flags and their result."""

import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer

from bitcharge.common.site.site_file import read_site
from bitcharge.common.site.wiring import ONE_TOTAL
from bitcharge.coordinator.experiments.fleet import MAX_EVS, Fleet, paper_fleet
from bitcharge.coordinator.experiments.fleet_file import read_fleet
from bitcharge.coordinator.experiments.simulation import (
    RESTLESS_ROUNDS,
    SEARCH_ROUNDS,
    check_run,
    default_rounds,
)
from bitcharge.coordinator.experiments.supply import Supply
from bitcharge.errors import InputError
from bitcharge.ev_client.bidding.preferences import (
    SEARCH_HAS_NO_TUNING,
    Preferences,
    checked_tuning,
)
from bitcharge.ev_client.bidding.rules import ALGOS, RULES, Tuning, named_rule

DEFAULT_EVS = 50

log = logging.getLogger(__name__)

FleetFlag = Annotated[
    Path | None,
    typer.Option(
        "--fleet",
        metavar="FILE",
        help="CSV or Excel with the columns id,utility,eta,chi,psi,price,weight,max_rate, "
        "and on a site also bay and phases.",
    ),
]
EvsFlag = Annotated[
    int | None,
    typer.Option(
        "--evs",
        metavar="N",
        help=f"Draw N EVs as the paper does.  [default: {DEFAULT_EVS}, or one in each bay]",
    ),
]
CapacityFlag = Annotated[
    float | None,
    typer.Option(
        "--capacity",
        metavar="KW",
        help="The limit of all EVs together.  "
        "[default: 35% of the power that would satisfy every EV, or none on a site]",
    ),
]
SiteFlag = Annotated[
    Path | None,
    typer.Option("--site", metavar="FILE", help="A site file: keep to each of its limits."),
]
AlgoFlag = Annotated[str, typer.Option("--algo", metavar="|".join(ALGOS), help="The update rule.")]
RuleFlag = Annotated[
    str,
    typer.Option(
        "--rule", metavar="|".join(RULES), help="`paper` runs an AIMD rule exactly as printed."
    ),
]
RoundsFlag = Annotated[
    int | None,
    typer.Option(
        "--rounds",
        metavar="N",
        help=f"How long to run.  [default: {SEARCH_ROUNDS} for search, more on a site, "
        f"or else {RESTLESS_ROUNDS}]",
    ),
]
SeedFlag = Annotated[
    int, typer.Option("--seed", metavar="N", help="For drawing the fleet, and the EVs' own draws.")
]
AlphaFlag = Annotated[
    float | None,
    typer.Option(
        "--alpha",
        metavar="KW",
        help="AIMD's additive step.  [default: 1% of the max rate, or 1 as printed]",
    ),
]
BetaFlag = Annotated[
    float | None, typer.Option("--beta", metavar="X", help="AIMD's drop factor.  [default: 0.85]")
]
GammaFlag = Annotated[
    float | None,
    typer.Option(
        "--gamma", metavar="X", help="A fixed Gamma for AIMD.  [default: steered, or 1 as printed]"
    ),
]


@dataclass(frozen=True)
class Experiment:
    supply: Supply
    site_path: Path | None
    algo: str
    rule: str
    rounds: int
    seed: int
    tuning: Tuning

    @classmethod
    def from_flags(
        cls,
        fleet_path: Path | None,
        evs: int | None,
        capacity_kw: float | None,
        algo: str,
        rule: str,
        rounds: int | None,
        seed: int,
        alpha: float | None = None,
        beta: float | None = None,
        gamma: float | None = None,
        site_path: Path | None = None,
    ) -> "Experiment":
        restless = named_rule(algo, rule).restless
        tuning = checked_tuning(alpha, beta, gamma)
        if not restless and (rule == "paper" or tuning != Tuning()):
            log.warning("%s", SEARCH_HAS_NO_TUNING)
        if fleet_path is not None and evs is not None:
            raise InputError("--fleet and --evs each give the fleet. Use only one of them.")
        if evs is not None and not 1 <= evs <= MAX_EVS:
            raise InputError(f"--evs must be from 1 to {MAX_EVS:,}, not {evs:,}.")
        site = read_site(site_path) if site_path else ONE_TOTAL
        evs = evs or len(site.bays) or DEFAULT_EVS
        fleet = read_fleet(fleet_path) if fleet_path else paper_fleet(evs, seed)
        if any(fleet.bays) and not site_path:
            log.warning("The fleet's bays have no effect without --site.")
        supply = Supply(fleet, capacity_kw, site)
        rounds = default_rounds(restless, site) if rounds is None else rounds
        check_run(rounds, len(fleet) if restless else 1)
        return cls(supply, site_path, algo, rule, rounds, seed, tuning)

    @property
    def fleet(self) -> Fleet:
        return self.supply.fleet

    def preferences(self, index: int) -> Preferences:
        return self.fleet.preferences(index, self.algo, self.rule, self.seed, self.tuning)

    def title(self, how: str) -> str:
        """`how` is "simulated" or "live"."""
        version = "" if self.algo == "search" else f" ({self.rule} rule)"
        evs = f"{len(self.fleet):,} {how} EV{'s' * (len(self.fleet) > 1)}"
        return f"{evs} on {self.algo}{version}"
