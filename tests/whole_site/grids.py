"""Moves some of the drawn sites onto a grid of 3 x 230 V with no neutral."""

import math
import random
from dataclasses import replace

from tests.whole_site.plan import LINES

CHANCE = 0.1
WATTS_ONLY_CHANCE = 0.25
METERS_N_CHANCE = 0.4
FALLBACK_NEEDS_AMPS = 12
"""At most this much of a limit is reserved for a fallback of 6 A."""


def perhaps_without_neutral(plan):
    """It draws its own lots, so that the rest of a seed is the same on either grid."""
    draw = random.Random(f"neutral {plan.seed}")
    if plan.is_one_total or plan.voltage_v != 230 or draw.random() >= CHANCE:
        return plan
    for box in plan.boxes:
        box.habits["meters_n"] = draw.random() < METERS_N_CHANCE
        if draw.random() < WATTS_ONLY_CHANCE:
            box.habits["unit"] = "W"
    circuits = [
        replace(each, kw=each.kw and round(each.kw / math.sqrt(3), 1)) for each in plan.circuits
    ]
    tightest_amps = min(min(each.amps, each.imbalance_amps or each.amps) for each in circuits)
    may_fall_back = [bay for bay in plan.bays if bay.fallback_amps]
    del may_fall_back[tightest_amps // FALLBACK_NEEDS_AMPS :]
    bays = [_rewired(bay, bay in may_fall_back) for bay in plan.bays]
    voltage_v = plan.voltage_v / math.sqrt(3)
    return replace(plan, circuits=tuple(circuits), bays=tuple(bays), voltage_v=voltage_v)


def _rewired(bay, may_fall_back):
    wiring = bay.wiring
    if len(wiring) == 1:
        wiring = (f"{wiring[0]}-{LINES[LINES.index(wiring[0]) - 1]}",)
    fallback_amps = bay.fallback_amps if may_fall_back else 0
    return replace(bay, wiring=wiring, fallback_amps=fallback_amps, neutral=False)
