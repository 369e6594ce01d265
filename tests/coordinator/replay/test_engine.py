import numpy as np
import pytest

from bitcharge.common.site.wiring import CAPACITY, WHOLE
from bitcharge.common.units import watts_up
from bitcharge.coordinator.experiments.arrays import ev_seeds
from bitcharge.coordinator.replay.baselines import BASELINES
from bitcharge.coordinator.replay.hindsight import hindsight_kwh
from bitcharge.coordinator.replay.outcome import outcome_of
from bitcharge.coordinator.replay.problem import Policy
from bitcharge.errors import RunError
from bitcharge.ev_client.bidding.bidder import Bidder
from bitcharge.ev_client.bidding.charge import Source
from bitcharge.ev_client.bidding.preferences import GOALS, Preferences
from bitcharge.ev_client.bidding.rules import ALGOS
from bitcharge.station.pricing.allocator import Allocator, Sums
from tests.coordinator.replay.problems import (
    by_baseline,
    played,
    problem_of,
    random_problem,
    replay,
    slot_by_slot,
)
from tests.settings import policy_with


@pytest.mark.parametrize("min_rate_w", [0, 4200])
@pytest.mark.parametrize("method", [*ALGOS, *BASELINES])
def test_schedule_keeps_to_every_bound_and_is_not_wasteful(method, min_rate_w):
    problem = random_problem(1, cars=8, slots=12, min_rate_w=min_rate_w)
    if method in ALGOS:
        schedule = replay(problem, policy_with(algo=method, goal="energy"))
    else:
        schedule = by_baseline(method, problem)
    got = outcome_of(problem, schedule)
    assert (got.load_kw <= problem.capacity_w / 1000).all()
    assert (got.energy_kwh <= problem.demand_kwh + 1e-9).all()
    assert (problem.arrival[schedule.session] <= schedule.slot).all()
    assert (schedule.slot < problem.departure[schedule.session]).all()
    assert schedule.power_w.max() <= problem.max_rate_w
    for entry in np.flatnonzero(schedule.power_w < min_rate_w):
        car = schedule.session[entry]
        assert car not in schedule.session[entry + 1 :], "below the minimum before its last slot"
        assert got.energy_kwh[car] == pytest.approx(problem.demand_kwh[car], abs=1e-3)
    assert got.delivered_kwh > 0.7 * hindsight_kwh(problem)


def test_grants_above_the_limit_end_the_replay():
    with pytest.raises(RunError, match="limit"):
        slot_by_slot(problem_of([(0, 5, 9), (0, 5, 9)], 10), lambda slot: slot.usable_w)


@pytest.mark.parametrize("min_rate_w", [0, 4200])
@pytest.mark.parametrize(
    ("goal", "source"),
    [
        *((goal, Source.EXACT) for goal in GOALS),
        ("drivers", Source.STATED),
        ("drivers", Source.DEFAULT),
    ],
)
def test_arrays_of_cars_get_what_the_live_bidders_would(goal, source, min_rate_w):
    cars = [(0, 50, 9.1), (0, 30, 11.7), (2, 20, 3.3), (5, 45, 14.2), (9, 25, 5.9)]
    problem = problem_of(cars, 12, min_rate_w=min_rate_w, source=source)
    allocator = Allocator(to_the_watt=False)
    bidders = {}

    def allocate(slot):
        present = []
        for car, usable_w in zip(slot.sessions.tolist(), slot.usable_w / 1000, strict=True):
            preferences = Preferences(
                energy_kwh=cars[car][2],
                depart_s=float(problem.planned_s[car]),
                goal=goal,
                source=source,
                max_rate_kw=6.656,
                min_rate_kw=min_rate_w / 1000,
                seed=int(ev_seeds(0, np.array([car]))[0]),
            )
            bidder, held_kw = bidders.setdefault(car, (Bidder(preferences, slot.start_s), 0.0))
            bidder.observe(slot.start_s, held_kw, held_kw, usable_w)
            present.append((car, bidder, usable_w))
        allocator.restart()
        while not allocator.settled:
            signal = allocator.steering.signal
            grants_w = [watts_up(bidder.request_kw(signal)) for _, bidder, _ in present]
            allocator.observe(Sums({WHOLE: (sum(grants_w),)}, False), {CAPACITY: slot.capacity_w})
        for (car, bidder, usable_w), grant_w in zip(present, grants_w, strict=True):
            bidder.observe(slot.start_s, grant_w / 1000, grant_w / 1000, usable_w)
            bidders[car] = bidder, grant_w / 1000
        return np.array(grants_w)

    one_by_one = outcome_of(problem, slot_by_slot(problem, allocate))
    assert played(problem, goal=goal).energy_kwh == pytest.approx(one_by_one.energy_kwh, abs=0.02)


@pytest.mark.parametrize("goal", GOALS)
def test_three_cars_with_room_for_two_are_seldom_paused_and_none_is_stranded(goal):
    problem = problem_of([(0, 60, 30)] * 3, 9, min_rate_w=4200)
    schedule = replay(problem, Policy(goal=goal))
    got = outcome_of(problem, schedule)
    assert (np.bincount(schedule.slot) == 2).all()
    assert schedule.power_w.min() >= 4200
    assert got.energy_kwh.min() >= 5 and got.pauses.max() <= 2


@pytest.mark.parametrize(("first_kwh", "stay"), [(0, 48), (5, 48), (8, 48), (5, 24), (5, 200)])
def test_first_kwh_come_within_four_hours_or_the_stay_and_ahead_of_top_ups(first_kwh, stay):
    small_needs = [(slot, slot + 60, 3.0) for slot in range(0, 60, 5)]
    problem = problem_of([(0, stay, 60), *small_needs], 6.656, min_rate_w=1248)
    schedule = replay(problem, policy_with(first_kwh=first_kwh))
    early_kwh = schedule.power_w[(schedule.session == 0) & (schedule.slot < 48)].sum() / 12_000
    assert first_kwh <= early_kwh < first_kwh + 2


@pytest.mark.parametrize("goal", GOALS)
def test_past_its_stated_amount_a_car_yields_and_then_goes_on(goal):
    cars = [(0, 80, 20), (6, 42, 18)]
    problem = problem_of(cars, 6.656, stated_kwh=[2, 18], source=Source.STATED)
    assert played(problem, goal=goal).served.all()


@pytest.mark.parametrize("goal", GOALS)
def test_car_that_outstays_its_estimate_is_still_charged(goal):
    problem = problem_of([(0, 60, 12), (0, 60, 12)], 6.656, planned=[-3, 60])
    assert played(problem, goal=goal).served.all()


def test_driver_who_cannot_be_served_yields_but_gets_what_is_left():
    got = played(problem_of([(0, 24, 40), (0, 24, 10)], 6.656), goal="drivers", first_kwh=0)
    assert got.served.tolist() == [False, True]
    assert got.delivered_kwh == pytest.approx(2 * 6.656, rel=0.002)
