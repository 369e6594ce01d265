"""The search on circuits where it is hardest: bids far apart, and minimums that do not all fit."""

import numpy as np
import pytest

from bitcharge.coordinator.experiments.arrays import ARRAY
from bitcharge.coordinator.experiments.supply import Supply
from bitcharge.coordinator.replay.flags import Flags
from bitcharge.coordinator.replay.problem import Policy
from bitcharge.coordinator.replay.scenario import Scenario
from bitcharge.ev_client.bidding.payoff import Payoff
from bitcharge.ev_client.bidding.utilities import Ramp
from tests.coordinator.experiments.site_sweep import Case
from tests.coordinator.replay.searches import efficiencies

CARS = 12


def share_with_due_cars(seed):
    """A third of the cars bid as those do whose first energy is due."""
    case = Case(seed, CARS)
    draw = np.random.default_rng(seed)
    due = draw.random(CARS) < 1 / 3
    worth = np.where(due, draw.uniform(1e5, 1.3e5, CARS), draw.lognormal(2.5, 1, CARS))
    max_kw = case.tree.max_kw
    [grants_kw], _ = case.steered(Payoff(Ramp(worth, max_kw), ARRAY, max_kw))
    return worth @ grants_kw / case.tree.best_linear(worth, max_kw)[0]


@pytest.mark.parametrize("seed", [202, 285, 301, 310])
def test_a_cheap_line_that_is_exceeded_does_not_cut_cars_that_bid_far_more(seed):
    assert share_with_due_cars(seed) >= 0.98


@pytest.mark.slow
def test_nearly_every_search_of_a_week_on_real_wiring_reaches_the_optimum(shared_data):
    flags = Flags(shared_data / "acn-jpl-2019-05-13.csv", site_file=shared_data / "site-jpl.toml")
    shares = efficiencies(Scenario.read(flags).under(None), Policy())
    assert len(shares) > 500
    assert np.percentile(shares, 1) >= 0.98


def test_twelve_cars_with_a_minimum_come_within_a_twentieth_of_the_optimum():
    assert min(Case(seed, CARS).on_needs(min_amps=6)[0] for seed in range(30)) >= 0.95


@pytest.mark.parametrize("seed", [99, 103, 118, 119])
def test_a_cheap_car_is_not_squeezed_in_at_the_cost_of_dear_ones(seed):
    assert Case(seed, CARS).on_needs(min_amps=6)[0] >= 0.95


@pytest.mark.parametrize("seed", [84, 91, 109, 295])
def test_a_car_is_squeezed_in_where_its_gap_would_stand_empty(seed):
    assert Case(seed, CARS).on_needs(min_amps=6)[0] >= 0.95


@pytest.mark.parametrize(
    ("seed", "capacity_kw"), [(110, 24.5), (335, 12.4), (347, 16.3), (383, 8.1)]
)
def test_a_small_car_takes_the_gap_that_a_larger_one_leaves_of_a_total(seed, capacity_kw):
    case = Case(seed, CARS)
    case.supply = Supply(case.fleet, capacity_kw, case.tree.site)
    _, payoff = case.needs(min_amps=6)
    [grants_kw], _ = case.steered(payoff)
    waiting = np.flatnonzero(grants_kw == 0)
    assert len(waiting) > 0
    for car in waiting:
        with_car_kw = grants_kw.copy()
        with_car_kw[car] = payoff.min_kw[car]
        assert with_car_kw.sum() > capacity_kw or case.tree.fullest(with_car_kw) > 1
