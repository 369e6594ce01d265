"""The lean install: its size, a whole site on it, and the upgrade of a running site to it."""

import re
import signal
import sys
import time

import pytest

from bitcharge.common.site.site_file import read_site
from bitcharge.version import __version__
from tests.deploy.checkout import ROOT, copy_sources, git_url, install_release, output_of
from tests.ev_client.driver.phones import Phone, in_hours
from tests.ev_client.wallbox.park import fullest_share
from tests.ev_client.wallbox.test_live_park import amps_of
from tests.station.limits.meters import modbus_meter, mqtt_meter
from tests.station.web.client import fetch, metrics
from tests.support import free_port, wait_for

pytestmark = [
    pytest.mark.install,
    pytest.mark.timeout(600),
    pytest.mark.xdist_group("site"),
    pytest.mark.usefixtures("away_from_the_checkout"),
]

LAST_RELEASE = "e4eb15a"
TWO_BAYS = """
circuits.main.amps = 20
[bays]
A = { circuit = "main", wiring = "L1 L2 L3", box = "a" }
B = { circuit = "main", wiring = "L2 L3 L1", box = "b" }
"""
CARS = ("--json", "--car-phases", 3, "--car-delay", 0)


@pytest.fixture(scope="module")
def lean(tmp_path_factory):
    """The folder of programs."""
    folder = tmp_path_factory.mktemp("lean")
    sources = copy_sources(folder / "sources")
    output_of(sys.executable, "-m", "venv", folder / "venv")
    programs = folder / "venv" / "bin"
    url = f"{git_url(sources)}#subdirectory=deploy/site"
    output_of(programs / "pip", "install", url, cwd=folder)
    sources.rename(folder / "out-of-reach")
    return programs


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    return install_release(LAST_RELEASE, tmp_path_factory.mktemp("release"))


def write_signs(programs, flags, folder):
    output_of(programs / "ev-client", *flags, "--signs", folder / "signs.html")
    return re.findall(r'href="([^"]*)"', (folder / "signs.html").read_text())


def test_it_takes_under_100_mb_with_pip_and_has_no_laboratory(lean):
    files = [path for path in lean.parent.rglob("*") if not path.is_symlink()]
    size_mb = sum(path.stat().st_size for path in files) / 1e6
    print(f"The environment takes {size_mb:.0f} MB.")
    assert size_mb < 100
    assert "numpy" not in output_of(lean / "pip", "list")
    assert not (lean / "coordinator").exists()


@pytest.mark.parametrize("meter", [mqtt_meter, modbus_meter])
def test_it_runs_a_site_with_a_meter_a_tariff_and_all_three_pages(lean, site, save, meter):
    plan = save(TWO_BAYS, "site.toml")
    http, ocpp, driver, owner = (free_port() for _ in range(4))
    output_of(lean / "station", "keygen", "keys")
    output_of(lean / "station", "enrol", "garage")
    flags = ("--site", plan, "--state", "state", "--driver-port", driver)
    links = write_signs(lean, flags, site.folder)
    flags += ("--key", "garage.key", "--ocpp-port", ocpp, "--owner-port", owner)
    ev = site.ev(*flags, "--keep-sessions", 30, "--follow", 1, programs=lean)
    wait_for(lambda: "looking for" in ev.log, "the ev-client", 60)
    url = f"ws://127.0.0.1:{ocpp}"
    boxes = site.start("wallbox-simulator", url, "--site", plan, *CARS, programs=lean)

    def connection_w():
        return round(5000 + 690 * sum(amps_of(boxes).values()))

    with meter(site.folder, connection_w) as address:
        flags = ("--site", plan, "--keys", "keys", "--capacity", 40, "--meter", address)
        flags += ("--tariff", ROOT / "examples" / "tariff.csv", "--http-port", http)
        site.station(*flags, programs=lean)
        wait_for(lambda: min(amps_of(boxes).values(), default=0) >= 9, "two charging cars", 90)
        wait_for(lambda: metrics(http).get("tariff_usable"), "the prices")
        assert "main" in fetch(http, "/").text
        phone = Phone()
        assert phone.send(links[0]).status == 200
        assert phone.put(links[0], 40).json["energy_kwh"] == 40
        assert 'data-bay="B"' in phone.send(f"http://127.0.0.1:{owner}/").text

        def has_stated_need():
            # The page shows its last snapshot, which may be from before the car came.
            need = phone.send(f"http://127.0.0.1:{owner}/bays/A").json["need"]
            return need is not None and need["kind"] == "stated"

        wait_for(has_stated_need, "the need")
    assert not any("Traceback" in process.log for process in site.processes)


def longest_stop_s(lines):
    """Of any bay, among the simulator's lines. Every stop must have ended."""
    stopped_s = {}
    longest_s = 0.0
    for line in lines:
        if not line["kw"]:
            stopped_s.setdefault(line["bay"], line["time"])
        elif line["bay"] in stopped_s:
            longest_s = max(longest_s, line["time"] - stopped_s.pop(line["bay"]))
    assert not stopped_s
    return longest_s


@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGTERM], ids=["killed", "stopped"])
def test_a_charging_site_is_upgraded_in_the_manuals_order(released, lean, site, save, ending):
    """First the ev-client and then the station, on the release's keys, state and signs."""
    lease_s = 45
    plan = save(TWO_BAYS, "site.toml")
    http, ocpp, driver = (free_port() for _ in range(3))
    output_of(released / "station", "keygen", "keys")
    output_of(released / "station", "enrol", "garage")
    ev_flags = ("--site", plan, "--state", "state", "--driver-port", driver)
    link = write_signs(released, ev_flags, site.folder)[0]
    ev_flags += ("--key", "garage.key", "--ocpp-port", ocpp, "--follow", 2)
    station_flags = ("--site", plan, "--keys", "keys", "--lease", lease_s, "--http-port", http)
    station = site.station(*station_flags, programs=released)
    ev = site.ev(*ev_flags, programs=released)
    wait_for(lambda: "looking for" in ev.log, "the ev-client", 60)
    boxes = site.start("wallbox-simulator", f"ws://127.0.0.1:{ocpp}", "--site", plan, *CARS)

    def both_charge():
        amps = amps_of(boxes).values()
        return len(amps) == 2 and min(amps) >= 6 and sum(amps) >= 19

    wait_for(both_charge, "two charging cars", 90)
    phone = Phone()
    # It is so far from urgent that the shares stay much as they are.
    assert phone.put(link, 12, in_hours(20)).status == 200
    wait_for(lambda: phone.get(link).json["delivered_kwh"] > 0.01, "some energy")
    seen = len(boxes.lines)

    ev.send_signal(ending)
    ev.wait()
    ev = site.ev(*ev_flags, programs=lean)
    wait_for(lambda: ev.log.count("has connected") == 2, "the boxes", 60)
    wait_for(lambda: both_charge() and metrics(http).get("evs") == 2, "the cars", 2 * lease_s)
    wait_for(lambda: phone.get(link).status == 200, "the driver's page")
    assert phone.get(link).json["energy_kwh"] == 12
    stop_s = longest_stop_s(boxes.lines[seen:])
    print(f"The cars stopped for {stop_s:.0f} s.")
    if ending == signal.SIGKILL:
        assert stop_s == 0
    else:
        # Past the lease, the cars need a search and a trial to start again.
        assert 0 < stop_s < lease_s + 30
    seen = len(boxes.lines)

    station.terminate()
    station.wait()
    old_leases_end_s = time.monotonic() + lease_s
    site.station(*station_flags, first_run=False, programs=lean)

    def has_settled():
        status = Phone().send(f"http://127.0.0.1:{http}/status")
        return status.status == 200 and status.json["state"] == "settled"

    wait_for(has_settled, "the new station to end its wait", 2 * lease_s)
    assert time.monotonic() > old_leases_end_s
    assert f'version="{__version__}"' in fetch(http, "/metrics").text
    assert both_charge()
    assert longest_stop_s(boxes.lines[seen:]) == 0
    assert fullest_share(read_site(plan), boxes.lines) <= 1.001
    assert not any("Traceback" in process.log for process in site.processes)
