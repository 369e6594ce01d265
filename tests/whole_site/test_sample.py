"""A few seeds of the whole-site simulation. `make sweeps` runs thousands."""

from collections import Counter
from dataclasses import replace

import pytest

from tests.whole_site.oracle import judge
from tests.whole_site.play import play
from tests.whole_site.scenario import FIRST_ODD_SEED, FIRST_OWNERS_SEED, draw_plan, features

SWEPT_SEEDS = range(2000)


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed", [*range(6), *range(FIRST_ODD_SEED, FIRST_ODD_SEED + 3), FIRST_OWNERS_SEED + 4]
)
def test_no_invariant_is_broken(seed):
    assert judge(play(draw_plan(seed))).breaches == {}


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(861, id="a crash comes soon after a lease was renewed by much"),
        pytest.param(1844, id="a car that has stood back for a trial is next"),
        pytest.param(11505, id="a meter stops a car before a box shows that it pools watts"),
        pytest.param(11673, id="an offer is lost with the box's link"),
        pytest.param(20192, id="a car ends its wait, displaces another, and would wait again"),
        pytest.param(20227, id="a paused car comes back before the site has settled"),
        pytest.param(20304, id="the ev-client of a box that pools watts is restarted"),
        pytest.param(20312, id="a slow car loses its offer just as it starts"),
        pytest.param(20377, id="a fallback comes and goes as an ev-client thaws"),
        pytest.param(20539, id="a grant ends before the box has passed it on"),
        pytest.param(21330, id="a car with priority waits for its transaction"),
        pytest.param(21381, id="a car is measured just before a search"),
        pytest.param(21473, id="a limit rises while the cars share the sun"),
        pytest.param(21636, id="a one-phase car would be more urgent for having paused"),
        pytest.param(21778, id="two cars press in within a second"),
    ],
)
def test_a_seed_that_once_showed_a_fault_breaks_no_invariant(seed):
    assert judge(play(draw_plan(seed))).breaches == {}


def test_a_seed_replays_the_same():
    plan = replace(draw_plan(5), end_s=300)
    record = play(plan)
    assert record.moments == play(plan).moments
    assert judge(record).breaches == {}


def test_the_sweep_covers_each_kind_of_site_for_two_hours():
    having = Counter()
    for plan in map(draw_plan, SWEPT_SEEDS):
        having.update(features(plan))
        first_s = min(visit.start_s for visit in plan.visits)
        assert max(visit.end_s for visit in plan.visits) >= first_s + 7200
    for feature in (
        "imbalance",
        "a meter",
        "several owners",
        "fallbacks",
        "OCPP 1.6",
        "OCPP 2.0.1",
    ):
        assert having[feature] > 0.4 * len(SWEPT_SEEDS), feature


def test_the_odd_seeds_cover_odd_boxes_grids_and_back_ends():
    having = Counter()
    for seed in SWEPT_SEEDS:
        having.update(features(draw_plan(FIRST_ODD_SEED + seed)))
    assert having["an odd box"] > 0.5 * len(SWEPT_SEEDS)
    assert having["a back end"] > 0.25 * len(SWEPT_SEEDS)
    assert having["no neutral"] > 0.05 * len(SWEPT_SEEDS)
