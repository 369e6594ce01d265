import math
from itertools import product

import numpy as np
import pytest

from bitcharge.coordinator.experiments.arrays import ARRAY
from bitcharge.coordinator.experiments.fleet import Fleet
from bitcharge.ev_client.bidding.ops import SCALAR, uniform
from bitcharge.ev_client.bidding.payoff import Payoff
from bitcharge.ev_client.bidding.preferences import RANGES
from bitcharge.ev_client.bidding.utilities import Log, Ramp, Sigmoid, Step, Utility, named_utility

UTILITIES = {
    "log": Log(0.5, 50, SCALAR),
    "steep": Sigmoid(20, 12, SCALAR),
    "soft": Sigmoid(0.2, 12, SCALAR),
    "step": Step(12),
    "need": Ramp(3, 30),
}


def test_utilities_follow_the_papers_equations():
    assert Log(24.5, 98, SCALAR).value(98, SCALAR) == pytest.approx(100)
    assert Log(1, 15, SCALAR).value(3, SCALAR) == pytest.approx(50)
    at_psi = 50 - 100 / (1 + math.exp(0.15 * 45))
    assert Sigmoid(0.15, 45, SCALAR).value(45, SCALAR) == pytest.approx(at_psi)
    assert [Step(48).value(kw, SCALAR) for kw in (47.999, 48, 60)] == [0, 100, 100]
    assert all(utility.value(0.0, SCALAR) == 0 for utility in UTILITIES.values())


@pytest.mark.parametrize("name", ["log", "steep", "soft", "need"])
def test_the_marginal_is_the_derivative(name):
    utility = UTILITIES[name]
    for rate_kw in (0.5, 11.9, 12.2, 25):
        numeric = Utility.marginal(utility, rate_kw, SCALAR)
        assert utility.marginal(rate_kw, SCALAR) == pytest.approx(numeric, rel=1e-4, abs=1e-6)


@pytest.mark.parametrize("name", UTILITIES)
@pytest.mark.parametrize("min_kw", [0, 4, 20])
def test_no_rate_beats_the_best_response(name, min_kw):
    payoff = Payoff(UTILITIES[name], SCALAR, 30, min_kw, weight=2, price=0.5)
    rates_kw = [0, *(kw / 20 for kw in range(20 * min_kw, 601))]
    values = [payoff.value(kw) for kw in rates_kw]
    for gamma in (0, 0.3, 2, 5.5, 9, 15, 40):
        best_kw = payoff.best_kw(gamma)
        assert best_kw == 0 or min_kw <= best_kw <= 30
        rival = max(value - gamma * kw for value, kw in zip(values, rates_kw, strict=True))
        assert payoff.value(best_kw) - gamma * best_kw >= rival - 1e-9


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["log", "sigmoid", "step"])
def test_the_extremes_of_every_setting_are_safe_and_alike_on_scalars_and_arrays(kind):
    names = ("eta", "chi", "psi", "price", "weight", "max_rate_kw")
    corners = list(product(*(RANGES[name] for name in names)))
    fleet = Fleet(kind, **dict(zip(names, zip(*corners, strict=True), strict=True)))
    for gamma in (0.0, 1e-14, 1.0, 1e17):
        best_kw = fleet.payoffs.best_kw(gamma)
        assert np.isfinite([fleet.payoff(best_kw), fleet.marginal(best_kw)]).all()
        for (eta, chi, psi, price, weight, max_kw), expected in zip(corners, best_kw, strict=True):
            utility = named_utility(kind, eta, chi, psi, SCALAR)
            one = Payoff(utility, SCALAR, max_kw, 0.0, weight, price)
            assert one.best_kw(gamma) == pytest.approx(expected)


def test_a_request_rounded_up_to_watts_stays_within_the_maximum():
    assert Payoff(UTILITIES["log"], SCALAR, 6.6567).best_kw() == 6.656


def test_random_draws_are_uniform_and_the_same_on_scalars_and_arrays():
    seeds = np.array([0, 1, 2**63 + 5, 2**64 - 1], dtype=np.uint64)
    for draw in (-2, 0, 10**9):
        assert uniform(seeds, draw).tolist() == [uniform(int(seed), draw) for seed in seeds]
    counts, _ = np.histogram(uniform(np.arange(50_000, dtype=np.uint64), 3), 10, (0, 1))
    assert np.abs(counts - 5000).max() < 300


def test_a_fleet_of_several_kinds_gives_each_ev_its_own_utility():
    fleet = Fleet(["step", "log", "sigmoid"], 30, eta=0.2, chi=50, psi=12)
    rates_kw = np.array([[13.0, 5, 9], [11, 20, 14]])
    kinds = (Step(12), Log(0.2, 50, ARRAY), Sigmoid(0.2, 12, ARRAY))
    expected = [kind.value(rates_kw[:, index], ARRAY) for index, kind in enumerate(kinds)]
    assert fleet.payoff(rates_kw) == pytest.approx(np.transpose(expected))
