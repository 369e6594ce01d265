"""What makes a replay quick leaves its answer alone."""

import os
import random
import signal
import subprocess
import sys
from dataclasses import replace
from functools import partial

import daqp
import numpy as np
import psutil
import pytest

from bitcharge.coordinator.experiments.workers import Workers
from bitcharge.coordinator.replay import shortcut, synthetic
from bitcharge.coordinator.replay.baselines import BASELINES
from bitcharge.coordinator.replay.engine import bidding
from bitcharge.coordinator.replay.flags import Flags
from bitcharge.coordinator.replay.outcome import outcome_of
from bitcharge.coordinator.replay.parts import cuts, scheduled
from bitcharge.coordinator.replay.play import Method, play
from bitcharge.coordinator.replay.problem import Policy
from bitcharge.coordinator.replay.scenario import Scenario
from bitcharge.ev_client.bidding.charge import Source
from tests.coordinator.replay.problems import SLOT_S, in_one_piece, problem_of, random_problem
from tests.settings import policy_with
from tests.support import program, wait_for
from tests.trees import random_site


def entries(schedule):
    return np.array([schedule.slot, schedule.session, schedule.power_w]).tolist()


def many_days(seed, **settings):
    """A day has 12 slots here, so that cars stay overnight and are often behind by then."""
    problem, slower = random_problem(seed, cars=40, slots=120, **settings), 24
    times = {name: getattr(problem, name) * slower for name in ("start_s", "planned_s", "stay_s")}
    needs = dict.fromkeys(("demand_kwh", "planned_kwh"), problem.demand_kwh * slower / 2)
    return replace(problem, slot_s=SLOT_S * slower, **times, **needs)


def on_random_site(problem, seed):
    site = random_site(random.Random(seed), 3, len(problem.arrival))
    circuits = {name: replace(each, imbalance_amps=None) for name, each in site.circuits.items()}
    site = replace(site, circuits=circuits)
    return replace(
        problem, site=site, bays=[*site.bays.values()], capacity_w=3 * problem.capacity_w
    )


def test_a_part_says_whether_it_left_a_car_behind():
    # The first car is never held back. The other two share one charger's worth.
    problem = problem_of([(0, 20, 8.0), (20, 60, 6.0), (20, 60, 6.0)], 6.656)
    parts = [range(10), range(10, 25), range(50, 61)]
    through, behind, after = play(problem, BASELINES["equal_split"], parts, lambda _: None)
    assert through.power_w.tolist() == [6656] * 10 and behind is None and not len(after.slot)


@pytest.mark.parametrize(
    ("algo", "min_rate_w", "seeds"), [("search", 0, 8), ("search", 1400, 3), ("daimd", 0, 1)]
)
def test_a_log_in_parts_gives_the_same_schedule(algo, min_rate_w, seeds):
    for seed in range(seeds):
        problem = many_days(seed, min_rate_w=min_rate_w)
        method, steps = bidding(problem, policy_with(algo=algo)), []
        assert len(cuts(problem, idle=True)) > 2
        in_parts = scheduled(problem, method, steps.append)
        assert entries(in_parts) == entries(in_one_piece(problem, method))
        assert min(steps) < 0, "some cut proves wrong"
        assert sum(steps) == len(problem.start_s)


@pytest.mark.parametrize("name", BASELINES)
@pytest.mark.parametrize("min_rate_w", [0, 1400])
def test_a_baseline_is_the_same_as_if_played_slot_by_slot(name, min_rate_w):
    for seed in range(6):
        problem, method = many_days(seed, min_rate_w=min_rate_w), BASELINES[name]
        problem = on_random_site(problem, seed) if seed % 2 else problem
        slot_by_slot = in_one_piece(problem, replace(method, steady=False))
        assert entries(scheduled(problem, method)) == entries(slot_by_slot)


def test_the_schedule_does_not_depend_on_the_cores():
    problem = on_random_site(many_days(1), 1)
    method = bidding(problem, Policy())
    with Workers() as workers:
        workers.count = 5
        spread = scheduled(problem, method, workers=workers)
    assert entries(spread) == entries(scheduled(problem, method))


def length(items, _advance):
    return len(items)


def test_a_task_is_given_what_there_was_when_it_was_started():
    with Workers() as workers:
        started = workers.start([partial(length, items := [])] * 50)
        items.append("later")
        assert workers.finish(started) == [0] * 50


def test_limits_that_are_tried_together_give_what_each_does_alone():
    problem = many_days(0)
    each = [replace(problem, capacity_w=problem.capacity_w // by) for by in (1, 5, 2)]
    together = problem.repeated([one.capacity_w for one in each])

    def energy_kwh(one):
        return outcome_of(one, scheduled(one, bidding(one, Policy()))).energy_kwh.tolist()

    assert energy_kwh(together) == [kwh for one in each for kwh in energy_kwh(one)]


def beside_the_search(problem):
    """For each tight slot: the shortcut's grants, and those of the station's search."""
    quick, searched = (bidding(problem, Policy(), short).allocate for short in (True, False))
    pairs = []

    def allocate(slots):
        pairs.append((quick(slots), searched(slots)))
        return pairs[-1][0]

    in_one_piece(problem, Method(allocate, plain=True))
    return pairs


@pytest.mark.parametrize("source", [Source.EXACT, [Source.STATED, Source.DEFAULT]])
def test_the_shortcut_ends_where_the_stations_search_does(source):
    pairs = [
        pair for n in range(10) for pair in beside_the_search(random_problem(n, source=source))
    ]
    assert len(pairs) > 100
    for quick_w, searched_w in pairs:
        assert quick_w == pytest.approx(searched_w, abs=2 + 1e-3 * searched_w.sum())


@pytest.mark.parametrize("source", [Source.EXACT, [Source.STATED, Source.DEFAULT]])
def test_on_circuits_the_shortcut_ends_near_the_stations_search(source):
    sites = [on_random_site(random_problem(n, source=source), n) for n in range(8)]
    pairs = [pair for problem in sites for pair in beside_the_search(problem)]
    moved = [abs(quick - searched).sum() / (searched.sum() + 1) for quick, searched in pairs]
    assert len(moved) > 100
    assert np.median(moved) < 0.005 and np.percentile(moved, 90) < 0.03


@pytest.mark.slow
def test_a_real_week_on_its_wiring_comes_out_as_it_does_round_by_round(shared_data):
    log, site = shared_data / "acn-caltech-2019-06-10.csv", shared_data / "site-caltech.toml"
    problem = Scenario.read(Flags(log, site_file=site)).under(None)
    methods = [bidding(problem, Policy(), short) for short in (True, False)]
    quick, searched = (outcome_of(problem, scheduled(problem, each)) for each in methods)
    assert quick.delivered_kwh == pytest.approx(searched.delivered_kwh, rel=0.003)
    assert quick.served_share == pytest.approx(searched.served_share, abs=0.01)


@pytest.mark.parametrize("fault", ["gives up", "passes a limit"])
def test_a_slot_that_the_solver_fails_on_is_played_round_by_round(monkeypatch, fault):
    problem = on_random_site(random_problem(1), 1)
    calls = []

    def solve(falls, gains, rows, upper, lower, dual_start):
        calls.append(fault)
        cars = len(gains)
        info = {"lam": np.zeros(len(upper))}
        if fault == "gives up":
            # Nothing for anybody fits every limit, so only the status tells of the failure.
            return np.zeros(cars), 0.0, -1, info
        return upper[:cars], 0.0, shortcut.SOLVED, info

    monkeypatch.setattr(daqp, "solve", solve)
    failed = scheduled(problem, bidding(problem, Policy(), shortcut=True))
    searched = scheduled(problem, bidding(problem, Policy(), shortcut=False))
    assert calls
    assert entries(failed) == entries(searched)


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_stop_that_comes_as_a_worker_forks_is_not_lost(stop):
    code = f"""
import os, signal, sys, threading, time
from bitcharge.coordinator.experiments.workers import Workers
signal.signal({stop.value}, lambda *_: sys.exit(7))
threading.Thread(target=threading.Event().wait, daemon=True).start()
os.register_at_fork(after_in_parent=lambda: (os.kill(os.getpid(), {stop.value}), time.sleep(0.1)))
with Workers() as workers:
    workers.run([str])
"""
    assert subprocess.run([sys.executable, "-c", code], timeout=60).returncode == 7


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_stopped_replay_leaves_no_worker_and_no_file(tmp_path, stop):
    synthetic.write_log(log := tmp_path / "log.csv", 1000, 14)
    flags = ["--capacity", "40", "--algo", "daimd", "--out", tmp_path / "out"]
    command = [program("coordinator"), "replay", log, *flags]
    with psutil.Popen(command, stderr=subprocess.PIPE, start_new_session=True) as process:
        try:
            wait_for(process.children, "the workers", 60)
            # Ctrl-C goes to the whole group.
            (os.killpg if stop == signal.SIGINT else os.kill)(process.pid, stop)
            # The pipe closes only once every worker has ended.
            assert b"Traceback" not in process.communicate(timeout=30)[1]
        finally:
            if process.poll() is None:
                process.kill()
    assert process.returncode and list(tmp_path.iterdir()) == [log]
