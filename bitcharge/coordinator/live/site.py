"""One station and its EVs, each a real process, on a pair of loopback ports."""

import json
import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path

from bitcharge.common.process.flags import as_arguments, as_values
from bitcharge.common.process.lifetime import raise_file_limit
from bitcharge.common.site import load_site
from bitcharge.common.wire import keys
from bitcharge.common.wire.messages import MAX_EVS
from bitcharge.coordinator.live.children import Child, Children, module, program
from bitcharge.coordinator.live.ports import first_port
from bitcharge.errors import InputError
from bitcharge.ev_client.bidding.preferences import Preferences

Advance = Callable[[int], object]
Place = tuple[str, int]
"""A car's bay, and how many phases it uses."""

# Each process takes some 20 MiB of its own. Larger fleets share a few processes.
MAX_EV_PROCESSES = 200
EVS_PER_HOST = 125
START_TIMEOUT_S = 120.0


def check_live_size(evs: int) -> None:
    if evs > MAX_EVS:
        raise InputError(
            f"one station serves at most {MAX_EVS:,} EVs, not {evs:,}. "
            "Use `coordinator simulate` for a larger fleet."
        )
    files = 2 * evs + 128
    if (allowed := raise_file_limit(files)) < files:
        raise InputError(
            f"{evs:,} live EVs need {files:,} open files and only {allowed:,} are allowed. "
            "Raise that with `ulimit -n`, or run fewer EVs."
        )


class LiveSite(Children):
    def __init__(
        self, site_file: Path | None = None, keyed: bool = False, port: int | None = None
    ) -> None:
        """`keyed` gives each bay of the site a certified key. The default `port` is a free one."""
        self._port = port
        self.site_file, self.wiring, self._keyed = site_file, load_site(site_file), keyed
        self._site_flags = ("--site", site_file) if site_file else ()

    def start_station(self, *flags: object, piped: bool = False, lab: bool = False) -> Child:
        """The `lab`'s station also takes the flags of an experiment."""
        port = first_port(self._port)
        self.address = f"127.0.0.1:{port}"
        # Its EVs are all ours and new, so there are no leases of an earlier run to wait for.
        station_program = module("coordinator.experiments.station") if lab else program("station")
        command = [*station_program, "serve", "--port", port, *flags, *self._site_flags]
        if self._keyed:
            keys.create_station_keys(folder := self.folder / "keys")
            keys.create_authority(folder, folder / keys.AUTHORITY_SECRET)
            for bay in self.wiring.bays:
                keys.enrol(folder, bay, self.folder / f"{bay}.key")
            command += ["--keys", folder]
        self._station_command = command
        station = self.start("the station", [*command, "--first-run"], piped)
        self.wait_for(lambda: station.has_started, "the station to start", START_TIMEOUT_S)
        return station

    def restart_station(self, station: Child) -> None:
        self.stop(station)
        station.process.wait()
        self.start("the station", self._station_command)

    def _key(self, place: Place | None) -> Path | None:
        """That of a bay. A process for all bays uses the first one's."""
        bay = place[0] if place else next(iter(self.wiring.bays), "")
        return self.folder / f"{bay}.key" if self._keyed else None

    def start_ev(
        self,
        name: str,
        preferences: Preferences,
        *flags: object,
        piped: bool = False,
        command: Sequence[str] | None = None,
        place: Place | None = None,
    ) -> Child:
        arguments = [*(command or program("ev-client")), "--station", self.address]
        arguments += as_arguments(preferences)
        if key := self._key(place):
            flags += ("--key", key)
        if place:
            flags += (*self._site_flags, f"--bay={place[0]}", "--car-phases", place[1])
        return self.start(f"the ev-client of {name}", [*arguments, *flags], piped)

    def trace_path(self, index: int) -> Path:
        return self.folder / f"ev-{index}.trace"

    def start_fleet(
        self,
        names: Sequence[str],
        fleet: Sequence[Preferences],
        advance: Advance,
        shared: bool = False,
        command: Sequence[str] | None = None,
        places: Sequence[Place | None] = (),
    ) -> list[Child]:
        """Start EVs that record their rounds, a few at a time so that none starves."""
        shared = shared or len(fleet) > MAX_EV_PROCESSES
        step = math.ceil(len(fleet) / math.ceil(len(fleet) / EVS_PER_HOST)) if shared else 1
        children: list[Child] = []
        where = places or [None for _ in fleet]

        def starting() -> int:
            return sum(not child.has_started for child in children)

        for first in range(0, len(fleet), step):
            group, own = fleet[first : first + step], where[first : first + step]
            self.wait_for(lambda: starting() <= (os.cpu_count() or 1), "an EV", START_TIMEOUT_S)
            if shared:
                children.append(self._start_host(first, group, own))
            else:
                name, flags = repr(names[first]), ("--trace", self.trace_path(first))
                children.append(
                    self.start_ev(name, group[0], *flags, command=command, place=own[0])
                )
            advance(len(group))
        self.wait_for(lambda: not starting(), "the EVs to start", START_TIMEOUT_S)
        return children

    def _start_host(
        self, first: int, group: Sequence[Preferences], places: Sequence[Place | None]
    ) -> Child:
        plan = self.folder / f"host-{first}.json"
        evs = {
            str(self.trace_path(first + i)): (as_values(each), places[i], self._key(places[i]))
            for i, each in enumerate(group)
        }
        plan.write_text(
            json.dumps({"station": self.address, "site": self.site_file, "evs": evs}, default=str)
        )
        name = f"the process of EVs {first + 1} to {first + len(group)}"
        return self.start(name, [*module("coordinator.live.host"), plan])
