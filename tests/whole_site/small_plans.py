"""Short plans written by hand, each of which puts one safeguard to work."""

from dataclasses import replace

from tests.whole_site.plan import (
    BackEndHabits,
    Bay,
    Billing,
    Box,
    Circuit,
    Kind,
    Metering,
    Mishap,
    Need,
    Owner,
    Plan,
    Spell,
    Trouble,
    Visit,
)
from tests.whole_site.scenario import ROTATIONS

END_S = 330


def site(amps, cars, *mishaps, imbalance_amps=None, **more):
    """One circuit with rotated bays. `cars` has each bay's arrival and phases, or None."""
    bays = []
    visits = []
    for number, car in enumerate(cars):
        owner = Owner(f"owner{number}", keeps_state=True, boxes_checked=True)
        box = Box(f"box{number}", owner, "1.6")
        bays.append(Bay(f"B{number}", "main", box, 1, ROTATIONS[number % 3], max_amps=16))
        if car:
            start_s, phases = car
            # The worst order: those that must give way are slow, and a newcomer is quick.
            habits = {"car_phases": phases, "car_delay_s": 0 if visits else 8}
            visits.append(Visit(f"B{number}", start_s, 3600, habits))
    circuits = (Circuit("main", amps=amps, imbalance_amps=imbalance_amps),)
    settings = {"lease_s": 60, "end_s": END_S} | more
    return Plan(0, circuits, tuple(bays), visits=tuple(visits), mishaps=mishaps, **settings)


def with_bays(plan, **changes):
    return replace(plan, bays=tuple(replace(bay, **changes) for bay in plan.bays))


def with_one_owner(plan):
    bays = [replace(bay, box=replace(bay.box, owner=plan.owners[0])) for bay in plan.bays]
    return replace(plan, bays=tuple(bays))


def with_habits(plan, **habits):
    bays = [replace(bay, box=replace(bay.box, habits=habits)) for bay in plan.bays]
    return replace(plan, bays=tuple(bays))


def with_need(plan, place, need):
    visits = list(plan.visits)
    visits[place] = replace(visits[place], need=need)
    return replace(plan, visits=tuple(visits))


def with_back_end(plan, leaves_s, *spells, **habits):
    visits = tuple(replace(visit, end_s=leaves_s) for visit in plan.visits)
    billing = Billing(tuple(plan.owners), BackEndHabits(**habits), spells)
    return replace(plan, visits=visits, billing=billing)


TWO_CARS = [(20, 3), (20, 3)]
METERED = {"metering": Metering.LINES, "building_amps": (3.0, 3.0, 3.0)}

A_SECOND_CAR = site(16, [(20, 3), (100, 3)])
A_BAY_OUT_OF_SERVICE = site(16, TWO_CARS, out_of_service=("B0",), end_s=100)
A_CRASH_IN_A_KEPT_SESSION = with_back_end(
    site(16, [(20, 3)], Mishap(Kind.CRASH, 60, 65, "owner0"), has_owners_pages=True), 100
)
A_LONE_CAR_UNDER_A_LIMIT = site(10, [(20, 3)])
A_LOWER_LIMIT = site(40, [(20, 3)] * 4, Mishap(Kind.LOWER_LIMIT, 120, 320, "main", size=0.35))
A_DIMMING = site(32, TWO_CARS, Mishap(Kind.DIMMED, 60, 140, size=8.4), end_s=150)
A_BUILDING_STEP = site(30, TWO_CARS, Mishap(Kind.BUILDING_STEP, 120, 320, size=9), **METERED)
CARS_ON_ONE_LINE = site(40, [(20, 1), None, None, (100, 1)], imbalance_amps=20)
A_DEAD_CLIENT = site(16, TWO_CARS, Mishap(Kind.CRASH, 120, 320, "owner0"))
A_DEAD_CLIENT_BEHIND_A_METER = site(
    21, TWO_CARS, Mishap(Kind.CRASH, 120, 320, "owner0"), lease_s=120, **METERED
)
A_BAY_ON_ITS_FALLBACK = with_bays(
    site(16, TWO_CARS, Mishap(Kind.LINK_DOWN, 60, 320, "owner0")), fallback_amps=6
)
THREE_OWNERS = site(
    32, [(20, 3), (60, 3), None], Mishap(Kind.CRASH, 120, 200, "owner2"), min_peers=3
)
A_QUICK_CRASH = site(16, TWO_CARS, Mishap(Kind.CRASH, 120, 125, "owner0"))
A_QUICK_CRASH_BESIDE_AN_EMPTY_BAY = with_one_owner(
    site(16, [(20, 3), None], Mishap(Kind.CRASH, 120, 125, "owner0"))
)
A_QUICK_STATION_RESTART = site(21, TWO_CARS, Mishap(Kind.STATION_DOWN, 120, 125), **METERED)
URGENT = Need(30, energy_kwh=2, within_h=0.25)
A_CAR_FOR_A_FREE_LINE = with_need(site(16, [(20, 1), (100, 1)]), 0, URGENT)
A_CAR_FOR_A_FREE_LINE_OF_A_TIGHT_SITE = with_need(
    site(10, [(20, 1), (100, 1)], end_s=900), 0, URGENT
)
AN_OVERNIGHT_NEED = with_need(site(20, TWO_CARS), 0, Need(150, energy_kwh=50, within_h=24))
A_CRASH_WHILE_BILLS_WAIT = with_back_end(
    site(16, [(20, 3)], Mishap(Kind.CRASH, 120, 125, "owner0")), 100, Spell(Trouble.DOWN, 10, 150)
)
A_START_ANSWERED_WITH_NULL = with_back_end(site(16, [(20, 3)]), 100, null_answers=1)
