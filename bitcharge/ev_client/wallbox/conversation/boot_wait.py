"""How long to keep quiet on a new connection, in case the box is about to send its boot.

A call before the boot spoils the connection of some boxes: they hang up, or answer nothing more.
But a box that only reconnects sends no boot, and its cars wait for our orders. So the wait is
short, and grows only for a box whose connections fail when we speak first.
"""

from enum import Enum, auto

WAITS_S = (1.0, 5.0, 15.0, 45.0)


class _Start(Enum):
    """How a connection has begun."""

    QUIET = auto()
    BOOTED = auto()
    """The box booted before our first call."""
    CALLED = auto()
    """We spoke first, and have had no answer."""
    BOOTED_LATE = auto()
    """The same, and the box has booted since."""
    DEAF = auto()
    """The same, and one of our calls has failed."""
    ANSWERED = auto()
    WORKING = auto()
    """We spoke first, and the box has both answered and gone on to report."""


class Sign(Enum):
    """What can be seen on a connection."""

    OUR_CALL = auto()
    ANSWER = auto()
    FAILURE = auto()
    """An error in place of an answer, or nothing in time."""
    BOOT = auto()
    REPORT = auto()
    """Any other call of the box."""


# Any other pair leaves the state as it is.
_NEXT = {
    (_Start.QUIET, Sign.BOOT): _Start.BOOTED,
    (_Start.QUIET, Sign.OUR_CALL): _Start.CALLED,
    (_Start.CALLED, Sign.BOOT): _Start.BOOTED_LATE,
    (_Start.CALLED, Sign.ANSWER): _Start.ANSWERED,
    (_Start.BOOTED_LATE, Sign.ANSWER): _Start.ANSWERED,
    (_Start.BOOTED_LATE, Sign.FAILURE): _Start.DEAF,
    (_Start.ANSWERED, Sign.REPORT): _Start.WORKING,
}
_SPOILT = (_Start.CALLED, _Start.BOOTED_LATE, _Start.DEAF, _Start.ANSWERED)


class BootWait:
    def __init__(self) -> None:
        self._step = 0
        self._least_step = 0
        """Above 0 for a box that has turned deaf, which takes long to find out."""
        self._start = _Start.QUIET

    @property
    def wait_s(self) -> float:
        return WAITS_S[self._step]

    @property
    def is_spoilt(self) -> bool:
        """Whether only a new connection will make the box listen."""
        return self._start is _Start.DEAF

    def see(self, sign: Sign) -> None:
        self._start = _NEXT.get((self._start, sign), self._start)

    def disconnect(self) -> None:
        if self._start in _SPOILT:
            self._step = min(self._step + 1, len(WAITS_S) - 1)
            if self._start is _Start.DEAF:
                self._least_step = self._step
        elif self._start is _Start.QUIET:
            # It may have given up waiting for us.
            self._step = max(self._step - 1, 0)
        elif self._start is _Start.WORKING:
            self._step = min(self._step, self._least_step)
        self._start = _Start.QUIET
