"""One run of the simulator: its timetable, and what it prints."""

import json
import ssl
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import cycle
from pathlib import Path
from urllib.parse import quote, unquote

from websockets.exceptions import InvalidURI
from websockets.headers import build_authorization_basic
from websockets.uri import parse_uri

from bitcharge.common.process.clock import elapsed_s
from bitcharge.common.site.wiring import Site
from bitcharge.coordinator.wallbox_simulator.box import Box
from bitcharge.coordinator.wallbox_simulator.client import Client, Clients
from bitcharge.coordinator.wallbox_simulator.connector import Connector
from bitcharge.coordinator.wallbox_simulator.habits import Habits
from bitcharge.errors import InputError

# A tapering car would otherwise print twenty lines a second.
PRINTED_STEP_KW = 0.05
MIXED_PHASES = (3, 1, 3, 2, 1)


@dataclass(frozen=True)
class Timetable:
    """In seconds from the start. None is never."""

    plug_s: float
    unplug_s: float | None
    resume_s: float | None
    drop_s: float | None
    return_s: float | None
    reboot_s: float | None


@dataclass(frozen=True)
class Login:
    url: str
    password: str | None
    ca: Path | None
    trace: bool

    def client(self, box: Box, url: str) -> Client:
        try:
            parts = parse_uri(url)
        except (InvalidURI, ValueError) as error:
            raise InputError(f"{url!r} is not a URL such as ws://127.0.0.1:9000/box1") from error
        client = Client(box, url)
        if self.password is not None:
            box_id = unquote(parts.path.rpartition("/")[2])
            if ":" in box_id:
                raise InputError(
                    "with --password, the id at the end of the URL cannot hold a colon"
                )
            client.headers["Authorization"] = build_authorization_basic(box_id, self.password)
        if parts.secure:
            try:
                client.tls = ssl.create_default_context(cafile=self.ca)
            except OSError as error:
                raise InputError(f"--ca: cannot read a PEM certificate from {self.ca}") from error
            if box.habits.rsa_only:
                client.tls.maximum_version = ssl.TLSVersion.TLSv1_2
                client.tls.set_ciphers("AES128-GCM-SHA256:AES256-GCM-SHA384")
        if self.trace:
            client.on_frame = lambda way, frame: print(f"{way:>3} {frame}", file=sys.stderr)
        return client


def boxes_of(site: Site, habits: Habits) -> dict[str, Box]:
    """A box for each that the site names. Unless `habits` say otherwise, the cars are a mix."""
    bays: dict[str, dict[int, Habits]] = {}
    for bay, car_phases in zip(site.bays.values(), cycle(MIXED_PHASES)):
        if bay.box:
            bays.setdefault(bay.box, {})[bay.connector] = replace(
                habits,
                max_amps=bay.max_amps,
                phases=bay.phases,
                voltage_v=bay.voltage_v if bay.neutral else site.stated_voltage_v,
                neutral=bay.neutral,
                car_phases=habits.car_phases or car_phases,
            )
    if not bays:
        raise InputError('no bay of --site has a wallbox: add box = "AN ID" to one')
    epoch_s = time.time() - elapsed_s()
    return {
        box_id: Box(replace(own[min(own)], connectors=max(own)), epoch_s, own)
        for box_id, own in bays.items()
    }


class Session:
    def __init__(self, habits: Habits, site: Site | None, login: Login, as_json: bool) -> None:
        """With a site, each box adds its id to the URL."""
        if site is None:
            box = Box(habits, time.time() - elapsed_s())
            self._clients = [login.client(box, login.url)]
            several = len(box.connectors) > 1
            self._bays = {str(n) if several else "": each for n, each in box.connectors.items()}
        else:
            boxes, url = boxes_of(site, habits), login.url.rstrip("/")
            self._clients = [
                login.client(box, f"{url}/{quote(name)}") for name, box in boxes.items()
            ]
            self._bays = {
                name: boxes[bay.box].connectors[bay.connector]
                for name, bay in site.bays.items()
                if bay.box
            }
        self._as_json = as_json
        self._events: list[tuple[float, Callable[[float], object]]] = []
        self._printed: dict[str, tuple[str, float, float]] = {}

    def run(self, timetable: Timetable) -> None:
        events: list[tuple[float | None, Callable[[float], object]]] = []
        for connector in self._bays.values():
            events += [
                (timetable.plug_s, connector.plug_in),
                (timetable.unplug_s, connector.unplug),
                (timetable.resume_s, _setter(connector.habits, "battery_kwh", None)),
            ]
        for client in self._clients:
            events += [
                (timetable.drop_s, _setter(client, "online", False)),
                (timetable.return_s, _setter(client, "online", True)),
                (timetable.reboot_s, client.box.reboot),
            ]
        start_s = elapsed_s()
        self._events = [(start_s + at_s, act) for at_s, act in events if at_s is not None]
        self._events.sort(key=lambda event: event[0])
        Clients(self._clients).run(self._tick)

    def _tick(self, now_s: float) -> None:
        while self._events and self._events[0][0] <= now_s:
            self._events.pop(0)[1](now_s)
        unix_s = time.time()
        for name, connector in self._bays.items():
            last, kw = self._printed.get(name), round(connector.draw_w / 1000, 3)
            state = (connector.status, connector.offered_amps)
            if not last or last[:2] != state or abs(kw - last[2]) >= PRINTED_STEP_KW:
                self._printed[name] = (*state, kw)
                print(self._line(name, connector, kw, unix_s), flush=True)

    def _line(self, name: str, connector: Connector, kw: float, unix_s: float) -> str:
        status, amps = connector.status, connector.offered_amps
        if self._as_json:
            more = (
                {"bay": name, "pins": connector.car.pins_a if connector.car else ()} if name else {}
            )
            return json.dumps({"time": unix_s, "status": status, "amps": amps, "kw": kw} | more)
        start = f"{time.strftime('%X')} {name}".strip()
        return f"{start} {status:<13} offers {amps:4g} A, car draws {kw:5.2f} kW"


def _setter(target: object, name: str, value: object) -> Callable[[float], None]:
    return lambda _: setattr(target, name, value)
