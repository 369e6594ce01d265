import numpy as np
import pytest

from bitcharge.common.wire.outlook import FLOOR_PRICE, SURPLUS_PRICE, Outlook, floored
from bitcharge.common.wire.signal import Signal
from bitcharge.coordinator.experiments.arrays import ARRAY
from bitcharge.ev_client.bidding.bay_rules import BayRules
from bitcharge.ev_client.bidding.bidder import Bidder
from bitcharge.ev_client.bidding.charge import Charge, Source
from bitcharge.ev_client.bidding.ops import SCALAR
from bitcharge.ev_client.bidding.preferences import Preferences, Promise, RuleChoice
from bitcharge.ev_client.bidding.strategy import Strategy
from bitcharge.ev_client.bidding.waiting import WAITING_STOPS, Wait

HOUR_S = 3600
NO_FIRST = Promise(first_kwh=0)
DEAR_THEN_CHEAP = Outlook(0.0, (0.4,) * 16 + (0.1,) * 16 + (0.4,) * 160)


def bidder(outlook=DEAR_THEN_CHEAP, **settings):
    need = {"energy_kwh": 20.0, "depart_s": 10.0 * HOUR_S, "promise": NO_FIRST}
    car = Bidder(Preferences(max_rate_kw=10, min_rate_kw=2, seed=1, **need | settings), 0.0)
    car.hear_outlook(outlook)
    car.observe(0.0, 0, 0, None)
    return car


def asks_kw(car, floor=FLOOR_PRICE):
    """At the lowest price that this floor allows, in a search of its own."""
    car.request_kw(Signal(1.0, False, 1))
    return car.request_kw(floored(Signal(0.0, False, 2), floor))


@pytest.mark.parametrize("weight", [1e-3, 1, 1e6])
def test_a_waiting_car_takes_the_sun_and_leaves_the_grid_alone(weight):
    car = bidder(weight=weight)
    assert (car.waits, car.waits_until_s, car.is_reachable) == (True, 4 * HOUR_S, True)
    assert (asks_kw(car), asks_kw(car, SURPLUS_PRICE)) == (0, 10)
    car.observe(4 * HOUR_S, 0, 0, None)
    assert (car.stale, car.waits, car.waits_until_s, asks_kw(car)) == (True, False, None, 10)


def test_sun_that_earns_more_than_the_later_price_is_left_but_the_car_still_counts():
    car = bidder(DEAR_THEN_CHEAP._replace(feed_in=0.2))
    assert (asks_kw(car, SURPLUS_PRICE), asks_kw(car, 0.0)) == (0, 10)


@pytest.mark.parametrize(
    "settings",
    [
        {"when": "now"},
        {"has_priority": True},
        {"promise": Promise(first_kwh=5)},
        {"depart_s": 6.5 * HOUR_S},
        {"energy_kwh": None, "depart_s": None},
        {"energy_kwh": None, "depart_s": None, "source": Source.DEFAULT},
        {"rule": RuleChoice("aimd")},
        {"outlook": None},
        {"outlook": DEAR_THEN_CHEAP._replace(crowding=0.1)},
        {"outlook": DEAR_THEN_CHEAP._replace(start_s=-50.0 * HOUR_S)},
    ],
)
def test_when_in_doubt_a_car_charges(settings):
    car = bidder(**settings)
    assert not car.waits
    assert asks_kw(car) > 0


def test_a_silent_driver_waits_with_a_default_departure():
    promise = Promise(first_kwh=0, default_depart="07:00")
    strategy = Strategy(Preferences(promise=promise), SCALAR, 2.0, 10.0)
    charge = Charge(0, 0, Source.DEFAULT, 10.0, 10 * HOUR_S)
    assert strategy.wait(charge, 0.0, DEAR_THEN_CHEAP, Wait.NO) == Wait.TAKING_SUN


def test_a_new_outlook_asks_for_a_search_only_if_it_changes_the_decision():
    car = bidder()
    asks_kw(car)
    car.hear_outlook(DEAR_THEN_CHEAP._replace(crowding=0.3))
    assert not car.stale
    car.hear_outlook(None)
    assert car.stale
    assert asks_kw(car) == 10


def test_the_driver_s_choice_holds_at_once_and_outlasts_the_owner_s_rules():
    car = bidder()
    car.choose_when("now")
    car.follow_rules(BayRules())
    car.observe(1.0, 0, 0, None)
    assert (car.when, asks_kw(car)) == ("now", 10)
    car.choose_when("cheap")
    car.observe(2.0, 0, 0, None)
    assert asks_kw(car) == 0


def test_a_stated_need_waits_though_the_flags_gave_a_utility():
    car = bidder(energy_kwh=None, depart_s=None)
    car.state_need(20, 10 * HOUR_S)
    car.observe(1.0, 0, 0, None)
    assert asks_kw(car) == 0


def test_a_need_too_large_for_the_stay_is_not_reachable():
    assert not bidder(energy_kwh=200.0).is_reachable


def test_a_charging_car_stops_only_for_a_real_saving_and_within_its_budget():
    strategy = Strategy(Preferences(promise=NO_FIRST), SCALAR, 2.0, 10.0)
    charging = Charge(0, 0, Source.EXACT, 20.0, 10 * HOUR_S, 1.0, on=True)
    slight = Outlook(0.0, (0.101,) * 16 + DEAR_THEN_CHEAP.prices[16:32] + (0.1, 0.4) * 80)
    assert strategy.wait(charging, 0.0, DEAR_THEN_CHEAP, Wait.NO)
    assert not strategy.wait(charging, 0.0, slight, Wait.NO)
    assert strategy.wait(charging._replace(on=False), 0.0, slight, Wait.NO)
    spent = charging._replace(stops=WAITING_STOPS)
    assert not strategy.wait(spent, 0.0, DEAR_THEN_CHEAP, Wait.NO)
    assert strategy.wait(spent._replace(on=False), 0.0, DEAR_THEN_CHEAP, Wait.NO) == Wait.IDLE


def test_at_one_price_a_car_waits_only_for_sun_that_comes_in_time():
    flat = Outlook(0.0, (0.3,) * 192)
    waits = [bidder(flat._replace(sun_s=at_s)).waits for at_s in (None, HOUR_S, 12 * HOUR_S)]
    assert waits == [False, True, False]


def test_arrays_decide_as_single_cars_do():
    random = np.random.default_rng(0)
    outlook = Outlook(0.0, tuple(random.uniform(-0.1, 0.4, 48).repeat(4)), 0.3, 0.05, 0.0)
    charges = [
        Charge(0, 0, source, *random.uniform(0, (40, 24 * HOUR_S, 10)), on, stops=stops)
        for source, on, stops in random.integers((1, 0, 0), (4, 2, 5), (300, 3)).tolist()
    ]

    def waits(ops, charge):
        return Strategy(Preferences(), ops, 2.0, 10.0).wait(charge, 100.0, outlook, Wait.NO)

    together = waits(ARRAY, Charge(*np.array(charges).T)).tolist()
    assert together == [waits(SCALAR, charge) for charge in charges]
    assert set(together) == {Wait.NO, Wait.TAKING_SUN, Wait.IDLE}
