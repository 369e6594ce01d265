from functools import partial

import numpy as np
import pytest
from scipy.optimize import linprog

from bitcharge.coordinator.replay import hindsight
from bitcharge.coordinator.replay.baselines import baseline, uncontrolled
from bitcharge.coordinator.replay.outcome import outcome_of
from bitcharge.coordinator.replay.problem import Schedule
from bitcharge.coordinator.replay.sizing import smallest
from tests.coordinator.replay.problems import problem_of, random_problem


def linear_program_kwh(problem):
    slots, cars = np.arange(len(problem.start_s)), np.arange(len(problem.arrival))
    car, slot = np.nonzero(
        (problem.arrival[:, None] <= slots) & (slots < problem.departure[:, None])
    )
    result = linprog(
        -np.ones(len(car)),
        np.vstack([cars[:, None] == car, slots[:, None] == slot]),
        np.concatenate([problem.demand_kwh / problem.kwh_per_watt_slot, problem.capacity_w]),
        bounds=(0, problem.max_rate_w),
    )
    return -result.fun * problem.kwh_per_watt_slot


@pytest.mark.parametrize("slots", [30, 300])
@pytest.mark.parametrize("seed", range(5))
def test_hindsight_equals_the_linear_program(seed, slots, monkeypatch):
    monkeypatch.setattr(hindsight, "BATCH_SESSIONS", 1)
    problem = random_problem(seed, cars=20, slots=slots)
    assert hindsight.hindsight_kwh(problem) == pytest.approx(linear_program_kwh(problem), abs=0.002)


def test_hindsight_survives_flows_beyond_32_bits():
    problem = problem_of([(0, 500, 1e6), (100, 600, 1e6)], 30_000, max_rate_w=20_000_000)
    assert hindsight.hindsight_kwh(problem) == pytest.approx(linear_program_kwh(problem), rel=1e-6)


def test_hindsight_of_a_site_where_nobody_stays_is_nothing():
    assert hindsight.hindsight_kwh(problem_of([(3, 3, 5.0)], 10)) == 0


def test_equal_split_passes_on_what_a_car_cannot_use():
    got = baseline("equal_split", problem_of([(0, 1, 1 / 12), (0, 1, 9), (0, 1, 9)], 9))
    assert got.energy_kwh * 12 == pytest.approx([1, 4, 4])


def test_no_control_ignores_the_limit():
    assert uncontrolled(problem_of([(0, 9, 2)] * 3, 1)).peak_kw == pytest.approx(3 * 6.656)


@pytest.mark.parametrize("answer", [0, 1, 2, 37, 99, 100])
@pytest.mark.parametrize("at_once", [1, 2, 16])
def test_smallest_finds_the_first_step_that_serves(answer, at_once):
    serving = partial(among, lambda step: step >= answer)
    assert smallest(serving, -1, 100, at_once=at_once) == answer


def among(serves, steps):
    return [step for step in steps if serves(step)]


@pytest.mark.parametrize("at_once", [1, 16])
def test_smallest_looks_past_an_unlucky_step(at_once):
    serving = partial(among, lambda step: step >= 47 and step != 50)
    assert smallest(serving, -1, 100, at_once=at_once) == 47


def test_stranded_cars_and_pauses_are_counted_as_defined():
    cars = [(0, 48, 20), (0, 47, 20), (0, 48, 20), (0, 48, 1), (0, 48, 0)]
    rows = [(0, 0, 6000), (2, 0, 57_100), (3, 1, 11_500), (0, 2, 6000), (0, 3, 6000), (0, 9, 6000)]
    got = outcome_of(problem_of(cars, 60), Schedule(*np.array(rows).T))
    assert got.stranded.tolist() == [True, False, False, False, False]
    assert got.pauses.tolist() == [2, 0, 0, 0, 0]
