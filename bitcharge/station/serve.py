"""The `station serve` command: checks the flags, and puts a station together."""

import logging
import os
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

from bitcharge.common.clock import elapsed_s
from bitcharge.common.errors import InputError, RunError
from bitcharge.common.keys import read_station_secret
from bitcharge.common.lifetime import Lifetime, raise_file_limit
from bitcharge.common.messages import MAX_EVS, MAX_LEASE_S, MAX_MIN_PEERS, MIN_LEASE_S, RUN_BYTES
from bitcharge.common.notices import NoticeLog
from bitcharge.common.options import check_range, lab_option, option
from bitcharge.common.transport import DEFAULT_PORT, Address, StationSockets
from bitcharge.common.units import MAX_CAPACITY_KW, watts_down
from bitcharge.common.words import counted
from bitcharge.station.capacity import CapacitySource, FixedCapacity
from bitcharge.station.config import PRIVATE_FROM_EVS, StationConfig
from bitcharge.station.enrolled import Enrolled
from bitcharge.station.lab import PipedCapacity
from bitcharge.station.loop import RECEIVE_WAIT_S, StationLoop
from bitcharge.station.protocol import Station

DEMO_CAPACITY_KW = 22.0
# Beside two per EV. They also let the first EVs past the maximum connect and be told so.
SPARE_FILES = 128

logger = logging.getLogger("bitcharge")


def serve(
    capacity: Annotated[float | None, option("--capacity", "The limit.", "KW")] = None,
    capacity_file: Annotated[
        Path | None,
        option(
            "--capacity-file",
            "A number, or a table of time and kW, read again when it changes. "
            "With --capacity too, the lower applies.",
            "FILE",
        ),
    ] = None,
    host: Annotated[
        str, option("--host", "Default 127.0.0.1. Others need a capacity and --keys.", "HOST")
    ] = "127.0.0.1",
    port: Annotated[
        int, option("--port", "Broadcasts on PORT, reports on PORT + 1. Default 5555.", "PORT")
    ] = DEFAULT_PORT,
    lease: Annotated[
        float, option("--lease", "How long a grant lasts without renewal. Default 10.", "S")
    ] = 10.0,
    min_peers: Annotated[
        int, option("--min-peers", "Collect no reports from fewer EVs. Default 1.", "N")
    ] = 1,
    max_evs: Annotated[
        int, option("--max-evs", f"Turn away any more EVs. At most and by default {MAX_EVS}.", "N")
    ] = MAX_EVS,
    keys: Annotated[Path | None, option("--keys", "Made by `station keygen`.", "DIR")] = None,
    insecure: Annotated[
        bool, option("--insecure", "Listen beyond loopback without keys: anyone can join or lie.")
    ] = False,
    first_run: Annotated[
        bool,
        option("--first-run", "Skip the wait for earlier leases. Unsafe if any car is charging."),
    ] = False,
    http_port: Annotated[
        int | None, option("--http-port", "Serve a status page, /metrics and /healthz.", "PORT")
    ] = None,
    http_host: Annotated[
        str, option("--http-host", "Where that page listens. Default 127.0.0.1.", "HOST")
    ] = "127.0.0.1",
    meter: Annotated[
        str | None,
        option(
            "--meter",
            "The site meter, mqtt://HOST/TOPIC or modbus://HOST. "
            "The capacity is then that of the whole connection.",
            "URL",
        ),
    ] = None,
    meter_timeout: Annotated[
        float | None, option("--meter-timeout", "When a reading counts as stale.", "S")
    ] = None,
    fallback_capacity: Annotated[
        float | None, option("--fallback-capacity", "For the cars while the meter is lost.", "KW")
    ] = None,
    surplus_only: Annotated[
        bool, option("--surplus-only", "Charge only from what the site would export.")
    ] = False,
    expect: Annotated[int, lab_option("--expect")] = 0,
    steps: Annotated[int | None, lab_option("--steps")] = None,
    idle: Annotated[float | None, lab_option("--idle")] = None,
    piped_capacity: Annotated[bool, lab_option("--piped-capacity")] = False,
    parent: Annotated[int | None, lab_option("--parent")] = None,
) -> None:
    """Share a power limit among the EVs that connect.

    Each flag can also be set in the environment, --min-peers as BITCHARGE_MIN_PEERS.

    Example: station serve --capacity 50 --http-port 8080
    """
    check_range("--capacity", capacity, 0, MAX_CAPACITY_KW, "kW")
    check_range("--port", port, 1, 65534)
    check_range("--http-port", http_port, 1, 65535)
    check_range("--lease", lease, MIN_LEASE_S, MAX_LEASE_S, "seconds")
    check_range("--max-evs", max_evs, 1, MAX_EVS)
    check_range("--min-peers", min_peers, 1, MAX_MIN_PEERS)
    address, stated = Address(host.strip("[]"), port), (capacity, capacity_file) != (None, None)
    _check_exposure(address, stated, keys is not None or insecure)
    if meter is None and (surplus_only or (meter_timeout, fallback_capacity) != (None, None)):
        raise InputError("--meter-timeout, --fallback-capacity and --surplus-only need --meter")
    if meter is not None and not stated:
        raise InputError("--meter needs the limit of the site's connection: give --capacity")
    secret = read_station_secret(keys) if keys else None
    source = PipedCapacity() if piped_capacity else _stated_capacity(capacity, capacity_file)
    config = StationConfig(lease, min_peers, _evs_that_fit(max_evs), first_run, expect, steps, idle)

    lifetime, log = Lifetime(parent), NoticeLog()
    enrolled = Enrolled(keys, log) if keys else None
    with ExitStack() as stack:
        if meter is not None:
            from bitcharge.station.meter import MeterSettings, open_meter

            settings = MeterSettings(meter, meter_timeout, fallback_capacity, surplus_only)
            source = stack.enter_context(
                open_meter(settings, source, lambda: station.draw_w, lambda: station.granted_w)
            )
        admits = enrolled.admits if enrolled else None
        sockets = StationSockets(address, RECEIVE_WAIT_S, secret, admits)
        stack.callback(sockets.close)
        # Holding the port shows that no earlier run is still renewing, so the wait starts here.
        station = Station(config, os.urandom(RUN_BYTES), 0, elapsed_s(), log)
        publish = None
        if http_port is not None:
            from bitcharge.station.web import StatusServer

            server = stack.enter_context(StatusServer(http_host, http_port))
            publish = server.publish
            logger.info("status page at %s", server.url)
        _introduce(address, source, config, enrolled)
        StationLoop(station, sockets, source, enrolled, publish, log).run(lifetime)
    logger.info("stopped; cars keep their grants until their leases end")


def _check_exposure(address: Address, capacity_stated: bool, keys_settled: bool) -> None:
    if address.is_loopback:
        return
    missing = [] if capacity_stated else ["the site's real limit (--capacity or --capacity-file)"]
    if not keys_settled:
        missing.append("--keys DIR (see `station keygen`), or --insecure to let anyone join")
    if missing:
        needs = ", and ".join(missing)
        raise InputError(f"--host {address.host} reaches beyond this machine, so it needs {needs}")


def _stated_capacity(capacity_kw: float | None, path: Path | None) -> CapacitySource:
    if path is not None:
        from bitcharge.station.capacity_file import CapacityFile

        return CapacityFile(path, None if capacity_kw is None else watts_down(capacity_kw))
    if capacity_kw is None:
        logger.info("no --capacity given: using a demo capacity of %g kW", DEMO_CAPACITY_KW)
        capacity_kw = DEMO_CAPACITY_KW
    return FixedCapacity(watts_down(capacity_kw))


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
    address: Address, source: CapacitySource, config: StationConfig, enrolled: Enrolled | None
) -> None:
    admits = f"{counted(len(enrolled.keys), 'charger key')} enrolled" if enrolled else "no keys"
    logger.info(
        "listening on %s (reports on %d): capacity %g kW, lease %g s, %s",
        address,
        address.port + 1,
        source.read(elapsed_s()).power_w / 1000,
        config.lease_s,
        admits,
    )
    if not enrolled and not address.is_loopback:
        logger.info("warning: insecure: anyone who can reach this port can take power or lie")
    if config.min_peers < PRIVATE_FROM_EVS:
        logger.info(
            "warning: with --min-peers below %d, the sum of one or two EVs gives their loads away",
            PRIVATE_FROM_EVS,
        )
