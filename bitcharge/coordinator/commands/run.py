"""`coordinator run`."""

from dataclasses import dataclass

from bitcharge.coordinator.experiments.flags import ExperimentFlags, PortFlag
from bitcharge.coordinator.experiments.live import run_live
from bitcharge.coordinator.experiments.results import publish, summary_text
from bitcharge.coordinator.live.site import check_live_size
from bitcharge.coordinator.report.output import OutputFolder, print_json


@dataclass(frozen=True)
class RunFlags(ExperimentFlags):
    port: PortFlag = None


def command(flags: RunFlags) -> None:
    """Start a station and one real ev-client process per EV, and record how they converge.

    Writes rounds.csv, evs.csv and report.html. Above 200 EVs, several share a process.

    Example: coordinator run --evs 10 --out out/first
    """
    run = flags.experiment()
    check_live_size(len(run.fleet))
    with OutputFolder(flags.output.folder, "run", flags.inputs) as folder:
        history = run_live(run, flags.port)
        result = publish(folder, history, run.title("live"), flags.figures)
    if flags.output.as_json:
        print_json(result)
    else:
        print(summary_text(result))
