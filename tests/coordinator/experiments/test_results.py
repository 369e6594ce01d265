import csv
import json
import re

import pytest

from bitcharge.coordinator.experiments.fleet import Fleet, paper_fleet, weighted_fleet
from bitcharge.coordinator.experiments.results import publish, summary_text
from bitcharge.coordinator.experiments.simulation import simulate
from bitcharge.coordinator.report.output import FigureFormat, OutputFolder, json_text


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


def test_a_rule_that_never_rests_is_judged_by_its_later_rounds(tmp_path):
    result = published(tmp_path, weighted_fleet(3), 30, "aimd", rule="paper", rounds=200)
    rounds = list(csv.DictReader((tmp_path / "rounds.csv").read_text().splitlines()))
    later = [float(row["efficiency"]) for row in rounds[100:]]
    assert result["mean_efficiency"] == pytest.approx(sum(later) / 100)
    assert result["worst_efficiency"] == pytest.approx(min(later))
    assert result["efficiency"] == pytest.approx(later[-1])
    mean = f"{result['mean_efficiency']:.4f}"
    assert mean != f"{result['efficiency']:.4f}"
    assert summary_text(result).startswith(f"Efficiency  {mean}")
    assert re.search(r"\b0\.\d{4}\b", (tmp_path / "report.html").read_text())[0] == mean

    evs = list(csv.DictReader((tmp_path / "evs.csv").read_text().splitlines()))
    assert [row.pop("round") for row in evs] == [row["round"] for row in rounds]
    assert {ev: float(kw) for ev, kw in evs[-1].items()} == result["granted"]


def test_each_plot_becomes_a_vector_file_with_no_title(tmp_path):
    fleet = Fleet("log", 11, eta=[1, 2], chi=11, ids=["$^$", "_b"])
    with OutputFolder(tmp_path, "simulate") as folder:
        result = publish(folder, simulate(fleet), "A run", FigureFormat.SVG)
    assert len(result["figures"]) == len(list(tmp_path.glob("*.svg"))) == 6
    figure = (tmp_path / "requests-of-single-evs.svg").read_text()
    assert "Request, kW" in figure and ">$^$<" in figure and ">_b<" in figure
    assert "Requests of single EVs" not in figure and "<image" not in figure
