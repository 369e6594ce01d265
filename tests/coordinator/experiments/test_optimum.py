import itertools

import numpy as np
import pytest
from scipy.optimize import minimize

from bitcharge.coordinator.experiments.fleet import (
    Fleet,
    mixed_fleet,
    paper_fleet,
    sigmoid_fleet,
    weighted_fleet,
)
from bitcharge.coordinator.experiments.optimum import branching, solve


def checked(fleet, capacity_kw):
    optimum = solve(fleet, capacity_kw)
    assert optimum.allocation_kw.sum() <= capacity_kw * (1 + 1e-12)
    assert ((optimum.allocation_kw >= 0) & (optimum.allocation_kw <= fleet.max_rate_kw)).all()
    assert fleet.payoff(optimum.allocation_kw).sum() == pytest.approx(optimum.payoff)
    return optimum


def best_on_a_grid(fleet, capacity_kw, cells=300):
    """Try every way of handing out the capacity in equal cells, one EV after another."""
    rates_kw = np.linspace(0, capacity_kw, cells + 1)[:, None] * np.ones(len(fleet))
    payoffs = np.where(rates_kw <= fleet.max_rate_kw, fleet.payoff(rates_kw), -np.inf)
    left = np.arange(cells + 1)[:, None] - np.arange(cells + 1)
    best = np.zeros(cells + 1)
    for own in payoffs.T:
        best = np.where(left >= 0, best[left] + own, -np.inf).max(axis=1)
    return best[-1]


def any_fleet(seed):
    random = np.random.default_rng(seed)
    evs = random.integers(1, 8)
    kinds = [["sigmoid"], ["log", "sigmoid", "step"], ["sigmoid", "step"]][seed % 3]
    fleet = Fleet(
        random.choice(kinds, evs).tolist(),
        random.uniform(5, 60, evs),
        eta=10 ** random.uniform(-1.5, 1.3, evs),
        chi=random.uniform(5, 100, evs),
        psi=random.uniform(2, 30, evs),
        price=random.choice([0, 0, 0.5, 5], evs),
        weight=random.choice([1, 1, 1.1, 3], evs),
    )
    if seed % 4 == 0:
        twins = random.integers(0, min(evs, 2), 6)
        names = ("eta", "chi", "psi", "price", "weight")
        columns = {name: getattr(fleet, name)[twins] for name in names}
        fleet = Fleet(fleet.kinds[twins].tolist(), fleet.max_rate_kw[twins], **columns)
    return fleet, random.uniform(0.1, 1.3) * fleet.psi.sum()


@pytest.mark.parametrize("price", [0, 1, 8])
@pytest.mark.parametrize("make", [paper_fleet, mixed_fleet, weighted_fleet])
def test_a_concave_optimum_agrees_with_scipy(make, price):
    fleet = make(12, 1, price)
    capacity_kw = fleet.default_capacity_kw()
    theirs = minimize(
        lambda x: -fleet.payoff(x).sum(),
        fleet.equal_split_kw(capacity_kw),
        jac=lambda x: -fleet.marginal(x),
        bounds=[(0, top) for top in fleet.max_rate_kw],
        constraints={"type": "ineq", "fun": lambda x: capacity_kw - x.sum()},
        method="SLSQP",
        options={"ftol": 1e-12, "maxiter": 500},
    )
    ours = checked(fleet, capacity_kw)
    assert ours.payoff == pytest.approx(-theirs.fun, rel=1e-8)
    assert ours.allocation_kw == pytest.approx(theirs.x, abs=1e-2)
    assert ours.gap < 1e-12


@pytest.mark.parametrize("seed", range(24))
def test_no_allocation_on_a_fine_grid_beats_the_global_optimum(seed):
    fleet, capacity_kw = any_fleet(seed)
    optimum, tried = checked(fleet, capacity_kw), best_on_a_grid(fleet, capacity_kw)
    assert tried <= optimum.bound
    assert tried <= optimum.payoff * (1 + 2e-6) + 1e-9


@pytest.mark.parametrize("seed", range(5))
def test_steps_match_the_best_of_all_subsets(seed):
    random = np.random.default_rng(seed)
    fleet = Fleet("step", 100, psi=random.uniform(5, 50, 12), weight=random.uniform(1, 3, 12))
    subsets = np.array(list(itertools.product([0, 1], repeat=12))) * fleet.psi
    best = fleet.payoff(subsets[subsets.sum(axis=1) <= 120]).sum(axis=1).max()
    assert checked(fleet, 120).payoff == pytest.approx(best)


@pytest.mark.parametrize("soft", [False, True])
@pytest.mark.parametrize("share", [0.5, 1, 2])
def test_the_bound_closes_on_fifty_sigmoids(soft, share):
    fleet = sigmoid_fleet(50, 0, soft)
    assert checked(fleet, share * fleet.psi.sum()).gap < 2e-6


def test_the_bound_still_holds_when_the_work_runs_out(monkeypatch):
    fleet = sigmoid_fleet(50, 0)
    finished = checked(fleet, 1500)
    monkeypatch.setattr(branching, "MOST_WORK", 0)
    hurried = checked(fleet, 1500)
    assert hurried.payoff <= finished.payoff <= hurried.bound
    assert hurried.gap > 1e-3


@pytest.mark.parametrize(
    ("psi", "capacity_kw", "served"), [(7.2, 72, 10), (0.1, 0.3, 3), (5, 4, 0)]
)
def test_identical_steps_are_served_whole(psi, capacity_kw, served):
    optimum = checked(Fleet("step", 11, psi=[psi] * 20), capacity_kw)
    assert sorted(optimum.allocation_kw) == pytest.approx([0] * (20 - served) + [psi] * served)


@pytest.mark.parametrize(("price", "capacity_kw"), [(0, 0), (1e6, 100)])
def test_where_nothing_can_be_gained_only_a_loss_is_inefficient(price, capacity_kw):
    optimum = checked(paper_fleet(5, 0, price), capacity_kw)
    assert (optimum.payoff, optimum.gap) == (0, 0)
    assert (optimum.efficiency(0.0), optimum.efficiency(-3.0)) == (1, 0)
