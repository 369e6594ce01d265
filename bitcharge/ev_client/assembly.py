"""Puts a process's EVs together, with all that serves and watches them. More may come later."""

import logging
import os
import time
from collections.abc import Sequence
from contextlib import ExitStack
from typing import TYPE_CHECKING

from bitcharge.common.process.clock import elapsed_s
from bitcharge.common.process.extras import needs_extra
from bitcharge.common.process.notices import NARRATION_GAP_S, Notices
from bitcharge.common.site.wiring import Bay
from bitcharge.errors import InputError
from bitcharge.ev_client.bidding.bidder import Bidder
from bitcharge.ev_client.cars import Car, car_in
from bitcharge.ev_client.protocol.charger import Charger, InstantCharger
from bitcharge.ev_client.protocol.demand import Demand
from bitcharge.ev_client.protocol.ev import Ev
from bitcharge.ev_client.protocol.peers import Trust
from bitcharge.ev_client.runtime.lab import SteppedCar, Trace
from bitcharge.ev_client.runtime.output import GrantLines, Narrator, Watcher
from bitcharge.ev_client.settings import Settings
from bitcharge.ev_client.state.rulebook import Rulebook

if TYPE_CHECKING:
    from bitcharge.ev_client.driver.desk import Desk
    from bitcharge.ev_client.owner.overview import Overview
    from bitcharge.ev_client.state.archive import Archive
    from bitcharge.ev_client.state.keeper import Keeper
    from bitcharge.ev_client.state.store import Store
    from bitcharge.ev_client.wallbox.server.listener import WallboxServer
    from bitcharge.ev_client.wallbox.server.served import BayCharger

logger = logging.getLogger("bitcharge")


class Assembly:
    """A part that the flags do not ask for is None, and its module is never imported."""

    def __init__(
        self, settings: Settings, server: "WallboxServer | None", trust: Trust, stack: ExitStack
    ) -> None:
        """`stack` stops all of it again."""
        self.evs: list[Ev] = []
        self.watchers: list[Watcher] = []
        self.narrators: list[Narrator] = []
        self.overview: Overview | None = None
        self._settings = settings
        self._server = server
        self._trust = trust
        self._stack = stack
        self._desk: Desk | None = None
        self._store: Store | None = None
        self._keeper: Keeper | None = None
        self._archive: Archive | None = None
        self._open_store()
        self._rulebook = Rulebook(settings.process.state)
        self._prepare_pages()

    def start(self, cars: Sequence[Car]) -> None:
        """With the bays that the server was made for. It and the pages listen from now on."""
        for index, car in enumerate(cars):
            self._add(car, self._server.chargers[index] if self._server else None)
        # The desk comes before the keeper, so that no answer is ahead of the disk.
        parts = (self._desk, self.overview, self._keeper, self._archive)
        self.watchers += [part for part in parts if part]
        if self._keeper:
            self._keeper.save_all(elapsed_s())
        if self._server:
            self._stack.enter_context(self._server)
        self._serve_pages()

    def add_bay(self, bay: Bay) -> Ev:
        """While the others charge. Raises `InputError`, and then nothing has changed."""
        assert self._server is not None
        car = car_in(self._settings, bay)
        box = self._server.make_charger(bay)
        ev = self._add(car, box)
        self._server.admit(bay, box)
        return ev

    def _add(self, car: Car, box: "BayCharger | None") -> Ev:
        name = car.footprint.bay_name
        charger = box or self._stand_in()
        log = Notices(name, NARRATION_GAP_S)
        min_peers = self._settings.link.min_peers
        demand = _demand(car, charger)
        ev = Ev(demand, charger, min_peers, os.urandom, log.notify, car.footprint, self._trust)
        if self._rulebook.has_rules_for(name):
            demand.set_rules(self._rulebook.rules_for(name))
        self.evs.append(ev)
        self.narrators.append(Narrator(ev, log))
        self.watchers += self._watchers_of(ev, car, charger)
        if self._desk:
            self._desk.add(ev)
        if self.overview:
            self.overview.add(ev, box)
        if self._keeper:
            self._keeper.add(ev, box, car.preferences, elapsed_s())
        if self._archive and box:
            box.keep_sessions(name, self._archive, ev.prices.price_at)
        return ev

    def _stand_in(self) -> Charger:
        process = self._settings.process
        if process.stepped_s is not None:
            return SteppedCar(process.stepped_s, process.restless_rounds)
        return InstantCharger()

    def _watchers_of(self, ev: Ev, car: Car, charger: Charger) -> list[Watcher]:
        process = self._settings.process
        watchers: list[Watcher] = []
        if isinstance(charger, SteppedCar):
            charger.attach(ev)
            watchers.append(charger)
        if process.json:
            watchers.append(GrantLines(ev, car.preferences.full_rate_kw))
        if process.trace:
            watchers.append(Trace(ev, process.trace))
        return watchers

    def _open_store(self) -> None:
        process = self._settings.process
        if process.state is None:
            return
        from bitcharge.ev_client.state.archive import Archive, holds_sessions
        from bitcharge.ev_client.state.keeper import Keeper
        from bitcharge.ev_client.state.store import Store

        self._store = self._stack.enter_context(Store(process.state))
        self._keeper = Keeper(self._store)
        if self._server:
            self._server.keep_bills_in(self._store)
        if process.kept_days:
            self._archive = Archive(self._store, process.kept_days, time.time)
        elif holds_sessions(self._store):
            logger.warning(
                "%s still holds sessions. Without --keep-sessions none is added, shown or "
                "deleted. To delete them, run with --keep-sessions 0.001 for an hour.",
                process.state,
            )

    def _prepare_pages(self) -> None:
        if self._settings.driver.port:
            from bitcharge.ev_client.driver.desk import Desk

            self._desk = Desk(has_wallboxes=self._server is not None)
        if self._settings.owner.port:
            from bitcharge.ev_client.owner.overview import Overview

            self.overview = Overview(self._rulebook, self._server, self._store)

    def _serve_pages(self) -> None:
        settings = self._settings
        if self._desk and settings.process.state:
            with needs_extra("driver", "--driver-port"):
                from bitcharge.ev_client.driver.server import driver_listener
            folder = settings.process.state
            kept_days = settings.process.kept_days
            self._stack.enter_context(
                driver_listener(settings.driver, folder, self._desk, kept_days)
            )
        if self.overview:
            with needs_extra("driver", "--owner-port"):
                from bitcharge.ev_client.owner.server import owner_listener
            # The first answer must not show a bay that has yet to look at its box.
            for ev in self.evs:
                ev.tick(elapsed_s())
            self.overview.tick(elapsed_s())
            self._stack.enter_context(
                owner_listener(settings.owner, self.overview, self._rulebook, self._archive)
            )


def _demand(car: Car, charger: Charger) -> Demand:
    clock_s = charger.clock_s if isinstance(charger, SteppedCar) else _DriverClock()

    def new_bidder(plugged_s: float) -> Bidder:
        if isinstance(clock_s, _DriverClock):
            plugged_s += clock_s.set_anew()
        try:
            return Bidder(car.preferences.plugged_in(plugged_s), plugged_s)
        except InputError:
            # A departure with a date has passed since we started. The car charges as one overdue.
            return Bidder(car.preferences, plugged_s)

    return Demand(new_bidder, clock_s, elapsed_s())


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
