"""Puts a station together from its settings."""

import logging
import os
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace

from bitcharge.common.process.clock import elapsed_s
from bitcharge.common.process.lifetime import Lifetime, raise_file_limit
from bitcharge.common.process.notices import NARRATION_GAP_S, Notices, Notify
from bitcharge.common.site import load_site
from bitcharge.common.site.wiring import Limits, Site
from bitcharge.common.wire.keys import AUTHORITY_SECRET, read_station_secret
from bitcharge.common.wire.messages import RUN_BYTES
from bitcharge.common.wire.transport import Address, StationSockets
from bitcharge.errors import InputError, RunError
from bitcharge.station.check import warnings
from bitcharge.station.limits.settings import LimitSettings
from bitcharge.station.limits.source import open_limits
from bitcharge.station.protocol.settings import PRIVATE_FROM_EVS, ProtocolSettings
from bitcharge.station.protocol.station import Station
from bitcharge.station.protocol.status import Status, use_of
from bitcharge.station.runtime.enrolled import Enrolled
from bitcharge.station.runtime.loop import RECEIVE_WAIT_S, StationLoop
from bitcharge.station.runtime.settings import NetworkSettings
from bitcharge.station.web.settings import WebSettings
from bitcharge.words import counted

# Beside two per EV. They also let the first EVs past the maximum connect and be told so.
SPARE_FILES = 128

NewStation = Callable[[ProtocolSettings, bytes, float, Notify, Site], Station]

logger = logging.getLogger("bitcharge")


@dataclass(frozen=True)
class StationSettings:
    limits: LimitSettings
    network: NetworkSettings
    protocol: ProtocolSettings
    web: WebSettings

    def __post_init__(self) -> None:
        network, missing = self.network, []
        if not self.limits.stated:
            missing.append("the site's real limit (--capacity, --capacity-file or --site)")
        if network.keys is None and not network.insecure:
            missing.append("--keys DIR (see `station keygen`), or --insecure to let anyone join")
        if missing and not network.address.is_loopback:
            raise InputError(
                f"--host {network.address.host} reaches beyond this machine, so it needs "
                + ", and ".join(missing)
            )


def serve(settings: StationSettings) -> None:
    """Share a power limit among the EVs that connect.

    Each flag can also be set in the environment, --min-peers as BITCHARGE_MIN_PEERS.

    Example: station serve --capacity 50 --http-port 8080
    """
    run_station(settings, Station)


def run_station(settings: StationSettings, new_station: NewStation) -> None:
    """Serve until stopped. The laboratory comes in here, with a subclass of `Station`."""
    network = settings.network
    secret = read_station_secret(network.keys) if network.keys else None
    site = load_site(settings.limits.site_file)
    protocol = replace(settings.protocol, max_evs=_evs_that_fit(settings.protocol.max_evs))

    lifetime = Lifetime(network.parent_pid)
    log = Notices(gap_s=NARRATION_GAP_S)
    enrolled = Enrolled(network.keys, log.notify) if network.keys else None
    with ExitStack() as stack:
        source = stack.enter_context(
            open_limits(settings.limits, site, lambda limit: use_of(station, limit, elapsed_s()))
        )
        admits = enrolled.admits if enrolled else None
        sockets = StationSockets(
            network.address, RECEIVE_WAIT_S, secret, admits, len(site.circuits)
        )
        stack.callback(sockets.close)
        # Holding the port shows that no earlier run is still renewing, so the wait starts here.
        station = new_station(protocol, os.urandom(RUN_BYTES), elapsed_s(), log.notify, site)
        station.set_limits(source.read(elapsed_s()).limits, elapsed_s())
        watchers: list[Callable[[Status], None]] = [_ThinSumWarning(station).see]
        if settings.web.port is not None:
            from bitcharge.station.web.supervisor import StatusServer

            server = stack.enter_context(StatusServer(settings.web.host, settings.web.port))
            watchers.append(server.publish)
            logger.info("status page at %s", server.url)
        _introduce(network.address, station, source.rated, enrolled)
        if network.keys and os.path.exists(network.keys / AUTHORITY_SECRET):
            logger.info(
                "warning: whoever reads %s can invent peers; move it off this machine",
                network.keys / AUTHORITY_SECRET,
            )

        def publish(status: Status) -> None:
            for watcher in watchers:
                watcher(status)

        StationLoop(station, sockets, source, enrolled, publish, log).run(lifetime)
    logger.info("stopped; cars keep their grants until their leases end")


def _evs_that_fit(wanted: int) -> int:
    # Out of descriptors, ZeroMQ silently accepts no more connections and spins.
    files = raise_file_limit(4 * wanted + SPARE_FILES)
    evs = min(wanted, (files - SPARE_FILES) // 2)
    if evs < 1:
        raise RunError(f"only {files} open files are allowed; raise that with `ulimit -n 8192`")
    if evs < wanted:
        logger.info(
            "only %d open files are allowed, so at most %d EVs can join; `ulimit -n` raises that",
            files,
            evs,
        )
    return evs


def _introduce(
    address: Address, station: Station, rated: Limits, enrolled: Enrolled | None
) -> None:
    settings, site = station.settings, station.site
    wiring = f"{counted(len(site.circuits), 'circuit')}, {counted(len(site.bays), 'bay')}, "
    admits = f"{counted(len(enrolled.keys), 'charger key')} enrolled" if enrolled else "no keys"
    logger.info(
        "listening on %s (reports on %d): %scapacity %g kW, lease %g s, %s",
        address,
        address.port + 1,
        wiring if site.circuits else "",
        site.most_w(rated) / 1000,
        settings.lease_s,
        admits,
    )
    if not enrolled and not address.is_loopback:
        logger.info("warning: insecure: anyone who can reach this port can take power or lie")
    for warning in warnings(site):
        logger.info("warning: %s", warning)


class _ThinSumWarning:
    """Speaks once. It cannot be told at the start, since each bay may ask for more peers itself."""

    def __init__(self, station: Station) -> None:
        self._station = station
        self._has_spoken = False

    def see(self, _status: Status) -> None:
        seatings = self._station.fleet.seatings.values()
        is_thin = any(each.masked and 0 < len(each.keys) < PRIVATE_FROM_EVS for each in seatings)
        if is_thin and not self._has_spoken:
            self._has_spoken = True
            logger.info(
                "warning: one or two bays are reporting on their own, and so small a sum gives "
                "their loads away. Give each ev-client --min-peers %d",
                PRIVATE_FROM_EVS,
            )
