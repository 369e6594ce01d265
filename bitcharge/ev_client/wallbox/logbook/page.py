"""The last few transactions of one bay. Each change is on the shelf before the box is answered."""

import hashlib
import math
from dataclasses import replace
from typing import NamedTuple, Protocol

from bitcharge.ev_client.stored import schema
from bitcharge.ev_client.wallbox.connector.control import Control
from bitcharge.ev_client.wallbox.logbook.costing import Costing, PriceAt, no_price
from bitcharge.ev_client.wallbox.logbook.energy import Energy
from bitcharge.ev_client.wallbox.logbook.entry import Entry, Stage

# A stop may come after the next start, or come again.
RECENT_ENTRIES = 4
SAVE_S = 60.0
# A box may deliver its stop well after it has said that the bay is empty.
STOP_WITHIN_S = 300.0
MAX_CARD_CHARACTERS = 64


class Shelf(Protocol):
    """Where entries outlive the process."""

    def left_over(self, bay: str) -> list[schema.Recent]: ...

    def keep(
        self, recent: schema.Recent, finished: schema.Finished | None, now_s: float
    ) -> None: ...

    def forget_recent(self, key: str, now_s: float) -> None: ...


class Moment(NamedTuple):
    """What a report says of the start, the end or the middle of a transaction."""

    unix_s: float
    register_wh: float | None
    mark: str
    """The same for a report that comes again."""
    is_past: bool
    """Whether the report has waited in the box."""


class Page:
    def __init__(
        self, bay: str, control: Control, shelf: Shelf, price_at: PriceAt = no_price
    ) -> None:
        """`price_at` goes by the process's own clock."""
        self._bay = bay
        self._price_at = price_at
        self._epoch_s = 0.0
        """The Unix time at which that clock began."""
        self._control = control
        self._shelf = shelf
        self._entries = {each["key"]: Entry.restored(each) for each in shelf.left_over(bay)}
        self._paused_car: int | None = None
        """The car whose transaction the box has ended at our zero. Its session goes on."""
        self._advanced_s = math.inf
        self._saved_s = -math.inf
        self._empty_since_s = math.inf

    @property
    def entries(self) -> list[Entry]:
        """The latest first."""
        return sorted(self._entries.values(), key=lambda entry: entry.started_s)[::-1]

    @property
    def running(self) -> Entry | None:
        return next((entry for entry in self.entries if entry.stage is Stage.RUNNING), None)

    def start(self, name: str, card: str, moment: Moment, now_s: float) -> None:
        for entry in self.entries:
            # One that has ended with no energy may have a twin, begun in the same second.
            was_empty = entry.stage is Stage.OVER and not entry.energy.metered_wh
            may_be_twin = was_empty and entry.name != name
            if entry.start_mark == moment.mark and not may_be_twin:
                self._put(replace(entry, name=name), now_s)
                return
        self._open(self._new_entry(name, card, moment), now_s)

    def find(self, name: str, card: str, moment: Moment, now_s: float) -> Entry:
        """A transaction whose start we have missed."""
        entry = self._new_entry(name, card, moment)
        entry = replace(entry, energy=entry.energy.doubted())
        self._open(entry, now_s)
        return entry

    def note_card(self, entry: Entry, card: str, now_s: float) -> Entry:
        entry = replace(entry, card=card[:MAX_CARD_CHARACTERS])
        self._put(entry, now_s)
        return entry

    def note_reading(self, entry: Entry, name: str | None, moment: Moment, now_s: float) -> None:
        """`name` is what the report calls the transaction, if anything."""
        if entry.stage is Stage.OVER:
            return
        read = self._priced(_read(entry, moment), moment)
        if name is not None:
            read = replace(read, name=name, is_name_used=True)
        self._entries[entry.key] = read
        is_first_count = read.energy.start_wh != entry.energy.start_wh
        is_news = is_first_count or read.is_name_used != entry.is_name_used
        if is_news or entry.stage is Stage.PRESUMED_OVER:
            self._put(read, now_s)

    def stop(self, entry: Entry, moment: Moment, is_guess: bool, now_s: float) -> None:
        """`is_guess` is whether the stop might have been another socket's."""
        stopped = replace(
            self._priced(_read(entry, moment), moment),
            stage=Stage.OVER,
            stop_mark=moment.mark,
            left_s=max(moment.unix_s, entry.started_s),
        )
        if is_guess or moment.register_wh is None:
            stopped = replace(stopped, energy=stopped.energy.doubted())
        self._put(stopped, now_s)
        self._note_pause()

    def advance(self, unix_s: float, now_s: float) -> None:
        presence = self._control.presence
        passed_s = max(0.0, now_s - self._advanced_s)
        self._advanced_s = now_s
        self._epoch_s = unix_s - now_s
        self._note_pause()
        is_heard = self._control.online and presence.heard and not presence.in_backlog
        is_empty = is_heard and not presence.plugged
        self._empty_since_s = min(self._empty_since_s, now_s) if is_empty else math.inf
        entry = self.running
        if entry and now_s > self._empty_since_s + STOP_WITHIN_S:
            self._put(replace(entry, stage=Stage.PRESUMED_OVER), now_s)
        elif entry and is_heard and presence.running:
            drawn_wh = self._control.state.draw_w * passed_s / 3600
            if (price := self._price_at(now_s)) is not None:
                costing = entry.costing or Costing(unix_s, entry.energy.metered_wh or 0.0)
                entry = replace(
                    entry, costing=costing.watched(drawn_wh, price, unix_s, self._price_at_unix)
                )
            energy = entry.energy.watched(drawn_wh)
            entry = replace(entry, energy=energy, left_s=max(entry.left_s, unix_s))
            self._entries[entry.key] = entry
            if now_s > self._saved_s + SAVE_S:
                self._put(entry, now_s)

    def _price_at_unix(self, unix_s: float) -> float | None:
        return self._price_at(unix_s - self._epoch_s)

    def _priced(self, entry: Entry, moment: Moment) -> Entry:
        """The entry has just taken in this moment's reading."""
        price_at = self._price_at_unix
        if moment.register_wh is None or entry.energy.metered_wh is None:
            return entry
        costing = entry.costing
        # All of it may have passed while the box was offline.
        if costing is None and (price := price_at(moment.unix_s)) is not None:
            costing = Costing(entry.started_s, 0.0, price=price)
        if costing is None:
            return entry
        return replace(
            entry, costing=costing.read(entry.energy.metered_wh, moment.unix_s, price_at)
        )

    def _note_pause(self) -> None:
        presence = self._control.presence
        if presence.paused:
            self._paused_car = presence.car

    def _new_entry(self, name: str, card: str, moment: Moment) -> Entry:
        identity = ascii((self._bay, name, moment.mark, moment.unix_s))
        key = hashlib.sha256(identity.encode()).hexdigest()[:12]
        entry = Entry(
            key=key,
            bay=self._bay,
            session=key,
            card=card[:MAX_CARD_CHARACTERS],
            arrived_s=round(moment.unix_s),
            started_s=moment.unix_s,
            left_s=moment.unix_s,
            name=name,
            start_mark=moment.mark,
            energy=Energy(start_wh=moment.register_wh, last_wh=moment.register_wh),
            began_offline=moment.is_past,
        )
        before = next(iter(self.entries), None)
        presence = self._control.presence
        is_same_car = presence.plugged and presence.car == self._paused_car
        if before and is_same_car and entry.card in ("", before.card):
            return replace(
                entry, session=before.session, arrived_s=before.arrived_s, card=before.card
            )
        return entry

    def _open(self, entry: Entry, now_s: float) -> None:
        for other in self.entries:
            if other.stage is Stage.RUNNING and other.started_s <= entry.started_s:
                self._put(_ended_by(other, entry), now_s)
        self._paused_car = None
        self._empty_since_s = math.inf
        self._put(entry, now_s)
        for old in self.entries[RECENT_ENTRIES:]:
            if old.stage is not Stage.RUNNING:
                del self._entries[old.key]
                self._shelf.forget_recent(old.key, now_s)

    def _put(self, entry: Entry, now_s: float) -> None:
        self._entries[entry.key] = entry
        self._saved_s = now_s
        self._shelf.keep(entry.stored(), entry.finished(), now_s)


def _read(entry: Entry, moment: Moment) -> Entry:
    left_s = max(entry.left_s, moment.unix_s)
    return replace(entry, left_s=left_s, energy=entry.energy.read(moment.register_wh))


def _ended_by(entry: Entry, following: Entry) -> Entry:
    return replace(
        entry,
        stage=Stage.PRESUMED_OVER,
        left_s=min(entry.left_s, following.started_s),
        energy=entry.energy.ended_by(following.energy),
    )
