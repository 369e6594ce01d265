import csv
import json
from collections import Counter
from decimal import Decimal
from pathlib import Path

import pytest

from bitcharge.coordinator.replay.synthetic import write_log
from tests.support import run

EXAMPLES = Path(__file__).resolve().parents[3] / "examples"


def rows(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def coordinator(*arguments):
    done = run("coordinator", *arguments, "--json")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout), done.stderr


def test_printed_schedule_adds_up_to_the_result_and_keeps_every_bound(tmp_path):
    header, *lines = (EXAMPLES / "sessions.csv").read_text().splitlines()
    log = tmp_path / "log.csv"
    log.write_text("\n".join([header, "2025-03-03 08:00,,,5", *reversed(lines[:40])]))
    result, messages = coordinator("replay", log, "--capacity", 17.3337, "--out", tmp_path)
    assert (result["sessions"], result["skipped"]) == (40, 1)
    assert "line 2" in messages
    assert "energy = energy_kwh" in messages

    sessions, by_slot, by_session = rows(log), Counter(), Counter()
    for row in rows(tmp_path / "schedule.csv"):
        by_slot[row["start"]] += Decimal(row["kw"])
        by_session[int(row["session"]) - 1] += Decimal(row["kw"])
        assert row["start"].replace("T", " ") < sessions[int(row["session"]) - 1]["departure"]
    assert Decimal("17.3") < max(by_slot.values()) <= Decimal("17.3337")
    assert float(max(by_slot.values())) == result["peak_kw"]
    shares = [kw / 12 / Decimal(sessions[index]["energy_kwh"]) for index, kw in by_session.items()]
    assert max(shares) <= 1
    assert sum(share >= Decimal("0.95") for share in shares) / 40 == result["served_share"] < 1
    assert float(by_slot.total() / 12) == pytest.approx(result["delivered_kwh"])
    assert "Who fell short" in (tmp_path / "report.html").read_text()


def test_size_gives_a_limit_that_serves_and_one_step_less_does_not(tmp_path):
    flags = (EXAMPLES / "sessions.csv", "--to", "2025-03-03", "--slot", 30, "--out", tmp_path)
    flags += ("--solar", EXAMPLES / "solar.csv", "--capacity-file", EXAMPLES / "capacity.csv")
    found, _ = coordinator("size", *flags, "--served", 0.9)
    assert "Drivers served against the limit" in (tmp_path / "report.html").read_text()
    assert len(rows(tmp_path / "curve.csv")) == len(found["curve"]) > 5
    at, _ = coordinator("replay", *flags, "--capacity", found["capacity_kw"])
    below, _ = coordinator("replay", *flags, "--capacity", found["capacity_kw"] - 0.1)
    assert below["served_share"] < 0.9 <= at["served_share"] == found["served_share"]


@pytest.mark.parametrize(
    ("arguments", "named"), [(["replay"], "--capacity"), (["size", "--served", 95], "--served")]
)
def test_bad_input_is_named_and_leaves_nothing_behind(tmp_path, arguments, named):
    done = run("coordinator", *arguments, EXAMPLES / "sessions.csv", "--json", cwd=tmp_path)
    assert (done.returncode, done.stdout) == (2, "")
    assert named in done.stderr
    assert not list(tmp_path.iterdir())


def test_synthetic_log_follows_from_its_seed(tmp_path):
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        write_log(tmp_path / name, sessions=30, days=3, seed=seed)
    assert rows(tmp_path / "a") == rows(tmp_path / "b") != rows(tmp_path / "c")
    assert len(rows(tmp_path / "a")) == 30


def test_of_several_capacity_files_the_lowest_holds_in_each_slot(tmp_path):
    (tmp_path / "log.csv").write_text("arrival,departure,kwh\n2025-03-03 08:00,2025-03-03 10:00,50")
    (tmp_path / "a.csv").write_text("time,kw\n00:00,2\n09:00,6")
    (tmp_path / "b.csv").write_text("time,kw\n00:00,5\n09:00,3")
    files = ("--capacity-file", "a.csv", "--capacity-file", "b.csv")
    result = run("coordinator", "replay", "log.csv", *files, "--json", "--out", "o", cwd=tmp_path)
    assert json.loads(result.stdout)["delivered_kwh"] == pytest.approx(2 + 3, abs=0.01)
    assert "the limits in a.csv and b.csv" in (tmp_path / "o/report.html").read_text()
