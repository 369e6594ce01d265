"""A connector's life, as two small state machines that follow the same events.

`Life` says whether a car is there and whether a transaction runs for it. A plain visit is

    EMPTY --CAR_SEEN--> WAITING --RUNS--> RUNNING --GONE--> EMPTY

but a box may skip any message, so a transaction also shows that a car has come.

Some boxes end the transaction when our limit falls to zero. The car is still there and still
wants power, so that is a pause and no departure:

    RUNNING --PAUSE--> PAUSED --RUNS--> RUNNING

A box often says "Charging" before it reports the start that gives the transaction an id. That is
RUNS_UNNAMED. It counts as running, but only the id ends a pause for certain: RESTARTING.

`NextStart` says whose the next transaction would be. A box need not tell us that one car has left
and another has come, so a second transaction means a second car, unless we asked for it to end a
pause. That matters because a new car inherits neither the last driver's need nor the last car's
phases.

Each table gives, for an event, the states that it changes. Any other state stays as it is, since
messages come twice, late and out of order, and none of that is an error. `Presence` decides which
event a message amounts to.
"""

from collections.abc import Mapping
from enum import Enum, auto


class Happening(Enum):
    CAR_SEEN = auto()
    RUNS_UNNAMED = auto()
    """A status shows a transaction whose id we do not know."""
    RUNS = auto()
    PAUSE = auto()
    """The box has ended the transaction while our limit was zero."""
    RESTART_ASKED = auto()
    """We have told the box to start a transaction for a paused car."""
    GONE = auto()
    """The car has left, or its charge is over."""


class Life(Enum):
    EMPTY = auto()
    WAITING = auto()
    RUNNING = auto()
    PAUSED = auto()
    RESTARTING = auto()


class NextStart(Enum):
    THIS_CAR = auto()
    """It has had no transaction yet."""
    ANOTHER_CAR = auto()
    ASKED_FOR = auto()
    """This car's again, because we asked."""


LIFE: Mapping[Happening, Mapping[Life, Life]] = {
    Happening.CAR_SEEN: {
        Life.EMPTY: Life.WAITING,
    },
    Happening.RUNS_UNNAMED: {
        Life.EMPTY: Life.RUNNING,
        Life.WAITING: Life.RUNNING,
        Life.PAUSED: Life.RESTARTING,
    },
    Happening.RUNS: dict.fromkeys(Life, Life.RUNNING),
    Happening.PAUSE: {
        Life.WAITING: Life.PAUSED,
        Life.RUNNING: Life.PAUSED,
        Life.RESTARTING: Life.PAUSED,
    },
    Happening.RESTART_ASKED: {},
    Happening.GONE: dict.fromkeys(Life, Life.EMPTY),
}

NEXT_START: Mapping[Happening, Mapping[NextStart, NextStart]] = {
    Happening.CAR_SEEN: {},
    Happening.RUNS_UNNAMED: {},
    Happening.RUNS: dict.fromkeys(NextStart, NextStart.ANOTHER_CAR),
    Happening.PAUSE: {
        NextStart.ASKED_FOR: NextStart.ANOTHER_CAR,
    },
    Happening.RESTART_ASKED: {
        NextStart.ANOTHER_CAR: NextStart.ASKED_FOR,
    },
    Happening.GONE: dict.fromkeys(NextStart, NextStart.THIS_CAR),
}
