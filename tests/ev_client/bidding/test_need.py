import itertools

import numpy as np
import pytest

from bitcharge.coordinator.experiments.arrays import ARRAY
from bitcharge.ev_client.bidding.need import Need, need_value
from bitcharge.ev_client.bidding.ops import SCALAR
from bitcharge.ev_client.bidding.preferences import GOALS


@pytest.mark.parametrize("goal", GOALS)
def test_values_are_positive_and_the_same_on_arrays(goal):
    cases = list(itertools.product([0, 1e-6, 0.5, 20, 1e6], [-1e5, -1, 0, 0.1, 3, 1e6]))
    left_kwh, left_h = np.array(cases).T
    together = need_value(ARRAY, left_kwh, left_h, left_kwh + 1, 11, goal)
    alone = [need_value(SCALAR, kwh, hours, kwh + 1, 11, goal) for kwh, hours in cases]
    assert together == pytest.approx(alone)
    assert ((together > 1e-5) & (together < 1e3)).all()


@pytest.mark.parametrize("goal", GOALS)
def test_value_rises_as_the_slack_runs_out(goal):
    values = need_value(ARRAY, 11.0, np.array([9, 5, 2, 1.0]), 11.0, 11, goal)
    assert (np.diff(values) > 0).all()


def test_small_need_is_finished_the_moment_it_is_drawn():
    need = Need(0.01, depart_s=3600, max_rate_kw=7.2, goal="drivers", clock_s=0)
    need.advance(0, 7.2)
    need.advance(4.9, 7.2)
    assert not need.revalue()
    need.advance(5.0, 7.2)
    assert need.revalue()
    assert need.finished


@pytest.mark.parametrize(("step_s", "changes_s"), [(1, [300, 600]), (150, [250, 400, 550, 700])])
def test_value_holds_between_marks_of_the_clock_unless_the_clock_jumps(step_s, changes_s):
    need = Need(20, depart_s=30_000, max_rate_kw=11, goal="energy", clock_s=100)
    changed_s = []
    for clock_s in range(100, 701, step_s):
        need.advance(clock_s, 0.0)
        if need.revalue():
            changed_s.append(clock_s)
    assert changed_s == changes_s
