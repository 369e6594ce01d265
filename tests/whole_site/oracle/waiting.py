"""Invariant 5: no car waits beside room for its minimum on the lines that it really uses."""

import math
from itertools import pairwise, product, starmap

from tests.whole_site.oracle.history import STEP_S, TAIL_S
from tests.whole_site.oracle.lines import Load
from tests.whole_site.oracle.room import Room
from tests.whole_site.oracle.verdict import Check
from tests.whole_site.plan import (
    MIN_AMPS,
    OF_A_POOR_LINK,
    OF_AN_OWNER,
    OF_THE_STATION,
    Kind,
    Metering,
)

PATIENCE_S = {Check.WAITING: 60.0, Check.MEASURING: 600.0}
FEWEST_STEPS = 5
"""The product cannot act within a step, so a long one counts for only this part of the patience."""

# The rests after a pause (`docs/drivers.md`).
FIRST_REST_S = 5.0
LATER_RESTS_S = (300.0, 1200.0, 3600.0)
SOON_S = 900.0
STOPS_UNTIL_THE_LONGEST_REST = 4


def check(history, verdict):
    rests = rests_of(history)
    waits = {}
    """By check and car: since when it has waited, and for how long that counts."""
    for moment, following in pairwise(history.moments):
        ongoing = {}
        for place, check in _waits_at(history, moment, rests):
            key = (check, moment.sockets[place].car)
            verdict.tried(check, key not in waits)
            since_s, waited_s = waits.get(key, (moment.at_s, 0.0))
            if waited_s > PATIENCE_S[check]:
                text = f"{history.plan.bays[place].name} has waited since {since_s:.0f} s"
                verdict.breach(check, moment.at_s, text)
            step_s = min(following.at_s - moment.at_s, PATIENCE_S[check] / FEWEST_STEPS)
            ongoing[key] = (since_s, waited_s + step_s)
        waits = ongoing


def _waits_at(history, moment, rests):
    at_s = moment.at_s
    places = [
        place
        for place, socket in enumerate(moment.sockets)
        if socket.wants_power
        and not socket.drawn_amps
        and not history.chooses_to_wait(place, at_s, at_s)
        and not any(start_s <= at_s < end_s for start_s, end_s in rests.get(socket.car, ()))
        and not history.is_on_equal_share(history.plan.bays[place], at_s)
        and not history.awaits_back_end(history.plan.bays[place], at_s)
    ]
    if not places or nobody_may_be_raised(history, at_s):
        return
    room = Room(history, at_s)
    for place in places:
        if not (room.is_in_touch(place) and room.has_room_for(place)):
            continue
        bay = history.plan.bays[place]
        if _may_be_tried(room, bay, list(map(room.least, room.others(place)))):
            yield place, Check.WAITING
        # If it cannot be tried even alone, it might be a car that would break a limit.
        elif _may_be_tried(room, bay, []):
            yield place, Check.MEASURING


def _may_be_tried(room, bay, others):
    """Until a car has been measured, it may be on any number of its bay's first pins."""
    counts = range(1, len(bay.wiring) + 1)
    return all(room.fits([Load(bay, pins, MIN_AMPS)], beside=others) for pins in counts)


def nobody_may_be_raised(history, at_s):
    """Whether safety forbids it, since the station cannot know what is drawn."""
    plan = history.plan
    # A restarted station raises nobody until the leases of the last one have ended.
    start_wait_s = history.lease_and_tail_s + (TAIL_S if plan.lease_s < 3 * TAIL_S else 0.0)
    if history.during(at_s - start_wait_s, at_s, OF_THE_STATION):
        return True
    # What a lost bay holds cannot be worked out from equal shares (`station/protocol`).
    for loss in history.during(at_s - history.lease_and_tail_s, at_s, OF_AN_OWNER):
        # Over a poor link, a bay may be lost anew at any time.
        last_s = loss.end_s if loss.kind in OF_A_POOR_LINK else loss.start_s
        is_recent = at_s < last_s + history.lease_and_tail_s + STEP_S
        circuits = {bay.circuit for bay in plan.bays if loss.cuts_off(bay)}
        around_s = (loss.start_s - STEP_S, loss.start_s + STEP_S)
        is_thin = any(starmap(history.lacks_peers, product(circuits, around_s)))
        # A poor link may lose some of an owner's bays, and the rest then lack certified peers.
        may_decline = loss.kind in OF_A_POOR_LINK and plan.certified and plan.min_peers > 2
        if is_recent and (is_thin or may_decline):
            return True
    if plan.metering is Metering.NONE:
        return False
    # A meter that has been lost before must first prove itself, each time for twice as long.
    losses = history.during(0, at_s, {Kind.METER_LOST})
    probation_s = (2 ** (len(losses) - 1) - 1) * plan.meter_timeout_s + TAIL_S
    is_lost = any(at_s < each.end_s + probation_s for each in losses)
    return is_lost or history.is_meter_blind(at_s)


def rests_of(history):
    """For each car, from when until when it may have been resting."""
    rests = {}
    for stop in history.stops:
        earlier = rests.setdefault(stop.car, [])
        last_start_s, last_end_s = earlier[-1] if earlier else (-math.inf, -math.inf)
        if len(earlier) + 1 >= STOPS_UNTIL_THE_LONGEST_REST:
            rest_s = LATER_RESTS_S[-1]
        elif stop.at_s < last_end_s + SOON_S:
            longer_s = [each for each in LATER_RESTS_S if each > last_end_s - last_start_s + 1]
            rest_s = min(longer_s, default=LATER_RESTS_S[-1])
        else:
            rest_s = FIRST_REST_S
        # A bay that is cut off learns of its car's pause only when it is back.
        outages = history.outages(history.plan.bays[stop.place], stop.at_s, stop.at_s)
        start_s = max([stop.at_s, *(each.end_s for each in outages)])
        earlier.append((start_s, start_s + rest_s))
    return rests
