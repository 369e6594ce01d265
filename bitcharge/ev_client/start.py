"""Starts an `ev-client` from its settings: one car, or one EV for each of its bays."""

import logging
import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import zmq

from bitcharge.common.process.extras import needs_extra
from bitcharge.common.process.lifetime import Lifetime
from bitcharge.common.process.notices import NARRATION_GAP_S, Notices
from bitcharge.common.site import load_site
from bitcharge.common.site.wiring import Bay
from bitcharge.common.wire.keys import read_charger_key, read_revoked
from bitcharge.common.wire.transport import Socket
from bitcharge.errors import InputError
from bitcharge.ev_client.assembly import Assembly
from bitcharge.ev_client.cars import Car, car_in
from bitcharge.ev_client.protocol.peers import Trust
from bitcharge.ev_client.runtime.link import Link
from bitcharge.ev_client.runtime.loop import run_evs
from bitcharge.ev_client.settings import Settings
from bitcharge.ev_client.wallbox import open_wallboxes

if TYPE_CHECKING:
    from bitcharge.ev_client.wallbox.server.listener import WallboxServer

# Wallboxes and pages are served by other threads, whose news the loop picks up this often.
THREADS_WAIT_S = 0.1

logger = logging.getLogger("bitcharge")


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
    signs = settings.driver.signs
    has_boxes = settings.has_wallboxes or bool(signs)
    bays = settings.bays.chosen(site, has_boxes) if site.circuits else None
    if signs and not settings.process.dry_run:
        return _write_signs(signs, settings, [bay.name for bay in bays] if bays else [""])
    cars = [car_in(settings, bay) for bay in bays] if bays else [car_in(settings, None)]
    server = _server(settings, bays, cars) if settings.has_wallboxes else None
    if settings.process.dry_run:
        from bitcharge.ev_client.dry_run import dry_run

        return dry_run(settings, cars)
    if server and settings.wallbox.check:
        return _check(server)
    lifetime = Lifetime(settings.process.parent_pid)
    with ExitStack() as stack:
        assembly = Assembly(settings, server, trust, stack)
        assembly.start(cars)
        context: zmq.Context[Socket] = stack.enter_context(zmq.Context())
        has_threads = server or settings.driver.port or settings.owner.port
        wait_s = THREADS_WAIT_S if has_threads else math.inf
        notify = Notices(gap_s=NARRATION_GAP_S).notify
        link = Link(assembly.evs, context, address, key, notify, wait_s, site)
        if server and bays and not settings.bays.names:
            _take_up_new_bays(settings, bays, assembly, link)
        logger.info("%s", cars[0].preferences.describe())
        if bays:
            served = f"bay {bays[0].name}" if len(bays) == 1 else f"{len(bays)} bays"
            logger.info("serving %s", served)
        logger.info("looking for the station at %s", address)
        run_evs(link, assembly.watchers, assembly.narrators, lifetime)
    logger.info("stopped")


def _server(settings: Settings, bays: Sequence[Bay] | None, cars: list[Car]) -> "WallboxServer":
    max_rate_kw = None if bays else cars[0].preferences.max_rate_kw
    is_watched = settings.owner.port is not None
    wallbox = replace(settings.wallbox, max_rate_kw=max_rate_kw, is_watched=is_watched)
    return open_wallboxes(wallbox, bays)


def _take_up_new_bays(settings: Settings, bays: list[Bay], assembly: Assembly, link: Link) -> None:
    from bitcharge.ev_client.runtime.site_edits import SiteEdits

    edits = SiteEdits(settings.bays, bays, lambda bay: link.add(assembly.add_bay(bay)))
    assembly.watchers.append(edits)
    if assembly.overview:
        assembly.overview.watch_site_file(edits)


def _check(server: "WallboxServer") -> None:
    from bitcharge.ev_client.wallbox.check import check_box

    if len(server.chargers) > 1:
        raise InputError("--check-box tests one bay at a time: name it with --bay")
    with server:
        check_box(server.chargers[0])


def _write_signs(path: Path, settings: Settings, bays: list[str]) -> None:
    with needs_extra("driver", "--signs"):
        from bitcharge.ev_client.driver.pages import write_signs
    driver = settings.driver
    assert settings.process.state is not None
    write_signs(path, driver.public_url, settings.process.state, bays, driver.replaced)
    logger.info("wrote %s, with links to %s. Print it from a browser.", path, driver.public_url)
