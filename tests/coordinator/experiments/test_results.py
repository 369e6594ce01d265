import csv
import json

import pytest

from bitcharge.coordinator.experiments.fleet import Fleet, paper_fleet, weighted_fleet
from bitcharge.coordinator.experiments.results import publish, summary_text
from bitcharge.coordinator.experiments.simulation import simulate
from bitcharge.coordinator.report.output import OutputFolder, json_text


def published(tmp_path, fleet, *arguments, **options):
    with OutputFolder(tmp_path, "simulate") as folder:
        result = publish(folder, simulate(fleet, *arguments, **options), "A run")
    return json.loads(json_text(result))


def test_the_rounds_file_ends_on_the_result(tmp_path):
    result = published(tmp_path, weighted_fleet(8), 100, rounds=60)
    rows = list(csv.DictReader((tmp_path / "rounds.csv").read_text().splitlines()))
    assert [int(row["round"]) for row in rows] == list(range(1, 61))
    assert all(row["exceeded"] == str(int(float(row["request_kw"]) > 100)) for row in rows)
    assert float(rows[-1]["grant_kw"]) == pytest.approx(sum(result["granted"].values()))
    assert float(rows[-1]["efficiency"]) == pytest.approx(result["efficiency"])
    assert result["equal_split_efficiency"] < 0.95 < result["efficiency"] <= 1
    assert f"equal split: {result['equal_split_efficiency']:.4f}" in summary_text(result)


@pytest.mark.parametrize("algo", ["search", "aimd"])
@pytest.mark.parametrize(("capacity_kw", "rounds"), [(0, 30), (5, 1), (1e6, 30)])
def test_a_run_at_the_extremes_still_gets_a_report(tmp_path, algo, capacity_kw, rounds):
    fleet = Fleet(["step", "log"], 11, eta=1, chi=11, psi=7, ids=["<i>", "b"])
    result = published(tmp_path, fleet, capacity_kw, algo, rounds=rounds)
    assert 0 <= result["efficiency"] <= 1
    assert "<td>&lt;i&gt;</td>" in (tmp_path / "report.html").read_text()


def test_the_report_of_a_large_fleet_is_small(tmp_path):
    assert len(published(tmp_path, paper_fleet(20_000))["granted"]) == 20_000
    assert (tmp_path / "report.html").stat().st_size < 100_000
