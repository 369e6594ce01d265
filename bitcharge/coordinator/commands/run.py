"""`coordinator run`."""

from bitcharge.coordinator.experiments import experiment as flags
from bitcharge.coordinator.experiments.experiment import Experiment
from bitcharge.coordinator.experiments.live import run_live
from bitcharge.coordinator.experiments.results import publish, summary_text
from bitcharge.coordinator.live.site import check_live_size
from bitcharge.coordinator.report.output import JsonFlag, OutFlag, OutputFolder, print_json


def command(
    fleet: flags.FleetFlag = None,
    evs: flags.EvsFlag = None,
    capacity: flags.CapacityFlag = None,
    site: flags.SiteFlag = None,
    algo: flags.AlgoFlag = "search",
    rule: flags.RuleFlag = "corrected",
    rounds: flags.RoundsFlag = None,
    seed: flags.SeedFlag = 0,
    alpha: flags.AlphaFlag = None,
    beta: flags.BetaFlag = None,
    gamma: flags.GammaFlag = None,
    out: OutFlag = None,
    as_json: JsonFlag = False,
) -> None:
    """Start a station and one real ev-client process per EV, and record how they converge.

    Writes rounds.csv and report.html. Above 200 EVs, several share a process.

    Example: coordinator run --evs 10 --out out/first
    """
    run = Experiment.from_flags(
        fleet, evs, capacity, algo, rule, rounds, seed, alpha, beta, gamma, site
    )
    check_live_size(len(run.fleet))
    with OutputFolder(out, "run", inputs=[fleet, site]) as folder:
        result = publish(folder, run_live(run), run.title("live"))
    if as_json:
        print_json(result)
    else:
        print(summary_text(result))
