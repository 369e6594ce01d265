"""What keeps a connector in check: our reach over the link, and the hold when that fails.

The hold is the profile of zero that applies whenever no order does.
"""

import math
from enum import Enum, auto


class Reach(Enum):
    """Whether an order of ours would get to the connector."""

    OFFLINE = auto()
    UNRESPONSIVE = auto()
    """The box is connected, but does not answer or has yet to be set up."""
    SILENT = auto()
    """It has not answered for so long that it is probably gone, though the connection stands."""
    IN_CONTROL = auto()


class HoldState(Enum):
    UNASKED = auto()
    TAKEN = auto()
    REFUSED = auto()


class Hold:
    def __init__(self) -> None:
        self.state = HoldState.UNASKED
        self.since_s = math.inf
        """When the box was first set up after its boot. Until then a car may have had no limit."""
        self.lasting = False
        """Whether the last order outlasts its transaction, and so stands in the hold's place."""
        self.forgotten_at_boot = False
        """Whether the box has been seen to charge without a limit after a reboot."""

    def restore(self, lasting: bool) -> None:
        """An earlier process left it in the box."""
        self.state = HoldState.TAKEN
        self.since_s = -math.inf
        self.lasting = lasting

    def boot(self) -> None:
        self.state = HoldState.UNASKED
        self.since_s = math.inf

    def answered(self, taken: bool, now_s: float) -> None:
        self.state = HoldState.TAKEN if taken else HoldState.REFUSED
        self.since_s = min(self.since_s, now_s)

    def confirm(self) -> None:
        self.state = HoldState.TAKEN

    def note_order(self, lasting: bool) -> None:
        self.lasting = lasting

    def note_forgetfulness(self, forgets: bool) -> None:
        self.forgotten_at_boot = forgets
