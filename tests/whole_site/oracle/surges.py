"""Times in which a box gives a car too much, as `ev_client/wallbox` says that it may."""

from enum import Enum, auto
from itertools import pairwise
from typing import NamedTuple

from tests.whole_site.plan import BOX_HEARS_NOTHING, Bay, Kind

NOTICE_S = 45.0
"""By then a car has started, its box has been read and told, and the car has followed."""
SET_UP_S = 45.0
"""By then a new ev-client has sent all its clears to a box that it can reach."""
DEATHS = {Kind.CRASH, Kind.POWER_CUT}


class Cause(Enum):
    POOLING = auto()
    """The car gets the watts of all its bay's phases, until that is seen."""
    CLEARING = auto()
    """The box has cleared our zero with the rest, and has no limit until it is set again."""


class Surge(NamedTuple):
    cause: Cause
    bay: Bay
    start_s: float
    end_s: float


def surges_of(history, tail_s):
    """`tail_s` is how long a car may take to follow."""
    return _by_pooling(history) + list(_by_clearing(history, tail_s))


def _by_clearing(history, tail_s):
    """One for each set-up in which such a box is seen to offer all that it has."""
    for place, bay in enumerate(history.plan.bays):
        if not bay.box.habits.get("clears_all"):
            continue
        for start_s in _fresh_starts_s(history, bay):
            set_up = history.between(start_s, _reachable_s(history, bay, start_s) + SET_UP_S)
            times_s = [m.at_s for m in set_up if m.sockets[place].offered_amps == bay.max_amps]
            if times_s:
                yield Surge(Cause.CLEARING, bay, times_s[0], times_s[-1] + tail_s)


def _fresh_starts_s(history, bay):
    """When an ev-client came back that may not know that it has cleared the box before."""
    kept_s = history.plan.lease_s / 4 if bay.box.owner.keeps_state else 0
    return [
        each.end_s
        for each in history.mishaps
        if each.kind in DEATHS and each.cuts_off(bay) and each.end_s - each.start_s > kept_s
    ]


def _by_pooling(history):
    """One for each start of a car that has fewer phases than such a box."""
    return [
        Surge(Cause.POOLING, bay, after.at_s, _reachable_s(history, bay, after.at_s) + NOTICE_S)
        for place, bay in enumerate(history.plan.bays)
        if bay.box.habits.get("pools_watts") and not history.plan.is_one_total
        for before, after in pairwise(history.moments)
        if after.sockets[place].offered_amps
        and not before.sockets[place].offered_amps
        and after.sockets[place].pins < len(bay.wiring)
    ]


def _reachable_s(history, bay, start_s):
    """From when the ev-client can talk to the box undisturbed."""
    outages = history.outages(bay, start_s, start_s + NOTICE_S)
    ends_s = [each.end_s for each in outages if each.kind in BOX_HEARS_NOTHING]
    return max([start_s, *ends_s])


class Excuses:
    """Once pooling has clearly overloaded a line, the ev-client knows better until it restarts."""

    def __init__(self, history):
        self._history = history
        self._telling = []

    def cover(self, at_s, over_amps):
        """Whether a surge excuses this excess. One that could not be missed is used up."""
        for surge in self._history.surges:
            if surge.start_s <= at_s <= surge.end_s and not self._is_known(surge):
                # The manual lets a box be 10% and 150 W over before that counts.
                if over_amps > 0.1 * surge.bay.max_amps + 1 and surge not in self._telling:
                    self._telling.append(surge)
                return True
        return False

    def _is_known(self, surge):
        return any(
            each.cause is surge.cause is Cause.POOLING
            and each.bay.box == surge.bay.box
            and each.end_s < surge.start_s
            and not self._has_restarted(surge.bay, each.start_s, surge.end_s)
            for each in self._telling
        )

    def _has_restarted(self, bay, from_s, to_s):
        deaths = self._history.during(from_s, to_s, DEATHS)
        return any(each.cuts_off(bay) for each in deaths)
