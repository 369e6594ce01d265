"""Whether a car is there, pieced together from messages that come in any order, late or never.

The states and their transitions are in `life.py`. This decides what each message amounts to.
"""

from bitcharge.ev_client.protocol.charger import Hindrance
from bitcharge.ev_client.wallbox.connector.life import LIFE, NEXT_START, Happening, Life, NextStart
from bitcharge.ev_client.wallbox.connector.status import (
    EMPTY,
    SUSPENDED,
    Hearing,
    LastStatus,
    Status,
)
from bitcharge.ev_client.wallbox.connector.transaction import Origin, Transaction

# If the box is away for longer, a waiting car may have been swapped for another.
SWAP_S = 10.0


class Presence:
    def __init__(self) -> None:
        self.life = Life.EMPTY
        self.car = 0
        """Counts the cars that have come."""
        self.transaction = Transaction()
        self.bar: Hindrance | None = None
        """Why this car must get nothing: its card was refused, or its driver ended the charge."""
        self._next_start = NextStart.THIS_CAR
        self._last = LastStatus()
        self._expects_late_status = False
        """After a pause, a "suspended" may still arrive that belongs to the ended transaction."""

    @property
    def plugged(self) -> bool:
        return self.life is not Life.EMPTY

    @property
    def running(self) -> bool:
        """Whether a transaction is under way."""
        return self.life in (Life.RUNNING, Life.RESTARTING)

    @property
    def paused(self) -> bool:
        """Whether the box ended the last transaction at our zero, and has named no new one."""
        return self.life in (Life.PAUSED, Life.RESTARTING)

    @property
    def barred(self) -> bool:
        return self.bar is not None

    @property
    def awaits_card(self) -> bool:
        """Whether a car is there with no transaction, or with one that began without a card."""
        return self.life is Life.WAITING or self.bar is Hindrance.NOT_STARTED

    @property
    def transaction_id(self) -> int | None:
        return self.transaction.id

    @property
    def in_backlog(self) -> bool:
        """Whether the latest start was a stored one, whose end may be about to follow."""
        return self.transaction.origin is Origin.STORED

    @property
    def status(self) -> Status | None:
        return self._last.status

    @property
    def status_s(self) -> float:
        return self._last.since_s

    @property
    def withheld_since_s(self) -> float:
        return self._last.withheld_since_s

    @property
    def heard(self) -> bool:
        """Whether the box has said how things stand since it last connected."""
        return self._last.heard

    @property
    def expects_start(self) -> bool:
        """Whether we saw the car come, so that a start is of the present whatever its timestamp."""
        return self._last.hearing is Hearing.A_CHANGE and self.status is Status.PREPARING

    def restore(
        self,
        transaction_id: int | None,
        started_s: float | None,
        paused: bool,
        barred: bool,
        now_s: float,
    ) -> None:
        """An earlier process knew of a car."""
        self._follow(Happening.CAR_SEEN)
        if paused:
            self._follow(Happening.RUNS)
            self._follow(Happening.PAUSE)
        if transaction_id is not None:
            self.transaction.begin(transaction_id, started_s, Origin.EARLIER, now_s)
            self._follow(Happening.RUNS_UNNAMED if paused else Happening.RUNS)
        if barred:
            # The cause is not stored. Only a card bars a transaction that still runs.
            self.bar = Hindrance.CARD_REFUSED if self.running else Hindrance.NOT_STARTED

    def reconnect(self, away_s: float) -> None:
        self._last.outdate()
        self.transaction.reconnect()
        self._expects_late_status = False
        if away_s > SWAP_S and not self.running:
            self._leave()

    def note_gap(self) -> None:
        """The box says that something happened while it was offline."""
        self._last.note_gap()

    def report(self, status: Status, withheld: bool, now_s: float) -> None:
        """`withheld` is whether our limit is zero."""
        if status in EMPTY:
            # It may be an old status from the backlog, so a stored start is left to wait.
            if not self.in_backlog:
                self.stop(pause=False)
            self._leave()
        elif self._shows_end(status):
            self.stop(pause=withheld and self.heard)
        elif self._shows_transaction(status):
            self._run()
        if status is Status.PREPARING:
            self._follow(Happening.CAR_SEEN)
        self._last.report(status, now_s)

    def _shows_end(self, status: Status) -> bool:
        if not self.running:
            return False
        if status is Status.PREPARING:
            # Otherwise it was merely overtaken by the start that it led to.
            return self.transaction.maybe_over or not self.heard
        return status is Status.FINISHING

    def _shows_transaction(self, status: Status) -> bool:
        if status in SUSPENDED:
            return not self._expects_late_status
        return status is Status.CHARGING

    def start(
        self, transaction_id: int, started_s: float | None, origin: Origin, now_s: float
    ) -> None:
        if self._next_start is NextStart.ANOTHER_CAR:
            self._follow(Happening.GONE)
        self.transaction.begin(transaction_id, started_s, origin, now_s)
        self._expects_late_status = False
        self.bar = None
        if origin is not Origin.STORED:
            self._last.hear()
            self._run()

    def mention(self, transaction_id: int, started_s: float | None, now_s: float) -> None:
        """Meter values name their transaction, which may have begun before this process did."""
        transaction = self.transaction
        if transaction_id == transaction.ended_id or (self.heard and not self.running):
            return
        if transaction_id != transaction.id:
            if transaction.confirmed:
                return
            self.start(transaction_id, started_s, Origin.EARLIER, now_s)
            if self.status is None:
                self._last.outdate()
        transaction.confirm()

    def advance(self, now_s: float) -> None:
        """Believe a stored start that no end has followed, unless the status speaks against it."""
        if self.transaction.has_outlasted_backlog(now_s):
            self.transaction.leave_backlog()
            if not (self.heard and self.status in (*EMPTY, Status.FINISHING)):
                self._run()

    def stop(self, pause: bool) -> None:
        if pause and self.transaction.id is not None:
            self._expects_late_status = True
        self.transaction.end()
        self._follow(Happening.PAUSE if pause else Happening.GONE)

    def restart_asked(self) -> None:
        if self.paused:
            self._follow(Happening.RESTART_ASKED)

    def set_bar(self, bar: Hindrance | None) -> None:
        self.bar = bar

    def _run(self) -> None:
        self._follow(Happening.RUNS_UNNAMED if self.transaction.id is None else Happening.RUNS)

    def _leave(self) -> None:
        self._follow(Happening.GONE)
        self._expects_late_status = False
        if self.transaction.id is None:
            self.bar = None

    def _follow(self, happening: Happening) -> None:
        was_plugged = self.plugged
        self.life = LIFE[happening].get(self.life, self.life)
        self._next_start = NEXT_START[happening].get(self._next_start, self._next_start)
        if self.plugged and not was_plugged:
            self.car += 1
