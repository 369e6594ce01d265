"""Against ACN-Sim's results on two real weeks, and on real exports."""

import csv

import pytest

from bitcharge.coordinator.replay.baselines import baseline
from bitcharge.coordinator.replay.flags import Flags
from bitcharge.coordinator.replay.hindsight import hindsight_kwh
from bitcharge.coordinator.replay.scenario import Scenario
from tests.coordinator.replay.problems import played

PEERS = {
    "FCFS": "first_come",
    "EDF": "earliest_deadline",
    "LLF": "least_laxity",
    "RoundRobin": "equal_split",
}


@pytest.fixture(params=["caltech 30", "caltech 50", "jpl 60", "jpl 100"])
def case(request, shared_data):
    site, limit = request.param.split()
    with (shared_data / "acn-sim-baselines.csv").open() as file:
        rows = [r for r in csv.DictReader(file) if (r["site"], r["limit_kw"]) == (site, limit)]
    scenario = Scenario.read(Flags(shared_data / f"acn-{site}-{rows[0]['week']}.csv"))
    return scenario.under(float(limit)), {row["algorithm"]: row for row in rows}


def test_energy_goal_nearly_reaches_the_hindsight_optimum(case):
    problem, peer = case
    best_kwh = float(peer["OfflineLP"]["delivered_kwh"])
    assert hindsight_kwh(problem) == pytest.approx(best_kwh, abs=0.05)
    assert played(problem, goal="energy", first_kwh=0).delivered_kwh >= 0.995 * best_kwh


def test_drivers_goal_serves_as_many_as_the_best_central_scheduler(case):
    problem, peer = case
    best_share = max(float(peer[name]["sessions_ge95_pct"]) for name in PEERS) / 100
    assert played(problem).served.sum() >= round(best_share * len(problem.arrival))


def test_our_baselines_agree_with_the_peer_within_a_point(case):
    problem, peer = case
    for theirs, ours in PEERS.items():
        percent = 100 * baseline(ours, problem).delivered_kwh / problem.demand_kwh.sum()
        assert percent == pytest.approx(float(peer[theirs]["energy_pct"]), abs=1)


@pytest.mark.parametrize(
    ("name", "sessions", "demand_kwh"),
    [
        ("exports/boulder-2018.csv", 300, 2063.80),
        ("exports/dundee-2018.csv", 298, 3095.03),
        ("exports/norway-residential-2018.csv", 300, 3434.06),
        ("exports/gatech-workplace-2014.csv", 300, 1667.52),
        ("acn-office001-native.json", 77, 1248.85),
    ],
)
def test_real_export_replays_with_no_column_flags(shared_data, name, sessions, demand_kwh):
    problem = Scenario.read(Flags(shared_data / name, max_rate=50, slot=30)).under(30)
    assert len(problem.arrival) == sessions
    assert problem.demand_kwh.sum() == pytest.approx(demand_kwh, abs=0.01)
    assert played(problem, goal="energy", first_kwh=0).delivered_kwh >= 0.99 * hindsight_kwh(
        problem
    )
