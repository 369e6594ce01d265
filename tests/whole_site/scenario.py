"""Draws a site, two hours of its cars, and their mishaps from a seed."""

import random
from dataclasses import replace

from tests.whole_site.billing_scenario import with_back_end
from tests.whole_site.grids import perhaps_without_neutral
from tests.whole_site.market_scenario import with_market
from tests.whole_site.plan import (
    LINES,
    OF_A_BOX,
    OF_AN_OWNER,
    Bay,
    Box,
    Circuit,
    Kind,
    Metering,
    Mishap,
    Need,
    Owner,
    Plan,
    Visit,
)

FIRST_ODD_SEED = 10_000
"""From here on the same sites come again, some with odd boxes, no neutral or a billing back end.

So where a seed fails and its plain twin does not, one of those is the cause.
"""
FIRST_OWNERS_SEED = 20_000
"""From here on the odd sites come again, with their owners' rules, tariffs, sun and dimming."""
SET_UP_S = 40
"""No car comes before every box has been given its zero."""
CARS_S = 7200
"""From the first arrival to the last departure."""

ROTATIONS = (("L1", "L2", "L3"), ("L2", "L3", "L1"), ("L3", "L1", "L2"))
OTHER_WIRINGS = (("L1",), ("L2",), ("L3",), ("L1", "L3", "L2"))
BETWEEN_LINES = (("L1-L2",), ("L2-L3",), ("L3-L1",))

# With any of these, a box keeps its zero through a reboot, as `docs/safety.md` assumes.
BOX_HABITS = {
    "refuses": [
        ("Absolute", "Recurring"),
        ("Relative",),
        ("TxProfile",),
        ("connector0",),
        ("level0",),
    ],
    "unit": ["A", "W"],
    "meter": ["power", "current", "energy", "none"],
    "old_default_level": [0, 2],
    "takes_time": [True],
    "clock_skew_s": [-300, 40],
    "zone_h": [2, -5],
    "waits_for_start": [True],
    "ends_at_zero": [True],
    "boot_delay_s": [5],
    "stores_statuses": [True],
    "learns_offline_ids": [False],
    "reply_delay_s": [0.5],
}
HABIT_CHANCE = 0.08
# Each of these is one way of a real box, with the habits that it takes to show it.
ODDITIES = [
    {"clears_all": True},
    # Nothing but the box's reading of each line can show this one (`ev_client/wallbox`).
    {"pools_watts": True, "unit": "W", "meter": "full"},
    {"switch_pause_s": 2},
    {"switch_pause_s": 10},
    {"silent_s": 3, "early_call": ("hangs_up",)},
    {"silent_s": 3, "early_call": ("deaf",)},
    {"trigger_delay_s": 0.5},
    {"ignores_trigger_socket": True},
    {"needs_fraction": True},
    {"inlet_w": 5000},
    {"null_temperature": True},
    {"security_events": True},
    {"faults": ("WeakSignal", "GroundFailure")},
    {"stores_heartbeats": True, "stores_statuses": True, "takes_time": True},
]
ODDITY_CHANCE = 0.03

MISHAP_WEIGHTS = {
    Kind.BOX_OFFLINE: 3,
    Kind.BOX_REBOOT: 1,
    Kind.CRASH: 4,
    Kind.FREEZE: 1,
    Kind.LINK_DOWN: 1,
    Kind.LINK_ONE_WAY: 0.5,
    Kind.LINK_SLOW: 0.5,
    Kind.LINK_LOSSY: 0.5,
    Kind.STATION_DOWN: 3,
    Kind.POWER_CUT: 1,
    Kind.LOWER_LIMIT: 3,
}
METERED_MISHAP_WEIGHTS = {Kind.METER_LOST: 1.5, Kind.BUILDING_STEP: 4, Kind.BUILDING_NOISE: 3}


def draw_plan(seed):
    is_odd = seed >= FIRST_ODD_SEED
    site_seed = seed % FIRST_ODD_SEED
    draw = random.Random(site_seed)
    plan = _site(draw, site_seed)
    if is_odd:
        _add_oddities(random.Random(f"oddities {site_seed}"), plan.boxes)
        plan = perhaps_without_neutral(plan)
    rush_s = SET_UP_S + draw.uniform(0, CARS_S - 2400)
    visits = _visits(draw, plan, rush_s)
    mishaps = [_mishap(draw, plan, rush_s) for _ in range(draw.randint(2, 4))]
    mishaps.sort(key=lambda mishap: mishap.start_s)
    plan = replace(plan, visits=tuple(visits), mishaps=tuple(mishaps))
    if is_odd:
        plan = with_back_end(plan)
    return with_market(_with_owners_rules(plan), rush_s) if seed >= FIRST_OWNERS_SEED else plan


def _with_owners_rules(plan):
    draw = random.Random(f"owners {plan.seed}")
    return replace(
        plan,
        has_owners_pages=True,
        with_priority=tuple(bay.name for bay in plan.bays if draw.random() < 0.15),
        out_of_service=tuple(bay.name for bay in plan.bays if draw.random() < 0.05),
    )


def features(plan):
    """Which of the things that a sweep must cover this site has."""
    versions = {box.ocpp for box in plan.boxes}
    return {
        "imbalance": any(circuit.imbalance_amps for circuit in plan.circuits),
        "a meter": plan.metering is not Metering.NONE,
        "several owners": len(plan.owners) > 1,
        "fallbacks": any(bay.fallback_amps for bay in plan.bays),
        "OCPP 1.6": "1.6" in versions,
        "OCPP 2.0.1": "2.0.1" in versions,
        "an odd box": any(_is_odd(box) for box in plan.boxes),
        "--state": any(owner.keeps_state for owner in plan.owners),
        "--min-peers": plan.min_peers > 1,
        "certified keys": plan.certified,
        "nested circuits": len(plan.circuits) > 1,
        "one total": plan.is_one_total,
        "a back end": bool(plan.billed_boxes),
        "no neutral": not plan.neutral,
        "priority": bool(plan.with_priority),
        "a bay out of service": bool(plan.out_of_service),
        "a tariff": bool(plan.prices),
        "sun": plan.has(Kind.SUN),
        "dimming": plan.has(Kind.DIMMED),
    }


def _is_odd(box):
    return any(habits.items() <= box.habits.items() for habits in ODDITIES)


def _site(draw, seed):
    count = draw.choices([2, 3, 4, 5, 6, 9], [20, 34, 26, 12, 6, 2])[0]
    style = draw.choices(["to neutral", "between lines", "one total"], [83, 4, 13])[0]
    metering = _metering(draw, style)
    building_amps = _building_amps(draw, metering)
    amps = max(10, round(count * draw.uniform(3.5, 10))) + round(max(building_amps))
    if style == "one total":
        circuits = (Circuit("site", kw=round(amps * 0.69, 2)),)
    else:
        circuits = _circuits(draw, amps, count, may_limit_imbalance=style == "to neutral")
    bays = _bays(draw, count, circuits, style)
    if style != "one total" and draw.random() < 0.55:
        bays = _with_fallbacks(draw, bays, circuits)
    has_peers = len({bay.box.owner for bay in bays}) > 1 and draw.random() < 0.6
    lease_s = draw.choices([30, 60, 120, 300], [3, 32, 20, 45])[0]
    return Plan(
        seed,
        circuits,
        tuple(bays),
        lease_s,
        end_s=SET_UP_S + CARS_S + 1,
        voltage_v=120.0 if style == "between lines" else 230.0,
        min_peers=draw.randint(2, min(3, count)) if has_peers else 1,
        certified=has_peers and draw.random() < 0.4,
        metering=metering,
        meter_lag_s=draw.choice([0, 1, 3]),
        meter_timeout_s=max(30, lease_s / 2),
        building_amps=building_amps,
    )


def _metering(draw, style):
    if style == "between lines" or draw.random() < 0.47:
        return Metering.NONE
    if style == "one total" or draw.random() < 0.2:
        return Metering.TOTAL
    return Metering.LINES


def _building_amps(draw, metering):
    if metering is Metering.LINES:
        return tuple(round(draw.uniform(2, 8), 1) for _ in LINES)
    amps = round(draw.uniform(2, 8), 1) if metering is Metering.TOTAL else 0.0
    return (amps,) * len(LINES)


def _circuits(draw, amps, count, may_limit_imbalance):
    has_imbalance = may_limit_imbalance and draw.random() < 0.6
    main = Circuit(
        "main",
        amps=amps,
        kw=round(amps * 0.55, 1) if draw.random() < 0.1 else None,
        imbalance_amps=draw.choice([16, 20]) if has_imbalance else None,
    )
    if count < 3 or draw.random() < 0.7:
        return (main,)
    garage = Circuit("garage", "main", draw.choice([13, 16, 20, 32]))
    if count < 5:
        return main, garage
    return main, garage, Circuit("yard", draw.choice(["main", "garage"]), draw.choice([16, 25]))


def _bays(draw, count, circuits, style):
    # Without a site file, an ev-client serves one socket.
    is_one_total = style == "one total"
    owners = [
        Owner(f"owner{number}", draw.random() < 0.6, draw.random() < 0.5)
        for number in range(count if is_one_total else draw.choices([1, 2, 3], [4, 4, 2])[0])
    ]
    bays = []
    for number in range(count):
        box = _box(draw, f"box{number}", owners[number % len(owners)])
        circuit = draw.choice(circuits).name
        max_amps = draw.choice([16, 16, 16, 32])
        is_double = not is_one_total and draw.random() < 0.15
        wirings = ROTATIONS if is_double or draw.random() < 0.8 else OTHER_WIRINGS
        wirings = {"one total": ROTATIONS, "between lines": BETWEEN_LINES}.get(style, wirings)
        for connector in range(1, 2 + is_double):
            name = f"B{len(bays)}"
            bays.append(Bay(name, circuit, box, connector, draw.choice(wirings), max_amps))
    return bays[:count]


def _box(draw, name, owner):
    habits = {
        habit: draw.choice(values)
        for habit, values in BOX_HABITS.items()
        if draw.random() < HABIT_CHANCE * (2 if habit == "meter" else 1)
    }
    return Box(name, owner, draw.choice(["1.6", "2.0.1"]), habits)


def _add_oddities(draw, boxes):
    for box in boxes:
        for habits in ODDITIES:
            if draw.random() < ODDITY_CHANCE:
                box.habits.update(habits)


def _with_fallbacks(draw, bays, circuits):
    """A site file is refused unless all its fallbacks fit every limit together."""
    tightest_amps = min(min(each.amps, each.imbalance_amps or each.amps) for each in circuits)
    count = 2 if tightest_amps >= 16 else 1
    chosen = draw.sample(bays, count)
    return [replace(bay, fallback_amps=6) if bay in chosen else bay for bay in bays]


def _visits(draw, plan, rush_s):
    """Most bays are used in one rush. One car opens the two hours, and one closes them."""
    end_s = SET_UP_S + CARS_S
    stays_s = {bay.name: [] for bay in plan.bays}
    for bay in plan.bays:
        start_s = rush_s + draw.choice([0, draw.uniform(0, 240), draw.uniform(0, 600)])
        stays_s[bay.name].append([start_s, rush_s + draw.uniform(900, 1500)])
    first, last = draw.choice(plan.bays).name, draw.choice(plan.bays).name
    # A long lease allows long steps, so there a car can stay for the whole time at little cost.
    if plan.lease_s >= 300 or stays_s[first][0][0] < SET_UP_S + 300:
        stays_s[first][0][0] = SET_UP_S
    else:
        stays_s[first].insert(0, [SET_UP_S, SET_UP_S + 240])
    if plan.lease_s >= 300:
        stays_s[last][-1][1] = end_s
    else:
        stays_s[last].append([end_s - 240, end_s])
    return [
        Visit(name, round(start_s), round(end_s), _car(draw), _need(draw, start_s, end_s))
        for name, stays in stays_s.items()
        for start_s, end_s in stays
    ]


def _car(draw):
    return {
        "car_phases": draw.choices([1, 2, 3], [4, 1, 5])[0],
        "car_amps": draw.choices([None, 16, 10], [6, 2, 1])[0],
        "car_delay_s": draw.choice([0, 2, 2, 8]),
        "battery_kwh": draw.uniform(0.3, 1.5) if draw.random() < 0.1 else None,
        "car_needs_kwh": draw.choice([2, 40]) if draw.random() < 0.1 else 0.0,
    }


def _need(draw, start_s, end_s):
    if draw.random() < 0.6:
        return None
    at_s = start_s + draw.choice([10, draw.uniform(60, min(900, end_s - start_s - 30))])
    return Need(round(at_s), draw.choice([2, 8, 20, 50]), draw.choice([0.5, 2, 10, 24]))


def _mishap(draw, plan, rush_s):
    weights = dict(MISHAP_WEIGHTS)
    if plan.metering is not Metering.NONE:
        weights |= METERED_MISHAP_WEIGHTS
    (kind,) = draw.choices(list(weights), list(weights.values()))
    start_s = round(rush_s + draw.uniform(20, 900))
    mishap = Mishap(kind, start_s, start_s + round(_duration_s(draw, kind, plan.lease_s)))
    if kind in OF_A_BOX:
        return replace(mishap, target=draw.choice(plan.boxes).name)
    if kind in OF_AN_OWNER:
        size = {Kind.LINK_SLOW: draw.choice([0.4, 1.5]), Kind.LINK_LOSSY: draw.choice([0.1, 0.4])}
        return replace(mishap, target=draw.choice(plan.owners).name, size=size.get(kind, 0.0))
    if kind is Kind.LOWER_LIMIT:
        share = round(draw.uniform(0.25, 0.85), 2)
        return replace(mishap, target=draw.choice(plan.circuits).name, size=share)
    if kind is Kind.BUILDING_STEP:
        is_uneven = plan.metering is Metering.LINES and draw.random() < 0.5
        lines = (draw.choice(LINES),) if is_uneven else LINES
        return replace(mishap, size=draw.choice([4, 9]), lines=lines)
    if kind is Kind.BUILDING_NOISE:
        return replace(mishap, size=draw.choice([0.5, 2]))
    return mishap


def _duration_s(draw, kind, lease_s):
    if kind in (Kind.LINK_SLOW, Kind.LINK_LOSSY):
        return draw.uniform(10, 40)
    if kind is Kind.BUILDING_NOISE:
        return draw.uniform(40, 120)
    if kind in (Kind.LOWER_LIMIT, Kind.BUILDING_STEP, Kind.METER_LOST):
        return draw.uniform(20, 600)
    brief_s = draw.uniform(1, lease_s / 4 - 1)
    around_a_lease_s = draw.uniform(0.3, 1.5) * lease_s
    until_the_fallbacks_s = draw.uniform(3.5, 4.5) * lease_s + 60
    return draw.choices([brief_s, around_a_lease_s, until_the_fallbacks_s], [2, 1, 1])[0]
