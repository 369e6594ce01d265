"""A record, with the questions that several checks ask of it."""

from bisect import bisect_right
from itertools import pairwise
from typing import NamedTuple

from tests.whole_site.oracle.surges import surges_of
from tests.whole_site.plan import (
    OF_A_BOX,
    OF_A_POOR_LINK,
    OF_AN_OWNER,
    OF_THE_STATION,
    Kind,
    Trouble,
)

FOLLOW_S = 12.0
"""The longest that box and car take to follow a lower limit (`ev_client/wallbox`)."""
TAIL_S = FOLLOW_S + 2
"""How long a car may draw after its lease has ended."""
STEP_S = 2.0
"""While anything moves, the record's moments are at most this far apart."""
PROMPT_AGAIN_S = 30.0
"""A bay leaves the slow lane after this long of prompt answers (`docs/troubleshooting.md`)."""
ASKS_AGAIN_S = 60.0
"""A circuit on equal shares is asked for reports again after this long (`docs/protocol.md`)."""
RESEND_S = 60.0
"""A message to the back end is sent again after this long with no answer (`wallbox/billing`)."""


class Stop(NamedTuple):
    """A car that wants power has lost its offer."""

    at_s: float
    place: int
    car: int


class History:
    def __init__(self, record):
        self.record = record
        self.plan = plan = record.plan
        self.moments = record.moments
        self.mishaps = record.mishaps
        self.lease_and_tail_s = plan.lease_s + TAIL_S
        self._times_s = [moment.at_s for moment in record.moments]
        self.surges = surges_of(self, TAIL_S)
        self.stops = []
        self.switch_pauses = []
        """A box makes these by itself, when it is told the car's phases (`ev_client/wallbox`)."""
        for stop in self._lost_offers():
            kind = self.switch_pauses if self._is_switch_pause(stop) else self.stops
            kind.append(stop)

    def _lost_offers(self):
        return [
            Stop(after.at_s, place, new.car)
            for before, after in pairwise(self.moments)
            for place, (old, new) in enumerate(zip(before.sockets, after.sockets, strict=True))
            if old.car == new.car and old.offered_amps and not new.offered_amps and new.wants_power
        ]

    def _is_switch_pause(self, stop):
        """It lasts no longer than the box takes, and comes once each time that the car starts."""
        bay = self.plan.bays[stop.place]
        pause_s = bay.box.habits.get("switch_pause_s")
        if not pause_s or self.at(stop.at_s).sockets[stop.place].pins >= len(bay.wiring):
            return False
        later = self.after(stop.at_s, pause_s + STEP_S)
        if not any(moment.sockets[stop.place].offered_amps for moment in later):
            return False
        earlier_s = [each.at_s for each in self.switch_pauses if each.car == stop.car]
        if not earlier_s:
            return True
        has_stopped = any(each.car == stop.car and each.at_s > earlier_s[-1] for each in self.stops)
        # An ev-client that has lost touch with the car measures it again.
        since_s = earlier_s[-1] - self.lease_and_tail_s
        return has_stopped or bool(self.outages(bay, since_s, stop.at_s))

    def at(self, at_s):
        return self.moments[max(0, bisect_right(self._times_s, at_s) - 1)]

    def between(self, from_s, to_s):
        """The moments of that time, with the one in which it begins."""
        first = max(0, bisect_right(self._times_s, from_s) - 1)
        return self.moments[first : max(first + 1, bisect_right(self._times_s, to_s))]

    def after(self, at_s, within_s):
        """The product cannot act within a step, so these include the moment that ends the last."""
        first = max(0, bisect_right(self._times_s, at_s) - 1)
        return self.moments[first : bisect_right(self._times_s, at_s + within_s) + 1]

    def during(self, from_s, to_s, kinds=frozenset(Kind)):
        """The mishaps of these kinds that touch that time."""
        return [
            each
            for each in self.mishaps
            if each.kind in kinds and each.start_s < to_s and each.end_s >= from_s
        ]

    def outages(self, bay, from_s, to_s):
        """What came between a bay and the station in that time."""
        return [each for each in self.during(from_s, to_s) if each.cuts_off(bay)]

    def awaits_back_end(self, bay, at_s):
        """Whether its box is held up by the back end's trouble, which only happens without --state.

        No session starts then, and the box "may report nothing else" (`wallbox/billing`).
        """
        if bay.box.owner.keeps_state or bay.box.name not in self.at(at_s).unanswered:
            return False
        for spell in self.plan.billing.spells:
            resend_s = RESEND_S if spell.trouble is Trouble.SILENT else 0.0
            if spell.start_s <= at_s <= spell.end_s + resend_s + TAIL_S:
                return True
        return False

    def chooses_to_wait(self, place, from_s, to_s):
        """Whether the bay says so in that time. `reasons` judges whether that is true."""
        return any(each.reasons[place] == "cheaper_later" for each in self.between(from_s, to_s))

    def has_surge(self, from_s, to_s):
        return any(each.start_s <= to_s and from_s <= each.end_s for each in self.surges)

    def is_learning_pause(self, stop):
        """The first car at a box of relative limits "may pause once" (`ev_client/wallbox`)."""
        bays = self.plan.bays
        box = bays[stop.place].box
        restarts = self.outages(bays[stop.place], 0, stop.at_s)
        since_s = max((each.start_s for each in restarts), default=0)
        # A car that is offered power again before it has resumed has had one pause, and not two.
        is_first = not any(
            since_s < each.at_s < stop.at_s - TAIL_S and bays[each.place].box == box
            for each in self.stops
        )
        # No station raises a grant while it is away, or before its bays have had time to return.
        away = self.during(stop.at_s - self.plan.lease_s, stop.at_s + TAIL_S, OF_THE_STATION)
        may_rise_s = max((each.end_s + self.lease_and_tail_s for each in away), default=stop.at_s)
        later = self.between(stop.at_s, max(stop.at_s, may_rise_s) + 2 * TAIL_S)
        is_brief = any(moment.sockets[stop.place].offered_amps for moment in later)
        return box.takes_only_relative_limits and is_first and is_brief

    def is_in_slow_lane(self, bay, at_s):
        """Whether it may be: its link has been poor, or it has stalled twice in a minute."""
        since_s = at_s - PROMPT_AGAIN_S - self.lease_and_tail_s
        recent = [each for each in self.outages(bay, since_s, at_s) if each.kind in OF_AN_OWNER]
        stalls = [
            each for each in self.outages(bay, since_s - 60, at_s) if each.kind in OF_AN_OWNER
        ]
        is_poor = any(each.kind in OF_A_POOR_LINK for each in recent)
        return is_poor or (bool(recent) and len(stalls) > 1)

    def is_on_equal_share(self, bay, at_s):
        """Whether it may be: it is in the slow lane, or its circuit has lately lacked peers."""
        return self.is_in_slow_lane(bay, at_s) or self.lacks_peers(bay.circuit, at_s)

    def lacks_peers(self, circuit, at_s):
        plan = self.plan
        if plan.min_peers == 1:
            return False
        # The bays of a new station do not all join in the same round.
        since_s = at_s - ASKS_AGAIN_S - TAIL_S
        owners = [
            bay.box.owner
            for bay in plan.bays
            if bay.circuit == circuit
            and not self.is_in_slow_lane(bay, at_s)
            and all(
                each.kind in OF_A_BOX | OF_THE_STATION for each in self.outages(bay, since_s, at_s)
            )
        ]
        peers = len(owners)
        if plan.certified and owners:
            # Any other ev-client counts as one, however many bays it serves (`docs/privacy.md`).
            peers = min(map(owners.count, owners)) + len(set(owners)) - 1
        return peers < plan.min_peers

    def is_meter_blind(self, at_s):
        """Whether the station may not know what the cars behind its meter draw."""
        return any(self.is_on_equal_share(bay, at_s) for bay in self.plan.bays)
