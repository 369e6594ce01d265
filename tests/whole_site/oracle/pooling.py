"""A box that pools its watts gives a car too much until that is seen (`docs/wallbox-faults.md`)."""

from itertools import pairwise
from typing import NamedTuple

from tests.whole_site.plan import BOX_HEARS_NOTHING, Bay, Kind

NOTICE_S = 45.0
"""By then a car has started, its box has been read and told, and the car has followed."""


class Surge(NamedTuple):
    """A time in which a car may be getting the watts of all its bay's phases."""

    bay: Bay
    start_s: float
    end_s: float


def surges_of(history):
    """One for each start of a car that has fewer phases than such a box."""
    return [
        Surge(bay, after.at_s, _noticed_by_s(history, bay, after.at_s))
        for place, bay in enumerate(history.plan.bays)
        if bay.box.habits.get("pools_watts") and not history.plan.is_one_total
        for before, after in pairwise(history.moments)
        if after.sockets[place].offered_amps
        and not before.sockets[place].offered_amps
        and after.sockets[place].pins < len(bay.wiring)
    ]


def _noticed_by_s(history, bay, start_s):
    outages = history.outages(bay, start_s, start_s + NOTICE_S)
    ends_s = [each.end_s for each in outages if each.kind in BOX_HEARS_NOTHING]
    return max([start_s, *ends_s]) + NOTICE_S


class Excuses:
    """Once a box has clearly overloaded a line, its ev-client knows better until it restarts."""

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
            each.bay.box == surge.bay.box
            and each.end_s < surge.start_s
            and not self._has_restarted(surge.bay, each.start_s, surge.end_s)
            for each in self._telling
        )

    def _has_restarted(self, bay, from_s, to_s):
        deaths = self._history.during(from_s, to_s, {Kind.CRASH, Kind.POWER_CUT})
        return any(each.cuts_off(bay) for each in deaths)
