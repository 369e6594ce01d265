"""The limit that `size` recommends, and the report for its client."""

from pathlib import Path

import pytest

from bitcharge.common.site.wiring import ONE_TOTAL
from bitcharge.coordinator.replay import proposal, report
from bitcharge.coordinator.replay.advice import advise, as_lived
from bitcharge.coordinator.replay.flags import Flags
from bitcharge.coordinator.replay.fuses import next_fuses
from bitcharge.coordinator.replay.scenario import Scenario
from bitcharge.coordinator.replay.sizing import size
from bitcharge.coordinator.replay.study import run_study
from bitcharge.ev_client.bidding.charge import Source
from tests.coordinator.replay.problems import played
from tests.settings import policy_with

EXAMPLES = Path(__file__).resolve().parents[3] / "examples"
BARE = """arrival,departure,energy_kwh
2025-03-03 08:00,2025-03-03 10:00,10
2025-03-03 08:00,2025-03-03 16:00,20
"""
STATED = """arrival,departure,energy_kwh,requested_energy,estimated_departure
2025-03-03 08:00,2025-03-03 10:00,10,10,2025-03-03 20:00
2025-03-03 08:00,2025-03-03 16:00,20,20,2025-03-03 11:00
"""
OWNERS = """arrival,departure,energy_kwh,bay,card,estimated
2025-03-03 08:00:00+01:00,2025-03-03 10:00:00+01:00,10.000,A,04A1,no
2025-03-03 08:00:00+01:00,2025-03-03 16:00:00+01:00,20.000,B,,yes
"""


@pytest.fixture
def read(tmp_path):
    def read(text, **flags):
        (tmp_path / "log.csv").write_text(text)
        return Scenario.read(Flags(tmp_path / "log.csv", slot=30, **flags))

    return read


def advised(scenario, target=1.0):
    return advise(scenario, size(scenario, target))


@pytest.mark.parametrize(
    ("text", "flags", "source"),
    [
        (BARE, {}, Source.DEFAULT),
        (OWNERS, {}, Source.DEFAULT),
        (STATED, {}, Source.STATED),
        (STATED, {"plan_on": "silent"}, Source.DEFAULT),
    ],
)
def test_real_drivers_plan_on_what_they_said_or_on_nothing(read, text, flags, source):
    assert as_lived(read(text, **flags)).unlimited.source.tolist() == [source] * 2


@pytest.mark.parametrize(
    ("flags", "least_w"),
    [({}, 1248), ({"max_rate": 7.4}, 1380), ({"max_rate": 11}, 4140), ({"min_rate": 2}, 2000)],
)
def test_real_cars_have_a_minimum(read, flags, least_w):
    assert as_lived(read(BARE, **flags)).unlimited.min_rate_w == least_w


def test_drivers_who_misjudge_need_more_than_the_best_case(read):
    advice = advised(read(STATED))
    assert advice.best_case_kw == pytest.approx(4.8, abs=0.25)
    # The car that leaves first says that it has all day, so the other is served before it.
    assert advice.recommended_kw > 9.5
    assert advice.equal_split_kw == pytest.approx(9.5, abs=0.15)
    stated = read(STATED, plan_on="stated", min_rate=1.248).under(advice.recommended_kw)
    assert played(stated).served.all()


def test_an_aim_that_only_perfect_knowledge_reaches_is_said_to_be_missed(read, tmp_path):
    (tmp_path / "limits.csv").write_text("time,kw\n00:00,6\n")
    advice = advised(read(STATED, capacity_files=(tmp_path / "limits.csv",)))
    assert (advice.study.ours.served_share, advice.equal_split_kw) == (0.5, None)
    assert advice.recommended_kw <= 6
    assert "No higher limit reaches the aim" in proposal.page(advice)


def test_first_page_has_the_answer_then_the_assumptions_and_no_shop_talk(read, tmp_path):
    flags = {"tariff": EXAMPLES / "tariff.csv", "demand_charge": 10}
    advice = advised(read(STATED + "soon,,,,\n", **flags))
    whole = proposal.page(advice)
    first = whole[whole.index("<body>") : whole.index("The details")]
    titles = ["Recommended limit", "What this assumes", "How sure it is", "What it costs"]
    assert sorted(titles, key=first.index) == titles
    assert "wait for cheap hours" in first
    assert advice.no_waiting_kw <= advice.recommended_kw
    assert not [word for word in ("--", "Columns", "root", ".csv") if word in first]
    assert str(tmp_path) not in whole
    assert str(EXAMPLES) not in whole


def test_waiting_that_loses_drivers_under_any_limit_is_named_as_the_cause(read, tmp_path):
    (tmp_path / "prices.csv").write_text("time,price\n00:00,0.1\n06:00,0.5\n")
    policy = policy_with(default_depart="07:00")
    advice = advised(read(BARE, tariff=tmp_path / "prices.csv", given_policy=policy))
    assert advice.recommended_kw == advice.no_waiting_kw
    assert advice.study.ours.served_share < advice.study.at_once.served_share == 1
    assert "While cars wait for cheap hours, no limit" in proposal.page(advice)
    assert "needs no larger limit" not in proposal.page(advice)


def test_replay_says_when_it_assumed_perfect_knowledge(read):
    assert "perfect knowledge" in report.page(run_study(read(BARE), 5))
    assert "perfect knowledge" not in report.page(run_study(read(BARE, plan_on="silent"), 5))


def test_worst_week_is_the_one_that_serves_fewest(read):
    later = "2025-03-11 08:00,2025-03-11 10:00,10\n" * 2
    worst = proposal.worst_period(run_study(read(BARE + later), 5.5))
    assert (str(worst.first_day), worst.days, worst.sessions) == ("2025-03-10", 7, 2)
    assert worst.served_share < 1


@pytest.mark.parametrize(("limit_kw", "amps"), [(1, [16]), (43.47, [63]), (43.5, [80]), (900, [])])
def test_next_fuse_is_the_smallest_that_carries_the_limit(limit_kw, amps):
    assert [fuse.amps for fuse in next_fuses(ONE_TOTAL, limit_kw)] == amps


@pytest.mark.slow
@pytest.mark.parametrize("name", ["acn-caltech-2019-06-10.csv", "acn-jpl-2019-05-13.csv"])
def test_limit_from_times_and_energy_alone_serves_what_drivers_really_said(shared_data, name):
    stated = Scenario.read(Flags(shared_data / name, plan_on="stated", min_rate=1.248))
    advice = advised(Scenario.read(Flags(shared_data / name, plan_on="silent")), 0.95)
    assert 0.94 <= played(stated.under(advice.recommended_kw)).served_share <= 0.98
