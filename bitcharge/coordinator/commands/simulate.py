"""`coordinator simulate`."""

from dataclasses import asdict

from bitcharge.coordinator.experiments import experiment as flags
from bitcharge.coordinator.experiments.experiment import Experiment
from bitcharge.coordinator.experiments.results import publish, summary_text
from bitcharge.coordinator.experiments.simulation import simulate
from bitcharge.coordinator.report.output import (
    JsonFlag,
    OutFlag,
    OutputFolder,
    print_json,
    progress,
)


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
    """Run a fleet in memory, with the same rules as the live system.

    Writes rounds.csv and report.html.

    Example: coordinator simulate --evs 1000 --algo daimd --out out/daimd
    """
    run = Experiment.from_flags(
        fleet, evs, capacity, algo, rule, rounds, seed, alpha, beta, gamma, site
    )
    with OutputFolder(out, "simulate", inputs=[fleet, site]) as folder:
        with progress(run.rounds, "Simulating") as advance:
            history = simulate(
                run.fleet,
                run.supply.stated_kw,
                run.algo,
                site=run.supply.site,
                rule=run.rule,
                rounds=run.rounds,
                seed=run.seed,
                advance=advance,
                **asdict(run.tuning),
            )
        result = publish(folder, history, run.title("simulated"))
    if as_json:
        print_json(result)
    else:
        print(summary_text(result))
