"""`coordinator run`."""

from bitcharge.coordinator.experiments.flags import ExperimentFlags, PortFlag, with_flags
from bitcharge.coordinator.experiments.live import run_live
from bitcharge.coordinator.experiments.results import publish, summary_text
from bitcharge.coordinator.live.site import check_live_size
from bitcharge.coordinator.report.output import OutputFolder, print_json


@with_flags
def command(flags: ExperimentFlags, port: PortFlag = None) -> None:
    """Start a station and one real ev-client process per EV, and record how they converge.

    Writes rounds.csv, evs.csv and report.html. Above 200 EVs, several share a process.

    Example: coordinator run --evs 10 --out out/first
    """
    run = flags.experiment()
    check_live_size(len(run.fleet))
    with OutputFolder(flags.out, "run", flags.inputs) as folder:
        result = publish(folder, run_live(run, port), run.title("live"), flags.figures)
    if flags.as_json:
        print_json(result)
    else:
        print(summary_text(result))
