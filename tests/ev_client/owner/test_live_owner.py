"""An owner at work, with real processes: in Chromium, and with an editor on the site file."""

import csv
import re
import signal

import pytest

from bitcharge.common.site.site_file import read_site
from tests.ev_client.driver.phones import Phone
from tests.ev_client.wallbox.park import fullest_share
from tests.ev_client.wallbox.test_live_park import amps_of
from tests.station.web.test_browser import browser  # noqa: F401
from tests.support import free_port, wait_for

pytestmark = pytest.mark.slow

HEAD = "circuits.main.amps = {amps}\n[bays]\n"
CARS = ("--json", "--car-phases", 3, "--car-delay", 0)


def bay_line(name, box=None, connector=1, circuit="main"):
    place = f'box = "{box or name}", connector = {connector}'
    return f'{name} = {{ circuit = "{circuit}", wiring = "L1 L2 L3", {place} }}\n'


def test_the_owner_sees_a_dead_box_and_a_wait_and_steers_the_bays(browser, site, save):  # noqa: F811
    page, port = browser, free_port()
    head = HEAD.format(amps=10)
    path = save(head + "".join(map(bay_line, "ABC")), "site.toml")
    flags = ("--site", path, "--ocpp-port", port, "--owner-port", port + 1, "--follow", 1)
    flags += ("--state", site.folder / "state", "--keep-sessions", 30)
    site.station("--site", path, "--lease", 30)
    first = site.ev(*flags)
    wait_for(lambda: "looking for" in first.log, "the ev-client", 60)
    url = f"ws://127.0.0.1:{port}"
    simulated = save(head + "".join(map(bay_line, "AB")), "simulated.toml")
    boxes = site.start("wallbox-simulator", url, "--site", simulated, *CARS)
    visit = ("--plug-at", 1, "--unplug-at", 2)
    doomed = site.start("wallbox-simulator", f"{url}/C", "--json", *visit)

    def shows(selector, pattern, within_s=60):
        script = "return document.querySelector(arguments[0]).innerText"
        wait_for(
            lambda: re.search(pattern, page.execute_script(script, selector)), pattern, within_s
        )

    def tap(bay, label):
        script = """
            const bay = document.querySelector(`[data-bay=${arguments[0]}]`);
            bay.querySelector("details").open = true;
            window.confirm = () => true;
            [...bay.querySelectorAll("button")].find((b) => b.innerText == arguments[1]).click();
        """
        page.execute_script(script, bay, label)

    phone = {"width": 320, "height": 640, "deviceScaleFactor": 1, "mobile": True}
    page.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
    page.get(f"http://127.0.0.1:{port + 1}/")
    shows("#sessions", r"C\s+1\s")
    shows("#troubles", "Nothing needs your attention")
    # It dies as one does that loses its power, with no word to close the connection.
    doomed.send_signal(signal.SIGSTOP)
    shows("#troubles", "Wallbox not connected: C", within_s=30)

    [charging] = [bay for bay, amps in amps_of(boxes).items() if amps]
    [waiting] = set("AB") - {charging}
    shows(f"[data-bay={waiting}] .reason", "other cars have the power")
    tap(waiting, "Give priority")
    wait_for(lambda: amps_of(boxes) == {waiting: 10, charging: 0}, "the power to move", 60)
    shows(f"[data-bay={waiting}]", r"Priority\s+6.9 kW")
    assert page.execute_script("return document.documentElement.scrollWidth") == 320
    assert page.get_log("browser") == []

    tap(waiting, "Take out of service")
    shows(f"[data-bay={waiting}] .reason", "Out of service")
    first.kill()
    first.wait()
    shows("#offline", "No answer")
    second = site.ev(*flags)
    wait_for(lambda: amps_of(boxes) == {waiting: 0, charging: 10}, "the other car's turn", 90)
    wait_for(lambda: second.log.count("has connected") == 2, "the boxes")
    answer = Phone().send(f"http://127.0.0.1:{port + 1}/bays/{waiting}").json
    assert (answer["reason"], answer["priority"]) == ("out_of_service", True)
    assert not any(line["kw"] for line in second.lines if line["bay"] == waiting)
    rows = Phone().send(f"http://127.0.0.1:{port + 1}/sessions.csv").text.splitlines()
    assert [(row["bay"], row["card"]) for row in csv.DictReader(rows)] == [("C", "simulator")]


def test_bays_are_added_to_a_charging_site_and_no_car_stops(site, save):
    """One has a box of its own on a circuit that had no bay, and one is a box's second socket."""
    port = free_port()
    head = 'circuits.yard = { parent = "main", amps = 32 }\n' + HEAD.format(amps=110)
    old = head + "".join(bay_line(f"B{number}") for number in range(1, 15))
    socket = bay_line("B16", box="B1", connector=2)
    stations, own = save(old, "station.toml"), save(old, "site.toml")
    passwords = save("".join(f'B{n} = "secret"\n' for n in range(1, 15)), "passwords.toml")
    site.station("--site", stations, "--lease", 60)
    flags = ("--site", own, "--ocpp-port", port, "--ocpp-passwords", passwords, "--follow", 1)
    ev = site.ev(*flags, "--owner-port", port + 1, "--remote-start")
    wait_for(lambda: "looking for" in ev.log, "the ev-client", 60)
    url, simulated = f"ws://127.0.0.1:{port}", ("--password", "secret", *CARS)
    boxes = site.start(
        "wallbox-simulator", url, *simulated, "--site", save(old + socket, "14.toml")
    )
    # Until it has been let in, only its waiting for a start keeps it from charging.
    newcomer = site.start("wallbox-simulator", f"{url}/B15", *simulated, "--habit=waits_for_start")
    new = old + socket + bay_line("B15", circuit="yard")

    def charging():
        return {bay for bay, amps in amps_of(boxes).items() if amps}

    wait_for(lambda: len(charging()) == 14, "14 charging cars", 90)
    wait_for(lambda: "calls itself 'B15'" in ev.log, "the hint")
    seen, before = len(boxes.lines), charging()
    save(new, "station.toml")
    save(new, "site.toml")
    wait_for(lambda: "no password for 'B15'" in ev.log, "the missing step")
    save(passwords.read_text() + 'B15 = "secret"\n', "passwords.toml")
    wait_for(lambda: len(charging()) == 15 and newcomer.lines[-1]["kw"], "the new cars", 90)
    assert all(line["kw"] for line in boxes.lines[seen:] if line["bay"] in before)
    own_lines = [line | {"bay": "B15", "pins": [line["kw"] / 0.69] * 3} for line in newcomer.lines]
    lines = sorted(boxes.lines + own_lines, key=lambda line: line["time"])
    assert fullest_share(read_site(own), lines) <= 1.001

    def status():
        return Phone().send(f"http://127.0.0.1:{port + 1}/status").json

    wait_for(lambda: (len(status()["bays"]), status()["troubles"]) == (16, []), "the page")
    assert "Traceback" not in ev.log
