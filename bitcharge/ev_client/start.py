"""Puts a process's EVs together from its settings: one car, or one for each of its bays."""

import logging
import math
import os
import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import zmq

from bitcharge.common.process.clock import elapsed_s
from bitcharge.common.process.extras import needs_extra
from bitcharge.common.process.lifetime import Lifetime
from bitcharge.common.process.notices import NARRATION_GAP_S, Notices
from bitcharge.common.site import load_site
from bitcharge.common.site.wiring import DEFAULT_MAX_AMPS, MIN_AMPS, Bay
from bitcharge.common.wire.keys import read_charger_key, read_revoked
from bitcharge.common.wire.transport import Socket
from bitcharge.errors import InputError
from bitcharge.ev_client.bidding.bidder import Bidder
from bitcharge.ev_client.bidding.preferences import Preferences
from bitcharge.ev_client.protocol.charger import Charger, InstantCharger
from bitcharge.ev_client.protocol.demand import Demand
from bitcharge.ev_client.protocol.ev import Ev
from bitcharge.ev_client.protocol.footprint import Footprint
from bitcharge.ev_client.protocol.peers import Trust
from bitcharge.ev_client.runtime.lab import SteppedCar, Trace
from bitcharge.ev_client.runtime.link import Link
from bitcharge.ev_client.runtime.loop import run_evs
from bitcharge.ev_client.runtime.output import GrantLines, Narrator, Watcher
from bitcharge.ev_client.runtime.settings import (
    BaySettings,
    DriverSettings,
    LinkSettings,
    ProcessSettings,
)
from bitcharge.ev_client.wallbox import WallboxSettings, open_wallboxes

if TYPE_CHECKING:
    from bitcharge.ev_client.wallbox.server.listener import WallboxServer

# Wallboxes and phones are served by other threads, whose news the loop picks up this often.
WALLBOX_WAIT_S = 0.1

logger = logging.getLogger("bitcharge")


@dataclass(frozen=True)
class Settings:
    preferences: Preferences
    link: LinkSettings
    bays: BaySettings
    wallbox: WallboxSettings
    process: ProcessSettings
    driver: DriverSettings = field(default_factory=DriverSettings)


def start(settings: Settings) -> None:
    """One car's side of bitcharge: asks the station for power, and keeps its reasons private.

    Each flag can also be set in the environment, --max-rate as BITCHARGE_MAX_RATE, or in a
    profile, as max_rate.

    Example: ev-client --energy 20 --depart 17:30 --max-rate 11
    """
    address = settings.link.address
    key = read_charger_key(settings.link.key) if settings.link.key else None
    revoked = read_revoked(settings.link.revoked) if settings.link.revoked else frozenset()
    trust = Trust(key.identity if key else None, revoked)
    site = load_site(settings.bays.site_file)
    has_wallboxes = settings.wallbox.port is not None
    signs = settings.driver.signs
    bays = settings.bays.chosen(site, has_wallboxes or bool(signs)) if site.circuits else None
    if signs:
        return _write_signs(signs, settings, [bay.name for bay in bays] if bays else [""])
    cars = [_car(settings, bay) for bay in bays] if bays else [_car(settings, None)]
    server = _server(settings, bays, cars) if has_wallboxes else None
    if server and settings.wallbox.check:
        return _check(server)
    lifetime = Lifetime(settings.process.parent_pid)
    with ExitStack() as stack:
        evs, watchers, narrators = _assemble(settings, cars, server, trust, stack)
        context: zmq.Context[Socket] = stack.enter_context(zmq.Context())
        wait_s = WALLBOX_WAIT_S if has_wallboxes or settings.driver.port else math.inf
        link = Link(evs, context, address, key, Notices(gap_s=NARRATION_GAP_S).notify, wait_s, site)
        logger.info("%s", cars[0].preferences.describe())
        if bays:
            served = f"bay {bays[0].name}" if len(bays) == 1 else f"{len(bays)} bays"
            logger.info("serving %s", served)
        logger.info("looking for the station at %s", address)
        run_evs(link, watchers, narrators, lifetime)
    logger.info("stopped")


class _Car(NamedTuple):
    preferences: Preferences
    """With the rates that follow from its bay and its wallbox."""
    footprint: Footprint


def _assemble(
    settings: Settings,
    cars: list[_Car],
    server: "WallboxServer | None",
    trust: Trust,
    stack: ExitStack,
) -> tuple[list[Ev], list[Watcher], list[Narrator]]:
    """Make an EV for each car, and start all that serves them. `stack` stops it again."""
    process = settings.process
    chargers = server.chargers if server else _without_wallboxes(process, cars)
    evs = []
    watchers = []
    narrators = []
    for car, charger in zip(cars, chargers, strict=True):
        ev, log = _ev(car, charger, settings.link.min_peers, trust)
        evs.append(ev)
        watchers += _watchers(ev, car, charger, process)
        narrators.append(Narrator(ev, log))
    if settings.driver.port:
        watchers.append(_desk(settings, evs, server, stack))
    if process.state:
        watchers.append(_keeper(process.state, evs, cars, server, stack))
    if server:
        stack.enter_context(server)
    return evs, watchers, narrators


def _car(settings: Settings, bay: Bay | None) -> _Car:
    """`bay` is None on a site of one total."""
    wishes = settings.preferences.plugged_in(time.time())
    has_wallbox = settings.wallbox.port is not None
    if has_wallbox:
        wishes = wishes.with_default_need()
    if bay is None:
        return _Car(_within_box(wishes, settings.wallbox) if has_wallbox else wishes, Footprint())
    phases = min(settings.bays.car_phases or bay.phases, bay.phases)
    # A wallbox measures the phases of each car that comes.
    footprint = Footprint(bay, None if has_wallbox else phases)
    return _Car(_within_bay(wishes, bay, phases, has_wallbox), footprint)


def _within_box(wishes: Preferences, wallbox: WallboxSettings) -> Preferences:
    """With the rates of a wallbox that only its flags describe."""
    default_kw = DEFAULT_MAX_AMPS * wallbox.phases * wallbox.voltage_v / 1000
    wallbox = replace(wallbox, max_rate_kw=wishes.max_rate_kw or default_kw)
    min_rate_kw = max(wishes.min_rate_kw, wallbox.min_rate_kw)
    return replace(wishes, max_rate_kw=wallbox.max_rate_kw, min_rate_kw=min_rate_kw)


def _within_bay(wishes: Preferences, bay: Bay, phases: int, has_wallbox: bool) -> Preferences:
    """With the rates that a bay of a site file allows a car on this many phases."""
    max_rate_kw = min(wishes.max_rate_kw or math.inf, bay.power_w(bay.max_amps, phases) / 1000)
    min_rate_kw = wishes.min_rate_kw
    if has_wallbox:
        # Rounded as the box's own steps are, or a car that can use just 6 A would get nothing.
        least_kw = bay.shape(phases).power_w(int(MIN_AMPS * bay.voltage_v)) / 1000
        min_rate_kw = max(min_rate_kw, least_kw if bay.max_amps > MIN_AMPS else max_rate_kw)
    if min_rate_kw > max_rate_kw:
        raise InputError(
            f"in bay {bay.name}, the least rate ({min_rate_kw:g} kW) is above the most "
            f"({max_rate_kw:g} kW). Check --min-rate, --max-rate and the bay's max_amps."
        )
    return replace(wishes, max_rate_kw=max_rate_kw, min_rate_kw=min_rate_kw)


def _server(settings: Settings, bays: Sequence[Bay] | None, cars: list[_Car]) -> "WallboxServer":
    max_rate_kw = None if bays else cars[0].preferences.max_rate_kw
    return open_wallboxes(replace(settings.wallbox, max_rate_kw=max_rate_kw), bays)


def _without_wallboxes(process: ProcessSettings, cars: list[_Car]) -> Sequence[Charger]:
    if process.stepped_s is not None:
        return [SteppedCar(process.stepped_s, process.restless_rounds)]
    return [InstantCharger() for _ in cars]


def _check(server: "WallboxServer") -> None:
    from bitcharge.ev_client.wallbox.check import check_box

    if len(server.chargers) > 1:
        raise InputError("--check-box tests one bay at a time: name it with --bay")
    with server:
        check_box(server.chargers[0])


def _signs_folder(settings: Settings, flag: str) -> Path:
    if settings.process.state is None:
        raise InputError(f"{flag} needs --state DIR, so that the signs' links outlive a restart")
    return settings.process.state


def _write_signs(path: Path, settings: Settings, bays: list[str]) -> None:
    with needs_extra("driver", "--signs"):
        from bitcharge.ev_client.driver.pages import write_signs
    driver = settings.driver
    folder = _signs_folder(settings, "--signs")
    write_signs(path, driver.public_url, folder, bays, driver.replaced)
    logger.info("wrote %s, with links to %s. Print it from a browser.", path, driver.public_url)


def _desk(
    settings: Settings, evs: list[Ev], server: "WallboxServer | None", stack: ExitStack
) -> Watcher:
    with needs_extra("driver", "--driver-port"):
        from bitcharge.ev_client.driver.desk import Desk
        from bitcharge.ev_client.driver.server import DriverServer
    desk = Desk(evs, has_wallboxes=server is not None)
    folder = _signs_folder(settings, "--driver-port")
    stack.enter_context(DriverServer(settings.driver, folder, desk))
    return desk


def _keeper(
    folder: Path, evs: list[Ev], cars: list[_Car], server: "WallboxServer | None", stack: ExitStack
) -> Watcher:
    from bitcharge.ev_client.state.keeper import Keeper, KeptBay
    from bitcharge.ev_client.state.store import Store

    bays = [
        KeptBay(ev, server.chargers[index] if server else None, car.preferences)
        for index, (ev, car) in enumerate(zip(evs, cars, strict=True))
    ]
    store = stack.enter_context(Store(folder))
    if server:
        server.keep_bills_in(store)
    return Keeper(store, bays, elapsed_s())


def _ev(car: _Car, charger: Charger, min_peers: int, trust: Trust) -> tuple[Ev, Notices]:
    clock_s = charger.clock_s if isinstance(charger, SteppedCar) else _DriverClock()

    def new_bidder(plugged_s: float) -> Bidder:
        if isinstance(clock_s, _DriverClock):
            plugged_s += clock_s.set_anew()
        try:
            return Bidder(car.preferences.plugged_in(plugged_s), plugged_s)
        except InputError:
            # A departure with a date has passed since we started. The car charges as one overdue.
            return Bidder(car.preferences, plugged_s)

    log = Notices(car.footprint.bay_name, NARRATION_GAP_S)
    demand = Demand(new_bidder, clock_s, elapsed_s())
    return Ev(demand, charger, min_peers, os.urandom, log.notify, car.footprint, trust), log


def _watchers(ev: Ev, car: _Car, charger: Charger, process: ProcessSettings) -> list[Watcher]:
    watchers: list[Watcher] = []
    if isinstance(charger, SteppedCar):
        charger.attach(ev)
        watchers.append(charger)
    if process.json:
        watchers.append(GrantLines(ev, car.preferences.full_rate_kw))
    if process.trace:
        watchers.append(Trace(ev, process.trace))
    return watchers


class _DriverClock:
    """Unix time that never jumps during a charge: the wall clock is read once for each car."""

    def __init__(self) -> None:
        self._offset_s = time.time() - elapsed_s()

    def __call__(self, now_s: float) -> float:
        return now_s + self._offset_s

    def set_anew(self) -> float:
        """Follow the wall clock, and return by how much that moved this one.

        A device with no real-time clock can start hours behind.
        """
        step_s = time.time() - self(elapsed_s())
        self._offset_s += step_s
        return step_s
