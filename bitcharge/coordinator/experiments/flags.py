"""The flags that `simulate` and `run` share. `replay` takes those of the rules too."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Annotated, Any

import typer

from bitcharge.common.process.flags import Number, Text
from bitcharge.coordinator.experiments.experiment import DEFAULT_EVS, Experiment
from bitcharge.coordinator.experiments.simulation import RESTLESS_ROUNDS, SEARCH_ROUNDS
from bitcharge.coordinator.report.output import FiguresFlag, JsonFlag, OutFlag
from bitcharge.ev_client.bidding.rules import ALGOS, RULES, Tuning


def flag(name: str, metavar: str, help_text: str) -> Any:
    return typer.Option(name, metavar=metavar, help=help_text)


FleetFlag = Annotated[
    Path | None,
    flag(
        "--fleet",
        "FILE",
        "CSV or Excel with the columns id,utility,eta,chi,psi,price,weight,max_rate, "
        "and on a site also bay and phases.",
    ),
]
CapacityFlag = Annotated[
    Number,
    flag(
        "--capacity",
        "KW",
        "The limit of all EVs together.  "
        "[default: 35% of the power that would satisfy every EV, or none on a site]",
    ),
]
AlgoFlag = Annotated[
    str, flag("--algo", "NAME", f"The update rule: {', '.join(ALGOS)}, or your own MODULE:CLASS.")
]
RuleFlag = Annotated[
    str, flag("--rule", "|".join(RULES), "`paper` runs an AIMD rule exactly as printed.")
]
AlphaFlag = Annotated[
    Number,
    flag("--alpha", "KW", "AIMD's additive step.  [default: 1% of the max rate, or 1 as printed]"),
]
BetaFlag = Annotated[Number, flag("--beta", "X", "AIMD's drop factor.  [default: 0.85]")]
GammaFlag = Annotated[
    Number, flag("--gamma", "X", "A fixed Gamma for AIMD.  [default: steered, or 1 as printed]")
]
Gamma1Flag = Annotated[
    Number, flag("--gamma1", "X", "Printed qaimd's Gamma below its threshold.  [default: --gamma]")
]
Gamma2Flag = Annotated[
    Number, flag("--gamma2", "X", "Printed qaimd's Gamma above its threshold.  [default: --gamma]")
]
StartRateFlag = Annotated[
    Number, flag("--start-rate", "KW", "AIMD's x(0).  [default: 0, or --alpha as printed]")
]
PortFlag = Annotated[
    int | None,
    flag("--port", "N", "The live station uses this port and the next.  [default: free ones]"),
]


def tuning_of(flags: object) -> Tuning:
    return Tuning(**{field.name: getattr(flags, field.name) for field in fields(Tuning)})


@dataclass(frozen=True)
class ExperimentFlags:
    fleet: FleetFlag = None
    evs: Annotated[
        int | None,
        flag(
            "--evs",
            "N",
            f"Draw N EVs as the paper does.  [default: {DEFAULT_EVS}, or one in each bay]",
        ),
    ] = None
    utility: Annotated[
        Text,
        flag(
            "--utility",
            "KIND",
            "Every EV's: log, sigmoid, step, or your own MODULE:NAME.  "
            "[default: log, or the fleet file's]",
        ),
    ] = None
    capacity: CapacityFlag = None
    site: Annotated[
        Path | None, flag("--site", "FILE", "A site file: keep to each of its limits.")
    ] = None
    algo: AlgoFlag = "search"
    rule: RuleFlag = "corrected"
    rounds: Annotated[
        int | None,
        flag(
            "--rounds",
            "N",
            f"How long to run.  [default: {SEARCH_ROUNDS} for search, more on a site, "
            f"or else {RESTLESS_ROUNDS}]",
        ),
    ] = None
    seed: Annotated[int, flag("--seed", "N", "For drawing the fleet, and the EVs' own draws.")] = 0
    alpha: AlphaFlag = None
    beta: BetaFlag = None
    gamma: GammaFlag = None
    gamma1: Gamma1Flag = None
    gamma2: Gamma2Flag = None
    start_rate_kw: StartRateFlag = None
    figures: FiguresFlag = None
    out: OutFlag = None
    as_json: JsonFlag = False

    @property
    def inputs(self) -> list[Path | None]:
        return [self.fleet, self.site]

    def experiment(self) -> Experiment:
        return Experiment.from_flags(
            self.fleet,
            self.evs,
            self.capacity,
            self.algo,
            self.rule,
            self.rounds,
            self.seed,
            tuning=tuning_of(self),
            site_path=self.site,
            utility=self.utility,
        )


def with_flags(run: Callable[..., None]) -> Callable[..., None]:
    """Turn `run(flags, own flags...)` into a command that takes every field of `flags` too."""
    flags, *own = inspect.signature(run).parameters.values()
    first, *shared = inspect.signature(flags.annotation).parameters.values()

    def command(**values: Any) -> None:
        own_values = [values.pop(parameter.name) for parameter in own]
        run(flags.annotation(**values), *own_values)

    parameters = [first, *own, *shared]
    command.__doc__ = run.__doc__
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return command
