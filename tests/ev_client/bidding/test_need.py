import itertools

import numpy as np
import pytest

from bitcharge.common.wire.signal import Signal
from bitcharge.coordinator.experiments.arrays import ARRAY
from bitcharge.ev_client.bidding.bidder import Bidder
from bitcharge.ev_client.bidding.charge import Charge, Source
from bitcharge.ev_client.bidding.need import need_value
from bitcharge.ev_client.bidding.ops import SCALAR
from bitcharge.ev_client.bidding.preferences import GOALS, Preferences


@pytest.mark.parametrize("goal", GOALS)
def test_values_are_positive_and_the_same_on_arrays_with_a_rate_for_each_car(goal):
    cases = itertools.product([0, 1e-6, 0.5, 20, 1e6], [-1e5, -1, 0, 0.1, 3, 1e6])
    charges = [Charge(0, 0, Source.EXACT, kwh + 1, 3600 * hours, 1) for kwh, hours in cases]
    rates_kw, chosen = np.resize([3.7, 11, 22, 50], len(charges)), Preferences(goal=goal).chosen
    together = need_value(ARRAY, Charge(*np.array(charges).T), 0, rates_kw, chosen)
    alone = [need_value(SCALAR, c, 0, kw, chosen) for c, kw in zip(charges, rates_kw, strict=True)]
    assert together == pytest.approx(alone)
    assert ((together > 1e-5) & (together < 1e3)).all()


@pytest.mark.parametrize("goal", GOALS)
def test_value_rises_as_the_slack_runs_out(goal):
    charge = Charge(0, 0, Source.EXACT, 11.0, 3600 * np.array([9, 5, 2, 1.0]))
    assert (np.diff(need_value(ARRAY, charge, 0, 11, Preferences(goal=goal).chosen)) > 0).all()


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
