from dataclasses import replace
from itertools import groupby

import numpy as np
import pytest

from bitcharge.coordinator.experiments.arrays import ARRAY
from bitcharge.ev_client.bidding.bidder import Bidder
from bitcharge.ev_client.bidding.charge import Charge, Source
from bitcharge.ev_client.bidding.ops import SCALAR
from bitcharge.ev_client.bidding.preferences import Preferences
from bitcharge.ev_client.bidding.turns import DEFAULT_DWELL_S, standing, switched
from tests.settings import changed, preferences_with
from tests.station.pricing.bare_site import BareSite

TICK_S = 20
CAR = Preferences(min_rate_kw=4.2, max_rate_kw=11)
NEED = Preferences(min_rate_kw=4.2, max_rate_kw=6.656, energy_kwh=30, depart_s=36_000)
SILENT = CAR.with_default_need()


def watch(site, hours):
    """The grants in W at each tick, with one column for each car."""
    grants_w = []
    for _ in range(int(hours * 3600 / TICK_S)):
        site.tick(TICK_S)
        grants_w.append(site.grants_w)
    return np.array(grants_w)


def spells_s(grants_w, on):
    """How long one car stayed on, or off, each time. The last spell was cut short."""
    spells = [(state, TICK_S * len(list(ticks))) for state, ticks in groupby(grants_w > 0)]
    return [length_s for state, length_s in spells[:-1] if state == on]


@pytest.mark.parametrize("car", [CAR, replace(CAR, max_rate_kw=6.656)])
def test_three_plain_utilities_under_nine_kw_take_fair_turns_all_evening(car):
    grants_w = watch(BareSite(9, [car] * 3), hours=4)
    assert ((grants_w > 0).sum(axis=1) == 2).all()
    assert ((grants_w == 0) | (grants_w >= 4200)).all()
    assert ((grants_w.sum(axis=1) > 8990) & (grants_w.sum(axis=1) <= 9000)).all()
    assert grants_w.mean(axis=0) == pytest.approx([3000] * 3, rel=0.1)
    for own_w in grants_w.T:
        assert min(spells_s(own_w, on=True)) >= DEFAULT_DWELL_S
        assert max(spells_s(own_w, on=False)) <= DEFAULT_DWELL_S + 60


def pauses(grants_w):
    """For each car, how often its power stopped and later resumed."""
    return [max(sum(on for on, _ in groupby(own_w > 0)) - 1, 0) for own_w in grants_w.T]


@pytest.mark.parametrize("car", [NEED, replace(NEED, goal="energy"), SILENT])
def test_three_needs_under_nine_kw_keep_their_places_and_all_get_enough_to_get_home(car):
    grants_w = watch(BareSite(9, [car] * 3), hours=4)
    assert max(pauses(grants_w)) <= 1
    assert grants_w.sum(axis=0).min() * TICK_S / 3.6e6 >= 5
    assert grants_w.sum(axis=1).mean() > 8500


@pytest.mark.parametrize(("energy_kwh", "displaces"), [(25, False), (3, True)])
def test_only_a_clearly_stronger_claim_takes_a_place(energy_kwh, displaces):
    # For its first energy, any car presses as hard as a silent one.
    topping_up = changed(NEED, first_kwh=0)
    site = BareSite(7, [topping_up])
    site.tick(0)
    site.add(replace(topping_up, energy_kwh=energy_kwh))
    site.tick(600)
    assert [grant_w > 0 for grant_w in site.grants_w] == [not displaces, displaces]


def test_a_somewhat_stronger_claim_lowers_a_car_to_its_minimum():
    site = BareSite(10, [NEED])
    site.tick(0)
    site.add(replace(NEED, energy_kwh=20))
    site.tick(1)
    assert site.grants_w == pytest.approx([4200, 5800], abs=10)


def test_a_car_that_has_used_up_its_pauses_yields_to_the_limit_alone():
    site, stopped = BareSite(7, [changed(NEED, energy_kwh=200, first_kwh=0)]), []
    for _ in range(7):
        site.tick(3600)
        site.add(replace(NEED, energy_kwh=1, depart_s=site.clock_s + 900))
        site.tick(1)
        stopped.append(site.grants_w[0] == 0)
        site.remove(1)
    assert stopped == [True] * 4 + [False] * 3
    site.capacity_kw = 4
    site.tick(1)
    assert site.grants_w == [0]


@pytest.mark.parametrize("period_s", [10, 120])
def test_needs_under_a_wavering_limit_are_seldom_paused(period_s):
    site, grants_w = BareSite(18, [SILENT] * 5), []
    for tick in range(3600 // period_s):
        site.capacity_kw = 16 if tick % 2 else 18
        site.tick(period_s)
        grants_w.append(site.grants_w)
    assert max(pauses(np.array(grants_w))) <= 3
    assert np.sum(grants_w, axis=1).min() > 15_900


def test_a_car_that_takes_nothing_for_a_while_has_not_been_paused():
    site = BareSite(11, [SILENT])
    for usable_kw in [None, 0.0] * 6 + [None]:
        site.usable_kw[0] = usable_kw
        site.tick(1)
    assert (site.grants_w, site.bidders[0].charge.stops) == ([11_000], 0)


@pytest.mark.parametrize(
    ("lasts_s", "offered", "stops"), [(0.1, False, 0), (0.1, True, 1), (5, False, 1)]
)
def test_a_grant_that_is_gone_before_the_car_could_start_is_no_pause(lasts_s, offered, stops):
    bidder = Bidder(SILENT, 0.0)
    bidder.observe(10.0, 4.2, 0.0, None)
    bidder.observe(10.0 + lasts_s, 0.0, 0.0, None, was_offered=offered)
    assert bidder.charge.stops == stops


def test_a_car_worth_a_hundredth_of_the_others_waits_a_bounded_time():
    grants_w = watch(BareSite(9, [CAR, CAR, replace(CAR, weight=0.01)]), hours=2)
    assert 0 < max(spells_s(grants_w[:, 2], on=False)) <= 6 * DEFAULT_DWELL_S


def test_a_car_that_can_never_fit_does_not_disturb_the_turns_of_the_others():
    giant = Preferences(weight=1000, min_rate_kw=11, max_rate_kw=22)
    grants_w = watch(BareSite(9, [giant, CAR, CAR, CAR]), hours=2)
    assert grants_w.mean(axis=0) == pytest.approx([0, 3000, 3000, 3000], rel=0.1)


def test_where_every_minimum_fits_nobody_asks_for_another_search():
    site = BareSite(24, [CAR] * 3)
    assert watch(site, hours=1) == pytest.approx(8000, abs=2)
    assert (site.searches, len(site.adoptions)) == (1, 1)


def test_a_car_that_just_started_keeps_its_place_but_gives_way_to_the_limit():
    site = BareSite(5, [CAR])
    site.tick(0)
    site.add(replace(CAR, weight=50))
    site.tick(DEFAULT_DWELL_S - 10)
    assert [grant_w > 0 for grant_w in site.grants_w] == [True, False]
    site.tick(20)
    assert [grant_w > 0 for grant_w in site.grants_w] == [False, True]
    site.capacity_kw = 4
    site.tick(1)
    assert site.grants_w == [0, 0]


@pytest.mark.parametrize(("car", "back_after_s"), [(CAR, 5), (SILENT, 5), (Preferences(), 1)])
def test_a_site_recovers_quickly_from_one_outage(car, back_after_s):
    site = BareSite(11, [car])
    site.tick(0)
    site.capacity_kw = 0
    site.tick(1)
    site.capacity_kw = 11
    for _ in range(back_after_s):
        assert site.grants_w == [0]
        site.tick(1)
    assert site.grants_w == [11_000]


@pytest.mark.parametrize("period_s", [2, 30])
def test_a_capacity_that_wavers_around_the_minimum_starts_a_car_at_most_16_times_an_hour(period_s):
    site, grants_w = BareSite(4.5, [CAR]), []
    for tick in range(3600 // period_s):
        site.capacity_kw = 3.8 if tick % 2 else 4.5
        site.tick(period_s)
        grants_w.append(site.grants_w[0])
    assert 5 < sum(on for on, _ in groupby(np.array(grants_w) > 0)) <= 16


@pytest.mark.parametrize("seed", range(3))
def test_aimd_cars_keep_to_their_minimum_and_their_dwell_and_use_the_rest(seed):
    giant = preferences_with(algo="daimd", weight=1000, min_rate_kw=11, max_rate_kw=22)
    site = BareSite(9, [changed(CAR, algo="daimd")] * 3 + [giant], seed)
    for _ in range(1000):
        site.round()
    grants_w = np.array(site.adoptions)
    assert ((grants_w == 0) | (grants_w >= 4200)).all()
    assert (grants_w[-1] > 0).sum() == 2
    assert grants_w[-1].sum() > 8900
    assert (np.diff((grants_w > 0).astype(int), axis=0) >= 0).all()


def test_power_that_a_car_cannot_use_goes_to_the_other():
    site = BareSite(12, [CAR, CAR])
    site.tick(0)
    for usable_kw, expected_w in ((5.0, [5000, 7000]), (0.0, [0, 11_000])):
        site.usable_kw[0] = usable_kw
        site.tick(1)
        assert site.grants_w == pytest.approx(expected_w, abs=3)


def test_a_car_whose_need_is_met_gives_up_its_power():
    site = BareSite(
        7, [Preferences(energy_kwh=3.5, depart_s=2000, max_rate_kw=7), Preferences(weight=0.01)]
    )
    grants_w = watch(site, hours=1)
    assert grants_w[:, 0].sum() * TICK_S / 3.6e6 == pytest.approx(3.5, abs=0.05)
    assert site.bidders[0].finished
    assert site.grants_w == pytest.approx([0, 7000], abs=2)


@pytest.mark.parametrize("source", [Source.UTILITY, Source.EXACT, Source.STATED, Source.DEFAULT])
def test_turns_are_the_same_on_arrays(source):
    states = np.random.default_rng(0).random((60, 4)) < [0.1, 0.5, 0.9, 1]
    alone = [Charge(0.0, 0.0, source)] * 4
    together = Charge(*np.array(alone).T)
    for tick, on in enumerate(states):
        now_s = 70.0 * tick
        together = switched(ARRAY, together, on, tick % 3 > 0, now_s, 300)
        alone = [
            switched(SCALAR, c, bool(o), tick % 3 > 0, now_s, 300)
            for c, o in zip(alone, on, strict=True)
        ]
        expected = [standing(SCALAR, charge, now_s + 10, 300) for charge in alone]
        assert standing(ARRAY, together, now_s + 10, 300) == pytest.approx(expected)
