"""The two kinds of cheating that section 5 names, by one EV among honest ones."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from bitcharge.common.wire.signal import Signal
from bitcharge.coordinator.experiments.arrays import Floats
from bitcharge.coordinator.experiments.fleet import paper_fleet
from bitcharge.coordinator.experiments.history import History
from bitcharge.coordinator.experiments.simulation import Algo, simulate
from bitcharge.coordinator.paper.plan import EVS, Plan, Results, Row, Task
from bitcharge.ev_client.bidding.ops import Values
from bitcharge.ev_client.bidding.rules import Rule

NEVER_BACKS_OFF = "never backs off"


class NeverBacksOff(Rule):
    restless = False

    def step(self, signal: Signal) -> Values:
        return self.payoff.max_kw


def tasks(plan: Plan) -> Iterator[Task]:
    for seed in plan.seeds:
        for algo in ("search", "daimd"):
            yield partial(measure, seed, plan.rounds, algo, plan.exaggerations)


def _later_gamma(history: History) -> float:
    return float(history.gamma[history.round > history.rounds // 2].mean())


def measure(seed: int, rounds: int, algo: str, exaggerations: tuple[int, ...]) -> Results:
    """Payoffs are the true ones, against those of the same fleet with nobody cheating."""
    fleet = paper_fleet(EVS, seed)
    run = partial(simulate, rounds=rounds, seed=seed)
    honest = run(fleet, algo=algo)
    # The EV in the middle, so that the cheater is typical and not at its maximum already.
    cheats = np.arange(EVS) == np.argsort(fleet.eta)[EVS // 2]
    algos: list[Algo] = [NeverBacksOff if cheating else algo for cheating in cheats]
    runs = {NEVER_BACKS_OFF: run(fleet, algo=algos)}
    for factor in exaggerations:
        claimed = fleet.changed(weight=np.where(cheats, factor, 1.0))
        runs[f"overstates {factor} times"] = run(claimed, algo=algo)

    def billed(history: History) -> Floats:
        return fleet.payoff(history.average_kw) - _later_gamma(history) * history.average_kw

    def row(cheat: str, history: History) -> Row:
        change = fleet.payoff(history.average_kw) - fleet.payoff(honest.average_kw)
        return {
            "seed": seed,
            "rule": algo,
            "cheat": cheat,
            "honest_kw": honest.average_kw[cheats].item(),
            "cheating_kw": history.average_kw[cheats].item(),
            "honest_payoff": fleet.payoff(honest.average_kw)[cheats].item(),
            "gain": change[cheats].item(),
            "others_lose": -change[~cheats].sum(),
            "gain_when_billed": (billed(history) - billed(honest))[cheats].item(),
            "honest_gamma": _later_gamma(honest),
            "cheating_gamma": _later_gamma(history),
            "peak_load_share": history.grant_kw.max() / history.capacity_kw,
        }

    return {"cheating": [row(cheat, history) for cheat, history in runs.items()]}
