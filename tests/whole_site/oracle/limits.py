"""Invariant 1: what the cars draw fits every limit, once they have had time to follow."""

import math

from tests.whole_site.oracle import lines
from tests.whole_site.oracle.history import FOLLOW_S, STEP_S
from tests.whole_site.oracle.room import DEADBAND_AMPS
from tests.whole_site.oracle.surges import Excuses
from tests.whole_site.oracle.verdict import Check
from tests.whole_site.plan import LINES, Kind, Metering

CUT_S = 1.0
"""The grants fit a lower limit within this time (`docs/safety.md`)."""
METERED_CUT_S = 2.0 + 15.0
"""They make room for the building within 2 s, and a cut that fell short within 15 s more."""
GUARDED_CUT_S = 2.0 + 30.0
"""The same for the lines behind a total, which cannot show that one of them is over."""
BLIND_CUTS = 3
"""Without the cars' reports they make room "in more than one step" (`limits/meter`)."""
SAMPLE_S = 5.0
"""A box is asked for its currents this often (`ev_client/wallbox`)."""
ROUNDING = 0.01
NEAR_AMPS = 3.0
NEAR_KW = 2.0


def check(history, verdict):
    fitted = None
    excuses = Excuses(history)
    for moment in history.moments:
        loads = lines.drawn(history.plan, moment)
        if not loads or moment[1:] == fitted:
            continue
        fits = [
            _fits(history, moment, place, loads, excuses, verdict)
            for place in range(len(moment.circuits))
        ]
        fits.append(_obeys_the_operator(history, moment, loads, excuses, verdict))
        fitted = moment[1:] if all(fits) else None


def _fits(history, moment, place, loads, excuses, verdict):
    """Judge one circuit, and return whether it fits with no need of any grace."""
    plan, at_s = history.plan, moment.at_s
    circuit = moment.circuits[place]
    cars = lines.phasors(lines.behind(plan, circuit, loads))
    amps_over, kw_over = _excess(plan, cars, [moment], place)
    uneven_over = _imbalance_excess(plan, cars, [moment], place)
    verdict.tried(Check.LIMIT, amps_over > -NEAR_AMPS or kw_over > -NEAR_KW)
    verdict.tried(Check.IMBALANCE, uneven_over > -NEAR_AMPS)
    if max(amps_over, kw_over, uneven_over) <= ROUNDING:
        return True
    since_s = at_s - _grace_s(history, at_s)
    lately = history.between(since_s, at_s)
    if _hides_the_building(history, lately) and _has_fitted(plan, lately, place):
        return False
    # No limit falls below the fallbacks of the bays that cannot be told (`docs/safety.md`).
    told = [load for load in loads if not _may_be_on_fallback(history, load, since_s, at_s)]
    told_cars = lines.phasors(lines.behind(plan, circuit, told))
    amps_over, kw_over = _excess(plan, cars, lately, place, told_cars)
    if max(amps_over, kw_over) > ROUNDING and not excuses.cover(at_s, amps_over):
        excess = f"{amps_over:.1f} A" if amps_over > ROUNDING else f"{kw_over:.2f} kW"
        verdict.breach(Check.LIMIT, at_s, f"{circuit.name} is {excess} over its limit")
    # The limit on imbalance counts on what the cars draw, of which it hears a sample later.
    lately = history.between(since_s - SAMPLE_S, at_s)
    uneven_over = _imbalance_excess(plan, cars, lately, place, told_cars)
    if uneven_over > _resolution_amps(plan) and not excuses.cover(at_s, uneven_over):
        text = f"the lines of {circuit.name} differ by {uneven_over:.1f} A too much"
        verdict.breach(Check.IMBALANCE, at_s, text)
    return False


def _obeys_the_operator(history, moment, loads, excuses, verdict):
    """Return whether it does with no need of any grace. The sun comes on top (`limits/meter`)."""
    if moment.dimmed_kw is None:
        return True
    plan, at_s = history.plan, moment.at_s
    verdict.tried(Check.DIMMING)
    cars_kw = lines.power_kw(plan, lines.phasors(loads))
    if cars_kw <= _allowed_kw(plan, moment) + ROUNDING:
        return True
    since_s = at_s - _grace_s(history, at_s)
    lately = history.between(since_s, at_s)
    if _hides_the_sunset(history, lately):
        return False
    over_kw = cars_kw - max(_allowed_kw(plan, each) for each in lately)
    could_give_way = not all(_may_be_on_fallback(history, each, since_s, at_s) for each in loads)
    over_amps = 1000 * over_kw / (len(LINES) * plan.voltage_v)
    if over_kw > ROUNDING and could_give_way and not excuses.cover(at_s, over_amps):
        verdict.breach(Check.DIMMING, at_s, f"the cars import {over_kw:.2f} kW too much")
    return False


def _hides_the_sunset(history, moments):
    """A surplus that has shrunk is a rise of the building, which an unmeasured car can hide."""
    plan = history.plan
    has_sun = history.during(moments[0].at_s, moments[-1].at_s, {Kind.SUN})
    has_fitted = any(
        lines.power_kw(plan, lines.phasors(lines.drawn(plan, each))) <= _allowed_kw(plan, each)
        for each in moments
    )
    return bool(has_sun) and has_fitted and _hides_the_building(history, moments)


def _allowed_kw(plan, moment):
    if moment.dimmed_kw is None:
        return math.inf
    return moment.dimmed_kw + max(0.0, -sum(moment.building_amps)) * plan.voltage_v / 1000


def _resolution_amps(plan):
    """The building's share of an imbalance is known only this well (`limits/meter`)."""
    return ROUNDING + (DEADBAND_AMPS if plan.metering is Metering.LINES else 0.0)


def _grace_s(history, at_s):
    """For how long the cars may still be drawing what there was room for."""
    plan = history.plan
    grace_s = CUT_S + FOLLOW_S + STEP_S
    if plan.metering is not Metering.NONE:
        cuts = BLIND_CUTS if history.is_meter_blind(at_s) else 1
        guards_lines = plan.metering is Metering.TOTAL and not plan.is_one_total
        cut_s = GUARDED_CUT_S if guards_lines else METERED_CUT_S
        grace_s = cuts * (plan.meter_lag_s + cut_s + FOLLOW_S + STEP_S)
    if history.during(at_s - grace_s, at_s, {Kind.METER_LOST}):
        grace_s += plan.meter_timeout_s
    if any(history.outages(bay, at_s - grace_s, at_s) for bay in plan.bays):
        grace_s += history.lease_and_tail_s
    return grace_s


def _hides_the_building(history, moments):
    """Whether a rise in its load may be noticed only once the site is over (`limits/meter`).

    The grace then counts from when the site went over.
    """
    plan = history.plan
    loads = [load for moment in moments for load in lines.drawn(plan, moment)]
    is_unmeasured = any(not load.bay.box.reports_lines for load in loads)
    is_blind = history.is_meter_blind(moments[-1].at_s)
    return plan.metering is not Metering.NONE and (is_unmeasured or is_blind)


def _has_fitted(plan, moments, place):
    """Whether the circuit was within its limits in any of these moments."""
    for moment in moments:
        cars = lines.phasors(lines.behind(plan, plan.circuits[place], lines.drawn(plan, moment)))
        is_even = _imbalance_excess(plan, cars, [moment], place) <= _resolution_amps(plan)
        if is_even and max(_excess(plan, cars, [moment], place)) <= ROUNDING:
            return True
    return False


def _may_be_on_fallback(history, load, from_s, to_s):
    return load.amps <= load.bay.fallback_amps and history.outages(load.bay, from_s, to_s)


def _excess(plan, cars, moments, place, told_cars=None):
    """The amps and the kW over the limits, in whichever of these moments had the most room.

    A line is judged only if a car on it could have given way.
    """
    told_amps = lines.line_amps(told_cars or cars)
    judged = [line for line, amps in enumerate(told_amps) if amps > ROUNDING]
    amps_over = [[] for _ in LINES]
    kw_over = []
    for moment in moments:
        circuit = moment.circuits[place]
        currents = lines.with_building(cars, lines.building_on(circuit, moment))
        for line in judged if circuit.amps is not None else ():
            amps_over[line].append(abs(currents[line]) - circuit.amps)
        if judged and circuit.kw is not None:
            kw_over.append(lines.power_kw(plan, currents) - circuit.kw)
    far_below = float("-inf")
    return max(min(each, default=far_below) for each in amps_over), min(kw_over, default=far_below)


def _imbalance_excess(plan, cars, moments, place, told_cars=None):
    """Each line as it is now, against the most that the other lines have lately carried."""
    circuit = moments[-1].circuits[place]
    if circuit.imbalance_amps is None:
        return float("-inf")
    totals = []
    for moment in moments:
        loads = lines.behind(plan, circuit, lines.drawn(plan, moment))
        currents = lines.with_building(lines.phasors(loads), lines.building_on(circuit, moment))
        totals.append(lines.line_amps(currents))
    lightest_amps = min(map(max, zip(*totals, strict=True)))
    buildings = (lines.building_on(circuit, moment) for moment in moments)
    building_amps = list(map(min, zip(*buildings, strict=True)))
    now_amps = lines.line_amps(lines.with_building(cars, building_amps))
    told_amps = lines.line_amps(told_cars or cars)
    # Cars that load all lines alike cannot mend what the building does.
    judged = [
        now
        for now, told in zip(now_amps, told_amps, strict=True)
        if told > min(told_amps) + ROUNDING
    ]
    return max(judged, default=0.0) - lightest_amps - circuit.imbalance_amps
