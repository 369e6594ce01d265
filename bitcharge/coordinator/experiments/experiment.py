"""What `coordinator run` and `coordinator simulate` share: their flags and their result."""

import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer

from bitcharge.coordinator.experiments.fleet import MAX_EVS, Fleet, paper_fleet
from bitcharge.coordinator.experiments.fleet_file import read_fleet
from bitcharge.coordinator.experiments.simulation import (
    RESTLESS_ROUNDS,
    SEARCH_ROUNDS,
    check_run,
    default_rounds,
)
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
        help="CSV or Excel with the columns id,utility,eta,chi,psi,price,weight,max_rate.",
    ),
]
EvsFlag = Annotated[
    int | None,
    typer.Option(
        "--evs", metavar="N", help=f"Draw N EVs as the paper does.  [default: {DEFAULT_EVS}]"
    ),
]
CapacityFlag = Annotated[
    float | None,
    typer.Option(
        "--capacity",
        metavar="KW",
        help="The limit.  [default: 35% of the power that would satisfy every EV]",
    ),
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
        help=f"How long to run.  [default: {SEARCH_ROUNDS} for search, or else {RESTLESS_ROUNDS}]",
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
    fleet: Fleet
    capacity_kw: float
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
    ) -> "Experiment":
        restless = named_rule(algo, rule).restless
        tuning = checked_tuning(alpha, beta, gamma)
        if not restless and (rule == "paper" or tuning != Tuning()):
            log.warning("%s", SEARCH_HAS_NO_TUNING)
        if fleet_path is not None and evs is not None:
            raise InputError("--fleet and --evs each give the fleet. Use only one of them.")
        if evs is not None and not 1 <= evs <= MAX_EVS:
            raise InputError(f"--evs must be from 1 to {MAX_EVS:,}, not {evs:,}.")
        fleet = read_fleet(fleet_path) if fleet_path else paper_fleet(evs or DEFAULT_EVS, seed)
        capacity_kw = fleet.default_capacity_kw() if capacity_kw is None else capacity_kw
        rounds = default_rounds(restless) if rounds is None else rounds
        check_run(capacity_kw, rounds, len(fleet) if restless else 1)
        return cls(fleet, capacity_kw, algo, rule, rounds, seed, tuning)

    def preferences(self, index: int) -> Preferences:
        return self.fleet.preferences(index, self.algo, self.rule, self.seed, self.tuning)

    def title(self, how: str) -> str:
        """`how` is "simulated" or "live"."""
        version = "" if self.algo == "search" else f" ({self.rule} rule)"
        evs = f"{len(self.fleet):,} {how} EV{'s' * (len(self.fleet) > 1)}"
        return f"{evs} on {self.algo}{version}"
