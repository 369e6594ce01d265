"""Invariants 2, 6 and 7: no car is stopped for a lost bay, a restart, or its driver's word.

A car may always be stopped for the limit itself, or for another car with a stronger claim.
"""

import math
from itertools import combinations

from tests.whole_site.oracle.history import STEP_S, TAIL_S
from tests.whole_site.oracle.room import Room
from tests.whole_site.oracle.verdict import Check
from tests.whole_site.plan import (
    OF_A_BOX,
    OF_AN_OWNER,
    OF_THE_STATION,
    Kind,
    Metering,
)

HANDOVER_S = 45.0
"""By then, power that was taken from one car has reached another."""
JUST_S = 1e-6
CUT_S = 25.0
"""By then, the grants have made room for a lower limit or for the building."""
SLOWEST_FALL_S = 40.0
"""The cars may get what the building has given up only this much later (`docs/meter.md`)."""
REVALUE_S = 300.0
"""Every car takes a new value at these marks of the clock (`bidding/valuation.py`)."""
LOT_MARGIN = 1.5
"""Where cars draw lots, this many times as many may stop as must (`docs/protocol.md`)."""
LESS_ROOM = {Kind.LOWER_LIMIT, Kind.BUILDING_STEP, Kind.BUILDING_NOISE, Kind.DIMMED}
CUTS = {Kind.LOWER_LIMIT, Kind.DIMMED}


def check(history, verdict):
    for mishap in history.mishaps:
        if _is_quick_restart(history, mishap):
            places = range(len(history.plan.bays))
            end_s = mishap.end_s + history.lease_and_tail_s
            _expect_no_stop(history, mishap, places, end_s, Check.RESTART, verdict)
        elif mishap.kind in OF_A_BOX | OF_AN_OWNER:
            bays = enumerate(history.plan.bays)
            places = [place for place, bay in bays if not mishap.cuts_off(bay)]
            end_s = mishap.end_s + HANDOVER_S
            _expect_no_stop(history, mishap, places, end_s, Check.LOST_BAY, verdict)
        elif mishap.kind in {*CUTS, Kind.BUILDING_STEP}:
            _expect_few_stops(history, mishap, verdict)
    for at_s, place in history.record.statements:
        _expect_no_lowering(history, at_s, place, verdict)


def _is_quick_restart(history, mishap):
    is_quick = mishap.end_s - mishap.start_s <= history.plan.lease_s / 4
    keepers = [owner.name for owner in history.plan.owners if owner.keeps_state]
    is_kept = mishap.kind is Kind.CRASH and mishap.target in keepers
    return is_quick and (is_kept or mishap.kind is Kind.STATION_DOWN)


def _expect_no_stop(history, mishap, places, end_s, check, verdict):
    sockets = history.at(mishap.start_s).sockets
    for place in places:
        if sockets[place].drawn_amps and not _has_other_trouble(
            history, mishap, place, mishap.end_s
        ):
            verdict.tried(check)
    for stop in history.stops:
        if stop.place not in places or not mishap.start_s < stop.at_s <= end_s:
            continue
        if not (
            _has_other_trouble(history, mishap, stop.place, stop.at_s)
            or history.is_learning_pause(stop)
            or _is_for_a_cheaper_hour(history, stop)
            or _is_for_the_limit(history, stop)
            or _is_for_another_car(history, stop)
            or _is_handover_cut_short(history, stop)
        ):
            name = history.plan.bays[stop.place].name
            text = f"{name} stops, after {mishap.kind.value} at {mishap.start_s:.0f} s"
            verdict.breach(check, stop.at_s, text)


def _has_other_trouble(history, mishap, place, at_s):
    """Whether the bay is on an equal share, or something besides this mishap has cut it off."""
    bay = history.plan.bays[place]
    since_s = at_s - history.lease_and_tail_s
    outages = history.outages(bay, since_s, at_s) + history.during(since_s, at_s, {Kind.METER_LOST})
    if any(each != mishap for each in outages) or history.is_on_equal_share(bay, at_s):
        return True
    return history.plan.metering is not Metering.NONE and history.is_meter_blind(at_s)


def _is_for_a_cheaper_hour(history, stop):
    return history.chooses_to_wait(stop.place, stop.at_s, stop.at_s + TAIL_S)


def _is_for_the_limit(history, stop):
    """Whether a limit, the building or a reserve has lately left less room for the cars."""
    if history.during(stop.at_s - HANDOVER_S, stop.at_s, LESS_ROOM - CUTS):
        return True
    if history.has_surge(stop.at_s, stop.at_s):
        return True
    cuts = history.during(stop.at_s - HANDOVER_S, stop.at_s, CUTS)
    if any(each.start_s > stop.at_s - HANDOVER_S for each in cuts):
        return True
    suns = history.during(stop.at_s - HANDOVER_S, stop.at_s, {Kind.SUN})
    if any(each.end_s <= stop.at_s for each in suns):
        return True
    # A lost bay's share was its own before. Only a fallback or an equal share can be more.
    at_s = stop.at_s
    may_grow = any(
        history.is_on_equal_share(bay, at_s)
        or (bay.fallback_amps and history.outages(bay, at_s - HANDOVER_S, at_s))
        for bay in history.plan.bays
    )
    may_grow = may_grow or _has_lost_its_balance(history, at_s)
    before = Room(history, at_s - JUST_S)
    others = map(before.held, before.others(stop.place))
    return may_grow and not before.fits([before.held(stop.place)], beside=others)


def _has_lost_its_balance(history, at_s):
    """Whether a cut-off car's offer has just ended, so that it balances no other line any more."""
    plan = history.plan
    moments = history.between(at_s - HANDOVER_S, at_s + STEP_S)
    return any(circuit.imbalance_amps for circuit in plan.circuits) and any(
        history.outages(bay, at_s - HANDOVER_S, at_s)
        and _most_amps(moments, place)
        and not moments[-1].sockets[place].offered_amps
        for place, bay in enumerate(plan.bays)
    )


def _is_for_another_car(history, stop):
    """Whether a waiting car was started in its place, or another took its power for good."""
    before = history.at(stop.at_s - JUST_S)
    after = history.after(stop.at_s, HANDOVER_S)
    stays_off = not _most_amps(after, stop.place)
    for place, socket in enumerate(before.sockets):
        if not socket.offered_amps and _most_amps(after, place):
            return True
        if stays_off and _most_amps(after, place) > socket.offered_amps:
            return True
    return False


def _is_handover_cut_short(history, stop):
    """Whether the station was lost, or a waiting car left, before it could have got the power."""
    later = history.during(stop.at_s, stop.at_s + HANDOVER_S, OF_THE_STATION)
    if any(each.start_s >= stop.at_s for each in later):
        return True
    before = history.at(stop.at_s - JUST_S).sockets
    after = history.at(stop.at_s + TAIL_S).sockets
    return any(
        old.wants_power and not old.offered_amps and old.car != new.car
        for old, new in zip(before, after, strict=True)
    )


def _most_amps(moments, place):
    return max(moment.sockets[place].offered_amps for moment in moments)


def _expect_few_stops(history, mishap, verdict):
    at_s = mishap.start_s
    end_s = at_s + CUT_S
    sockets = history.at(at_s).sockets
    charging = [place for place, socket in enumerate(sockets) if socket.offered_amps]
    is_alone = history.during(at_s - history.lease_and_tail_s, end_s, set(Kind) - LESS_ROOM) == []
    is_alone = is_alone and not history.has_surge(at_s, end_s)
    if not is_alone or history.is_meter_blind(end_s) or not charging:
        return
    before = Room(history, at_s)
    after = Room(history, end_s, lookback_s=CUT_S)
    recent_steps = history.during(at_s - SLOWEST_FALL_S, at_s, {Kind.BUILDING_STEP})
    if any(each.end_s <= at_s for each in recent_steps):
        after = Room(history, end_s, lookback_s=CUT_S + SLOWEST_FALL_S)
    if after.fits(map(before.held, charging)):
        return
    verdict.tried(Check.LOWER_LIMIT)
    kept = max(
        count
        for count in range(len(charging) + 1)
        for some in combinations(charging, count)
        if not some or after.fits(map(before.least, some))
    )
    must = len(charging) - kept
    stops = [stop for stop in history.stops if at_s < stop.at_s <= end_s and stop.place in charging]
    stops = [stop for stop in stops if not history.is_learning_pause(stop)]
    stops = [stop for stop in stops if not _is_for_a_cheaper_hour(history, stop)]
    # Each waiting car that starts may take the place of one that was charging.
    later = history.after(at_s, CUT_S + HANDOVER_S)
    must += sum(
        bool(_most_amps(later, place)) for place in range(len(sockets)) if place not in charging
    )
    needless = [stop for stop in stops if not _has_lost_its_place(history, stop)]
    if needless and len({stop.place for stop in stops}) > math.ceil(LOT_MARGIN * must):
        name = history.plan.bays[needless[0].place].name
        text = f"{len(stops)} stop where {must} must, {name} too, after {mishap.kind.value}"
        verdict.breach(Check.LOWER_LIMIT, needless[0].at_s, text)


def _has_lost_its_place(history, stop):
    """Whether the others then use the room. Which cars give way is for their claims to decide."""
    later_s = stop.at_s + HANDOVER_S
    # Once the station is gone, the others count as cut off, and their power would look like room.
    outages = history.during(stop.at_s, later_s + JUST_S, OF_THE_STATION)
    later_s = min([later_s, *(each.start_s - JUST_S for each in outages)])
    later = Room(history, later_s, lookback_s=HANDOVER_S)
    return not (later.sockets[stop.place].offered_amps or later.has_room_for(stop.place))


def _is_for_a_trial(history, stop):
    """Whether a waiting car then starts, which needs this one's lines only to be measured."""
    bays = history.plan.bays
    sockets = history.at(stop.at_s - JUST_S).sockets
    after = history.after(stop.at_s, HANDOVER_S)

    def lines_used(place):
        return set(bays[place].wiring[: sockets[place].pins])

    return any(
        not socket.offered_amps
        and _most_amps(after, place)
        and lines_used(place).isdisjoint(lines_used(stop.place))
        for place, socket in enumerate(sockets)
    )


def _has_spoken_itself(history, place, car):
    """Such a car was not silent, and its driver's word corrects its own (`ev_client/wallbox`)."""
    can_tell = history.plan.bays[place].box.ocpp == "2.0.1"
    return can_tell and bool(history.plan.visits[car].habits.get("car_needs_kwh"))


def _expect_no_lowering(history, at_s, place, verdict):
    """Judged where nothing else gave the site a reason to move."""
    from_s, to_s = at_s - HANDOVER_S, at_s + TAIL_S + STEP_S
    moments = history.between(from_s, to_s)
    before = history.between(from_s, at_s)
    socket = before[-1].sockets[place]
    # A car that leaves part of its offer unused may lose that part at any time.
    offered_amps = min(socket.offered_amps, math.ceil(socket.drawn_amps))
    others = [each for each in history.record.statements if from_s <= each[0] <= to_s]
    stops = [each for each in history.stops if at_s < each.at_s <= to_s]
    is_calm = (
        len({moment.sockets for moment in before}) == 1
        and len({tuple((each.car, each.wants_power) for each in m.sockets) for m in moments}) == 1
        and len({(moment.circuits, moment.building_amps) for moment in moments}) == 1
        and not history.during(at_s - history.lease_and_tail_s, to_s, set(Kind) - LESS_ROOM)
        and (at_s - STEP_S) // REVALUE_S == to_s // REVALUE_S
        and len(others) == 1
        and not any(history.is_learning_pause(each) for each in stops)
        and not any(at_s < each.at_s <= to_s for each in history.switch_pauses)
        and not any(_is_for_a_trial(history, each) for each in stops)
    )
    # From a total alone, a one-phase car looks full and is offered less (`connector/phases.py`).
    if not (offered_amps and is_calm and history.plan.bays[place].box.reports_lines):
        return
    if _has_spoken_itself(history, place, socket.car) or history.chooses_to_wait(place, at_s, to_s):
        return
    verdict.tried(Check.SPEAKING)
    for moment in moments:
        if (amps := moment.sockets[place].offered_amps) < offered_amps:
            name = history.plan.bays[place].name
            text = f"{name} falls from {offered_amps:g} A to {amps:g} A after its driver spoke"
            verdict.breach(Check.SPEAKING, moment.at_s, text)
