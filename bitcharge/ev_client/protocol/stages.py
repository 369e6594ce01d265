"""Where an EV stands with the station, and what moves it on.

    SEEKING --> JOINING --> IN_ROSTER <--> SLOW        any stage --> LEAVING --> GONE

An EV knocks until it hears a station, asks to join, and then answers each call of its roster. If
its answers come too late, the station moves it to the slow lane, and back once they are prompt. A
call that leaves it out sends it back to JOINING, and a silence of a whole lease back to SEEKING.

A bay with a fallback goes from any of these to FALLING_BACK once it has answered no call for
several leases. It goes on knocking and asking to join meanwhile, and its first answer ends that.
One that the station does not know is DISOWNED until then: nothing is reserved for its fallback.

None of this depends on a car. An empty bay stays in its roster, so that nothing shows which bay a
car comes to.
"""

from enum import Enum, auto


class EvStage(Enum):
    SEEKING = auto()
    """It knows of no station."""
    JOINING = auto()
    """It hears a station, and asks to be let in."""
    IN_ROSTER = auto()
    """It answers every round."""
    SLOW = auto()
    """It is in the slow lane: outside the roster, with an equal share."""
    FALLING_BACK = auto()
    """It grants itself the bay's fallback, which the station has set aside."""
    DISOWNED = auto()
    """The station's site file lacks its bay, or has another in its place. It goes on asking."""
    LEAVING = auto()
    """It has given up its grant, and waits for the charger to follow."""
    GONE = auto()
    """It has nothing more to tell the station."""


class EvEvent(Enum):
    STATION_FOUND = auto()
    ANSWERED_IN_ROSTER = auto()
    CALLED_IN_SLOW_LANE = auto()
    LEFT_OUT = auto()
    STATION_LOST = auto()
    FALLBACK_DUE = auto()
    FALLBACK_NOT_DUE = auto()
    BAY_UNKNOWN = auto()
    TOLD_TO_LEAVE = auto()
    LEFT = auto()


_WHILE_STAYING = {
    EvEvent.FALLBACK_DUE: EvStage.FALLING_BACK,
    EvEvent.BAY_UNKNOWN: EvStage.DISOWNED,
    EvEvent.TOLD_TO_LEAVE: EvStage.LEAVING,
}
_WHEN_CALLED = {
    EvEvent.ANSWERED_IN_ROSTER: EvStage.IN_ROSTER,
    EvEvent.CALLED_IN_SLOW_LANE: EvStage.SLOW,
}
_WITH_A_STATION = {
    **_WHILE_STAYING,
    **_WHEN_CALLED,
    EvEvent.STATION_FOUND: EvStage.JOINING,
    EvEvent.LEFT_OUT: EvStage.JOINING,
    EvEvent.STATION_LOST: EvStage.SEEKING,
}

TRANSITIONS: dict[EvStage, dict[EvEvent, EvStage]] = {
    EvStage.SEEKING: {**_WHILE_STAYING, EvEvent.STATION_FOUND: EvStage.JOINING},
    EvStage.JOINING: _WITH_A_STATION,
    EvStage.IN_ROSTER: _WITH_A_STATION,
    EvStage.SLOW: _WITH_A_STATION,
    EvStage.FALLING_BACK: {
        **_WHILE_STAYING,
        **_WHEN_CALLED,
        # A station that gives longer leases has been heard, so the fallback is not due after all.
        EvEvent.FALLBACK_NOT_DUE: EvStage.JOINING,
    },
    EvStage.DISOWNED: {**_WHEN_CALLED, EvEvent.TOLD_TO_LEAVE: EvStage.LEAVING},
    EvStage.LEAVING: {EvEvent.LEFT: EvStage.GONE},
    EvStage.GONE: {},
}
"""An event that is not listed for a stage leaves the EV in it."""
