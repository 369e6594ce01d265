"""A site: a tree of circuits with their limits, and the bays that hang on them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from operator import add
from typing import NamedTuple

from bitcharge.common.site.loads import (
    LINES,
    PAIRS,
    PARTS,
    PLAIN,
    ROOT_3,
    SHAPES,
    SHAPES_WITHOUT_NEUTRAL,
    TOTAL,
    UNEVEN,
    UNMEASURED,
    Load,
    Shape,
    line_parts_w,
    line_w,
    pair_of,
    plus,
    watts_of_parts,
)
from bitcharge.common.units import watts_down

WHOLE = ""
"""Stands above the root circuits, for all bays together."""
DEFAULT_VOLTAGE_V = 230.0
DEFAULT_MAX_AMPS = 16
MIN_AMPS = 6
"""The pilot signal of IEC 61851 cannot offer less."""

_PLACE_OF_PART = {part: place for place, part in enumerate(PARTS)}
_UNWIRED = ("one unknown", "two unknown", "unmeasured")


class Limit(NamedTuple):
    """A circuit's total, one of its lines, or the uneven load on one of its lines.

    All are counted in watts: a current as its amps times the voltage to neutral.
    """

    circuit: str
    part: str

    def __str__(self) -> str:
        return f"{self.circuit or 'the site'} {self.part}"

    @property
    def parts(self) -> tuple[int, ...]:
        """The parts of a load that count against it."""
        pairs = [pair for pair in PAIRS if self.part in pair]
        return tuple(map(PARTS.index, [self.part, *pairs]))

    def used_w(self, load: Load) -> float:
        """How much of it is taken by this load, of everything at or below its circuit."""
        if self.part in LINES:
            return line_w(load, LINES.index(self.part))
        return load[_PLACE_OF_PART[self.part]]

    def across_w(self, load: Load) -> float:
        """How much of that is at a right angle to the voltage. Only a line has such a part."""
        if self.part not in LINES:
            return 0.0
        _, across_w = line_parts_w(load, LINES.index(self.part))
        return abs(across_w)


Limits = Mapping[Limit, int]
"""The watts of each limit that is set."""
Loads = Mapping[str, Load]
"""By circuit."""

CAPACITY = Limit(WHOLE, TOTAL)
"""The limit that `--capacity` sets."""


@dataclass(frozen=True)
class Circuit:
    name: str
    parent: str = WHOLE
    amps: tuple[float, ...] | None = None
    """Of L1, L2 and L3."""
    kw: float | None = None
    imbalance_amps: float | None = None
    meters: tuple[str, ...] = field(default=(), repr=False)
    """One URL for the total, or one for each line. They may hold passwords."""


def _shapes(neutral: bool) -> Mapping[str, Shape]:
    return SHAPES if neutral else SHAPES_WITHOUT_NEUTRAL


def unwired_shape(phases: int, neutral: bool) -> Shape:
    """That of a car on this many phases, whichever lines they are."""
    return _shapes(neutral)[_UNWIRED[phases - 1]]


@dataclass(frozen=True)
class Bay:
    name: str
    circuit: str
    wiring: tuple[str, ...] | None = None
    """The leg on each of the box's pins. None is three phases in an unknown rotation.

    With no neutral it is one pair, or three lines of which the last is on the box's N terminal.
    """
    max_amps: float = DEFAULT_MAX_AMPS
    line_voltage_v: float = DEFAULT_VOLTAGE_V
    """The site's, from line to neutral."""
    box: str | None = None
    connector: int = 1
    fallback_amps: float = 0.0
    limits_imbalance: bool = False
    """Whether its circuit, or one above it, has a limit on imbalance."""
    neutral: bool = True
    """Whether the site's grid has one."""
    owner: str | None = field(default=None, compare=False)
    """Whose `ev-client` serves it. The station makes no use of this."""

    @property
    def phases(self) -> int:
        return len(self.wiring or LINES)

    @property
    def voltage_v(self) -> float:
        """The watts that an amp on one pin counts as.

        With a neutral that is the voltage of one of the car's phases. Without one, that voltage
        depends on the car, so pins count as lines do, and `Shape.pin_ratio` has the rest.
        """
        is_between_lines = self.wiring is not None and self.wiring[0] in PAIRS
        return self.line_voltage_v * (ROOT_3 if is_between_lines and self.neutral else 1)

    @property
    def description(self) -> str:
        """All that the station and the bay's EV must agree on."""
        wiring = " ".join(self.wiring or ())
        text = f"{self.circuit}/{wiring}/{self.line_voltage_v:g}/{self.fallback_amps:g}"
        return text if self.neutral else f"{text}/no neutral"

    @property
    def shape_order(self) -> tuple[Shape, ...]:
        """The shapes for which a call has a place."""
        return tuple(_shapes(self.neutral).values())

    @property
    def fallback_load(self) -> Load:
        return self.shape(None).load(self.power_w(self.fallback_amps))

    @property
    def load_of_a_watt(self) -> Load:
        """Of any car that has one watt on each pin. Equal shares are counted in these."""
        shape = self.shape(None)
        return watts_of_parts(shape.pin_ratio * share for share in shape.shares)

    def pin_w(self, amps: float) -> int:
        """A current on one pin, in the watts that equal shares and wallboxes count it in."""
        return watts_down(amps * self.voltage_v / 1000)

    def power_w(self, amps: float, phases: int | None = None) -> int:
        """Of a car on this many phases, or on all that the bay has."""
        if self.neutral:
            return watts_down(amps * (phases or self.phases) * self.voltage_v / 1000)
        # Rounded first as a line's limit is, so that a car at that limit's current fits it.
        return self.shape(phases).power_w(self.pin_w(amps))

    def shape(self, phases: int | None) -> Shape:
        """That of a car on this many of the first pins. None is one that is not yet measured."""
        return _shapes(self.neutral)[self._shape_name(phases)]

    def _shape_name(self, phases: int | None) -> str:
        used = min(phases or self.phases, self.phases)
        if used == len(LINES) and phases:
            return "L1 L2 L3"
        if self.wiring is None:
            return _UNWIRED[used - 1]
        if used == len(LINES):
            return f"unmeasured to {self.wiring[-1]}"
        if not self.neutral and used == 1 and self.phases == len(LINES):
            return pair_of(self.wiring[0], self.wiring[-1])
        return " ".join(sorted(self.wiring[:used]))

    def load(
        self,
        powers_w: Sequence[int],
        phases: int | None = None,
        unknown: Callable[[Sequence[int]], int] = max,
    ) -> Load:
        """What these watts of each of a car's phases put on the legs. The uneven parts stay at 0.

        Under an unknown rotation any phase may be on any line, so `unknown` chooses the bound.
        """
        parts = dict.fromkeys(PARTS, 0) | {TOTAL: sum(powers_w)}
        on_legs_w = powers_w if self.wiring else [unknown(powers_w)] * len(LINES)
        parts.update(zip(self._legs(phases), on_legs_w, strict=False))
        return tuple(parts.values())

    def _legs(self, phases: int | None) -> Sequence[str]:
        """That of each of a car's phases."""
        if self.wiring is None:
            return LINES
        if self.neutral or self.phases == 1 or phases == len(LINES):
            return self.wiring
        first, second, last = self.wiring
        return pair_of(first, last), pair_of(second, last), pair_of(first, second)

    def most_load(self, pins_w: Sequence[int], shape: Shape) -> Load:
        """The most that a car of this shape puts on the wiring, with this on each of its pins."""
        on_its_pins = shape.load(shape.power_w(max(pins_w)))
        if self.neutral:
            return self.load(pins_w)[: -len(UNEVEN)] + on_its_pins[-len(UNEVEN) :]
        if shape == self.shape(self.phases):
            return on_its_pins
        # What all three pins carry may be any car's. What only the first two carry beyond that is
        # a two-phase car's, and the rest a one-phase car's.
        load = (0,) * len(PARTS)
        counted_w = 0
        for pin, layer in ((2, self.shape(None)), (1, self.shape(2)), (0, self.shape(1))):
            pin_w = max(pins_w[pin:])
            load = plus(load, layer.load(layer.power_w(pin_w - counted_w)))
            counted_w = pin_w
        return load


@dataclass(frozen=True)
class Site:
    """Without circuits, it is a site of one total, whose cars are all on `WHOLE`."""

    voltage_v: float = DEFAULT_VOLTAGE_V
    """From a line to the neutral, or to where that would be: 133 V on a grid of 3 x 230 V."""
    circuits: Mapping[str, Circuit] = field(default_factory=dict)
    """Each comes after its parent."""
    bays: Mapping[str, Bay] = field(default_factory=dict)
    neutral: bool = True

    @property
    def stated_voltage_v(self) -> float:
        """As in the site file: to the neutral, or else between two lines."""
        return self.voltage_v if self.neutral else round(self.voltage_v * ROOT_3, 6)

    @cached_property
    def shape_order(self) -> tuple[Shape, ...]:
        """The shapes for which a call has a place."""
        return tuple(_shapes(self.neutral).values()) if self.circuits else (PLAIN,)

    @cached_property
    def no_load(self) -> Load:
        return (0,) * (len(PARTS) if self.circuits else 1)

    @cached_property
    def paths(self) -> dict[str, tuple[str, ...]]:
        """For each circuit: itself, and all above it up to `WHOLE`."""
        paths: dict[str, tuple[str, ...]] = {WHOLE: (WHOLE,)}
        for name, circuit in self.circuits.items():
            paths[name] = (name, *paths[circuit.parent])
        return paths

    @cached_property
    def shapes(self) -> dict[str, tuple[Shape, ...]]:
        """For each circuit that has bays of its own, the shapes that its cars can have."""
        possible: dict[str, set[Shape]] = {}
        for bay in self.bays.values():
            shapes = possible.setdefault(bay.circuit, set())
            shapes.update(map(bay.shape, (1, 2, 3, None)))
            if bay.phases == len(LINES) and self.neutral:
                # An EV that does not know the shapes with a last pin listens for this one.
                shapes.add(UNMEASURED)
        found = {name: tuple(sorted(shapes)) for name, shapes in possible.items()}
        return found if self.circuits else {WHOLE: (PLAIN,)}

    @cached_property
    def has_loads_between_lines(self) -> bool:
        shapes = {shape for own in self.shapes.values() for shape in own}
        return any(PARTS[part] in PAIRS for shape in shapes for part in shape.parts)

    @cached_property
    def limits(self) -> Limits:
        """As the site file states them."""
        limits = {}
        for name, circuit in self.circuits.items():
            if circuit.kw is not None:
                limits[Limit(name, TOTAL)] = watts_down(circuit.kw)
            for line, amps in zip(LINES, circuit.amps or (), strict=False):
                limits[Limit(name, line)] = self.watts(amps)
            if circuit.imbalance_amps is not None:
                for part in UNEVEN:
                    limits[Limit(name, part)] = self.watts(circuit.imbalance_amps)
        return limits

    def watts(self, amps: float) -> int:
        return watts_down(amps * self.voltage_v / 1000)

    def most_w(self, limits: Limits, circuit: str = WHOLE) -> int:
        """The most power that these limits leave for all the bays at or below a circuit."""
        bounds_w = [limits.get(Limit(circuit, TOTAL))]
        if Limit(circuit, LINES[0]) in limits:
            bounds_w.append(sum(limits[Limit(circuit, line)] for line in LINES))
        if circuit == WHOLE and self.circuits:
            roots = [each.name for each in self.circuits.values() if each.parent == WHOLE]
            bounds_w.append(sum(self.most_w(limits, root) for root in roots))
        return min((bound_w for bound_w in bounds_w if bound_w is not None), default=0)

    def by_circuit(self, loads: Iterable[tuple[str, Load]]) -> dict[str, Load]:
        sums: dict[str, Load] = {}
        for circuit, load in loads:
            sums[circuit] = plus(sums.get(circuit, self.no_load), load)
        return sums

    def totals(self, loads: Loads) -> dict[str, Load]:
        """From the loads of circuits' own bays, the load at or below every circuit."""
        totals = dict.fromkeys(self.paths, self.no_load) | dict(loads)
        for circuit in reversed(list(self.circuits.values())):
            totals[circuit.parent] = plus(totals[circuit.parent], totals[circuit.name])
        return totals

    def exceeded(self, limits: Limits, loads: Loads) -> list[Limit]:
        totals = self.totals(loads)
        return [
            each for each, most_w in limits.items() if each.used_w(totals[each.circuit]) > most_w
        ]


def with_balance(limits: Limits, drawn: Loads) -> Limits:
    """Raise each limit on uneven load by what is drawn on the least loaded line.

    The grid limits the difference between lines. A limit on each line's uneven load says the same,
    and can be held like any other, since more load never uses less of it. `drawn` are totals, at
    or below each circuit.

    A meter has lowered each line's limit by what the building draws there beyond its least loaded
    line. The lines stay within the difference both with the building's load and without it.
    """
    balanced = dict(limits)
    for circuit in {limit.circuit for limit in limits if limit.part in UNEVEN}:
        uneven = [Limit(circuit, part) for part in UNEVEN]
        difference_w = max(limits[limit] for limit in uneven)
        building_w = [difference_w - limits[limit] for limit in uneven]
        cars_w = drawn[circuit][-len(UNEVEN) :]
        least_line_w = min(map(add, building_w, cars_w))
        for limit, own_w in zip(uneven, building_w, strict=True):
            balanced[limit] = max(0, difference_w + min(*cars_w, least_line_w - own_w))
    return balanced


ONE_TOTAL = Site()
