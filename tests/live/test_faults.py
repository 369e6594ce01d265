"""Real processes that are killed, frozen and restarted, judged from the EVs' own lines."""

import itertools
import json
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path

import pytest

from bitcharge.ev_client.state.store import FILE_NAME
from tests.support import free_port, power_kw, wait_for

LEASE_S = 6


def shared_by(evs, capacity_kw):
    rates = [ev.kw for ev in evs]
    return min(rates) > 0.9 * capacity_kw / len(evs) and sum(rates) > 0.99 * capacity_kw


def first_moment(evs, after, condition):
    logs = [ev.lines for ev in evs]
    moments = sorted(line["time"] for lines in logs for line in lines if line["time"] > after)
    return next(t for t in moments if condition(sum(power_kw(lines, t) for lines in logs)))


def assert_never_stopped(ev, since):
    lines = ev.lines
    for line, following in itertools.pairwise(lines):
        if following["time"] > since:
            assert line["kw"] > 0 and following["kw"] > 0
            assert following["time"] < line["until"]


def test_ten_evs_stay_within_the_limit_through_a_kill_a_freeze_and_a_restart(site):
    flags = ("--capacity", 50, "--lease", LEASE_S)
    station = site.station(*flags)
    killed, frozen, *steady = evs = [site.ev("--max-rate", 11) for _ in range(10)]
    wait_for(lambda: shared_by(evs, 50), "ten equal shares", 60)

    started = time.time()
    killed.kill()
    wait_for(lambda: shared_by([frozen, *steady], 50), "the killed EV's share to be used")
    used = first_moment([frozen, *steady], started, lambda total_kw: total_kw > 49.5)
    assert killed.lines[-1]["until"] < used < started + LEASE_S + 2

    frozen.send_signal(signal.SIGSTOP)
    wait_for(lambda: shared_by(steady, 50), "the frozen EV's share to be used")
    frozen.send_signal(signal.SIGCONT)
    wait_for(lambda: shared_by([frozen, *steady], 50), "the thawed EV to charge again")

    station.kill()
    station.wait()
    station = site.station(*flags, first_run=False)
    late = site.ev("--max-rate", 11)
    wait_for(lambda: shared_by([frozen, late, *steady], 50), "the restarted station to share")
    assert "before raising any grant" in station.log

    assert site.peak_kw() <= 50
    for ev in steady:
        assert_never_stopped(ev, started)


def test_an_ev_may_start_first_and_draws_nothing_once_the_station_has_gone(site):
    ev = site.ev("--algo", "qaimd")
    wait_for(lambda: "looking for the station" in ev.log)
    station = site.station("--lease", 2)
    wait_for(lambda: ev.kw > 1, "power")
    assert "demo capacity" in station.log
    station.kill()
    wait_for(lambda: "no lease" in ev.log and ev.lines[-1]["kw"] == 0, "the lease to end")
    assert all(line["until"] - line["time"] <= 2 for line in ev.lines)


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_an_ev_that_is_stopped_frees_its_share_long_before_its_lease_ends(site, stop):
    station = site.station("--capacity", 11, "--lease", 600)
    leaver, stayer = site.ev(), site.ev()
    wait_for(lambda: shared_by([leaver, stayer], 11))
    leaver.send_signal(stop)
    wait_for(lambda: stayer.kw == 11, "the freed share")
    assert (leaver.wait(), leaver.lines[-1]["kw"]) == (0, 0)
    assert site.peak_kw() <= 11
    station.send_signal(stop)
    assert station.wait(timeout=30) == 0


def test_the_capacity_follows_its_file_and_a_spoiled_file_never_raises_it(site):
    limit = site.folder / "limit.txt"
    limit.write_text("20\n")
    station = site.station("--capacity-file", limit, "--lease", 5)
    evs = [site.ev("--max-rate", 11) for _ in range(3)]
    wait_for(lambda: shared_by(evs, 20))
    limit.write_text("0\n")
    wait_for(lambda: site.total_kw() == 0, "every grant to be withdrawn")
    lowered = time.time()
    limit.write_text("10\n")
    wait_for(lambda: shared_by(evs, 10))
    limit.write_text("lots\n")
    wait_for(lambda: "limit.txt" in station.log, "the station to report the file")
    seen = len(evs[0].lines)
    wait_for(lambda: len(evs[0].lines) > seen + 1, "two more renewals")
    assert site.peak_kw(lowered) <= 10


JUMPING_CLOCK = """
import pathlib, sys, time
from bitcharge.ev_client.cli import main
real, offset = time.time, pathlib.Path(sys.argv.pop(1))
time.time = lambda: real() + float(offset.read_text() or 0)
main()
"""


def test_a_lease_runs_on_elapsed_time_whatever_the_wall_clock_does(site):
    offset, log = site.folder / "offset", site.folder / "jumping.log"
    offset.write_text("0")
    station = site.station("--lease", 3)
    command = [sys.executable, "-c", JUMPING_CLOCK, offset, "--json"]
    with log.open("w") as out:
        ev = subprocess.Popen([*command, "--station", f"127.0.0.1:{site.port}"], stdout=out)
    try:

        def lines():
            return [json.loads(line) for line in log.read_text().split("\n")[:-1]]

        wait_for(lambda: lines() and lines()[-1]["kw"] == 11, "power")
        charging_from = len(lines())
        offset.write_text("3600")
        wait_for(lambda: sum(line["time"] > time.time() + 3000 for line in lines()) > 1)
        assert {line["kw"] for line in lines()[charging_from:]} == {11}
        offset.write_text("-3600")
        station.kill()
        wait_for(lambda: lines()[-1]["kw"] == 0, "the lease to end, and not in an hour")
    finally:
        ev.kill()
        ev.wait()


def test_a_car_that_arrives_after_the_clock_was_set_has_its_true_time_to_departure(site):
    offset, port = site.folder / "offset", free_port()
    offset.write_text(str(-6 * 3600))
    need = ("--energy", 10, "--depart", datetime.fromtimestamp(time.time() + 7200, UTC).isoformat())
    flags = ("--station", f"127.0.0.1:{site.port}", "--ocpp-port", port, "--state", site.folder)
    python = Path(sys.executable)
    ev = site.start(python.name, "-c", JUMPING_CLOCK, offset, *need, *flags, programs=python.parent)
    wait_for(lambda: "looking for the station" in ev.log, "the ev-client", 60)
    offset.write_text("0")
    site.start("wallbox-simulator", f"ws://127.0.0.1:{port}/box", "--plug-at", 0)

    def saved_charge():
        with closing(sqlite3.connect(site.folder / FILE_NAME)) as db:
            return json.loads(db.execute("SELECT record FROM bays").fetchone()[0]).get("charge")

    charge = wait_for(saved_charge, "the car", 60)
    assert (charge["depart_s"] - charge["arrived_s"]) / 3600 == pytest.approx(2, abs=0.05)
