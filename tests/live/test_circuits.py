"""Real processes on a site with circuits, each line judged from the EVs' own lines."""

import signal
import time

from bitcharge.common.site import load_site
from tests.support import power_kw, run, wait_for
from tests.trees import loads_w

PLAN = """
[circuits.main]
amps = 25
[circuits.shed]
parent = "main"
amps = 10
[bays]
A = { circuit = "main", wiring = "L1" }
B = { circuit = "main", wiring = "L2 L3 L1" }
C = { circuit = "main", wiring = "L3" }
shed1 = { circuit = "shed", wiring = "L2" }
shed2 = { circuit = "shed", wiring = "L2" }
van = { circuit = "main", wiring = "L1 L2 L3" }
"""


def amps_at(plan, logs, moment):
    """On each line of each circuit."""
    cars = []
    for lines in filter(None, logs):
        bay, phases = plan.bays[lines[0]["bay"]], lines[0]["phases"]
        cars.append((bay, bay.wiring, [1000 * power_kw(lines, moment) / phases] * phases))
    return {key: w / 230 for key, w in loads_w(plan, cars).items() if key[0] and key[1] != "total"}


def assert_no_line_was_over(plan, evs):
    logs = [ev.lines for ev in evs]
    for moment in {line["time"] for lines in logs for line in lines}:
        for (circuit, _), amps in amps_at(plan, logs, moment).items():
            assert amps <= plan.circuits[circuit].amps[0] + 1e-6


def test_every_line_is_used_and_none_is_exceeded_through_kills_freezes_and_a_restart(site, save):
    path = save(PLAN, "site.toml")
    plan, flags = load_site(path), ("--site", path, "--lease", 5)

    def car(bay, *more):
        return site.ev("--site", path, "--bay", bay, *more)

    def are_full(*limits):
        amps = amps_at(plan, [ev.lines for ev in site.evs], time.time())
        return all(amps.get(key, 0) > 0.99 * plan.circuits[key[0]].amps[0] for key in limits)

    station = site.station(*flags)
    a, b, c = car("A"), car("B", "--car-phases", 1), car("C")
    wait_for(lambda: a.kw == b.kw == c.kw == 3.68, "16 A for each one-phase car", 60)
    assert b.lines[-1]["amps"] == 16

    shed = [car("shed1"), car("shed2")]
    wait_for(lambda: all(ev.kw > 1 for ev in shed) and are_full(("main", "L2")), "a full L2")
    b.terminate()
    wait_for(lambda: are_full(("shed", "L2")) and not b.kw, "the shed's own limit to bind")
    assert a.kw == c.kw == 3.68

    van, outer_lines = car("van"), [("main", "L1"), ("main", "L3")]
    wait_for(lambda: van.kw > 6 and are_full(*outer_lines), "the van to share all lines")

    a.kill()
    c.send_signal(signal.SIGSTOP)
    wait_for(lambda: are_full(("main", "L2")) and van.kw > 10, "the lost cars' lines to be used")
    c.send_signal(signal.SIGCONT)
    wait_for(lambda: c.kw > 2 and are_full(("main", "L3")), "the thawed car to charge again")

    station.kill()
    station.wait()
    site.station(*flags, first_run=False)
    a = car("A")
    wait_for(lambda: a.kw > 2 and are_full(*outer_lines, ("shed", "L2")), "the new station", 60)
    assert_no_line_was_over(plan, site.evs)


def test_an_ev_with_another_wiring_plan_gets_nothing_and_both_sides_say_why(site, save):
    station = site.station("--site", save(PLAN, "site.toml"))
    stale = save(PLAN.replace('wiring = "L1" ', 'wiring = "L2" '), "stale.toml")
    ev = site.ev("--site", stale, "--bay", "A")
    wait_for(lambda: all("wires it otherwise" in each.log for each in (station, ev)), "the reason")
    assert site.peak_kw() == 0


def test_an_ev_with_a_site_file_says_that_its_station_has_none(site, save):
    station = site.station("--capacity", 11)
    ev = site.ev("--site", save(PLAN, "site.toml"), "--bay", "A")
    wait_for(lambda: all("Give --site to both" in each.log for each in (station, ev)), "the reason")
    assert site.peak_kw() == 0


def test_a_bay_that_the_site_lacks_is_refused_with_the_nearest_name(save):
    result = run("ev-client", "--site", save(PLAN, "site.toml"), "--bay", "shed3")
    assert result.returncode == 2
    assert "no bay 'shed3'" in result.stderr and "shed" in result.stderr.split("shed3")[1]
