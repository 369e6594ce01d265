"""A site file in words, for the person who wrote it."""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import reduce

from bitcharge.common.site.loads import LINES, PAIRS, TOTAL, Load, pair_of, plus
from bitcharge.common.site.wiring import Bay, Circuit, Limit, Site
from bitcharge.station.limits.meter import addresses_of
from bitcharge.station.protocol.settings import PRIVATE_FROM_EVS
from bitcharge.words import counted

INDENT = "    "
# No grid has this much from line to neutral, but one of 3 x 230 V works out at it.
NO_NEUTRAL_RANGE_V = (130.0, 140.0)


def describe(site: Site) -> Iterator[str]:
    """The lines of `station check`."""
    bays = _bays_by_circuit(site)
    fullest = site.totals(
        {name: reduce(plus, map(_fullest, own), site.no_load) for name, own in bays.items()}
    )
    circuits = counted(len(site.circuits), "circuit")
    grid = "to neutral" if site.neutral else "between lines, with no neutral"
    yield f"{circuits} and {counted(len(site.bays), 'bay')}, at {site.stated_voltage_v:g} V {grid}"
    for name, circuit in site.circuits.items():
        indent = INDENT * (len(site.paths[name]) - 2)
        yield ""
        yield indent + name
        for line in (*_limits(site, circuit, fullest[name]), *_bays(bays[name])):
            yield f"{indent}  {line}"
    for warning in warnings(site):
        yield ""
        yield f"Warning: {warning}."


def warnings(site: Site) -> Iterator[str]:
    lowest_v, highest_v = NO_NEUTRAL_RANGE_V
    has_car_to_neutral = any(leg in LINES for bay in site.bays.values() for leg in _legs(bay))
    if site.neutral and lowest_v <= site.voltage_v <= highest_v and has_car_to_neutral:
        yield (
            f"{site.voltage_v:g} V to neutral looks like a grid of 3 x 230 V, where a car's "
            "current returns through another line. If so, write neutral = false and voltage = 230"
        )
    thin = list(_thin_sums(site))
    if thin:
        yield (
            f"a sum of under {PRIVATE_FROM_EVS} bays hides none of them from the station or its "
            f"page: {'; '.join(thin)}"
        )
    for name, circuit in site.circuits.items():
        meters = list(addresses_of(site, name, circuit.meters).values())
        if len(meters) == 1 and circuit.amps and not meters[0].balanced:
            yield (
                f"the meter of {name} gives only a total, so all of the building's load counts on "
                "each line. Meter the lines, or add lines=even to its URL if they carry it alike"
            )
        below = (bay for bay in site.bays.values() if name in site.paths[bay.circuit])
        if len(meters) > 1 and meters[0].sees_cars and any(bay.wiring is None for bay in below):
            yield (
                f"{name} has a meter for each line, but bays without a wiring. A one-phase car "
                "in one is taken for the building's load too, and gets less. Give their wiring"
            )


def _bays_by_circuit(site: Site) -> dict[str, list[Bay]]:
    bays: dict[str, list[Bay]] = {name: [] for name in site.circuits}
    for bay in site.bays.values():
        bays[bay.circuit].append(bay)
    return bays


def _fullest(bay: Bay) -> Load:
    """With a car that uses all of the bay's phases."""
    return bay.shape(bay.phases).load(bay.power_w(bay.max_amps))


def _legs(bay: Bay) -> Sequence[str]:
    """Those whose sums show the bay's car, when that uses one phase or all."""
    if bay.wiring is None:
        return LINES
    if bay.neutral or bay.phases == 1:
        return bay.wiring
    return (*LINES, pair_of(bay.wiring[0], bay.wiring[-1]))


def _limits(site: Site, circuit: Circuit, fullest: Load) -> Iterator[str]:
    for part in (*LINES, TOTAL):
        limit = Limit(circuit.name, part)
        unit = "kW" if part == TOTAL else "A"
        unit_w = 1000 if part == TOTAL else site.voltage_v
        most_w = site.limits.get(limit)
        stated = "no limit" if most_w is None else f"limit {round(most_w / unit_w, 1):.10g} {unit}"
        drawn = round(limit.used_w(fullest) / unit_w, 1)
        yield f"{part:<6} {stated:<15} its bays could draw {drawn:.10g} {unit}"
    if circuit.imbalance_amps is not None:
        yield f"at most {circuit.imbalance_amps:g} A between its lines"
    for part, address in addresses_of(site, circuit.name, circuit.meters).items():
        yield f"meter of {'its total' if part == TOTAL else part}: {address.label}"


def _bays(bays: list[Bay]) -> Iterator[str]:
    for bay in bays:
        facts = [" ".join(bay.wiring or ["rotation unknown"]), f"{bay.max_amps:g} A"]
        if bay.wiring and bay.phases > 1 and not bay.neutral:
            facts.append(f"one phase between {bay.wiring[0]} and {bay.wiring[-1]}")
        if bay.box:
            facts.append(f"box {bay.box}, connector {bay.connector}")
        if bay.fallback_amps:
            facts.append(f"fallback {bay.fallback_amps:g} A")
        yield f"bay {bay.name}: {', '.join(facts)}"


def _thin_sums(site: Site) -> Iterator[str]:
    """Each circuit's own bays report a sum for each leg, so those below it are no cover."""
    for name, bays in _bays_by_circuit(site).items():
        on_legs = Counter(leg for bay in bays for leg in _legs(bay))
        thin = [leg for leg in (*LINES, *PAIRS) if 0 < on_legs[leg] < PRIVATE_FROM_EVS]
        if 0 < len(bays) < PRIVATE_FROM_EVS:
            yield f"{name} ({counted(len(bays), 'bay')})"
        elif thin:
            yield f"{name} " + ", ".join(f"{leg} ({counted(on_legs[leg], 'bay')})" for leg in thin)
