"""The last release, installed from this repository's history, beside the current code."""

import json
import re
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from tests.deploy.checkout import ROOT, output_of
from tests.station.web.client import fetch, metrics
from tests.support import free_port, wait_for

pytestmark = [pytest.mark.install, pytest.mark.timeout(600), pytest.mark.xdist_group("release")]

RELEASE = "2a22726"
NEW = Path(sys.executable).parent


@pytest.fixture(scope="module")
def old(tmp_path_factory):
    """The folder of the release's programs. It borrows the libraries of this environment."""
    folder = tmp_path_factory.mktemp("release")
    archive = ["git", "archive", "--output", folder / "release.tar", RELEASE]
    if subprocess.run(archive, cwd=ROOT, capture_output=True).returncode:
        pytest.skip(f"this copy has no git history that reaches {RELEASE}")
    output_of(sys.executable, "-m", "venv", folder / "venv")
    programs = folder / "venv" / "bin"
    output_of(programs / "pip", "install", "--no-deps", folder / "release.tar", cwd=folder)
    [packages] = (folder / "venv").glob("lib/*/site-packages")
    (packages / "libraries.pth").write_text(sysconfig.get_path("purelib"))
    where = output_of(programs / "python", "-c", "import bitcharge as b; print(b)", cwd=folder)
    assert str(packages) in where
    return programs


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


def test_a_station_with_circuits_refuses_an_old_ev_and_both_say_so(old, site, save):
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
        series = set(re.findall(r"(?m)^bitcharge_\S+", fetch(port, "/metrics").text))
        for process in (ev, station):
            process.terminate()
            process.wait()
        return series

    before = served(old)
    assert len(before) > 5
    assert before - served(NEW) == set()
