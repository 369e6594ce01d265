"""For docs/algorithms.md: `python -m tests.coordinator.experiments.sweep concave|sigmoid`."""

import sys
from itertools import cycle

import numpy as np

from bitcharge.coordinator.experiments.fleet import (
    mixed_fleet,
    paper_fleet,
    sigmoid_fleet,
    weighted_fleet,
)
from bitcharge.coordinator.experiments.optimum import solve
from bitcharge.coordinator.experiments.simulation import simulate

CONCAVE_FLEETS = (paper_fleet, mixed_fleet, weighted_fleet)
SIGMOID_SHARES = (0.5, 0.75, 1.0, 1.5, 3.0)
HIGHEST_PRICE = 3.0


def efficiency(fleet, capacity_kw, algo, rounds, seed, later_half=False):
    """Of the last grants, or the mean over the grants of each round in the later half."""
    history = simulate(fleet, capacity_kw, algo, rounds=rounds, seed=seed)
    payoff = history.average_payoff if later_half else history.payoff[-1]
    return solve(fleet, history.capacity_kw).efficiency(payoff)


def on_concave(make, algo, rounds, seeds, prices=None, later_half=False):
    return [
        efficiency(make(50, seed, price), None, algo, rounds, seed, later_half)
        for seed, price in zip(seeds, prices or [0.0] * len(seeds), strict=True)
    ]


def on_sigmoids(soft, algo, rounds, seeds, shares=SIGMOID_SHARES, evs=50):
    fleets = {seed: sigmoid_fleet(evs, seed, soft) for seed in seeds}
    return [
        efficiency(fleet, share * fleet.psi.sum(), algo, rounds, seed)
        for seed, fleet in fleets.items()
        for share in shares
    ]


def equal_split(fleet, capacity_kw):
    payoff = fleet.payoff(fleet.equal_split_kw(capacity_kw)).sum()
    return solve(fleet, capacity_kw).efficiency(payoff)


def concave_rows(seeds):
    prices = np.linspace(0, HIGHEST_PRICE, len(seeds)).tolist()
    for make in CONCAVE_FLEETS:
        name, fleets = make.__name__, [make(50, seed) for seed in seeds]
        yield name, "equal split", [equal_split(f, f.default_capacity_kw()) for f in fleets]
        yield name, "search", on_concave(make, "search", 60, seeds)
        yield name, "daimd", on_concave(make, "daimd", 1000, seeds)
        yield name, "aimd", on_concave(make, "aimd", 5000, seeds, later_half=True)
        yield name, "paimd", on_concave(make, "paimd", 5000, seeds, prices, later_half=True)
        yield name, "search and daimd", on_concave(make, ["search", "daimd"] * 25, 1000, seeds)


def sigmoid_rows(seeds):
    for name, soft in (("steep", False), ("soft", True)):
        fleets = [sigmoid_fleet(50, seed, soft) for seed in seeds]
        splits = [equal_split(f, share * f.psi.sum()) for f in fleets for share in SIGMOID_SHARES]
        yield name, "equal split", splits
        yield name, "search", on_sigmoids(soft, "search", 60, seeds)
        yield name, "search, 5 EVs", on_sigmoids(soft, "search", 60, seeds, evs=5)
        yield name, "qaimd, tightest", on_sigmoids(soft, "qaimd", 5000, seeds, SIGMOID_SHARES[:1])
        others = zip(seeds, cycle(SIGMOID_SHARES[1:]))
        yield (
            name,
            "qaimd, others",
            [on_sigmoids(soft, "qaimd", 5000, [s], [c])[0] for s, c in others],
        )


if __name__ == "__main__":
    rows = {"concave": concave_rows, "sigmoid": sigmoid_rows}[sys.argv[1]]
    for fleet_name, what, results in rows(range(20)):
        print(f"{fleet_name:15} {what:17} {min(results):.4f} / {np.mean(results):.4f}", flush=True)
