"""`coordinator paper`."""

from dataclasses import dataclass, field
from typing import Annotated

from bitcharge.common.process.flags import Flag, Group
from bitcharge.coordinator.experiments.history import MAX_ROWS
from bitcharge.coordinator.paper import running
from bitcharge.coordinator.paper.plan import Plan
from bitcharge.coordinator.report.output import (
    FiguresFlag,
    OutputFlags,
    OutputFolder,
    print_json,
    progress,
)

RUNS = Group("The runs")
MAX_SEEDS = 100
LEAST_ROUNDS = 100


@dataclass(frozen=True)
class PaperFlags:
    seed: Annotated[int, Flag(RUNS, "--seed N", "The first seed. Default 0.", (0, 2**32, ""))] = 0
    seeds: Annotated[
        int, Flag(RUNS, "--seeds N", "How many seeds to run. Default 3.", (1, MAX_SEEDS, ""))
    ] = 3
    rounds: Annotated[
        int, Flag(RUNS, "--rounds N", "Of each run. Default 2000.", (LEAST_ROUNDS, MAX_ROWS, ""))
    ] = 2000
    figures: FiguresFlag = None
    output: OutputFlags = field(default_factory=OutputFlags)


def command(flags: PaperFlags) -> None:
    """Run the experiments of Nabati and Yu again, and check their claims.

    Writes each figure, its numbers as CSV, and report.html. Without --figures, a figure is a PNG
    with a title. The same seeds give the same numbers.

    Example: coordinator paper --seeds 5 --out out/paper
    """
    plan = Plan(range(flags.seed, flags.seed + flags.seeds), flags.rounds)
    with OutputFolder(flags.output.folder, "paper") as folder:
        # Loaded here so that `coordinator --help` does not wait for matplotlib.
        from bitcharge.coordinator.paper.figures import PLATES
        from bitcharge.coordinator.paper.results import publish, summary_text

        work = running.tasks(plan)
        with progress(len(work) + len(PLATES), "Reproducing", unit="step") as advance:
            result = publish(folder, plan, running.run(work, advance), advance, flags.figures)
    if flags.output.as_json:
        print_json(result)
    else:
        print(summary_text(result))
