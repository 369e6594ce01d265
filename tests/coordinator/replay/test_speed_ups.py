"""What makes a replay quick leaves its answer alone."""

import os
import signal
import subprocess
from functools import partial

import numpy as np
import psutil
import pytest

from bitcharge.coordinator.replay import engine, synthetic
from bitcharge.coordinator.replay.baselines import BASELINES, _share, scheduled
from bitcharge.coordinator.replay.parts import joined, parts
from bitcharge.coordinator.replay.problem import Policy
from bitcharge.coordinator.replay.slots import play
from bitcharge.ev_client.bidding.charge import Source
from tests.coordinator.replay.problems import played, problem_of, random_problem
from tests.support import program, wait_for


def entries(schedule):
    return np.array([schedule.slot, schedule.session, schedule.power_w]).tolist()


@pytest.mark.parametrize(("algo", "min_rate_w"), [("search", 0), ("search", 1400), ("daimd", 0)])
def test_a_log_in_parts_gives_the_same_schedule(algo, min_rate_w):
    # The second group is still charging when the third arrives, though not at the full rate.
    groups = [(0, 6, 1.0), (8, 20, 1.6), (13, 20, 1.0), (30, 36, 1.0)]
    cars = [(start, end + n, kwh - n / 10) for start, end, kwh in groups for n in range(3)]
    problem, policy = problem_of(cars, 7, min_rate_w=min_rate_w), Policy(algo)
    pieces = [task(None) for task in parts(problem, policy, 4)]
    assert [piece.span.start for piece in pieces] == [0, 8, 13, 30]
    assert [piece.span.stop for piece in pieces[:2]] == [8, 30]
    assert entries(joined(pieces)) == entries(engine.replay(problem, policy))


@pytest.mark.parametrize("name", BASELINES)
def test_a_baseline_is_the_same_as_if_played_slot_by_slot(name):
    for seed in range(10):
        problem = random_problem(seed, slots=80)
        slot_by_slot = play(problem, partial(_share, BASELINES[name], problem))
        assert entries(scheduled(name, problem)) == entries(slot_by_slot)


@pytest.mark.parametrize("source", [Source.EXACT, [Source.STATED, Source.DEFAULT]])
def test_the_likely_price_is_where_the_stations_search_ends(source, monkeypatch):
    likely_price, searched = engine._likely_price, []

    def compared(steering, rule, slot, settle=engine._settle):
        quick_w = settle(steering, rule, slot)
        monkeypatch.setattr(engine, "_likely_price", lambda *_: 0.0)
        searched.append(settle(steering, rule, slot))
        monkeypatch.setattr(engine, "_likely_price", likely_price)
        assert quick_w == pytest.approx(searched[-1], abs=2 + 1e-3 * slot.capacity_w)
        return quick_w

    monkeypatch.setattr(engine, "_settle", compared)
    for seed in range(10):
        played(random_problem(seed, source=source))
    assert len(searched) > 100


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
