"""A researcher's rule and utility, in a file outside the checkout, in every command."""

import json
import os
import re
import socket
from pathlib import Path

import numpy as np
import pytest

import bitcharge as bc
from bitcharge.common.process.flags import declared_in
from bitcharge.common.process.profile import read_profile
from bitcharge.coordinator.experiments.experiment import Experiment
from bitcharge.coordinator.experiments.live import run_live
from bitcharge.coordinator.live.ports import first_port
from bitcharge.coordinator.replay.engine import bidding
from bitcharge.coordinator.replay.flags import Flags
from bitcharge.coordinator.replay.live import replay_live
from bitcharge.coordinator.replay.parts import scheduled
from bitcharge.coordinator.replay.scenario import Scenario
from bitcharge.errors import RunError
from bitcharge.ev_client.bidding.preferences import Preferences
from tests.settings import replay_flags_with
from tests.support import free_port, run, wait_for

GUIDE = (Path(__file__).parents[2] / "docs" / "api.md").read_text(encoding="utf-8")
IDEAS = re.search(r"```python\n(# ideas.py\n.*?)```", GUIDE, re.DOTALL)[1]
FAULTY = """
import bitcharge as bc

class Raises(bc.Rule):
    def step(self, signal):
        return 3 if self.rounds < 20 else 1 / 0

class GivesNan(bc.Rule):
    def step(self, signal):
        return 3 if self.rounds < 20 else float("nan")

class GivesNothing(bc.Rule):
    def step(self, signal):
        pass

class HasNoStep(bc.Rule):
    pass

class Deaf(bc.Rule):
    restless = False

    def step(self, signal):
        return self.payoff.max_kw

class Counts(bc.Rule):
    def step(self, signal):
        return self.rounds / 300

class Undefined(bc.Utility):
    def value(self, rate_kw, ops):
        return ops.where(rate_kw > 3, float("nan"), rate_kw)

class Typo(bc.Utility):
    def value(self, rate_kw, ops):
        return ops.squareroot(rate_kw)
"""
LOG = """arrival,departure,energy (kWh)
2030-03-04 08:00,2030-03-04 10:00,9
2030-03-04 08:30,2030-03-04 09:30,4
"""


@pytest.fixture(autouse=True)
def lab(tmp_path, monkeypatch):
    (tmp_path / "ideas.py").write_text(IDEAS)
    (tmp_path / "Faulty.py").write_text(FAULTY)
    (tmp_path / "lacking.py").write_text("import a_missing_library")
    (tmp_path / "log.csv").write_text(LOG)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.chdir(tmp_path)


def test_the_rule_and_utility_of_the_guide_do_the_same_simulated_and_live():
    flags = ("--algo", "ideas:Smoothed", "--utility", "ideas:Saturating", "--alpha", 0.5)
    flags += ("--evs", 2, "--rounds", 400, "--json")
    simulated = json.loads(run("coordinator", "simulate", *flags).stdout)
    live = json.loads(run("coordinator", "run", *flags, "--port", free_port()).stdout)
    assert live["mean_efficiency"] == pytest.approx(simulated["mean_efficiency"], abs=1e-4)
    assert live["mean_efficiency"] > 0.95


@pytest.mark.parametrize(
    ("algo", "utility", "message"),
    [
        ("Faulty:Raises", "log", r"rule Faulty:Raises raised ZeroDiv.*\(Faulty.py, line 6\)"),
        ("Faulty:GivesNan", "log", "rule Faulty:GivesNan gave NaN"),
        ("Faulty:GivesNothing", "log", "rule Faulty:GivesNothing gave None"),
        ("Faulty:HasNoStep", "log", "lacks the method step"),
        ("Faulty:Typo", "log", "not a subclass of bitcharge.Rule"),
        ("Faulty:Absent", "log", "the module Faulty has no Absent"),
        ("absent:Rule", "log", "no module absent on Python's path"),
        ("lacking:Rule", "log", r"a_missing_library.*\(lacking.py, line 1\)"),
        ("lab/ideas.py:Smoothed", "log", "not of the form MODULE:NAME"),
        ("search", "Faulty:Undefined", "^the utility Faulty:Undefined gave NaN"),
        ("ideas:Smoothed", "Faulty:Typo", "^the utility Faulty:Typo raised AttributeError"),
        ("search", "Faulty:bc", "does not give a bitcharge.Utility"),
    ],
)
def test_what_fails_is_named(algo, utility, message):
    with pytest.raises(bc.InputError, match=message):
        bc.simulate(bc.paper_fleet(2, utility=utility), algo=algo, rounds=30)


def test_a_class_given_to_the_api_is_named_too():
    from Faulty import GivesNan

    with pytest.raises(bc.InputError, match="the rule GivesNan gave NaN"):
        bc.simulate(bc.paper_fleet(2), algo=GivesNan, rounds=30)


def test_a_list_in_a_utility_has_one_number_for_each_ev():
    class Root(bc.Utility):
        def __init__(self, worth):
            self.worth = worth

        def value(self, rate_kw, ops):
            return 2 * self.worth * ops.sqrt(rate_kw)

    granted_kw = bc.simulate(bc.Fleet(Root([1, 2]), 100), 50).granted_kw
    assert granted_kw == pytest.approx([10, 40], abs=0.02)


def test_a_fleet_file_gives_its_columns_to_the_utility():
    Path("fleet.csv").write_text("id,chi,max_rate\na,4,11\nb,8,11\n")
    fleet = Experiment.from_flags(
        Path("fleet.csv"), None, 9, "search", "corrected", None, 0, utility="ideas:Saturating"
    ).fleet
    assert fleet.payoff(np.array([4, 8])) == pytest.approx(100 * (1 - np.exp(-3)))


def test_a_profile_keeps_the_case_of_a_rule():
    Path("car.toml").write_text('algo = "Faulty:Raises"\nutility = "LOG"')
    settings = read_profile(Path("car.toml"), declared_in(Preferences))
    assert settings == {"algo": "Faulty:Raises", "utility": "log"}


def test_a_live_car_whose_rule_fails_stops_with_no_more_than_it_had(site):
    site.station("--capacity", 22)
    evs = [site.ev("--algo", f"Faulty:{name}") for name in ("Raises", "GivesNan")]
    for ev, message in zip(evs, ("Faulty:Raises raised", "Faulty:GivesNan gave NaN"), strict=True):
        wait_for(lambda ev=ev: ev.poll() is not None, "the car to stop")
        assert ev.returncode == 2
        assert message in ev.log and "Traceback" not in ev.log
    assert max(line["kw"] for ev in evs for line in ev.lines) == 3


def test_a_live_run_passes_on_its_cars_error():
    experiment = Experiment.from_flags(None, 1, None, "Faulty:GivesNan", "corrected", 100, 0)
    with pytest.raises(bc.InputError, match="the rule Faulty:GivesNan gave NaN"):
        run_live(experiment)


def replayed_w(live=False, **options):
    flags = replay_flags_with(Path("log.csv"), slot=30, **options)
    problem = Scenario.read(flags).under(6)
    if live:
        schedule = replay_live(problem, flags.policy, lambda _: None)
    else:
        schedule = scheduled(problem, bidding(problem, flags.policy))
    return [schedule.power_w[schedule.session == car].tolist() for car in range(2)]


def test_in_a_replay_each_car_keeps_its_rule_from_slot_to_slot():
    # A slot has 300 rounds, and the second car arrives one slot late.
    assert replayed_w(algo="Faulty:Counts") == [[997, 1997, 2997, 3997], [997, 1997]]


def test_a_replay_runs_the_printed_rules():
    first, _ = replayed_w(algo="qaimd", rule="paper", alpha=0.01, start_rate=1)
    assert first[0] == 1000 + 299 * 10


def test_a_replay_bids_by_a_utility_in_memory_and_live():
    first, second = replayed_w(utility="ideas:Saturating")
    assert first[1:3] == second == pytest.approx([3000, 3000], abs=2)
    assert replayed_w(live=True, utility="ideas:Saturating")[1] == pytest.approx(second, abs=2)


def test_a_replay_names_a_rule_that_never_fits():
    with pytest.raises(bc.InputError, match="Faulty:Deaf has restless = False"):
        replayed_w(algo="Faulty:Deaf")


def test_a_port_that_cannot_be_used_is_named():
    port = free_port()
    assert first_port(port) == port
    with socket.create_server(("127.0.0.1", port + 1)), pytest.raises(RunError, match="--port"):
        run_live(Experiment.from_flags(None, 1, None, "search", "corrected", 5, 0), port)
    with pytest.raises(bc.InputError, match="--port"):
        first_port(65_535)
    with pytest.raises(bc.InputError, match="add --live"):
        Flags(Path("log.csv"), port=port)
