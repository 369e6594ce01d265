"""From the cars' currents to those in each line of each circuit."""

import cmath
import math
from typing import NamedTuple

from tests.whole_site.plan import LINES, Bay

VOLTAGES = tuple(cmath.rect(1, -number * math.tau / 3) for number in range(len(LINES)))
"""Of each line, as a share of the voltage to neutral."""


class Load(NamedTuple):
    """A current on each of a bay's first pins."""

    bay: Bay
    pins: int
    amps: float
    is_exact: bool = False
    """With no neutral, a load that is not counts as any car might (`docs/circuits.md`)."""


def legs(load):
    """Each leg that carries current, and how much."""
    wiring = load.bay.wiring
    if load.bay.neutral or len(wiring) == 1 or (load.is_exact and load.pins == len(LINES)):
        return [(leg, load.amps) for leg in wiring[: load.pins]]
    first, second, last = wiring
    through_last = [(f"{first}-{last}", load.amps), (f"{second}-{last}", load.amps)]
    if load.is_exact:
        return through_last[: load.pins]
    return [*through_last, (f"{first}-{second}", load.amps * (math.sqrt(3) - 1) / 2)]


def circuits_above(plan, bay):
    parents = {circuit.name: circuit.parent for circuit in plan.circuits}
    name = bay.circuit
    while name is not None:
        yield name
        name = parents[name]


def behind(plan, circuit, loads):
    return [load for load in loads if circuit.name in circuits_above(plan, load.bay)]


def phasors(loads):
    """The current in each line. A car's current is in phase with the voltage across it."""
    currents = [0j] * len(LINES)
    for load in loads:
        for leg, amps in legs(load):
            out, *back = map(LINES.index, leg.split("-"))
            across = VOLTAGES[out] - sum(VOLTAGES[line] for line in back)
            current = amps * across / abs(across)
            currents[out] += current
            for line in back:
                currents[line] -= current
    return currents


def added_in_full(loads):
    """Each line's amps as a limit on imbalance counts them, at no angle (`docs/circuits.md`)."""
    parts = [(leg, amps) for load in loads for leg, amps in legs(load)]
    return [sum(amps for leg, amps in parts if line in leg) for line in LINES]


def with_building(currents, building_amps):
    parts = zip(currents, building_amps, VOLTAGES, strict=True)
    return [current + amps * voltage for current, amps, voltage in parts]


def line_amps(currents):
    return [abs(current) for current in currents]


def power_kw(plan, currents):
    parts = zip(currents, VOLTAGES, strict=True)
    return plan.voltage_v * sum((current / voltage).real for current, voltage in parts) / 1000


def building_on(circuit, moment):
    """The building hangs on the root."""
    return moment.building_amps if circuit.parent is None else (0.0,) * len(LINES)


def drawn(plan, moment):
    sockets = zip(plan.bays, moment.sockets, strict=True)
    return [
        Load(bay, each.pins, each.drawn_amps, is_exact=True)
        for bay, each in sockets
        if each.drawn_amps
    ]
