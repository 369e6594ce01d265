"""`coordinator bench`."""

import os
import platform
import sys
from dataclasses import dataclass, field
from typing import Annotated

from bitcharge.common.process.flags import Flag, Group
from bitcharge.coordinator.bench import circuits, offline, reaction, rounds, scale
from bitcharge.coordinator.bench.figures import QUICK, Figure, Sizes
from bitcharge.coordinator.report import Table, render_page
from bitcharge.coordinator.report.output import (
    OutputFlags,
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
BENCHMARK = Group("The benchmark")


@dataclass(frozen=True)
class BenchFlags:
    only: Annotated[
        tuple[str, ...],
        Flag(
            BENCHMARK,
            f"--only {'|'.join(PARTS)}",
            "Run just this part; repeat it for more. large-site and soak run only so.",
        ),
    ] = ()
    quick: Annotated[
        bool, Flag(BENCHMARK, "--quick", "Tiny sizes, to see that everything runs.")
    ] = False
    output: OutputFlags = field(default_factory=OutputFlags)

    def __post_init__(self) -> None:
        for name in self.only:
            if name not in PARTS:
                raise InputError(f"--only {name!r} is not known. Use one of {', '.join(PARTS)}.")


def command(flags: BenchFlags) -> None:
    """Measure speed, memory and scale on this machine. It takes a few minutes.

    Writes bench.json and report.html.

    Example: coordinator bench --only rounds --only reaction
    """
    parts = flags.only or USUAL_PARTS
    machine = (
        f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores, "
        f"Python {platform.python_version()}"
    )
    figures: list[Figure] = []
    with OutputFolder(flags.output.folder, "bench") as folder:
        for number, name in enumerate(parts, 1):
            print(f"Measuring {name} ({number} of {len(parts)})", file=sys.stderr, flush=True)
            for figure in PARTS[name](QUICK if flags.quick else Sizes()):
                figures.append(figure)
                line = f"{figure.value:>10.4g}  {figure.label}"
                print(line, file=sys.stderr if flags.output.as_json else sys.stdout, flush=True)
        result = {"machine": machine} | {figure.key: figure.value for figure in figures}
        folder.write_text("bench.json", json_text(result) + "\n")
        rows = [(figure.label, f"{figure.value:.4g}") for figure in figures]
        page = render_page("Benchmark", machine, [], [Table("Figures", ("What", "Value"), rows)])
        report = folder.write_text("report.html", page)
    if flags.output.as_json:
        print_json(result)
    else:
        print(f"Report: {report}")
