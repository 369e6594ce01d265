import random

import pytest

from bitcharge.common.site.wiring import Bay, Circuit, Site
from bitcharge.common.units import watts_up
from bitcharge.ev_client.bidding.bidder import Bidder
from bitcharge.ev_client.bidding.preferences import Preferences
from bitcharge.ev_client.bidding.rules import ALGOS
from bitcharge.station.pricing.allocator import Allocator, Sums
from tests.settings import preferences_with
from tests.station.pricing.bare_site import BareSite

CAR = Preferences(max_rate_kw=11)
LUMPY = Preferences(min_rate_kw=4.2, max_rate_kw=11)


def settled(capacity_kw, cars, seed=0):
    site = BareSite(capacity_kw, cars, seed)
    site.search()
    return site


def random_car(draw):
    max_kw = draw.choice([3.7, 7.4, 11, 22])
    wants = draw.choice(
        [
            {"eta": 10 ** draw.uniform(-2, 1), "chi": draw.uniform(5, 50)},
            {"eta": 10 ** draw.uniform(-1, 1), "psi": draw.uniform(1, max_kw)},
            {"utility": "step", "psi": draw.uniform(1, max_kw)},
            {"energy_kwh": draw.uniform(2, 40), "depart_s": draw.uniform(1e3, 4e4)},
        ]
    )
    return preferences_with(
        max_rate_kw=max_kw, min_rate_kw=draw.choice([0, 1.4]), dwell_s=0, **wants
    )


def test_an_uncontended_site_settles_in_one_round_at_everyones_best_rate():
    site = BareSite(50, [CAR, LUMPY, preferences_with(utility="step", psi=3, max_rate_kw=11)])
    assert site.search() == 1
    assert site.grants_w == [11_000, 11_000, 3_000]


def test_an_arrival_or_departure_moves_the_grants_once():
    site = settled(30, [CAR] * 4)
    site.add(CAR)
    site.search()
    site.remove(0)
    site.search()
    assert [max(grants) for grants in site.adoptions] == pytest.approx([7500, 6000, 7500], abs=2)
    assert all(len(set(grants)) == 1 for grants in site.adoptions)


def test_a_settled_site_is_still_until_the_sum_moves():
    site = settled(30, [CAR] * 4)
    signal = site.steering.signal
    for _ in range(20):
        site.round()
    assert (len(site.adoptions), site.steering.signal) == (1, signal)
    site.stuck_w = 10_000
    site.search()
    assert site.grants_w == pytest.approx([5000] * 4, abs=2)


@pytest.mark.parametrize("to_the_watt", [False, True])
def test_a_search_with_nothing_changed_gives_the_same_grants(to_the_watt):
    draw = random.Random(1)
    for seed in range(100):
        cars = [random_car(draw) for _ in range(draw.choice([1, 2, 3, 5, 12]))]
        site = BareSite(len(cars) * draw.uniform(0.5, 8), cars, seed, to_the_watt)
        site.search()
        site.allocator.restart()
        site.search()
        first, second = site.adoptions
        assert first == second
        assert sum(first) <= site.capacity_kw * 1000
        for car, grant_w in zip(cars, first, strict=True):
            assert grant_w == 0 or car.min_rate_kw <= grant_w / 1000 <= car.max_rate_kw


@pytest.mark.parametrize("low_kw", [0, 1, 4.19])
def test_a_car_is_served_again_when_the_capacity_returns(low_kw):
    site = settled(low_kw, [LUMPY])
    assert site.grants_w == [0]
    site.capacity_kw = 5
    site.search()
    assert site.grants_w == pytest.approx([5000], abs=4)


@pytest.mark.parametrize("after_rounds", range(1, 14, 3))
@pytest.mark.parametrize("new_kw", [0, 12, 29.9, 40])
def test_a_change_of_capacity_during_a_search_is_followed(after_rounds, new_kw):
    site = BareSite(30, [CAR] * 4)
    for _ in range(after_rounds):
        site.round()
    site.capacity_kw, before = new_kw, len(site.adoptions)
    site.search()
    site.search()
    assert all(sum(grants) <= new_kw * 1000 for grants in site.adoptions[before:])
    assert sum(site.grants_w) == pytest.approx(new_kw * 1000, rel=1e-3)


def test_a_capacity_that_wavers_in_every_round_does_not_stall_the_search():
    site, draw = BareSite(30, [CAR] * 4), random.Random(0)
    for _ in range(100):
        site.capacity_kw = draw.uniform(29.8, 30.2)
        site.round()
    assert sum(site.grants_w) > 29_700


def test_a_stuck_charger_above_the_capacity_turns_everyone_off_and_settles():
    site = settled(10, [CAR, LUMPY, preferences_with(psi=2)])
    site.stuck_w = 12_000
    site.search()
    site.round()
    assert (site.grants_w, site.steering.settled) == ([0, 0, 0], True)
    site.stuck_w = 0
    site.search()
    assert sum(site.grants_w) > 9_900


def test_two_of_three_minimums_fit_and_those_two_share_everything():
    for seed in range(40):
        grants_w = sorted(settled(9, [LUMPY] * 3, seed).grants_w)
        assert grants_w == pytest.approx([0, 4500, 4500], abs=4)
        assert grants_w[1] == grants_w[2]


@pytest.mark.parametrize("need", [{}, {"energy_kwh": 30, "depart_s": 36_000}])
@pytest.mark.parametrize(
    ("capacity_kw", "cars", "expected_w"),
    [(11.04, 2, [5520] * 2), (16.56, 3, [5520] * 3), (9, 3, [0, 4500, 4500]), (22, 3, [7333] * 3)],
)
def test_a_live_site_is_filled_to_the_watt(need, capacity_kw, cars, expected_w):
    for seed in range(5):
        site = BareSite(capacity_kw, seed=seed, to_the_watt=True)
        for _ in range(cars):
            site.add(preferences_with(min_rate_kw=4.14, max_rate_kw=11.04, **need))
            site.search()
        assert sorted(site.grants_w) == expected_w


@pytest.mark.parametrize("need", [{}, {"energy_kwh": 30, "depart_s": 36_000}])
@pytest.mark.parametrize("cars", [1, 3])
def test_three_phase_cars_get_every_watt_of_their_lines(need, cars):
    bay = Bay("A", "main", ("L1", "L2", "L3"))
    site, shape = Site(230, {"main": Circuit("main", amps=(16,) * 3)}, {"A": bay}), bay.shape(3)
    allocator, draw = Allocator(site), random.Random(1)
    car = preferences_with(min_rate_kw=4.14, max_rate_kw=11.04, seed=1, **need)
    bidder = Bidder(car, 0)
    for amps in draw.choices(range(6, 17), k=60):
        allocator.restart()
        for _ in range(40):
            request_w = watts_up(bidder.request_kw(allocator.steering.signals("main")[shape]))
            loads = site.by_circuit([("main", shape.load(request_w))] * cars)
            if allocator.observe(Sums(loads, False), dict.fromkeys(site.limits, 230 * amps * cars)):
                break
        assert allocator.settled and request_w == 690 * amps


def test_a_valuable_car_that_can_never_fit_does_not_block_a_small_one():
    giant = Preferences(weight=1000, min_rate_kw=11, max_rate_kw=22)
    assert settled(9, [giant, giant, LUMPY]).grants_w == pytest.approx([0, 0, 9000], abs=8)


def test_small_cars_fill_the_gap_that_a_large_one_leaves():
    def step(psi, weight):
        return preferences_with(utility="step", psi=psi, weight=weight)

    grants_w = settled(10, [step(7, 9), step(7, 8), *[step(1.4, 0.5)] * 3]).grants_w
    assert (grants_w[:2], sorted(grants_w[2:])) == ([7000, 0], [0, 1400, 1400])


def test_a_running_car_makes_room_for_a_minimum_that_is_worth_it():
    def need(hours):
        rates = {"min_rate_kw": 4.2, "max_rate_kw": 6.6}
        # Until it has its first energy, any car presses hard for its minimum.
        return preferences_with(energy_kwh=20, depart_s=hours * 3600, first_kwh=0, **rates)

    assert settled(9, [need(8), need(9)]).grants_w == pytest.approx([4800, 4200], abs=8)
    assert settled(9, [need(3.1), need(9)]).grants_w == [6600, 0]


def test_restless_evs_are_granted_each_clear_round_and_the_site_settles_when_they_leave():
    site = BareSite(12, [CAR, preferences_with(algo="daimd", max_rate_kw=11)])
    for _ in range(600):
        site.round()
    assert not site.steering.settled
    assert len(site.adoptions) > 250
    assert site.grants_w == pytest.approx([6000, 6000], rel=0.05)
    site.remove(1)
    site.search()
    assert site.grants_w == [11_000]


@pytest.mark.parametrize("algo", ALGOS)
@pytest.mark.parametrize("rule", ["corrected", "paper"])
@pytest.mark.parametrize("flags", [{}, {"max_rate_kw": 7.4}, {"min_rate_kw": 4.2}])
def test_a_lone_car_with_few_flags_reaches_its_maximum(algo, rule, flags):
    car = preferences_with(algo=algo, rule=rule, **flags)
    site = BareSite(22, [car])
    for _ in range(200):
        site.round()
    assert min(site.adoptions[:3][-1]) > 0
    assert site.grants_w == [round(car.full_rate_kw * 1000)]
