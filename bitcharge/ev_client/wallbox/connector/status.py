"""What a wallbox can say of a connector."""

from enum import StrEnum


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
OUT_OF_ORDER = (Status.FAULTED, Status.UNAVAILABLE)
