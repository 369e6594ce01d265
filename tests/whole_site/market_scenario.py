"""Adds a tariff, the sun and the grid operator to a plan."""

import random
from dataclasses import replace

from tests.whole_site.plan import Kind, Metering, Mishap


def with_market(plan, rush_s):
    draw = random.Random(f"market {plan.seed}")
    mishaps = list(plan.mishaps)

    def add(kind, shortest_s, longest_s, size=0.0):
        start_s = round(rush_s + draw.uniform(20, 900))
        end_s = start_s + round(draw.uniform(shortest_s, longest_s))
        mishaps.append(Mishap(kind, start_s, end_s, size=size))

    if draw.random() < 0.65:
        plan = replace(plan, prices=_prices(draw), waits_eagerly=draw.random() < 0.5)
        if draw.random() < 0.2:
            add(Kind.TARIFF_LOST, 20, 300)
    if draw.random() < 0.4:
        add(Kind.DIMMED, 20, 600, draw.choice([4.2, 8.4, 13.0]))
    if _can_judge_export(plan) and draw.random() < 0.8:
        add(Kind.SUN, 60, 900, round(max(plan.building_amps) + draw.uniform(3, 10), 1))
    return replace(plan, mishaps=tuple(sorted(mishaps, key=lambda mishap: mishap.start_s)))


def _prices(draw):
    """Hours or quarters of an hour, some of them negative, and then a cheap night."""
    quarters = draw.choice([1, 4])
    steps = [draw.choice([-0.05, 0.1, 0.2, 0.3, 0.4, 0.4]) for _ in range(16 // quarters)]
    return (*(price for price in steps for _ in range(quarters)), draw.choice([0.05, 0.25]))


def _can_judge_export(plan):
    """The oracle takes a line's current without its sign, which says too little of imbalance."""
    has_imbalance = any(circuit.imbalance_amps for circuit in plan.circuits)
    return plan.metering is not Metering.NONE and not has_imbalance
