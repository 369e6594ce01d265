"""The lowest version that pyproject.toml allows of each dependency, with the newest of theirs."""

import json
import re
import subprocess
import sys
import tomllib

import openpyxl
import pytest

from tests.deploy.checkout import ROOT, copy_sources, output_of
from tests.ev_client.driver.phones import Phone
from tests.ev_client.wallbox.test_wallbox_server import write_certificate
from tests.station.limits.meters import modbus_meter, mqtt_meter
from tests.station.web.client import fetch, metrics
from tests.support import free_port, wait_for

pytestmark = [
    pytest.mark.install,
    pytest.mark.timeout(600),
    pytest.mark.xdist_group("oldest"),
    pytest.mark.usefixtures("away_from_the_checkout"),
    pytest.mark.skipif(sys.version_info >= (3, 12), reason="they have no wheels for this Python"),
]


def lowest_versions():
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())
    project = declared["project"]
    requirements = project["dependencies"] + declared["build-system"]["requires"]
    for extra, needed in project["optional-dependencies"].items():
        requirements += needed if extra != "dev" else []
    # It is data, with no interface to change.
    requirements.remove("tzdata")
    assert all(">=" in each for each in requirements), "each dependency needs a lower bound"
    return [each.partition(",")[0].replace(">=", "==") for each in requirements]


@pytest.fixture(scope="module")
def oldest(tmp_path_factory):
    """The folder of programs."""
    folder = tmp_path_factory.mktemp("oldest")
    output_of(sys.executable, "-m", "venv", folder / "venv")
    install = (folder / "venv/bin/pip", "install", "--no-compile")
    output_of(*install, "--only-binary=:all:", *lowest_versions(), cwd=folder)
    output_of(*install, "--no-build-isolation", copy_sources(folder / "sources"), cwd=folder)
    return folder / "venv/bin"


@pytest.mark.parametrize(
    ("command", "status", "said"),
    [
        ("station enrol", 2, "Missing argument"),
        ("coordinator replay", 2, "Missing argument"),
        ("ev-client --station", 2, "requires an argument"),
        ("ev-client --algo fastest", 2, "--algo"),
        ("ev-client --help", 0, "The wallbox:"),
        ("station serve --help", 0, "--capacity KW"),
    ],
)
def test_the_command_line_is_understood(oldest, command, status, said):
    name, *flags = command.split()
    result = subprocess.run([oldest / name, *flags], capture_output=True, text=True, timeout=60)
    assert result.returncode == status and said in result.stdout + result.stderr
    assert "Traceback" not in result.stderr


def test_a_flag_overrides_the_environment_which_overrides_the_profile(oldest, site, monkeypatch):
    (site.folder / "car.toml").write_text("max-rate = 7\neta = 0.5\nchi = 20\n")
    monkeypatch.setenv("BITCHARGE_ETA", "0.25")
    monkeypatch.setenv("BITCHARGE_CHI", "30")
    ev = site.ev("--profile", "car.toml", "--chi", 40, programs=oldest)
    wait_for(lambda: "looking for" in ev.log, "the ev-client", 60)
    assert "(eta 0.25, chi 40), 0 to 7 kW" in ev.log


@pytest.mark.parametrize("meter", [mqtt_meter, modbus_meter])
def test_a_wallbox_gets_what_a_meter_leaves_and_its_driver_sees_it(oldest, site, tmp_path, meter):
    output_of(oldest / "station", "keygen", "keys")
    output_of(oldest / "station", "enrol", "bay")
    (cert, key), (http, ocpp, page) = write_certificate(tmp_path), [free_port() for _ in range(3)]
    flags = ("--state", "state", "--driver-port", page)
    output_of(oldest / "ev-client", *flags, "--signs", "signs.html")
    [link] = re.findall(r'href="([^"]*)"', (tmp_path / "signs.html").read_text())
    flags += ("--key", "bay.key", "--ocpp-port", ocpp, "--tls-cert", cert, "--tls-key", key)
    ev = site.ev(*flags, "--follow", 1, programs=oldest)
    wait_for(lambda: "looking for" in ev.log, "the ev-client", 60)
    car = ("--ca", cert, "--json", "--car-delay", 0, "--plug-at", 0)
    box = site.start("wallbox-simulator", f"wss://127.0.0.1:{ocpp}/a", *car, programs=oldest)

    def car_kw():
        return box.lines[-1]["kw"] if box.lines else 0

    with meter(tmp_path, lambda: round(5000 + 1000 * car_kw())) as url:
        flags = ("--capacity", 12.2, "--meter", url, "--keys", "keys", "--http-port", http)
        site.station(*flags, programs=oldest)
        wait_for(lambda: car_kw() == 6.9, "10 A", 90)
        phone = Phone()
        assert phone.put(link, 12).json["energy_kwh"] == 12
        wait_for(lambda: phone.get(link).json["kw"] == 6.9, "the power on the driver's page")
        wait_for(lambda: metrics(http).get("evs") == 1, "the metrics")
        assert fetch(http, "/").code == 200
    assert not any("Traceback" in process.log for process in site.processes)


def test_the_coordinator_runs_a_fleet_and_draws_its_report(oldest, tmp_path):
    command = [oldest / "coordinator", "run", "--evs", 3, "--json", "--out", "result"]
    assert json.loads(output_of(*command))["efficiency"] > 0.99
    assert "<svg" in (tmp_path / "result/report.html").read_text()


def test_the_coordinator_replays_a_workbook_and_an_old_code_page(oldest, tmp_path):
    rows = [("Beginn", "Ende", "kWh", "Stellplatz für")]
    rows += [(f"2024-03-14 0{n}:00", f"2024-03-14 1{n}:00", 10, f"Süd {n}") for n in range(3)]
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save("log.xlsx")
    (tmp_path / "log.csv").write_text("\n".join(";".join(map(str, row)) for row in rows), "cp1252")
    for log in ("log.xlsx", "log.csv"):
        command = [oldest / "coordinator", "replay", log, "--capacity", 7, "--json", "--out", "out"]
        assert json.loads(output_of(*command))["delivered_kwh"] == pytest.approx(30, abs=0.1)
