"""Whether a car is there, pieced together from messages that come in any order, late or never."""

import math
from dataclasses import dataclass

CHARGING = "Charging"
CAR_DECLINES = "SuspendedEV"
BOX_WITHHOLDS = "SuspendedEVSE"
PREPARING = "Preparing"
FINISHING = "Finishing"
IN_TRANSACTION = (CHARGING, CAR_DECLINES, BOX_WITHHOLDS)
EMPTY = ("Available", "Reserved")
OUT_OF_ORDER = ("Faulted", "Unavailable")

# A stored start is a car only if no more of the past follows it for this long.
BACKLOG_GAP_S = 2.0
# Unheard for longer, a waiting car may have been swapped for another.
SWAP_S = 10.0


@dataclass
class Presence:
    status: str | None = None
    status_s: float = 0.0
    heard: bool = False
    """Whether the box has said how things stand since it last connected."""
    witnessed: bool = False
    """Whether the status began while we were listening."""
    plugged: bool = False
    car: int = 0
    """Counts the cars that have come."""
    running: bool = False
    """Whether a transaction is under way."""
    transaction_id: int | None = None
    confirmed: bool = False
    """Whether the box has shown that it knows the transaction by that id."""
    fresh: bool = False
    """Whether it began on this connection, so that no news of its end can be waiting."""
    maybe_over: bool = False
    """The box has ended a transaction that it did not name."""
    started_s: float | None = None
    ended_id: int | None = None
    paused: bool = False
    """The box has ended the transaction because of our zero, and the car is still there."""
    resuming: bool = False
    """The next transaction is one that we asked for, for the same car."""
    barred: bool = False
    """The card was refused, or the driver has ended the charge."""
    believe_s: float = math.inf
    """When a stored start will count as a car."""
    _had_transaction: bool = False
    _stopped: bool = False

    def recall(self, transaction_id: int | None, started_s: float | None, paused: bool) -> None:
        """An earlier process knew of a car."""
        self._arrive()
        self.transaction_id, self.started_s, self.paused = transaction_id, started_s, paused
        self.running = transaction_id is not None
        self._had_transaction = self.running or paused

    def reconnect(self, away_s: float) -> None:
        self.heard = self.witnessed = self.fresh = self._stopped = False
        if away_s > SWAP_S and not self.running:
            self._leave()

    def report(self, status: str, withheld: bool, now_s: float) -> None:
        """`withheld` is whether our limit is zero."""
        if status in EMPTY:
            if self.believe_s == math.inf:
                self.stop(pause=False)
            self._leave()
        elif status == FINISHING or (status == PREPARING and (self.maybe_over or not self.heard)):
            if self.running:
                self.stop(pause=withheld and self.heard)
        elif status == CHARGING or (status in IN_TRANSACTION and not self._stopped):
            self._run()
        if status == PREPARING:
            self._arrive()
        if status != self.status:
            self.status, self.status_s, self.witnessed = status, now_s, self.heard
        self.heard = True

    def start(self, transaction_id: int, started_s: float, stored: bool, now_s: float) -> None:
        if self._had_transaction and not self.resuming:
            self.plugged = self.running = False
        self.transaction_id, self.started_s, self.confirmed = transaction_id, started_s, False
        self._stopped = self.barred = self.maybe_over = self.fresh = False
        if stored:
            self.believe_s = now_s + BACKLOG_GAP_S
        else:
            self.heard = True
            self._run()

    def advance(self, now_s: float) -> None:
        if now_s >= self.believe_s:
            self.believe_s = math.inf
            if not (self.heard and self.status in (*EMPTY, FINISHING)):
                self._run()

    def mention(self, transaction_id: int, started_s: float | None, now_s: float) -> None:
        """Meter values name their transaction, which may have begun before this process did."""
        if transaction_id == self.ended_id or (self.heard and not self.running):
            return
        if transaction_id != self.transaction_id:
            if self.confirmed:
                return
            self.start(transaction_id, now_s, stored=False, now_s=now_s)
            self.started_s, self.heard = started_s, self.heard and self.status is not None
        self.confirmed = True

    def stop(self, pause: bool) -> None:
        self.ended_id = self.transaction_id or self.ended_id
        self._stopped |= self.transaction_id is not None and pause
        self.transaction_id = self.started_s = None
        self.running = self.confirmed = self.resuming = self.maybe_over = False
        self.believe_s, self.paused = math.inf, pause and self.plugged
        self.plugged &= pause

    def _run(self) -> None:
        self._arrive()
        self.running = True
        if self.transaction_id is not None:
            self._had_transaction, self.paused, self.resuming = True, False, False

    def _arrive(self) -> None:
        if not self.plugged:
            self.plugged, self.car = True, self.car + 1
            self._had_transaction = self.paused = False

    def _leave(self) -> None:
        self.plugged = self.running = self.paused = self._stopped = False
        self.barred &= self.transaction_id is not None
