"""The flags that `simulate` and `run` share."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated

from bitcharge.common.process.flags import Flag, Group, Number, Text
from bitcharge.coordinator.experiments.experiment import DEFAULT_EVS, Experiment
from bitcharge.coordinator.experiments.simulation import RESTLESS_ROUNDS, SEARCH_ROUNDS
from bitcharge.coordinator.report.output import FiguresFlag, OutputFlags
from bitcharge.ev_client.bidding.preferences import RuleChoice

FLEET = Group("The fleet")
LIMIT = Group("The limit")
RUN = Group("The run")

FleetFlag = Annotated[
    Path | None,
    Flag(
        FLEET,
        "--fleet FILE",
        "CSV or Excel with the columns id,utility,eta,chi,psi,price,weight,max_rate, "
        "and on a site also bay and phases.",
    ),
]
CapacityFlag = Annotated[
    Number,
    Flag(
        LIMIT,
        "--capacity KW",
        "The limit of all EVs together. "
        "Default 35% of the power that would satisfy every EV, or none on a site.",
    ),
]
SiteFlag = Annotated[
    Path | None, Flag(LIMIT, "--site FILE", "A site file: keep to each of its limits.")
]
PortFlag = Annotated[
    int | None,
    Flag(RUN, "--port N", "The live station uses this port and the next. Default: free ones."),
]


@dataclass(frozen=True)
class ExperimentFlags:
    fleet: FleetFlag = None
    evs: Annotated[
        int | None,
        Flag(
            FLEET,
            "--evs N",
            f"Draw N EVs as the paper does. Default {DEFAULT_EVS}, or one in each bay.",
        ),
    ] = None
    utility: Annotated[
        Text,
        Flag(
            FLEET,
            "--utility KIND",
            "Every EV's: log, sigmoid, step, or your own MODULE:NAME. "
            "Default log, or the fleet file's.",
        ),
    ] = None
    capacity: CapacityFlag = None
    site: SiteFlag = None
    rule: RuleChoice = field(default_factory=RuleChoice)
    rounds: Annotated[
        int | None,
        Flag(
            RUN,
            "--rounds N",
            f"How long to run. Default {SEARCH_ROUNDS} for search, more on a site, "
            f"or else {RESTLESS_ROUNDS}.",
        ),
    ] = None
    seed: Annotated[
        int, Flag(RUN, "--seed N", "For drawing the fleet, and the EVs' own draws. Default 0.")
    ] = 0
    figures: FiguresFlag = None
    output: OutputFlags = field(default_factory=OutputFlags)

    @property
    def inputs(self) -> list[Path | None]:
        return [self.fleet, self.site]

    def experiment(self) -> Experiment:
        return Experiment.from_flags(
            self.fleet,
            self.evs,
            self.capacity,
            self.rule.algo,
            self.rule.version,
            self.rounds,
            self.seed,
            tuning=self.rule.tuning,
            site_path=self.site,
            utility=self.utility,
        )
