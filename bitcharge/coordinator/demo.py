"""A car park to try: a real station and ev-client, and simulated wallboxes in this process."""

import json
import logging
import signal
import socket
from datetime import datetime
from pathlib import Path

from bitcharge.common.process.clock import elapsed_s
from bitcharge.common.process.flags import as_arguments
from bitcharge.common.process.lifetime import Lifetime
from bitcharge.common.site.site_file import read_site
from bitcharge.coordinator.live.ports import first_port
from bitcharge.coordinator.live.site import START_TIMEOUT_S, LiveSite
from bitcharge.coordinator.wallbox_simulator.client import Client, Clients
from bitcharge.coordinator.wallbox_simulator.connector import Connector
from bitcharge.coordinator.wallbox_simulator.habits import Habits
from bitcharge.coordinator.wallbox_simulator.session import boxes_of
from bitcharge.errors import InputError
from bitcharge.ev_client.bidding.preferences import Preferences
from bitcharge.ev_client.driver.pages import write_signs
from bitcharge.ev_client.runtime.settings import DriverSettings

SITE = """
[circuits]
main = { amps = 40 }
garage = { parent = "main", amps = 25 }
yard = { parent = "main", amps = 25 }

[bays]
G1 = { circuit = "garage", wiring = "L1 L2 L3", box = "G1" }
G2 = { circuit = "garage", wiring = "L2 L3 L1", box = "G2" }
G3 = { circuit = "garage", wiring = "L3 L1 L2", box = "G3" }
Y1 = { circuit = "yard", wiring = "L1 L2 L3", box = "Y1" }
Y2 = { circuit = "yard", wiring = "L2 L3 L1", box = "Y2" }
Y3 = { circuit = "yard", wiring = "L3 L1 L2", box = "Y3" }
"""
# For the bays whose cars come and go: the first arrival, the stay and the time between arrivals.
VISITORS_S = {"G2": (20, 70, 110), "Y2": (0, 50, 90), "Y3": (35, 60, 130)}
# For each hour from the start on. The first two are dear, so that a long stay is worth a wait.
PRICES_CT = (39, 39, 18, 18, 18, 21, 24, 31, 36, 33, 28, 25) * 2
# The simulated cars follow within a second, so nobody need wait as long as for real ones.
FOLLOW_S = 2
PORTS_USED = 6
HABITS = Habits(car_delay_s=0.5)


def run_demo(host: str, as_json: bool, port: int | None = None) -> None:
    lifetime = Lifetime(None)
    signal.signal(signal.SIGHUP, signal.getsignal(signal.SIGTERM))
    _check_host(host)
    # The simulated boxes would report each of their connections.
    logging.getLogger("bitcharge").setLevel(logging.ERROR)
    port = first_port(port, PORTS_USED)
    # The station's own are the first two.
    http_port, ocpp_port, driver_port, owner_port = range(port + 2, port + PORTS_USED)
    with LiveSite(port=port) as live:
        site_file, state, signs = (live.folder / n for n in ("site.toml", "state", "signs.html"))
        site_file.write_text(SITE)
        site = read_site(site_file)
        tariff = live.folder / "tariff.csv"
        tariff.write_text(_tariff(datetime.now()))
        files = ("--site", site_file, "--tariff", tariff)
        live.start_station(*files, "--http-port", http_port, "--lease", 30)
        page = DriverSettings(driver_port, host)
        links = write_signs(signs, page.public_url, state, list(site.bays))
        flags = ("--site", site_file, "--state", state, "--ocpp-port", ocpp_port)
        for_the_owner = ("--owner-port", owner_port, "--keep-sessions", 1)
        bays = live.start_ev(
            "the bays",
            Preferences(),
            *flags,
            *for_the_owner,
            "--follow",
            FOLLOW_S,
            *as_arguments(page),
        )
        live.wait_for(lambda: b"looking" in bays.log.read_bytes(), "the bays", START_TIMEOUT_S)
        urls = [f"http://127.0.0.1:{each}/" for each in (http_port, owner_port)]
        _announce(urls, signs, links, as_json)

        boxes, start_s = boxes_of(site, HABITS), elapsed_s()
        clients = Clients(
            [Client(box, f"ws://127.0.0.1:{ocpp_port}/{name}") for name, box in boxes.items()]
        )

        def tick(now_s: float) -> None:
            live.check()
            if lifetime.over:
                clients.stop()
            for name, box in boxes.items():
                _come_or_go(name, box.connectors[1], now_s - start_s, now_s)

        clients.run(tick)


def _tariff(start: datetime) -> str:
    minute = start.minute - start.minute % 15
    rows = (f"{hour:02}:{minute:02},{PRICES_CT[hour - start.hour]}\n" for hour in range(24))
    return "time,price (ct/kWh)\n" + "".join(rows)


def _check_host(host: str) -> None:
    try:
        with socket.create_server((host, 0)) as probe:
            if probe.getsockname()[0] != "0.0.0.0":
                return
    except (OSError, TypeError):
        pass
    raise InputError(f"--host {host!r} is not an IPv4 address of this machine, such as 127.0.0.1")


def _come_or_go(bay: str, connector: Connector, running_s: float, now_s: float) -> None:
    first_s, stay_s, every_s = VISITORS_S.get(bay, (0, 1, 1))
    if running_s >= first_s and (running_s - first_s) % every_s < stay_s:
        connector.plug_in(now_s, card=f"CARD-{bay}")
    elif connector.car:
        connector.unplug(now_s)


def _announce(urls: list[str], signs: Path, links: dict[str, str], as_json: bool) -> None:
    station_url, owner_url = urls
    if as_json:
        pages = {"station": station_url, "owner": owner_url, "signs": signs.as_uri()}
        text = json.dumps(pages | {"bays": links})
    else:
        bays = "\n".join(
            f"  {bay}  {link}  ({'cars come and go' if bay in VISITORS_S else 'a car stays'})"
            for bay, link in links.items()
        )
        text = (
            f"Six simulated wallboxes of 16 A share 3 x 40 A.\n\n"
            f"The station's page:  {station_url}\nThe owner's page:    {owner_url}\n"
            f"The signs to print:  {signs.as_uri()}\n"
            f"The drivers' pages:\n{bays}\n\n"
            "Open G1, ask for 10 kWh in 1 h, and watch the power move.\n"
            "Open Y1, ask for 20 kWh in 8 h, and it waits for a cheaper hour.\n"
            "Ctrl-C stops everything."
        )
    print(text, flush=True)
