import itertools
import json
import math

import numpy as np
import pytest

from bitcharge.common.wire.signal import Signal
from bitcharge.coordinator.experiments.arrays import ARRAY
from bitcharge.errors import InputError
from bitcharge.ev_client.bidding.bidder import Bidder
from bitcharge.ev_client.bidding.charge import Charge, Source
from bitcharge.ev_client.bidding.need import need_worth
from bitcharge.ev_client.bidding.ops import SCALAR
from bitcharge.ev_client.bidding.preferences import GOALS, Preferences
from bitcharge.ev_client.bidding.valuation import RatesKw
from tests.settings import changed, preferences_with
from tests.station.pricing.bare_site import BareSite

NEEDS = (Source.EXACT, Source.STATED, Source.DEFAULT)
BOX = Preferences(min_rate_kw=4.14, max_rate_kw=11.04)
SILENT = BOX.with_default_need()


def value(ops, charge, max_kw, goal):
    return need_worth(ops, charge, 0, 0, max_kw, Preferences(goal=goal)).per_kw


@pytest.mark.parametrize("goal", GOALS)
def test_values_are_positive_and_the_same_on_arrays_with_a_rate_for_each_car(goal):
    cases = itertools.product([0, 1e-6, 0.5, 20, 1e6], [-1e5, -1, 0, 0.1, 3, 1e6], NEEDS)
    charges = [Charge(0, 0, source, kwh + 1, 3600 * h, 1) for kwh, h, source in cases]
    rates_kw = np.resize([3.7, 11, 22, 50], len(charges))
    together = value(ARRAY, Charge(*np.array(charges).T), rates_kw, goal)
    alone = [value(SCALAR, c, kw, goal) for c, kw in zip(charges, rates_kw, strict=True)]
    assert together == pytest.approx(alone)
    assert ((together > 1e-5) & (together < 1e9)).all()


@pytest.mark.parametrize("goal", GOALS)
def test_value_rises_as_the_slack_runs_out(goal):
    charge = Charge(0, 0, Source.EXACT, 11.0, 3600 * np.array([9, 5, 2, 1.0]))
    assert (np.diff(value(ARRAY, charge, 11, goal)) > 0).all()


def test_small_need_is_finished_the_moment_it_is_drawn():
    bidder = Bidder(Preferences(energy_kwh=0.01, depart_s=3600, max_rate_kw=7.2), 0)
    bidder.observe(0, 7.2, 7.2, None)
    bidder.observe(4.9, 7.2, 7.2, None)
    assert not bidder.stale and not bidder.finished
    bidder.observe(5.0, 7.2, 7.2, None)
    assert bidder.stale and bidder.finished


@pytest.mark.parametrize(("step_s", "changes_s"), [(1, [300, 600]), (150, [250, 400, 550, 700])])
def test_value_holds_between_marks_of_the_clock_unless_the_clock_jumps(step_s, changes_s):
    bidder = Bidder(Preferences(energy_kwh=20, depart_s=30_000, goal="energy"), 100)
    changed_s = []
    for clock_s in range(100, 701, step_s):
        bidder.observe(clock_s, 0.0, 0.0, None)
        if bidder.stale:
            changed_s.append(clock_s)
            bidder.request_kw(Signal(1.0, exceeded=False, search=clock_s))
    assert changed_s == changes_s


@pytest.mark.parametrize("goal", GOALS)
@pytest.mark.parametrize("source", NEEDS)
def test_value_falls_the_longer_a_car_outstays_its_word(goal, source):
    charge = Charge(0, 0, source, 12.0, 3600 * np.array([1, -0.1, -1, -5]), 6.0)
    assert (np.diff(value(ARRAY, charge, 11, goal)) < 0).all()


@pytest.mark.parametrize(
    ("given", "source"),
    [
        ({}, Source.DEFAULT),
        ({"weight": 2}, Source.DEFAULT),
        ({"eta": 2}, Source.UTILITY),
        ({"utility": "log"}, Source.UTILITY),
        ({"energy_kwh": 3, "depart_s": 9}, Source.EXACT),
    ],
)
def test_default_need_is_for_cars_with_no_utility_and_no_energy(given, source):
    assert Bidder(preferences_with(**given).with_default_need(), 0).charge.source == source


def test_operator_sets_the_default_need():
    charge = Bidder(changed(SILENT, default_energy_kwh=7, default_stay_h=2), 100).charge
    assert (charge.energy_kwh, charge.depart_s) == (7, 7300)


@pytest.mark.parametrize("name", ["first_kwh", "default_energy_kwh", "default_stay_h"])
def test_operators_settings_are_checked_under_their_flags_name(name):
    with pytest.raises(InputError, match=r"--(first-kwh|default-energy|default-stay) must"):
        preferences_with(**{name: -1})


@pytest.mark.parametrize("car", [SILENT, BOX])
def test_a_need_stated_in_mid_charge_counts_what_was_delivered_and_never_stops_the_car(car):
    site = BareSite(11.04, [car])
    site.tick(0)
    site.tick(1800)
    site.bidders[0].state_need(6, 2000)
    for _ in range(6):
        site.tick(900)
        assert site.grants_w == [11_040]
    assert site.bidders[0].charge.delivered_kwh == pytest.approx(2 * 11.04)
    assert not site.bidders[0].finished


@pytest.mark.parametrize("need", [(math.nan, 9), (-1, 9), (5, math.inf)])
def test_an_absurd_need_changes_nothing(need):
    bidder = Bidder(SILENT, 0)
    with pytest.raises(InputError):
        bidder.state_need(*need)
    assert bidder.charge == Bidder(SILENT, 0).charge


@pytest.mark.parametrize(("energy_kwh", "hours"), [(10, 3), (20, 1), (30, 2), (40, 3), (60, 2)])
def test_silent_cars_share_until_one_driver_states_an_urgent_need(energy_kwh, hours):
    site = BareSite(11.04, [SILENT])
    site.tick(0)
    site.tick(600)
    site.add(SILENT)
    site.tick(1)
    assert site.grants_w == pytest.approx([5520, 5520], rel=0.05)
    site.bidders[1].state_need(energy_kwh, site.clock_s + 3600 * hours)
    site.tick(1)
    assert site.grants_w[1] > 6200 > site.grants_w[0]


def test_a_restored_charge_goes_on_where_it_was_and_keeps_its_place():
    site = BareSite(7, [SILENT, SILENT])
    site.tick(0)
    site.tick(1800)
    before_w, charges = site.grants_w, [bidder.charge for bidder in site.bidders]
    stored = [Charge(**json.loads(json.dumps(charge._asdict()))) for charge in charges]
    site.bidders, site.grants_w = [Bidder(SILENT, 1800, charge) for charge in stored], [0, 0]
    site.allocator.restart()
    site.tick(10)
    assert site.grants_w == pytest.approx(before_w, abs=5)
    assert [bidder.charge for bidder in site.bidders] == charges
    assert max(charge.delivered_kwh for charge in charges) == pytest.approx(3.5, abs=0.01)


ONE_PHASE = RatesKw(1.38, 3.68)
THREE_PHASES = RatesKw(4.14, 11.04)


def silent_car_after(hours, rates, likely_rates):
    bidder = Bidder(SILENT, 0)
    bidder.rerate(rates, likely_rates)
    bidder.observe(3600 * hours, 0, 0, None)
    return bidder


@pytest.mark.parametrize(
    ("hours", "is_urgent"),
    [
        pytest.param(1.5, False, id="three phases would start gently"),
        pytest.param(2.0, True, id="only one phase must hurry"),
    ],
)
def test_a_one_phase_car_is_as_urgent_in_a_pause_as_while_it_is_measured(hours, is_urgent):
    high_price = Signal(1e4, False, 1, gate=1e4)
    measured = silent_car_after(hours, ONE_PHASE, ONE_PHASE)
    paused = silent_car_after(hours, THREE_PHASES, ONE_PHASE)
    new = silent_car_after(hours, THREE_PHASES, THREE_PHASES)
    assert measured.request_kw(high_price) == (ONE_PHASE.max_kw if is_urgent else 0)
    assert paused.request_kw(high_price) == (THREE_PHASES.max_kw if is_urgent else 0)
    assert new.request_kw(high_price) != paused.request_kw(high_price)
