"""Puts an EV together from its settings."""

import gc
import logging
import math
import os
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace

import zmq

from bitcharge.common.process.clock import elapsed_s
from bitcharge.common.process.lifetime import Lifetime
from bitcharge.common.process.notices import NoticeLog
from bitcharge.common.wire.keys import read_charger_key
from bitcharge.errors import InputError
from bitcharge.ev_client.bidding.bidder import Bidder
from bitcharge.ev_client.bidding.preferences import Preferences
from bitcharge.ev_client.protocol.charger import Charger, InstantCharger
from bitcharge.ev_client.protocol.demand import Demand
from bitcharge.ev_client.protocol.ev import Ev
from bitcharge.ev_client.runtime.lab import SteppedCar, Trace
from bitcharge.ev_client.runtime.link import Link
from bitcharge.ev_client.runtime.loop import run_ev
from bitcharge.ev_client.runtime.output import GrantLines, Narrator, Watcher
from bitcharge.ev_client.runtime.settings import LinkSettings, ProcessSettings
from bitcharge.ev_client.wallbox import WallboxSettings, open_wallbox
from bitcharge.ev_client.wallbox.settings import DEFAULT_MAX_AMPS

WALLBOX_WAIT_S = 0.1

logger = logging.getLogger("bitcharge")


@dataclass(frozen=True)
class Settings:
    preferences: Preferences
    link: LinkSettings
    wallbox: WallboxSettings
    process: ProcessSettings


def start(settings: Settings) -> None:
    """One car's side of bitcharge: asks the station for power, and keeps its reasons private.

    Each flag can also be set in the environment, --max-rate as BITCHARGE_MAX_RATE, or in a
    profile, as max_rate.

    Example: ev-client --energy 20 --depart 17:30 --max-rate 11
    """
    address, process = settings.link.address, settings.process
    key = read_charger_key(settings.link.key) if settings.link.key else None
    opening, preferences = _charger(settings)
    clock_s = _driver_clock()
    watchers: list[Watcher] = []
    if process.stepped_s is not None:
        car = SteppedCar(process.stepped_s, process.restless_rounds)
        opening, clock_s, watchers = nullcontext(car), car.clock_s, [car]
    demand = Demand(_bidders(preferences, clock_s(elapsed_s())), clock_s, elapsed_s())
    lifetime, log = Lifetime(process.parent_pid), NoticeLog()
    if process.json:
        watchers.append(GrantLines(preferences.chosen.max_rate_kw))
    if process.trace:
        watchers.append(Trace(process.trace))
    with opening as charger, zmq.Context() as context:
        ev = Ev(demand, charger, settings.link.min_peers, os.urandom, log)
        wait_s = math.inf if settings.wallbox.port is None else WALLBOX_WAIT_S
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


def _bidders(preferences: Preferences, started_s: float) -> Callable[[float], Bidder]:
    at_start = preferences.plugged_in(started_s)

    def new_bidder(plugged_s: float) -> Bidder:
        try:
            return Bidder(preferences.plugged_in(plugged_s), plugged_s)
        except InputError:
            # A departure with a date has passed since we started. The car charges as one overdue.
            return Bidder(at_start, plugged_s)

    return new_bidder


def _charger(settings: Settings) -> tuple[AbstractContextManager[Charger], Preferences]:
    """The charger, and the preferences with the rates that follow from it."""
    wallbox, preferences = settings.wallbox, settings.preferences
    if wallbox.port is None:
        return nullcontext(InstantCharger()), preferences
    default_kw = DEFAULT_MAX_AMPS * wallbox.phases * wallbox.voltage_v / 1000
    wallbox = replace(wallbox, max_rate_kw=preferences.max_rate_kw or default_kw)
    min_rate_kw = max(preferences.min_rate_kw or 0.0, wallbox.min_rate_kw)
    rated = replace(preferences, max_rate_kw=wallbox.max_rate_kw, min_rate_kw=min_rate_kw)
    return open_wallbox(wallbox), rated
