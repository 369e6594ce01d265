import csv
import os
import signal
import subprocess

import pytest

from bitcharge.coordinator.experiments.fleet import paper_fleet
from bitcharge.coordinator.experiments.optimum import solve
from bitcharge.coordinator.experiments.simulation import simulate
from bitcharge.coordinator.paper import allocation, cheating, claims, running
from bitcharge.coordinator.paper.plan import Plan, Rows, collect
from bitcharge.coordinator.paper.results import publish
from bitcharge.coordinator.report.output import OutputFolder, json_text
from tests.support import program

SMALL = Plan(
    range(1),
    100,
    prices=(0, 1),
    capacity_shares=(1, 1.5),
    gammas=(1,),
    player_counts=(2, 50),
    exponents=(1,),
    exaggerations=(2,),
)


def test_a_small_plan_gives_every_figure_and_the_same_numbers_in_any_process(tmp_path):
    work = running.tasks(SMALL)
    tables = running.run(work, lambda _: None)
    again = collect(task() for task in allocation.tasks(SMALL))
    assert json_text(again) == json_text({name: tables[name] for name in again})
    with OutputFolder(tmp_path, "paper") as folder:
        result = publish(folder, SMALL, tables, lambda _: None)
    for number in ("1", "5a", "5b", "5c", "6a", "6b", "6c", "7", "8"):
        (picture,) = tmp_path.glob(f"figure-{number}-*.png")
        assert picture.read_bytes().startswith(b"\x89PNG")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.count("data:image/png") == len(result["figures"])
    with (tmp_path / "claims.csv").open(encoding="utf-8") as file:
        assert list(csv.DictReader(file)) == result["claims"]


@pytest.mark.parametrize("seed", range(3))
def test_algorithm_2_as_printed_lands_near_the_papers_range(seed):
    fleet = paper_fleet(50, seed)
    history = simulate(fleet, algo="daimd", rule="paper", rounds=2000, seed=seed)
    payoff = fleet.payoff(history.average_request_kw).sum()
    assert 0.96 < solve(fleet, history.capacity_kw).efficiency(payoff) < 0.99


def test_cheating_pays_at_a_greater_cost_to_the_others_unless_gamma_is_billed():
    rows = cheating.measure(0, 60, "search", (2,))["cheating"]
    assert [row["cheat"] for row in rows] == ["never backs off", "overstates 2 times"]
    for row in rows:
        assert row["gain_when_billed"] < 0 < row["gain"] < row["others_lose"]
        assert row["peak_load_share"] <= 1


@pytest.mark.parametrize(
    ("efficiencies", "verdict"),
    [((0.9, 0.8, 1), "Holds"), ((0.9, 0.8, 0.7, 1), "Holds in part"), ((0.5, 1), "Not reproduced")],
)
def test_a_verdict_follows_the_numbers(efficiencies, verdict):
    rows = Rows(
        {"rule": "PAIMD as printed", "price": price, "mean_efficiency": efficiency}
        for price, efficiency in zip((0, 0.3, 0.6, 1), efficiencies, strict=False)
    )
    assert claims.paimd_dips({"figure-5c-price": rows}).verdict == verdict


def test_ctrl_c_stops_the_workers_quietly_and_writes_nothing(tmp_path):
    command = [program("coordinator"), "paper", "--out", tmp_path / "paper"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, start_new_session=True) as process:
        try:
            assert b"Reproducing" in process.stderr.read(20)
            os.killpg(process.pid, signal.SIGINT)
            # The pipe ends only once the workers, which share it, have ended too.
            _, log = process.communicate(timeout=60)
        finally:
            process.kill()
    assert process.returncode == 130
    assert b"Traceback" not in log
    assert not list(tmp_path.iterdir())
