"""`coordinator simulate`."""

from bitcharge.coordinator.experiments.flags import ExperimentFlags
from bitcharge.coordinator.experiments.results import publish, summary_text
from bitcharge.coordinator.experiments.simulation import simulate
from bitcharge.coordinator.report.output import OutputFolder, print_json, progress


def command(flags: ExperimentFlags) -> None:
    """Run a fleet in memory, with the same rules as the live system.

    Writes rounds.csv, evs.csv and report.html.

    Example: coordinator simulate --evs 1000 --algo daimd --out out/daimd
    """
    run = flags.experiment()
    with OutputFolder(flags.output.folder, "simulate", flags.inputs) as folder:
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
                **run.tuning.given(),
            )
        result = publish(folder, history, run.title("simulated"), flags.figures)
    if flags.output.as_json:
        print_json(result)
    else:
        print(summary_text(result))
