"""Grids of 3 x 230 V, and their currents by arithmetic that shares nothing with the product."""

import cmath
import math
from collections import Counter

VOLTAGE_V = 230
ROTATED = ("L1 L2 L3", "L2 L3 L1", "L3 L1 L2")
ANGLES = {f"L{n + 1}": cmath.rect(1, -n * math.tau / 3) for n in range(3)}


def site_text(amps, wirings, top="neutral = false", main="", bay=""):
    """A wiring of "" is left out."""
    lines = [top, "[circuits.main]", f"amps = {amps}", main]
    for number, wiring in enumerate(wirings):
        lines += [f"[bays.B{number}]", 'circuit = "main"', f'box = "{number}"', bay]
        lines += [f'wiring = "{wiring}"'] if wiring else []
    return "\n".join(lines)


def watts_per_amp(phases):
    return VOLTAGE_V * {1: 1, 2: 2, 3: math.sqrt(3)}[phases]


def phasors(cars):
    """By line. Each car is its bay's wiring as typed, its phases, and its amps."""
    currents = Counter(dict.fromkeys(ANGLES, 0j))
    for wiring, phases, amps in cars:
        lines = wiring.replace("-", " ").split()
        if phases == 3:
            currents.update({line: amps * ANGLES[line] for line in lines})
            continue
        for line in lines[:phases]:
            current = amps * (ANGLES[line] - ANGLES[lines[-1]]) / math.sqrt(3)
            currents[line] += current
            currents[lines[-1]] -= current
    return currents


def line_amps(cars):
    return [abs(current) for current in phasors(cars).values()]
