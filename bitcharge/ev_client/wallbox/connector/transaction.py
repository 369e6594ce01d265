"""What is known of the transaction on a connector: its id, its start, and how far to trust them."""

from enum import Enum, auto

# A stored start counts as a car only if no more of the backlog follows it for this long.
BACKLOG_GAP_S = 2.0


class Origin(Enum):
    """How we learnt of the latest start."""

    FRESH = auto()
    """It happened on this connection, so no news of its end can be waiting."""
    EARLIER = auto()
    """It happened before we were listening."""
    STORED = auto()
    """It came from the box's backlog, where its end may follow. Later it counts as `EARLIER`."""


class Transaction:
    def __init__(self) -> None:
        self.id: int | None = None
        self.started_s: float | None = None
        self.origin = Origin.EARLIER
        self.confirmed = False
        """Whether the box has shown that it knows the transaction by that id."""
        self.maybe_over = False
        """The box has ended a transaction that it did not name, which may be this one."""
        self.ended_id: int | None = None
        """The id of the last one that ended."""
        self._backlog_ends_s = 0.0

    def begin(self, id_: int, started_s: float | None, origin: Origin, now_s: float) -> None:
        self.id = id_
        self.started_s = started_s
        self.origin = origin
        self.confirmed = False
        self.maybe_over = False
        self.backlog_goes_on(now_s)

    def end(self) -> None:
        self.ended_id = self.id or self.ended_id
        self.id = None
        self.started_s = None
        self.confirmed = False
        self.maybe_over = False
        self.leave_backlog()

    def is_newer_than(self, started_s: float) -> bool:
        """Whether the box is known to run this one, and it began after that."""
        return self.confirmed and self.started_s is not None and started_s < self.started_s

    def reconnect(self) -> None:
        if self.origin is Origin.FRESH:
            self.origin = Origin.EARLIER

    def backlog_goes_on(self, now_s: float) -> None:
        self._backlog_ends_s = now_s + BACKLOG_GAP_S

    def has_outlasted_backlog(self, now_s: float) -> bool:
        return self.origin is Origin.STORED and now_s >= self._backlog_ends_s

    def leave_backlog(self) -> None:
        if self.origin is Origin.STORED:
            self.origin = Origin.EARLIER

    def confirm(self) -> None:
        self.confirmed = True

    def doubt_id(self) -> None:
        self.confirmed = False

    def suspect_end(self) -> None:
        self.maybe_over = True
