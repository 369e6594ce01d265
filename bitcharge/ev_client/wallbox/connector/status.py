"""What a wallbox can say of a connector, and what it said last."""

import math
from enum import Enum, StrEnum, auto


class Status(StrEnum):
    """The values are the words of OCPP 1.6, and any other word reads as `UNKNOWN`."""

    AVAILABLE = "Available"
    RESERVED = "Reserved"
    PREPARING = "Preparing"
    """A car is there, and no transaction has begun."""
    CHARGING = "Charging"
    CAR_DECLINES = "SuspendedEV"
    """The box offers power, and the car takes none."""
    BOX_WITHHOLDS = "SuspendedEVSE"
    """The box offers no power, usually because our limit is zero."""
    FINISHING = "Finishing"
    """The transaction has ended, and the cable is still in."""
    FAULTED = "Faulted"
    UNAVAILABLE = "Unavailable"
    UNKNOWN = "Unknown"

    @classmethod
    def _missing_(cls, value: object) -> "Status":
        return cls.UNKNOWN


EMPTY = (Status.AVAILABLE, Status.RESERVED)
SUSPENDED = (Status.CAR_DECLINES, Status.BOX_WITHHOLDS)
IN_TRANSACTION = (Status.CHARGING, *SUSPENDED)
OFFERING_NOTHING = (Status.PREPARING, Status.BOX_WITHHOLDS, Status.FINISHING)
OUT_OF_ORDER = (Status.FAULTED, Status.UNAVAILABLE)


class Hearing(Enum):
    """How much the box has told us of a connector since it last connected."""

    NOTHING = auto()
    HOW_IT_STANDS = auto()
    """It has said how things stand, which may have been so for a long time."""
    A_CHANGE = auto()
    """The status began while we were listening."""


class LastStatus:
    def __init__(self) -> None:
        self.status: Status | None = None
        self.since_s = 0.0
        self.hearing = Hearing.NOTHING
        self.withheld_since_s = math.inf
        """Since when every status has said that the car is offered nothing."""

    @property
    def heard(self) -> bool:
        return self.hearing is not Hearing.NOTHING

    def report(self, status: Status, now_s: float) -> None:
        is_withheld = status in OFFERING_NOTHING
        self.withheld_since_s = min(self.withheld_since_s, now_s) if is_withheld else math.inf
        if status != self.status:
            self.status = status
            self.since_s = now_s
            self.hearing = Hearing.A_CHANGE if self.heard else Hearing.HOW_IT_STANDS
        self.hear()

    def hear(self) -> None:
        """Another kind of message has shown how things stand."""
        if not self.heard:
            self.hearing = Hearing.HOW_IT_STANDS

    def note_gap(self) -> None:
        """The box was offline at some time, so the status may be older than it seemed."""
        if self.heard:
            self.hearing = Hearing.HOW_IT_STANDS

    def outdate(self) -> None:
        self.hearing = Hearing.NOTHING
