"""One run of the simulator: its timetable, and what it prints."""

import json
import ssl
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

from websockets.exceptions import InvalidURI
from websockets.headers import build_authorization_basic
from websockets.uri import parse_uri

from bitcharge.common.process.clock import elapsed_s
from bitcharge.coordinator.wallbox_simulator.box import Box
from bitcharge.coordinator.wallbox_simulator.client import Client
from bitcharge.coordinator.wallbox_simulator.habits import Habits
from bitcharge.errors import InputError

# A tapering car would otherwise print twenty lines a second.
PRINTED_STEP_KW = 0.05


@dataclass(frozen=True)
class Timetable:
    """In seconds from the start. None is never."""

    plug_s: float
    unplug_s: float | None
    resume_s: float | None
    drop_s: float | None
    return_s: float | None


@dataclass(frozen=True)
class Output:
    as_json: bool
    trace: bool


def _client(box: Box, url: str, password: str | None, ca: Path | None, trace: bool) -> Client:
    try:
        parts = parse_uri(url)
    except (InvalidURI, ValueError) as error:
        raise InputError(f"{url!r} is not a URL such as ws://127.0.0.1:9000/box1") from error
    headers, tls = {}, None
    if password is not None:
        box_id = unquote(parts.path.rpartition("/")[2])
        if ":" in box_id:
            raise InputError("with --password, the id at the end of the URL cannot hold a colon")
        headers["Authorization"] = build_authorization_basic(box_id, password)
    if parts.secure:
        try:
            tls = ssl.create_default_context(cafile=ca)
        except OSError as error:
            raise InputError(f"--ca: cannot read a PEM certificate from {ca}") from error

    def on_frame(direction: str, frame: str) -> None:
        if trace:
            print(f"{direction:>3} {frame}", file=sys.stderr)

    return Client(box, url, headers, tls, on_frame)


class Session:
    def __init__(
        self, habits: Habits, url: str, password: str | None, ca: Path | None, output: Output
    ) -> None:
        self._box = Box(habits, time.time() - elapsed_s())
        self._client = _client(self._box, url, password, ca, output.trace)
        self._as_json = output.as_json
        self._events: list[tuple[float, Callable[[float], None]]] = []
        self._printed: tuple[str, float, float] | None = None

    def run(self, timetable: Timetable) -> None:
        box, start_s = self._box, elapsed_s()
        events: list[tuple[float | None, Callable[[float], None]]] = [
            (timetable.plug_s, box.plug_in),
            (timetable.unplug_s, box.unplug),
            (timetable.resume_s, lambda _: setattr(box.habits, "battery_kwh", None)),
            (timetable.drop_s, lambda _: setattr(self._client, "online", False)),
            (timetable.return_s, lambda _: setattr(self._client, "online", True)),
        ]
        self._events = [(start_s + at_s, act) for at_s, act in events if at_s is not None]
        self._events.sort(key=lambda event: event[0])
        self._client.run(self._tick)

    def _tick(self, now_s: float) -> None:
        while self._events and self._events[0][0] <= now_s:
            self._events.pop(0)[1](now_s)
        box, last = self._box, self._printed
        status, amps, kw = box.status, box.offered_amps, round(box.draw_w / 1000, 3)
        if last and last[:2] == (status, amps) and abs(kw - last[2]) < PRINTED_STEP_KW:
            return
        self._printed = (status, amps, kw)
        if self._as_json:
            line = json.dumps({"time": time.time(), "status": status, "amps": amps, "kw": kw})
        else:
            line = f"{time.strftime('%X')} {status:<13} offers {amps:4g} A, car draws {kw:5.2f} kW"
        print(line, flush=True)
