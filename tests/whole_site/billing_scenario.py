"""Draws a billing back end for a site. It has its own lots, and so changes no other draw."""

import random
from dataclasses import replace

from tests.whole_site.plan import BackEndHabits, Billing, Spell, Trouble

CHANCE = 0.65
"""Of a back end, at a site where some owner can have one."""
HABITS = {
    "has_one_id": [True],
    "calls_a_repeat_concurrent": [True],
    "wants_a_boot": [True],
    "null_answers": [1, 3],
}
HABIT_CHANCE = 0.35
TROUBLE_WEIGHTS = {Trouble.DOWN: 2, Trouble.SILENT: 1, Trouble.HANGS_UP: 1}
DRAIN_S = 300
"""After the last car and the last trouble, for the bills that still wait."""


def with_back_end(plan):
    draw = random.Random(f"back end {plan.seed}")
    # The relay speaks OCPP 1.6J only.
    unfit = {box.owner for box in plan.boxes if box.ocpp != "1.6"}
    owners = tuple(owner for owner in plan.owners if owner not in unfit)
    if not owners or draw.random() >= CHANCE:
        return plan
    habits = {
        habit: draw.choice(values)
        for habit, values in HABITS.items()
        if draw.random() < HABIT_CHANCE
    }
    spells = tuple(_spell(draw, plan, owners) for _ in range(draw.randint(1, 3)))
    last_s = max(plan.end_s, *(each.end_s for each in (*spells, *plan.mishaps)))
    billing = Billing(owners, BackEndHabits(**habits), spells)
    return replace(plan, billing=billing, end_s=last_s + DRAIN_S)


def _spell(draw, plan, owners):
    """Trouble matters where it meets a start, a stop or a mishap, so it is put around one."""
    bays = [bay.name for bay in plan.bays if bay.box.owner in owners]
    visits = [visit for visit in plan.visits if visit.bay in bays]
    event = draw.choice(draw.choice([visits, plan.mishaps]))
    at_s = draw.choice([event.start_s, event.end_s])
    (trouble,) = draw.choices(list(TROUBLE_WEIGHTS), list(TROUBLE_WEIGHTS.values()))
    # Without --state a box keeps asking while the back end is down, which takes many short steps.
    longest_s = 1500 if all(owner.keeps_state for owner in owners) else 120
    before_s = draw.uniform(1, 30)
    after_s = draw.choice([draw.uniform(5, 30), draw.uniform(30, longest_s)])
    return Spell(trouble, round(at_s - before_s), round(at_s + after_s))
