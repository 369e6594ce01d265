"""Run as `python -m tests.coordinator.experiments.site_sweep KIND [SEEDS]`.

The kinds are `search`, `small` and `aimd`.
Every run also fails if any grants, in any round, put a line over.
"""

import sys
from functools import cache
from itertools import cycle
from typing import NamedTuple
from unittest.mock import patch

import numpy as np

from bitcharge.coordinator.experiments.arrays import ARRAY, ev_seeds, whole_watts
from bitcharge.coordinator.experiments.fleet import mixed_fleet, paper_fleet, weighted_fleet
from bitcharge.coordinator.experiments.history import Recorder
from bitcharge.coordinator.experiments.optimum import solve
from bitcharge.coordinator.experiments.simulation import simulate
from bitcharge.coordinator.experiments.supply import Supply
from bitcharge.ev_client.bidding.payoff import Payoff
from bitcharge.ev_client.bidding.rules import Tuning, named_rule
from bitcharge.ev_client.bidding.utilities import Ramp
from bitcharge.station.pricing.allocator import Allocator, Sums
from tests.coordinator.experiments.trees import KINDS, Tree

SIZES = (12, 50, 200, 1000)
FLEETS = (paper_fleet, mixed_fleet, weighted_fleet)
SLACK = 1 + 1e-9


class Outcome(NamedTuple):
    efficiency: float
    rounds: int
    worst_round: float

    @classmethod
    def of(cls, efficiencies, rounds):
        return cls(efficiencies.mean(), rounds, efficiencies.min())


class Case:
    def __init__(self, seed, cars, circuits=None):
        self.seed, self.tree = seed, Tree(seed, cars, list(KINDS)[seed % 3], circuits)
        fleet = FLEETS[seed // 3 % 3](cars, seed)
        self.fleet = fleet.changed(bays=self.tree.bays, phases=self.tree.phases)
        self.supply = Supply(self.fleet, None, self.tree.site)

    @cache  # noqa: B019
    def bound(self, absent=None):
        fleet = self.fleet.changed(np.flatnonzero(np.arange(len(self.fleet)) != absent))
        return solve(fleet, site=self.tree.site).bound

    def simulated(self, algo, rounds):
        """The `Outcome` of the last grants, or of the later half if they never rest."""
        record = Recorder.record

        def checked(recorder, gamma, requests_kw, grants_kw=None, repeats=1):
            assert grants_kw is None or self.tree.fullest(grants_kw) <= SLACK
            record(recorder, gamma, requests_kw, grants_kw, repeats)

        with patch.object(Recorder, "record", checked):
            run = simulate(self.fleet, None, algo, site=self.tree.site, rounds=rounds)
        payoffs = run.payoff[-1:] if algo == "search" else run.payoff[rounds // 2 :]
        return Outcome.of(payoffs / self.bound(), run.settled_round or rounds)

    def steered(self, payoff, allocator=None, algo="search", rounds=150):
        """The grants that count, as rows, and the last round. See `simulated`."""
        rule = named_rule(algo)(payoff, ev_seeds(0, np.arange(len(self.fleet))), Tuning())
        allocator = allocator or Allocator(self.tree.site, to_the_watt=False)
        parking = self.supply.parking
        grants_kw = np.zeros(len(self.fleet))
        later_kw = []
        allocator.restart()
        for number in range(1, rounds + 1):
            requests_w = whole_watts(rule.request_kw(parking.signal(allocator.steering)))
            if allocator.observe(
                Sums(parking.loads(requests_w), rule.restless), self.supply.limits
            ):
                grants_kw = requests_w / 1000
                assert self.tree.fullest(grants_kw) <= SLACK
                assert ((grants_kw == 0) | (grants_kw >= payoff.min_kw - 1e-9)).all()
                if allocator.settled:
                    return grants_kw[None], number
            if number > rounds // 2:
                later_kw.append(grants_kw)
        return np.array(later_kw if rule.restless else [grants_kw]), rounds

    def needs(self, min_amps=0, spread=1.0, absent=None):
        """Every kW is worth the same to a car. `spread` is that of the logarithm of the worths."""
        worth = np.random.default_rng(self.seed).lognormal(3, spread, len(self.fleet))
        max_kw = self.tree.max_kw * (np.arange(len(worth)) != absent)
        min_kw = np.minimum(np.ceil(min_amps * self.tree.kw_per_amp * 1000) / 1000, max_kw)
        return worth, Payoff(Ramp(worth, max_kw), ARRAY, max_kw, min_kw)

    def on_needs(self, min_amps=0, spread=1.0, **how):
        worth, payoff = self.needs(min_amps, spread)
        grants_kw, rounds = self.steered(payoff, **how)
        # With minimums the exact optimum is slow to find, and that without them is a bound on it.
        min_kw = payoff.min_kw if min_amps and len(worth) <= 50 else None
        best = self.tree.best_linear(worth, payoff.max_kw, min_kw)[0]
        return Outcome.of(grants_kw @ worth / best, rounds)

    def on_utilities(self, min_amps=0, absent=None, **how):
        fleet, (_, rates) = self.supply.fleet, self.needs(min_amps, absent=absent)
        payoff = Payoff(fleet.utility, ARRAY, rates.max_kw, rates.min_kw, fleet.weight)
        grants_kw, rounds = self.steered(payoff, **how)
        return Outcome.of(fleet.payoff(grants_kw).sum(axis=1) / self.bound(absent), rounds)

    def after_arrival(self, needs, min_amps=0):
        """As a live station searches: to the watt, and from the prices before the arrival."""
        allocator = Allocator(self.tree.site)
        if not needs:
            self.on_utilities(min_amps, absent=0, allocator=allocator)
            return self.on_utilities(min_amps, allocator=allocator)
        self.steered(self.needs(min_amps, absent=0)[1], allocator)
        return self.on_needs(min_amps, allocator=allocator)


def search_rows(seeds):
    for cars in SIZES:
        cases = [Case(seed, cars) for seed in seeds[: 9 if cars > 200 else None]]
        yield cars, "log utilities", [case.simulated("search", 150) for case in cases]
        yield cars, "needs", [case.on_needs() for case in cases]
        yield cars, "needs, nearly equal", [case.on_needs(spread=0.2) for case in cases]
        yield cars, "needs, far apart", [case.on_needs(spread=4) for case in cases]
        yield cars, "needs, 6 A minimum", [case.on_needs(6) for case in cases]
    cases = [Case(seed, 50, circuits=5) for seed in seeds]
    yield 50, "an arrival, log utilities", [case.after_arrival(False) for case in cases]
    yield 50, "an arrival, needs", [case.after_arrival(True) for case in cases]
    yield 50, "an arrival, needs, 6 A", [case.after_arrival(True, 6) for case in cases]


def small_rows(seeds):
    results = [Case(seed, 12).on_needs(6) for seed in seeds]
    poor = sum(result.efficiency < 0.95 for result in results)
    yield 12, f"6 A minimum, {poor} under 0.95", results


def aimd_rows(seeds):
    for cars in SIZES:
        cases = [Case(seed, cars) for seed in seeds[: 3 if cars > 200 else None]]
        yield cars, "daimd", [case.simulated("daimd", 5000) for case in cases]
    cases = [Case(seed, cars) for seed, cars in zip(seeds, cycle((12, 50, 200, 50)))]
    for algo in ("aimd", "paimd", "qaimd"):
        yield 0, algo, [case.simulated(algo, 5000) for case in cases]
    yield 0, "daimd, needs, 6 A", [case.on_needs(6, algo="daimd", rounds=5000) for case in cases]


if __name__ == "__main__":
    rows = {"search": search_rows, "small": small_rows, "aimd": aimd_rows}[sys.argv[1]]
    for cars, what, results in rows(range(int(sys.argv[2]) if sys.argv[2:] else 30)):
        shares, rounds, worst_rounds = np.array(results).T
        print(
            f"{cars or '':4} {what:26} worst {shares.min():.4f} (seed {shares.argmin():2}), mean "
            f"{shares.mean():.4f}, worst round {worst_rounds.min():.4f}; "
            f"rounds {np.median(rounds):.0f}, at most {rounds.max():.0f}",
            flush=True,
        )
