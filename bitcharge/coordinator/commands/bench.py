"""`coordinator bench`."""

import os
import platform
import sys
from typing import Annotated

import typer

from bitcharge.coordinator.bench import circuits, offline, reaction, rounds, scale
from bitcharge.coordinator.bench.figures import QUICK, Figure, Sizes
from bitcharge.coordinator.report import Table, render_page
from bitcharge.coordinator.report.output import (
    JsonFlag,
    OutFlag,
    OutputFolder,
    json_text,
    print_json,
)
from bitcharge.errors import InputError

PARTS = {
    "rounds": rounds.measure,
    "reaction": reaction.measure,
    "circuits": circuits.measure,
    "scale": scale.measure,
    "large-site": circuits.measure_large,
    "simulate": offline.measure_simulation,
    "replay": offline.measure_replay,
    "soak": scale.measure_soak,
}
USUAL_PARTS = [name for name in PARTS if name not in ("large-site", "soak")]


def command(
    only: Annotated[
        list[str] | None,
        typer.Option(
            metavar="|".join(PARTS),
            help="Run just this part; repeat it for more. large-site and soak run only so.",
        ),
    ] = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="Tiny sizes, to see that everything runs.")
    ] = False,
    out: OutFlag = None,
    as_json: JsonFlag = False,
) -> None:
    """Measure speed, memory and scale on this machine. It takes a few minutes.

    Writes bench.json and report.html.

    Example: coordinator bench --only rounds --only reaction
    """
    parts = only or USUAL_PARTS
    if unknown := [name for name in parts if name not in PARTS]:
        raise InputError(f"--only {unknown[0]!r} is not known. Use one of {', '.join(PARTS)}.")
    machine = (
        f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores, "
        f"Python {platform.python_version()}"
    )
    figures: list[Figure] = []
    with OutputFolder(out, "bench") as folder:
        for number, name in enumerate(parts, 1):
            print(f"Measuring {name} ({number} of {len(parts)})", file=sys.stderr, flush=True)
            for figure in PARTS[name](QUICK if quick else Sizes()):
                figures.append(figure)
                line = f"{figure.value:>10.4g}  {figure.label}"
                print(line, file=sys.stderr if as_json else sys.stdout, flush=True)
        result = {"machine": machine} | {figure.key: figure.value for figure in figures}
        folder.write_text("bench.json", json_text(result) + "\n")
        rows = [(figure.label, f"{figure.value:.4g}") for figure in figures]
        page = render_page("Benchmark", machine, [], [Table("Figures", ("What", "Value"), rows)])
        report = folder.write_text("report.html", page)
    if as_json:
        print_json(result)
    else:
        print(f"Report: {report}")
