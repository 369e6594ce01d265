"""`coordinator paper`."""

from typing import Annotated

import typer

from bitcharge.coordinator.experiments.history import MAX_ROWS
from bitcharge.coordinator.paper import running
from bitcharge.coordinator.paper.plan import Plan
from bitcharge.coordinator.report.output import (
    FiguresFlag,
    JsonFlag,
    OutFlag,
    OutputFolder,
    print_json,
    progress,
)

MAX_SEEDS = 100
LEAST_ROUNDS = 100


def command(
    seed: Annotated[int, typer.Option(min=0, max=2**32, metavar="N", help="The first seed.")] = 0,
    seeds: Annotated[
        int, typer.Option(min=1, max=MAX_SEEDS, metavar="N", help="How many seeds to run.")
    ] = 3,
    rounds: Annotated[
        int, typer.Option(min=LEAST_ROUNDS, max=MAX_ROWS, metavar="N", help="Of each run.")
    ] = 2000,
    figures: FiguresFlag = None,
    out: OutFlag = None,
    as_json: JsonFlag = False,
) -> None:
    """Run the experiments of Nabati and Yu again, and check their claims.

    Writes each figure, its numbers as CSV, and report.html. Without --figures, a figure is a PNG
    with a title. The same seeds give the same numbers.

    Example: coordinator paper --seeds 5 --out out/paper
    """
    plan = Plan(range(seed, seed + seeds), rounds)
    with OutputFolder(out, "paper") as folder:
        # Loaded here so that `coordinator --help` does not wait for matplotlib.
        from bitcharge.coordinator.paper.figures import PLATES
        from bitcharge.coordinator.paper.results import publish, summary_text

        work = running.tasks(plan)
        with progress(len(work) + len(PLATES), "Reproducing", unit="step") as advance:
            result = publish(folder, plan, running.run(work, advance), advance, figures)
    if as_json:
        print_json(result)
    else:
        print(summary_text(result))
