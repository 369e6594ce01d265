"""A quick slice of `site_sweep`, which also checks every line of every round's grants."""

import json
from statistics import median

import pytest

from bitcharge.coordinator.experiments.experiment import Experiment
from bitcharge.coordinator.experiments.live import run_live
from bitcharge.coordinator.experiments.simulation import simulate
from bitcharge.coordinator.live import site as live_site
from tests.coordinator.experiments.site_sweep import Case
from tests.support import run

SITE = """
circuits.main.amps = 25
circuits.east = { parent = "main", amps = 10 }
bays.A = { circuit = "main", wiring = "L1 L2 L3" }
bays.B = { circuit = "main", wiring = "L2 L3 L1" }
bays.C = { circuit = "east", wiring = "L3 L1 L2" }
"""
FLEET = """id,utility,eta,chi,psi,price,weight,max_rate,bay,phases
a,log,1,11,,,,11,A,1
b,log,1,11,,,,11,B,1
c,log,1,11,,,,11,C,1
"""


@pytest.mark.parametrize(("seed", "cars"), [(0, 12), (1, 12), (2, 12), (4, 50), (8, 50), (5, 200)])
def test_search_reaches_the_optimum_of_a_random_tree(seed, cars):
    case = Case(seed, cars)
    assert case.simulated("search", 150)[0] >= 0.995
    assert case.on_needs()[0] >= 0.995
    assert case.on_needs(min_amps=6)[0] >= 0.95


@pytest.mark.parametrize(("seed", "spread"), [(22, 4), (52, 0.2), (24, 1), (82, 1)])
def test_search_crosses_the_flat_parts_between_a_few_needs(seed, spread):
    assert Case(seed, 12).on_needs(spread=spread)[0] >= 0.995


def test_daimd_nears_the_optimum_of_a_random_tree():
    assert Case(2, 12).simulated("daimd", 5000).worst_round >= 0.97


def test_an_arrival_takes_few_rounds():
    outcomes = [Case(seed, 50, 5).after_arrival(True) for seed in range(5)]
    shares, rounds, _ = zip(*outcomes, strict=True)
    assert min(shares) >= 0.99 and median(rounds) <= 30


@pytest.fixture
def flags(tmp_path):
    (tmp_path / "site.toml").write_text(SITE)
    (tmp_path / "fleet.csv").write_text(FLEET)
    return "--site", tmp_path / "site.toml", "--fleet", tmp_path / "fleet.csv", "--out", tmp_path


def test_live_cars_on_three_lines_are_held_only_by_their_own(flags, tmp_path):
    result = json.loads(run("coordinator", "run", *flags, "--rounds", 40, "--json").stdout)
    assert result["granted"] == pytest.approx({"a": 3.68, "b": 3.68, "c": 2.3}, abs=0.005)
    assert "east: lines" in (tmp_path / "report.html").read_text()


def test_cars_that_share_a_process_get_what_simulated_ones_do(monkeypatch, tmp_path):
    monkeypatch.setattr(live_site, "MAX_EV_PROCESSES", 5)
    tree, path = Case(2, 12).tree, tmp_path / "site.toml"
    path.write_text(tree.text)
    run = Experiment.from_flags(None, None, None, "search", "corrected", 60, 1, site_path=path)
    expected_kw = simulate(run.fleet, site=tree.site, rounds=60, seed=1).granted_kw
    assert run_live(run).granted_kw == pytest.approx(expected_kw, abs=0.02)


@pytest.mark.parametrize(("bay", "message"), [("Z", "no bay 'Z'"), ("A", "both in bay A")])
def test_wrong_bay_is_refused(flags, tmp_path, bay, message):
    (tmp_path / "fleet.csv").write_text(FLEET.replace(",B,", f",{bay},"))
    done = run("coordinator", "simulate", *flags)
    assert done.returncode == 2 and message in done.stderr
