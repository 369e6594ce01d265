"""Run as `python -m tests.coordinator.experiments.sweep concave|sigmoid`."""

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


def efficiencies(fleet, capacity_kw, algo, rounds, seed):
    """Of the last grants under `search`, and otherwise of each round's in the later half."""
    history = simulate(fleet, capacity_kw, algo, rounds=rounds, seed=seed)
    payoffs = history.payoff[-1:] if algo == "search" else history.payoff[rounds // 2 :]
    return payoffs / solve(fleet, history.capacity_kw).payoff


def efficiency(fleet, capacity_kw, algo, rounds, seed):
    """That of the worst of those rounds."""
    return efficiencies(fleet, capacity_kw, algo, rounds, seed).min()


def on_concave(make, algo, rounds, seeds, prices=None):
    """A row of `efficiencies` for each fleet."""
    rows = [
        efficiencies(make(50, seed, price), None, algo, rounds, seed)
        for seed, price in zip(seeds, prices or [0.0] * len(seeds), strict=True)
    ]
    return np.array(rows)


def on_sigmoids(soft, algo, rounds, seeds, shares=SIGMOID_SHARES, evs=50):
    fleets = {seed: sigmoid_fleet(evs, seed, soft) for seed in seeds}
    rows = [
        efficiencies(fleet, share * fleet.psi.sum(), algo, rounds, seed)
        for seed, fleet in fleets.items()
        for share in shares
    ]
    return np.array(rows)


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
        yield name, "aimd", on_concave(make, "aimd", 5000, seeds)
        yield name, "paimd", on_concave(make, "paimd", 5000, seeds, prices)
        yield name, "search and daimd", on_concave(make, ["search", "daimd"] * 25, 2000, seeds)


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
        rounds = np.reshape(results, (len(results), -1))
        means = rounds.mean(axis=1)
        print(
            f"{fleet_name:15} {what:17} average {means.mean():.4f}, "
            f"worst fleet {means.min():.4f}, worst round {rounds.min():.4f}",
            flush=True,
        )
