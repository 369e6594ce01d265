"""What the station says of the limits that hold cars back, so that each wait has a true reason.

It is worked out from limits and sums. Of the sums it tells only whether a limit is full, which the
price tells anyway.
"""

from enum import IntEnum
from typing import NamedTuple


class Cause(IntEnum):
    """The numbers are part of the wire protocol."""

    NONE = 0
    LIMIT = 1
    """A limit on current or power, with nothing more to be said about it."""
    IMBALANCE = 2
    BUILDING = 3
    RESERVE = 4
    """Power that is set aside for bays that send no reports."""
    GRID_OPERATOR = 5


class Binding(NamedTuple):
    """What holds back a car of one shape in one circuit."""

    alone_w: int
    """The most that it could have if no other car asked for anything."""
    alone_by: Cause
    """Why that is not more."""
    full: Cause
    """The kind of limit that the cars together fill: never `BUILDING` or `RESERVE`."""
