import csv
import json
import os
import signal
from collections import Counter
from pathlib import Path

import pytest

from bitcharge.coordinator.experiments.experiment import Experiment
from bitcharge.coordinator.experiments.live import run_live
from bitcharge.coordinator.experiments.simulation import simulate
from bitcharge.coordinator.live import site as live_site
from tests.support import run, wait_for

SIGMOIDS = """id,utility,eta,chi,psi,price,weight,max_rate
a,sigmoid,2,,6,,,20
b,sigmoid,0.4,,9,,2,20
c,step,,,7.3333,,,11
d,log,0.5,30,,0.5,,22
"""


@pytest.mark.parametrize(
    ("algo", "rule", "rounds"),
    [
        ("search", "corrected", 100),
        ("search", "corrected", 12),
        ("aimd", "corrected", 400),
        ("daimd", "corrected", 400),
        ("paimd", "corrected", 400),
        ("qaimd", "corrected", 400),
        ("daimd", "paper", 400),
    ],
)
def test_a_live_run_and_a_simulated_one_agree(algo, rule, rounds, tmp_path):
    (tmp_path / "fleet.csv").write_text(SIGMOIDS)
    experiment = Experiment.from_flags(tmp_path / "fleet.csv", None, 27.0, algo, rule, rounds, 3)
    live = run_live(experiment)
    simulated = simulate(experiment.fleet, 27.0, algo, rule=rule, rounds=rounds, seed=3)
    assert live.rounds == rounds
    assert live.request_kw == pytest.approx(simulated.request_kw, abs=0.005)
    assert live.granted_kw == pytest.approx(simulated.granted_kw, abs=0.002)
    if algo != "search":
        assert live.grants_kw == pytest.approx(simulated.grants_kw, abs=0.005)
    assert 0 < live.grant_kw.max() <= 27 + 1e-9


def test_evs_that_share_a_process_reach_the_same_grants(monkeypatch):
    monkeypatch.setattr(live_site, "MAX_EV_PROCESSES", 5)
    experiment = Experiment.from_flags(None, 30, None, "search", "corrected", 60, 1)
    expected_kw = simulate(experiment.fleet, rounds=60, seed=1).granted_kw
    assert run_live(experiment).granted_kw == pytest.approx(expected_kw, abs=0.002)


def test_run_writes_its_files_and_only_json_on_standard_output(tmp_path):
    result = json.loads(run("coordinator", "run", "--evs", 4, "--out", tmp_path, "--json").stdout)
    assert result["efficiency"] > 0.999 > result["equal_split_efficiency"]
    assert len(result["granted"]) == 4
    assert len((tmp_path / "rounds.csv").read_text().splitlines()) == result["rounds"] + 1
    assert "<svg" in (tmp_path / "report.html").read_text()


def children_of(pid):
    return [int(child) for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split()]


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


@pytest.mark.skipif(not Path("/proc/self/task").exists(), reason="reads the children from /proc")
@pytest.mark.parametrize("blow", ["child", signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_no_process_or_half_written_result_is_left_behind(site, blow, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(site.folder))
    out = site.folder / "out"
    flags = ("--evs", 2, "--algo", "daimd", "--rounds", 10**6, "--out", out)
    coordinator = site.start("coordinator", "run", *flags)
    wait_for(lambda: any(path.stat().st_size for path in site.folder.glob("*/*.trace")), "a round")
    children = children_of(coordinator.pid)
    assert len(children) == 3
    if blow == "child":
        os.kill(children[-1], signal.SIGKILL)
        assert coordinator.wait(timeout=30) == 1
        assert "the ev-client of" in coordinator.log and "was killed" in coordinator.log
    else:
        coordinator.send_signal(blow)
        coordinator.wait(timeout=30)
    wait_for(lambda: not any(map(is_running, children)), "the children to end")
    assert "Traceback" not in coordinator.log
    assert not out.exists()


LOG = """arrival,departure,energy (kWh)
2030-03-04 08:00,2030-03-04 10:00,9
2030-03-04 08:10,2030-03-04 09:00,4
2030-03-04 08:30,2030-03-04 10:30,8
2030-03-04 13:00,2030-03-04 13:30,2
"""


@pytest.mark.parametrize("flags", [(), ("--min-rate", 4.2), ("--algo", "daimd", "--slot", 30)])
def test_a_live_replay_keeps_a_varying_limit_and_delivers_what_one_in_memory_does(flags, tmp_path):
    (tmp_path / "log.csv").write_text(LOG)
    (tmp_path / "limit.csv").write_text("time,kW\n00:00,9\n09:00,5\n09:30,9\n")
    command = ("replay", "log.csv", "--capacity-file", "limit.csv", "--json", *flags)
    in_memory = json.loads(run("coordinator", *command, cwd=tmp_path).stdout)
    result = run("coordinator", *command, "--live", "--out", "live", cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    delivered_kwh = json.loads(result.stdout)["delivered_kwh"]
    assert delivered_kwh == pytest.approx(in_memory["delivered_kwh"], rel=0.05 if flags else 0.005)
    load_kw = Counter()
    for row in csv.DictReader((tmp_path / "live" / "schedule.csv").read_text().splitlines()):
        load_kw[row["start"][11:16]] += float(row["kw"])
    assert all(kw <= (5 if "09:00" <= at < "09:30" else 9) + 1e-9 for at, kw in load_kw.items())


@pytest.mark.slow
def test_the_benchmark_measures_a_small_site(tmp_path):
    parts = ("--only", "rounds", "--only", "reaction", "--only", "circuits")
    result = run("coordinator", "bench", "--quick", *parts, "--out", tmp_path, "--json")
    figures = json.loads(result.stdout)
    assert figures == json.loads((tmp_path / "bench.json").read_text())
    assert 0 < figures["halved_respected_s"] <= figures["halved_recovered_s"]
    assert figures["arrival_recovered_s"] > figures["ev_start_s"] / 2 > 0
    assert figures["circuits_arrival_s"] > figures["circuits_join_s"] > 0
    assert min(figures["floor_ratio"], figures["ev_rss_mib"]) > 0
