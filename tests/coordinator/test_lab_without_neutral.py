"""`simulate`, `run`, `replay` and `size` on a grid with no neutral."""

import csv
import json
import random

import pytest

from bitcharge.common.site.site_file import parse_site
from bitcharge.coordinator.experiments.fleet import paper_fleet
from bitcharge.coordinator.experiments.optimum import solve
from bitcharge.coordinator.experiments.simulation import simulate
from tests.no_neutral import ROTATED, line_amps, site_text, watts_per_amp
from tests.support import run

LOG = "arrival,departure,kwh,bay\n" + "".join(
    f"2030-03-04 08:00,2030-03-04 12:00,10,B{number}\n" for number in range(3)
)


def amps_on_lines(wirings, phases, powers_kw):
    cars = zip(wirings, phases, powers_kw, strict=True)
    return line_amps((wiring, n, 1000 * kw / watts_per_amp(n)) for wiring, n, kw in cars)


@pytest.mark.parametrize("seed", range(4))
def test_simulated_cars_fill_a_line_and_exceed_none(seed):
    draw = random.Random(seed)
    wirings = draw.choices([*ROTATED, "L3 L2 L1", "L1-L2", "L2 L3"], k=8)
    phases = [draw.randint(1, 3) if len(wiring) > 5 else 1 for wiring in wirings]
    site = parse_site(site_text(32, wirings).encode(), "site.toml")
    fleet = paper_fleet(8, seed).changed(phases=phases)
    result = simulate(fleet, site=site, rounds=120, seed=seed)
    assert 31.8 < max(amps_on_lines(wirings, phases, result.granted_kw)) <= 32
    optimum = solve(result.supply.fleet, site=site)
    assert optimum.efficiency(result.payoff[-1]) > 0.99


def test_live_cars_share_the_lines_at_an_angle(save, tmp_path):
    rows = [f"{n},log,1,11,11,B{n},{phases}" for n, phases in enumerate((1, 2, 3))]
    fleet = save("\n".join(["id,utility,eta,chi,max_rate,bay,phases", *rows]))
    flags = ("--site", save(site_text(20, ROTATED), "site.toml"), "--fleet", fleet)
    done = run("coordinator", "run", *flags, "--rounds", 60, "--out", tmp_path, "--json")
    powers_kw = json.loads(done.stdout)["granted"].values()
    assert 19.8 < max(amps_on_lines(ROTATED, (1, 2, 3), powers_kw)) <= 20


def test_replay_and_size_count_a_one_phase_car_on_two_lines(save, tmp_path):
    site = save(site_text(16, ROTATED), "site.toml")
    flags = (save(LOG), "--site", site, "--car-phases", 1, "--out", tmp_path, "--json")
    assert run("coordinator", "replay", *flags).returncode == 0
    with (tmp_path / "schedule.csv").open() as file:
        rows = list(csv.DictReader(file))
    for start in {row["start"] for row in rows}:
        slot = {row["session"]: float(row["kw"]) for row in rows if row["start"] == start}
        powers_kw = [slot.get(session, 0) for session in "123"]
        assert 15.8 < max(amps_on_lines(ROTATED, (1, 1, 1), powers_kw)) <= 16
    # 95% of 2.5 kW for each car is 10.3 A, and so 17.9 A on each line.
    sized = json.loads(run("coordinator", "size", *flags, "--served", 1).stdout)
    assert sized["roots"]["main"]["amps"] == pytest.approx([18] * 3, abs=0.3)
