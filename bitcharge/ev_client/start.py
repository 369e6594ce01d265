"""Puts an EV together from its settings."""

import gc
import logging
import math
import os
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from datetime import datetime
from types import SimpleNamespace

import zmq

from bitcharge.common.clock import elapsed_s
from bitcharge.common.errors import InputError
from bitcharge.common.keys import read_charger_key
from bitcharge.common.lifetime import Lifetime
from bitcharge.common.messages import MAX_MIN_PEERS
from bitcharge.common.notices import NoticeLog
from bitcharge.common.options import check_range
from bitcharge.common.transport import DEFAULT_PORT, Address
from bitcharge.ev_client.bidder import Bidder
from bitcharge.ev_client.charger import Charger, InstantCharger
from bitcharge.ev_client.demand import Demand
from bitcharge.ev_client.lab import SteppedCar, Trace
from bitcharge.ev_client.link import Link
from bitcharge.ev_client.loop import run_ev
from bitcharge.ev_client.output import GrantLines, Narrator, Watcher
from bitcharge.ev_client.preferences import Preferences
from bitcharge.ev_client.protocol import Ev

Settings = SimpleNamespace
"""One attribute per flag of `ev-client`."""

WALLBOX_WAIT_S = 0.1
WALLBOX_DEFAULT_A = 16

_SAME_NAME = ("algo", "rule", "alpha", "beta", "gamma", "utility", "eta", "chi", "psi", "price")
PREFERENCE_OF_FLAG = {
    **{name: name for name in (*_SAME_NAME, "weight", "goal", "seed")},
    "energy": "energy_kwh",
    "max_rate": "max_rate_kw",
    "min_rate": "min_rate_kw",
    "dwell": "dwell_s",
}
_WALLBOX_FLAGS = ("ocpp_host", "ocpp_id", "ocpp_password", "tls_cert", "tls_key", "follow")

logger = logging.getLogger("bitcharge")


def start(settings: Settings) -> None:
    address = Address.parse(settings.station or f"127.0.0.1:{DEFAULT_PORT}")
    check_range("--min-peers", settings.min_peers, 1, MAX_MIN_PEERS)
    key = read_charger_key(settings.key) if settings.key else None
    opening = _charger(settings)
    clock_s = _driver_clock()
    watchers: list[Watcher] = []
    if settings.stepped is not None:
        car = SteppedCar(settings.stepped, settings.restless_rounds)
        opening, clock_s, watchers = nullcontext(car), car.clock_s, [car]
    preferences = _preferences(settings, clock_s(elapsed_s()))

    def new_bidder(plugged_s: float) -> Bidder:
        try:
            return Bidder(_preferences(settings, plugged_s), plugged_s)
        except InputError:
            # A departure with a date has passed since we started. The car charges as one overdue.
            return Bidder(preferences, plugged_s)

    demand = Demand(new_bidder, clock_s, elapsed_s())
    lifetime, log = Lifetime(settings.parent), NoticeLog()
    if settings.json:
        watchers.append(GrantLines(preferences.chosen.max_rate_kw))
    if settings.trace:
        watchers.append(Trace(settings.trace))
    with opening as charger, zmq.Context() as context:
        ev = Ev(demand, charger, settings.min_peers or 1, os.urandom, log)
        wait_s = math.inf if settings.ocpp_port is None else WALLBOX_WAIT_S
        link = Link(ev, context, address, key, log, wait_s)
        logger.info("%s", preferences.describe())
        logger.info("looking for the station at %s", address)
        gc.freeze()  # What start-up made lasts to the end, and need never be scanned again.
        run_ev(link, watchers, Narrator(log), lifetime)
    logger.info("stopped")


def _driver_clock() -> Callable[[float], float]:
    """Unix time that never jumps: the wall clock is read once, and then only elapsed time."""
    offset_s = time.time() - elapsed_s()
    return lambda now_s: now_s + offset_s


def _preferences(settings: Settings, clock_s: float) -> Preferences:
    """Those of a car that plugs in now, so that 17:30 is always the next 17:30."""
    values = {name: getattr(settings, flag) for flag, name in PREFERENCE_OF_FLAG.items()}
    values["depart_s"] = settings.stepped_depart
    if settings.depart is not None:
        from bitcharge.ev_client.profile import parse_depart

        values["depart_s"] = parse_depart(settings.depart, datetime.fromtimestamp(clock_s))
    return Preferences(**{name: value for name, value in values.items() if value is not None})


def _charger(settings: Settings) -> AbstractContextManager[Charger]:
    """With a wallbox, this also fills in the rates that follow from it."""
    if settings.ocpp_port is None:
        for name in _WALLBOX_FLAGS:
            if getattr(settings, name) is not None:
                raise InputError(f"--{name.replace('_', '-')} is for a wallbox: add --ocpp-port")
        return nullcontext(InstantCharger())
    from bitcharge.ev_client.wallbox import WallboxSettings, open_wallbox

    if settings.max_rate is None:
        settings.max_rate = WALLBOX_DEFAULT_A * settings.phases * settings.voltage / 1000
    wallbox = WallboxSettings(
        port=settings.ocpp_port,
        host=settings.ocpp_host,
        box_id=settings.ocpp_id,
        password=settings.ocpp_password,
        tls_cert=settings.tls_cert,
        tls_key=settings.tls_key,
        phases=settings.phases,
        voltage_v=settings.voltage,
        follow_s=settings.follow,
        max_rate_kw=settings.max_rate,
    )
    settings.min_rate = max(settings.min_rate or 0.0, wallbox.min_rate_kw)
    return open_wallbox(wallbox)
