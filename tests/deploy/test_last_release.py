"""Past releases, installed from this repository's history, beside the current code."""

import json
import re
import sys
from functools import cache
from pathlib import Path

import pytest

from tests.deploy.checkout import ROOT, install_release, output_of
from tests.station.web.client import fetch, metrics
from tests.support import free_port, peak_kw, wait_for

pytestmark = [pytest.mark.install, pytest.mark.timeout(600), pytest.mark.xdist_group("release")]

BEFORE_CIRCUITS = "2a22726"
WITH_CIRCUITS = "e4eb15a"
NEW = Path(sys.executable).parent


@pytest.fixture(scope="module")
def programs_of(tmp_path_factory):
    """Gives the folder of a release's programs, and installs each release once."""
    return cache(lambda release: install_release(release, tmp_path_factory.mktemp("release")))


@pytest.fixture(params=[BEFORE_CIRCUITS, WITH_CIRCUITS])
def old(request, programs_of):
    return programs_of(request.param)


@pytest.fixture(autouse=True)
def away_from_the_checkout(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PYTHONPATH", raising=False)


@pytest.mark.parametrize("age", ["old", "new"])
def test_old_and_new_evs_share_a_station_on_the_old_keys(old, age, site):
    output_of(old / "station", "keygen", "keys")
    for number in range(4):
        output_of(
            old / "station", "enrol", f"c{number}", "--keys", "keys", "--out", f"{number}.key"
        )
    limit = site.folder / "limit.txt"
    limit.write_text("24\n")
    flags = ("--capacity-file", limit, "--keys", "keys", "--min-peers", 3)
    site.station(*flags, programs=old if age == "old" else NEW)
    evs = [site.ev("--key", f"{n}.key", programs=(old, NEW)[n % 2]) for n in range(4)]

    def shared(capacity_kw):
        return all(abs(ev.kw - capacity_kw / 4) < 0.1 for ev in evs)

    wait_for(lambda: shared(24), "four equal shares", 60)
    limit.write_text("12\n")
    wait_for(lambda: shared(12), "the lower limit to be shared")
    assert site.peak_kw() <= 24
    assert evs[1].lines[-1].keys() >= evs[0].lines[-1].keys()


ROTATED_SITE = """
circuits.main = { amps = 30, imbalance_amps = 12 }
[bays]
B0 = { circuit = "main", wiring = "L1 L2 L3", box = "box0" }
B1 = { circuit = "main", wiring = "L2 L3 L1", box = "box1" }
B2 = { circuit = "main", wiring = "L3 L1 L2" }
B3 = { circuit = "main", wiring = "L1 L2 L3" }
"""


@pytest.mark.parametrize("age", ["old", "new"])
@pytest.mark.parametrize("old_bays", [(0, 2), (1, 3)], ids=["even", "odd"])
def test_old_and_new_evs_share_the_lines_of_a_circuit(programs_of, age, old_bays, site, save):
    """B0 and B1 have wallboxes with three-phase cars. B2 and B3 have one-phase cars, and no box."""
    old = programs_of(WITH_CIRCUITS)
    plan = save(ROTATED_SITE, "site.toml")
    output_of(old / "station", "keygen", "keys")
    for bay in range(4):
        output_of(old / "station", "enrol", f"c{bay}", "--keys", "keys", "--out", f"{bay}.key")
    flags = ("--site", plan, "--keys", "keys")
    site.station(*flags, programs=old if age == "old" else NEW)

    def start_ev(bay, *more):
        flags = ("--site", plan, "--bay", f"B{bay}", "--key", f"{bay}.key", "--min-peers", 2)
        return site.ev(*flags, *more, programs=old if bay in old_bays else NEW)

    def start_box(bay):
        port = free_port()
        start_ev(bay, "--ocpp-port", port, "--follow", 1)
        car = ("--car-delay", 0, "--plug-at", 0)
        return site.start("wallbox-simulator", f"ws://127.0.0.1:{port}/box{bay}", "--json", *car)

    boxes = [start_box(0), start_box(1)]

    def boxes_amps():
        return [box.lines[-1]["amps"] if box.lines else 0 for box in boxes]

    # The old release starts no unmeasured car while an imbalance is at its limit. Above 12 A,
    # these have been measured.
    wait_for(lambda: all(12 < amps < 16 for amps in boxes_amps()), "half for each box", 60)
    # Their weight lets them keep their place beside cars with a need, so that imbalance binds.
    one_phase = [start_ev(bay, "--car-phases", 1, "--weight", 1e6) for bay in (2, 3)]

    def is_shared(limit_amps):
        one_phase_amps = [ev.kw / 0.23 for ev in one_phase]
        fullest_amps = sum(boxes_amps()) + max(one_phase_amps)
        return (
            min(boxes_amps()) >= 6
            and all(11.5 < amps < 12.01 for amps in one_phase_amps)
            and limit_amps - 2.5 < fullest_amps < limit_amps + 0.01
        )

    wait_for(lambda: is_shared(30), "full lines, 12 A apart", 60)
    # L2 has no car of its own, so each one-phase car's current is an imbalance.
    assert max(peak_kw([ev.lines]) for ev in one_phase) <= 12 * 0.23 + 1e-3
    save(ROTATED_SITE.replace("amps = 30", "amps = 26"), "site.toml")
    wait_for(lambda: is_shared(26), "the lower limit to be shared", 60)
    for process in site.processes:
        assert "ignored a message" not in process.log
        assert "do not add up" not in process.log


def test_a_station_with_circuits_refuses_an_ev_from_before_them(programs_of, site, save):
    old = programs_of(BEFORE_CIRCUITS)
    plan = save("[circuits.main]\namps = 32\n[bays]\nA = { circuit = 'main' }", "site.toml")
    station, ev = site.station("--site", plan), site.ev(programs=old)
    wait_for(lambda: "turned an EV away" in station.log, "the station's reason")
    wait_for(lambda: "protocol version 2" in ev.log, "the EV's reason")
    assert "--site" in station.log
    assert site.peak_kw() == 0


# Prints every command with its flags, and the variable of each.
LIST_FLAGS = """
import importlib, json, sys, typer.main
def walk(command, path):
    for each in command.params:
        is_public_flag = each.opts[0][0] == "-" and not each.hidden
        for name in [*each.opts, *each.secondary_opts] if is_public_flag else []:
            yield f"{path} {name}"
            if each.envvar:
                yield f"{path} {name} {each.envvar}"
    for name, child in getattr(command, "commands", {}).items():
        yield from walk(child, f"{path} {name}")
def show(app, *_, **__):
    print(json.dumps(list(walk(typer.main.get_command(app), ""))))
    sys.exit()
typer.Typer.__call__ = show
importlib.import_module(f"bitcharge.{sys.argv.pop()}.cli").main()
"""


@pytest.mark.parametrize("program", ["station", "ev_client", "coordinator"])
def test_no_flag_or_variable_is_gone(old, program):
    before, now = (
        set(json.loads(output_of(at / "python", "-c", LIST_FLAGS, program))) for at in (old, NEW)
    )
    assert len(before) > 10
    assert before - now == set()


LIST_NAMES = """
import inspect, json, bitcharge
found = {}
for name in bitcharge.__all__:
    thing = getattr(bitcharge, name)
    try:
        arguments = list(inspect.signature(thing).parameters.values())
    except (TypeError, ValueError):
        arguments = []
    members = [m for m in dir(thing) if m[0] != "_"] if inspect.isclass(thing) else []
    in_order = [each.name for each in arguments if each.kind != each.KEYWORD_ONLY]
    found[name] = [in_order, members + [each.name for each in arguments]]
print(json.dumps(found))
"""


def test_no_name_or_argument_of_the_library_is_gone(old):
    before, now = (json.loads(output_of(at / "python", "-c", LIST_NAMES)) for at in (old, NEW))
    assert before.keys() - now.keys() == set()
    for name, (arguments, members) in before.items():
        assert now[name][0][: len(arguments)] == arguments, name
        assert set(members) - set(now[name][1]) == set(), name


@pytest.mark.parametrize(
    "command",
    [
        "simulate --evs 5",
        "run --evs 3",
        "replay {examples}/sessions.csv --capacity 40 --to 2025-03-03",
        "size {examples}/sessions.csv --served 0.9 --to 2025-03-03",
        "game --fleet players.csv --capacity 20 --penalty 1",
    ],
)
def test_no_json_key_or_column_of_a_result_is_gone(old, command, save):
    save("id,utility,eta,chi,max_rate\na,log,1,20,22\nb,log,2,30,22\n", "players.csv")

    def names(programs, out):
        words = [word.format(examples=ROOT / "examples") for word in command.split()]
        keys = json.loads(output_of(programs / "coordinator", *words, "--json", "--out", out))
        files = {path.name for path in Path(out).iterdir()}
        headers = {path.name: path.read_text().split("\n")[0] for path in Path(out).glob("*.csv")}
        return {*keys, *files, *((f, c) for f, line in headers.items() for c in line.split(","))}

    assert names(old, "before") - names(NEW, "now") == set()


def test_no_metric_or_route_is_gone(old, site):
    def served(programs):
        port = free_port()
        station = site.station("--capacity", 11, "--http-port", port, programs=programs)
        ev = site.ev(programs=programs)
        wait_for(lambda: ev.kw and metrics(port).get("granted_watts"), "a grant in the metrics")
        assert {fetch(port, path).code for path in ("/", "/healthz")} == {200}
        text = re.sub(r'version="[^"]*"', 'version=""', fetch(port, "/metrics").text)
        series = set(re.findall(r"(?m)^bitcharge_\S+", text))
        for process in (ev, station):
            process.terminate()
            process.wait()
        return series

    before = served(old)
    assert len(before) > 5
    assert before - served(NEW) == set()
