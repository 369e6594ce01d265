"""The AIMD rules on fleets of 2 to 12 cars.

    python -m tests.coordinator.experiments.small_fleets [ALGO ...]

It exits with 1 if a rule misses a target.
"""

import sys
from typing import NamedTuple

import numpy as np

from bitcharge import Fleet, simulate, solve

FLEETS = 200
ROUNDS = 5000
MAX_RATE_KW = 11
LEAST_AVERAGE = 0.99
LEAST_MEAN = 0.95
MOST_SWING = 0.1


class Outcome(NamedTuple):
    """Efficiencies over the later half of the rounds."""

    seed: int
    mean: float
    worst_round: float
    swing: float
    search: float
    cars_fit: bool
    """Whether there is room for every car at its entry rate."""


def log_uniform(generator, low, high, size=None):
    return np.exp(generator.uniform(np.log(low), np.log(high), size))


def small_fleet(algo, seed):
    """A fleet of the utilities that this rule is for, and a capacity. Even seeds are all alike."""
    generator = np.random.default_rng(seed)
    cars = int(generator.integers(2, 13))
    kinds = cars if seed % 2 else 1
    eta = log_uniform(generator, 0.5, 5, kinds)
    psi = generator.uniform(2, 7, kinds)
    capacity_kw = round(log_uniform(generator, 0.5, 3) * psi.mean() * cars, 3)
    if algo == "qaimd":
        return Fleet(["sigmoid"] * cars, MAX_RATE_KW, eta=eta, psi=psi), capacity_kw
    price = generator.uniform(0, 8, kinds) if algo == "paimd" else 0
    return Fleet(["log"] * cars, MAX_RATE_KW, eta=eta, chi=3 * psi, price=price), capacity_kw


def outcome(algo, seed, rounds=ROUNDS):
    fleet, capacity_kw = small_fleet(algo, seed)
    optimum = solve(fleet, capacity_kw)
    history = simulate(fleet, capacity_kw, algo, rounds=rounds, seed=seed)
    later = history.payoff[rounds // 2 :] / optimum.payoff
    return Outcome(
        seed=seed,
        mean=later.mean(),
        worst_round=later.min(),
        swing=later.max() - later.min(),
        search=simulate(fleet, capacity_kw, seed=seed).payoff[-1] / optimum.payoff,
        cars_fit=np.sum(fleet.payoffs.entry_kw) <= capacity_kw,
    )


def print_row(name, outcomes):
    means = [each.mean for each in outcomes]
    searches = [each.search for each in outcomes]
    print(
        f"{name:22} {len(outcomes):3} fleets: "
        f"average {np.mean(means):.4f}, worst fleet {min(means):.4f}, "
        f"worst round {min(each.worst_round for each in outcomes):.4f}, "
        f"swing {max(each.swing for each in outcomes):.4f}; "
        f"search {np.mean(searches):.4f}, worst {min(searches):.4f}",
        flush=True,
    )


def passes(algo):
    outcomes = [outcome(algo, seed) for seed in range(FLEETS)]
    print_row(algo, outcomes)
    crowded = [each for each in outcomes if not each.cars_fit]
    if crowded:
        print_row("  whole cars fit", [each for each in outcomes if each.cars_fit])
        print_row("  they do not", crowded)
    missed = [each for each in outcomes if each.mean < LEAST_MEAN or each.swing >= MOST_SWING]
    for each in missed:
        print(f"  missed: {each}")
    return np.mean([each.mean for each in outcomes]) >= LEAST_AVERAGE and not missed


if __name__ == "__main__":
    results = [passes(algo) for algo in sys.argv[1:] or ("qaimd", "aimd", "daimd", "paimd")]
    sys.exit(not all(results))
