"""Finds the transaction that each of a box's reports belongs to. With no pages, it does nothing."""

import math
from collections.abc import Iterator
from typing import NamedTuple, Protocol

from bitcharge.common.process.notices import Notices
from bitcharge.ev_client.wallbox import events
from bitcharge.ev_client.wallbox.commands import OUR_CARD
from bitcharge.ev_client.wallbox.events import Stamp
from bitcharge.ev_client.wallbox.logbook.energy import MOST_ENERGY_WH
from bitcharge.ev_client.wallbox.logbook.entry import Entry, Stage
from bitcharge.ev_client.wallbox.logbook.page import Moment, Page

# A report that is older than this was stored while the box was offline.
PAST_S = 5.0
# An older timestamp is that of a clock which has been reset.
OLDEST_S = 400 * 86_400


class Clock(Protocol):
    epoch_s: float

    def moment_s(self, stamp: Stamp | None, now_s: float) -> float: ...


class _Place(NamedTuple):
    page: Page
    entry: Entry


class Logbook:
    def __init__(self, clock: Clock, notices: Notices) -> None:
        self._clock = clock
        self._notices = notices
        self._pages: dict[int, Page] = {}
        """By connector."""

    def add_page(self, connector: int, page: Page) -> None:
        self._pages[connector] = page

    def advance(self, now_s: float) -> None:
        for page in self._pages.values():
            page.advance(now_s + self._clock.epoch_s, now_s)

    # OCPP 1.6, where we give each transaction its id.

    def start(self, report: events.TransactionStarted, transaction_id: int, now_s: float) -> None:
        page = self._pages.get(report.connector)
        if page:
            moment = self._moment(report.stamp, report.register_wh, now_s)
            page.start(str(transaction_id), _drivers(report.card), moment, now_s)

    def reading(self, report: events.Metered, register_wh: float | None, now_s: float) -> None:
        page = self._pages.get(report.connector)
        if page is None or report.transaction_id is None or not report.samples:
            return
        moment = self._moment(report.samples[-1].stamp, register_wh, now_s)
        name = _name_of(report.transaction_id)
        entry = next((each for each in page.entries if each.name == name), None)
        running = page.running
        if entry is None and running and (name is None or not running.is_name_used):
            entry = running  # It began offline, so the box may go by no id, or by one of its own.
        if entry is None and name is not None:
            entry = page.find(name, "", moment, now_s)
        if entry:
            page.note_reading(entry, name, moment, now_s)

    def stop(self, report: events.TransactionEnded, now_s: float) -> None:
        if not self._pages:
            return
        moment = self._moment(report.stamp, report.register_wh, now_s)
        name = _name_of(report.transaction_id)
        unended = [place for place in self._places() if place.entry.stage is not Stage.OVER]
        named = [place for place in unended if place.entry.name == name]
        if not named and any(place.entry.stop_mark == moment.mark for place in self._places()):
            return  # It has come before.
        nameless = [place for place in unended if _may_go_by_other_name(place.entry, moment)]
        ranked = sorted(named or nameless, key=lambda place: _rank(place.entry, report))
        if not ranked:
            self._notices.warn(now_s, "A session has ended whose start is unknown. It is not kept.")
            return
        (page, entry), *others = ranked
        is_guess = any(_is_as_likely(each.entry, entry, report) for each in others)
        page.stop(entry, moment, is_guess, now_s)

    # OCPP 2.0.1, where the box names them.

    def follow(
        self, report: events.TransactionReported, connector: int, card: str, now_s: float
    ) -> None:
        """`connector` is 0 while it is not known. `card` is that which began the transaction."""
        if not self._pages:
            return
        self._open_named(report, self._pages.get(connector), _drivers(card), now_s)
        place = self._named(report.name)
        if place is None or place.entry.stage is Stage.OVER:
            return
        page, entry = place
        if _drivers(card) and not entry.card:
            entry = page.note_card(entry, card, now_s)
        moment = self._moment(report.stamp, report.last_wh, now_s)
        if report.stage is events.Stage.ENDED:
            page.stop(entry, moment, False, now_s)
        else:
            page.note_reading(entry, report.name, moment, now_s)

    def _open_named(
        self, report: events.TransactionReported, page: Page | None, card: str, now_s: float
    ) -> None:
        is_start = report.stage is events.Stage.STARTED
        if page is None or (self._named(report.name) and not is_start):
            return
        first_wh = report.last_wh if is_start and report.first_wh is None else report.first_wh
        moment = self._moment(report.stamp, first_wh, now_s)
        if is_start or first_wh is not None:
            named_moment = moment._replace(mark=f"{report.name} {moment.mark}")
            page.start(report.name, card, named_moment, now_s)
        else:
            page.find(report.name, card, moment, now_s)

    def _named(self, name: str) -> _Place | None:
        places = [place for place in self._places() if place.entry.name == name]
        return max(places, key=lambda place: place.entry.started_s, default=None)

    def _places(self) -> Iterator[_Place]:
        return (_Place(page, entry) for page in self._pages.values() for entry in page.entries)

    def _moment(self, stamp: Stamp | None, register_wh: float | None, now_s: float) -> Moment:
        age_s = now_s - self._clock.moment_s(stamp, now_s)
        if age_s > OLDEST_S:
            age_s = 0.0
        mark = f"{stamp.unix_s if stamp else None} {register_wh}"
        return Moment(now_s + self._clock.epoch_s - age_s, register_wh, mark, age_s > PAST_S)


def _drivers(card: str) -> str:
    """A start that we asked for has no driver's card."""
    return "" if card.lower() == OUR_CARD else card


def _name_of(transaction_id: int) -> str | None:
    return str(transaction_id) if transaction_id > 0 else None


def _may_go_by_other_name(entry: Entry, stop: Moment) -> bool:
    return not entry.is_name_used and entry.started_s <= stop.unix_s + PAST_S


def _rise_wh(entry: Entry, stop: events.TransactionEnded) -> float:
    """From its last reading to this stop. Infinite if no meter could do that."""
    if entry.energy.last_wh is None or stop.register_wh is None:
        return MOST_ENERGY_WH
    rise_wh = stop.register_wh - entry.energy.last_wh
    return rise_wh if 0 <= rise_wh <= MOST_ENERGY_WH else math.inf


def _objections(entry: Entry, stop: events.TransactionEnded) -> tuple[bool, ...]:
    """What speaks against the stop being this transaction's, the weightiest first."""
    return (
        _rise_wh(entry, stop) == math.inf,
        entry.stage is not Stage.RUNNING,
        not entry.began_offline,
        bool(stop.card) and stop.card != entry.card,
    )


def _rank(entry: Entry, stop: events.TransactionEnded) -> tuple[tuple[bool, ...], float]:
    """The lowest is the likeliest."""
    return _objections(entry, stop), _rise_wh(entry, stop)


def _is_as_likely(entry: Entry, chosen: Entry, stop: events.TransactionEnded) -> bool:
    return _objections(entry, stop) == _objections(chosen, stop)
