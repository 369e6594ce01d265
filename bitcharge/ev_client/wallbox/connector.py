"""Whether a car is there, pieced together from messages that boxes send in any order, or omit."""

from dataclasses import dataclass

CHARGING = "Charging"
CAR_DECLINES = "SuspendedEV"
BOX_WITHHOLDS = "SuspendedEVSE"
PREPARING = "Preparing"
IN_TRANSACTION = (CHARGING, CAR_DECLINES, BOX_WITHHOLDS)
NO_TRANSACTION = ("Available", "Finishing", "Reserved")
OUT_OF_ORDER = ("Faulted", "Unavailable")


@dataclass
class Connector:
    status: str | None = None
    status_s: float = 0.0
    plugged: bool = False
    running: bool = False
    """Whether a transaction is under way, without which a box takes no order."""
    transaction_id: int | None = None
    heard: bool = False
    """Whether the box has said how things stand since it last connected."""
    _ended_id: int | None = None

    def report(self, status: str, now_s: float) -> None:
        if status in IN_TRANSACTION:
            self.plugged = self.running = True
        elif status in NO_TRANSACTION or (status == PREPARING and not self.heard):
            self.stop(self.transaction_id)
        self.plugged |= status == PREPARING
        if status != self.status:
            self.status, self.status_s = status, now_s
        self.heard = True

    def start(self, transaction_id: int) -> None:
        self.plugged = self.running = self.heard = True
        self.transaction_id = transaction_id

    def mention(self, transaction_id: int) -> None:
        """Meter values name their transaction, which may have begun before this process did."""
        if transaction_id != self._ended_id and (self.running or not self.heard):
            self.plugged = self.running = True
            if self.transaction_id is None:
                self.transaction_id = transaction_id

    def stop(self, transaction_id: int | None) -> None:
        # A box that was offline delivers the end of an earlier transaction late.
        if self.transaction_id in (None, transaction_id):
            self.plugged = self.running = False
            self._ended_id, self.transaction_id = transaction_id, None
