import csv
import json
import random
from dataclasses import replace

import numpy as np
import pytest

from bitcharge.common.site.site_file import parse_site, read_site
from bitcharge.coordinator.replay.baselines import BASELINES, baseline
from bitcharge.coordinator.replay.flags import Flags
from bitcharge.coordinator.replay.hindsight import hindsight_kwh
from bitcharge.coordinator.replay.outcome import limit_use, outcome_of
from bitcharge.coordinator.replay.problem import Schedule
from bitcharge.coordinator.replay.scenario import Scenario
from bitcharge.errors import InputError, RunError
from tests.coordinator.replay.problems import (
    by_baseline,
    played,
    problem_of,
    random_problem,
    replay,
)
from tests.coordinator.replay.wiring import fullest, printed
from tests.settings import policy_with
from tests.support import run
from tests.trees import random_site

SITE = """
circuits.main.amps = 16
circuits.east = { parent = "main", amps = 10 }
bays.A = { circuit = "main", wiring = "L1" }
bays.B = { circuit = "main", wiring = "L1 L2 L3" }
bays.C = { circuit = "east", wiring = "L2" }
"""
LOG = """arrival,departure,kwh,where
2030-03-04 08:00,2030-03-04 10:00,6,A
2030-03-04 08:00,2030-03-04 10:00,15,B
2030-03-04 08:30,2030-03-04 10:30,3,C
"""


def on_site(problem, site, **changes):
    return replace(problem, site=site, bays=list(site.bays.values()), **changes)


def in_bays(wirings, limits):
    bays = [f"bays.b{n} = {{ circuit = 'main', wiring = '{w}' }}" for n, w in enumerate(wirings)]
    site = parse_site("\n".join([f"circuits.main = {{ {limits} }}", *bays]).encode(), "site.toml")
    return on_site(problem_of([(0, 12, 99)] * len(bays), 999, max_rate_w=99_000), site)


def peak(problem, schedule):
    slots = [[] for _ in problem.start_s]
    for car, slot, power_w in zip(schedule.session, schedule.slot, schedule.power_w, strict=True):
        slots[slot].append((problem.bays[car].name, int(power_w)))
    return fullest(problem.site, slots, problem.car_phases)


def schedule_of(method, problem):
    if method in BASELINES:
        return by_baseline(method, problem)
    return replay(problem, policy_with(algo=method, goal="energy", first_kwh=0))


@pytest.mark.parametrize("seed", range(6))
def test_every_method_keeps_every_line_of_a_random_site(seed):
    problem = random_problem(seed, cars=10, slots=12, max_rate_w=22_000, min_rate_w=seed % 2 * 1400)
    site = random_site(random.Random(seed), 3, 10)
    problem = on_site(problem, site, car_phases=seed % 3 + 1, capacity_w=3 * problem.capacity_w)
    best_kwh = hindsight_kwh(problem)
    for method in ("search", *BASELINES, *["daimd"][seed:]):
        schedule = schedule_of(method, problem)
        assert peak(problem, schedule) <= 1
        assert 0.7 * best_kwh < outcome_of(problem, schedule).delivered_kwh <= best_kwh + 1e-6


@pytest.mark.parametrize("method", ["search", "equal_split"])
def test_cars_between_lines_add_as_phasors(method):
    problem = in_bays(["L1-L2", "L2-L3", "L3-L1"], "amps = 20")
    # Balanced, the lines carry 3 x 20 A x 230 V. Added as plain numbers they would allow 87% of it.
    assert hindsight_kwh(problem) == pytest.approx(13.8, rel=1e-3)
    got = outcome_of(problem, schedule_of(method, problem))
    assert got.delivered_kwh == pytest.approx(13.8, rel=5e-3)


@pytest.mark.parametrize("method", ["search", "equal_split", "first_come"])
def test_load_on_the_other_lines_makes_room_under_a_limit_on_imbalance(method):
    problem = in_bays(["L1", "L1", "L1", "L2", "L3"], "amps = 63, imbalance_amps = 10")
    schedule, best_kwh = schedule_of(method, problem), (26 + 16 + 16) * 0.23
    assert peak(problem, schedule) <= 1
    assert hindsight_kwh(problem) == pytest.approx(best_kwh)
    assert outcome_of(problem, schedule).delivered_kwh == pytest.approx(best_kwh, rel=0.01)


@pytest.mark.parametrize("method", ["search", "equal_split", "first_come"])
def test_a_limit_on_imbalance_holds_where_only_one_line_is_loaded(method):
    problem = in_bays(["L2"], "amps = 63, imbalance_amps = 10")
    delivered_kwh = outcome_of(problem, schedule_of(method, problem)).delivered_kwh
    assert delivered_kwh == pytest.approx(10 * 0.23, rel=0.01)


@pytest.mark.parametrize("seed", range(6))
def test_the_method_for_large_sites_finds_the_same_hindsight_optimum(seed, monkeypatch):
    site = random_site(random.Random(seed), 3, 12)
    problem = on_site(random_problem(seed, max_rate_w=22_000), site)
    best_kwh = hindsight_kwh(problem)
    monkeypatch.setattr("bitcharge.coordinator.replay.hindsight.MOST_SIMPLEX_ROWS", 0)
    assert hindsight_kwh(problem) == pytest.approx(best_kwh, rel=1e-3)
    assert 0 <= hindsight_kwh(replace(problem, capacity_w=0 * problem.capacity_w)) < 1e-5


def test_circuit_of_one_total_is_the_same_as_a_capacity():
    plain = replace(random_problem(3, max_rate_w=3680), capacity_w=np.full(99, 9000))
    plain = replace(plain, capacity_w=plain.capacity_w[: len(plain.start_s)])
    wired = on_site(plain, in_bays(["L1"] * 12, "kw = 9").site, capacity_w=plain.capacity_w * 9)
    assert hindsight_kwh(wired) == pytest.approx(hindsight_kwh(plain))
    assert played(wired).energy_kwh == pytest.approx(played(plain).energy_kwh, abs=0.05)


def test_a_line_that_is_over_ends_the_replay():
    with pytest.raises(RunError, match="main L1"):
        limit_use(in_bays(["L1"], "amps = 10"), Schedule(*np.array([[0], [0], [2301]])))


@pytest.mark.parametrize(("goal", "kwh", "drivers"), [("energy", 0.875, 0), ("drivers", 0, 0.92)])
def test_a_real_week_on_its_wiring_beats_the_peer(shared_data, goal, kwh, drivers):
    log, site = shared_data / "acn-caltech-2019-06-10.csv", shared_data / "site-caltech.toml"
    problem = Scenario.read(Flags(log, site_file=site)).under(None)
    schedule = replay(problem, policy_with(goal=goal, first_kwh=0))
    got = outcome_of(problem, schedule)
    assert got.delivered_kwh >= kwh * problem.demand_kwh.sum() and got.served_share >= drivers
    assert 0.999 < peak(problem, schedule) <= 1


def test_our_baselines_on_a_real_wiring_agree_with_the_peer(shared_data):
    log, site = shared_data / "acn-jpl-2019-05-13.csv", shared_data / "site-jpl.toml"
    problem = Scenario.read(Flags(log, site_file=site)).under(None)
    with (shared_data / "acn-sim-wiring-baselines.csv").open() as file:
        peer = {(row[0][:3], *row[1:3]): row[3] for row in csv.reader(file)}
    for theirs, ours in (("RoundRobin", "equal_split"), ("EDF", "earliest_deadline")):
        percent = 100 * baseline(ours, problem).delivered_kwh / problem.demand_kwh.sum()
        assert percent == pytest.approx(float(peer["jpl", "0", theirs]), abs=0.5)


@pytest.fixture
def files(tmp_path):
    (tmp_path / "site.toml").write_text(SITE)
    (tmp_path / "log.csv").write_text(LOG)
    return tmp_path / "log.csv", tmp_path / "site.toml"


def coordinator(command, log, site, *flags):
    flags = ("--site", site, "--slot", 30, "--out", log.parent, "--json", *flags)
    done = run("coordinator", command, log, *flags)
    assert done.returncode == 0, done.stderr
    assert fullest(read_site(site), printed(log.parent, log, "where")) <= 1 or command == "size"
    return json.loads(done.stdout)


def test_live_replay_on_a_site_delivers_what_one_in_memory_does(files):
    in_memory, live = coordinator("replay", *files), coordinator("replay", *files, "--live")
    assert live["delivered_kwh"] == pytest.approx(in_memory["delivered_kwh"], rel=0.01)
    assert live["limits"][0]["peak"] == pytest.approx(16, abs=0.05)
    assert "east: lines" in files[0].with_name("report.html").read_text()


def test_size_gives_amps_for_the_root_with_which_a_replay_serves(files):
    found = coordinator("size", *files, "--served", 1)
    amps = found["roots"]["main"]["amps"][0]
    # L1 must carry 95% of A's 6 kWh, and of a third of B's 15, in two hours.
    assert 0.95 * 11_000 / 2 / 230 <= amps <= 11_100 / 2 / 230
    assert found["capacity_kw"] == pytest.approx(3 * amps * 0.23, abs=0.01)
    files[1].write_text(SITE.replace("16", str(amps)))
    assert coordinator("replay", *files)["served_share"] == 1


def test_a_bay_too_weak_for_the_minimum_is_refused(files):
    with pytest.raises(InputError, match="bay A"):
        Scenario.read(Flags(files[0], site_file=files[1], min_rate=4.2))


def test_two_cars_in_one_bay_get_a_warning(files):
    files[0].write_text(LOG.replace(",C", ",A"))
    (found,) = Scenario.read(Flags(files[0], site_file=files[1])).warnings
    assert "data row 3 in A" in found
