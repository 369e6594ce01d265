"""Stranded cars and pauses, counted from the log and the printed schedule alone."""

import csv
import json
from collections import defaultdict
from datetime import datetime, timedelta
from itertools import pairwise

import pytest

from tests.support import run

WEEKS = {"caltech": ("acn-caltech-2019-06-10.csv", 30), "jpl": ("acn-jpl-2019-05-13.csv", 60)}
LOG = """arrival,departure,energy_kwh,requested_kwh,estimated_departure,claimed
2025-03-03 08:00,2025-03-03 10:00,6,9,2025-03-03 09:30,True
2025-03-03 08:00,2025-03-03 10:00,8,{},{},False
2025-03-03 08:20,2025-03-03 10:00,4,2,2025-03-03 12:00,True
2025-03-03 08:40,2025-03-03 10:00,5,,,True
"""


def rows(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def replayed(log, out, *flags):
    done = run("coordinator", "replay", log, "--min-rate", 1.248, "--out", out, "--json", *flags)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout), rows(out / "schedule.csv")


@pytest.mark.parametrize(
    ("week", "plan", "least_served"),
    [
        ("caltech", "actual", 0.96),
        ("jpl", "actual", 0.81),
        ("caltech", "stated", 0.87),
        ("jpl", "stated", 0.76),
    ],
)
def test_a_real_week_strands_nobody_and_pauses_few(shared_data, tmp_path, week, plan, least_served):
    name, limit_kw = WEEKS[week]
    log = shared_data / name
    result, schedule = replayed(log, tmp_path, "--capacity", limit_kw, "--plan-on", plan)
    starts, got_kwh = defaultdict(list), defaultdict(float)
    for row in schedule:
        starts[int(row["session"])].append(datetime.fromisoformat(row["start"]))
        got_kwh[int(row["session"])] += float(row["kw"]) / 12
    pauses, served, long_stays = [], [], []
    for number, row in enumerate(rows(log), 1):
        demand_kwh = float(row["delivered_energy (kWh)"])
        stay = datetime.fromisoformat(row["departure"]) - datetime.fromisoformat(row["arrival"])
        pauses.append(sum(b - a > timedelta(minutes=5) for a, b in pairwise(starts[number])))
        served.append(got_kwh[number] >= 0.95 * demand_kwh)
        if stay >= timedelta(hours=4):
            long_stays.append(got_kwh[number] / min(demand_kwh, 5))
    stranded = sum(share < 0.95 for share in long_stays)
    assert result["stranded"] == stranded == 0
    assert min(long_stays) > 0
    assert result["pauses_per_session"] == pytest.approx(sum(pauses) / len(pauses))
    assert result["pauses_per_session"] <= 0.6
    assert result["most_pauses"] == max(pauses) <= 5
    assert result["served_share"] == sum(served) / len(served) >= least_served


def test_a_silent_drivers_cells_change_nothing_but_the_default_need_does(tmp_path):
    def schedule(cells, *flags):
        (tmp_path / "log.csv").write_text(LOG.format(*cells))
        flags += ("--capacity", 7, "--plan-on", "stated")
        return replayed(tmp_path / "log.csv", tmp_path / "out", *flags)[1]

    plain = schedule((60, "2025-03-04 08:00"))
    assert schedule((1, "2025-03-03 08:10")) == plain
    assert schedule((60, "2025-03-04 08:00"), "--default-stay", 1) != plain


def test_a_stated_need_is_lifted_to_the_default_need_that_the_replay_was_given(tmp_path):
    log = tmp_path / "log.csv"
    log.write_text(
        "arrival,departure,energy_kwh,requested_kwh,estimated_departure,claimed\n"
        "2025-03-03 08:00,2025-03-03 08:10,9,90,2025-03-05 08:00,True\n"
        "2025-03-03 08:00,2025-03-03 08:10,9,,,False\n"
    )
    flags = ("--capacity", 7, "--plan-on", "stated", "--default-energy", 3, "--default-stay", 2)
    schedule = replayed(log, tmp_path / "out", *flags)[1]
    rates_kw = {row["session"]: float(row["kw"]) for row in schedule}
    assert rates_kw["1"] >= rates_kw["2"] > 0


def test_live_cars_on_stated_needs_get_what_the_replay_gives(tmp_path):
    (tmp_path / "log.csv").write_text(LOG.format("", ""))
    flags = ("--capacity", 7, "--plan-on", "stated", "--slot", 20, "--first-kwh", 3)
    energies_kwh = []
    for mode in ((), ("--live",)):
        schedule = replayed(tmp_path / "log.csv", tmp_path / "out", *flags, *mode)[1]
        energies_kwh.append(
            [sum(float(r["kw"]) / 3 for r in schedule if r["session"] == n) for n in "1234"]
        )
    assert energies_kwh[1] == pytest.approx(energies_kwh[0], abs=0.05)
