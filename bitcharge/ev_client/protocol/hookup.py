"""How a bay hangs on its site. All that differs between one total and circuits is in this file.

The rest of the EV works with loads, shapes and phases alone. On a site of one total, a load has one
part and every car has the same shape, with one phase. Every load here is packed, as `tally` says.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple, Protocol

from bitcharge.common.site.loads import LINES, PARTS, PLAIN, Load, Shape, larger, smaller
from bitcharge.common.site.wiring import WHOLE, Bay
from bitcharge.common.wire.tally import pack, unpack
from bitcharge.ev_client.protocol.charger import ChargerState

Packed = int
Chooser = Callable[[Packed, Packed], Packed]

# A load ends with one part for the uneven load on each line.
_FIRST_UNEVEN = len(PARTS) - len(LINES)


class Rates(NamedTuple):
    """The least and the most that a car can charge at."""

    min_w: int
    max_w: int


class Hookup(Protocol):
    name: str
    description: str
    """All that the station and the EV must agree on."""
    circuit: str
    parts: int
    """How many a load has."""
    phases: int
    """The most that a car can use here."""
    counts_phases: bool
    """Whether it matters to any limit which phases a car uses."""
    shape_order: tuple[Shape, ...]
    """The shapes for which a call has a place."""
    larger: Chooser
    """Part by part, as is `smaller`."""
    smaller: Chooser

    def shape(self, phases: int | None) -> Shape:
        """That of a car on this many phases. None is one that is not yet measured."""

    def covers(self, old: Shape, new: Shape) -> bool:
        """Whether a current booked in one shape may flow in another with no more phases."""

    def loader(self, shape: Shape) -> Callable[[int], Packed]:
        """What turns the watts of a car of this shape into its load."""

    def rates(self, on_all_phases: Rates, phases: int) -> Rates:
        """Those of a car that uses only this many."""

    def fallback_w(self, phases: int) -> int:
        """What the station sets aside for such a car, for when it cannot be heard."""

    def at_most(self, pins_w: tuple[int, ...], shape: Shape) -> Packed:
        """The largest load that a car of this shape makes with these watts on its pins."""

    def least_draw(self, state: ChargerState, phases: int | None) -> Packed:
        """Never overstated: what cars draw is taken off a meter, and off the imbalance."""

    def most_draw(self, state: ChargerState) -> Packed:
        """What each leg may carry, where a reading leaves that open. Otherwise 0."""


class OneTotal:
    """A load of one part packs to its own watts, so plain arithmetic does for loads."""

    def __init__(self) -> None:
        self.name = ""
        self.description = ""
        self.circuit = WHOLE
        self.parts = 1
        self.phases = 1
        self.counts_phases = False
        self.shape_order: tuple[Shape, ...] = (PLAIN,)
        self.larger: Chooser = max
        self.smaller: Chooser = min

    def shape(self, phases: int | None) -> Shape:
        return PLAIN

    def covers(self, old: Shape, new: Shape) -> bool:
        return True

    def loader(self, shape: Shape) -> Callable[[int], Packed]:
        return int

    def rates(self, on_all_phases: Rates, phases: int) -> Rates:
        return on_all_phases

    def fallback_w(self, phases: int) -> int:
        return 0

    def at_most(self, pins_w: tuple[int, ...], shape: Shape) -> Packed:
        return sum(pins_w)

    def least_draw(self, state: ChargerState, phases: int | None) -> Packed:
        return 0 if state.guessed else state.draw_w

    def most_draw(self, state: ChargerState) -> Packed:
        return 0


class OnCircuit:
    """A bay of a site file."""

    def __init__(self, bay: Bay) -> None:
        self.bay = bay
        self.name = bay.name
        self.description = bay.description
        self.circuit = bay.circuit
        self.parts = len(PARTS)
        self.phases = bay.phases
        self.counts_phases = True
        self.shape_order = bay.shape_order
        self.larger = _part_by_part(larger)
        self.smaller = _part_by_part(smaller)
        # A charger holds the same from round to round.
        self._cached_at_most = lru_cache(maxsize=8)(self._at_most)

    def shape(self, phases: int | None) -> Shape:
        return self.bay.shape(phases)

    def covers(self, old: Shape, new: Shape) -> bool:
        if not self.bay.neutral:
            return old in (new, self.shape(None))
        return not self.bay.limits_imbalance or set(new.parts) <= set(old.parts)

    def loader(self, shape: Shape) -> Callable[[int], Packed]:
        # A round asks for the same few loads as the one before.
        return lru_cache(maxsize=8)(lambda power_w: pack(shape.load(power_w)))

    def rates(self, on_all_phases: Rates, phases: int) -> Rates:
        """A car's least and most are currents, so they fall with the number of its phases."""
        max_w = min(on_all_phases.max_w, self.bay.power_w(self.bay.max_amps, phases))
        shape = self.shape(phases)
        ratio_on_all = self.shape(None).pin_ratio
        min_w = math.ceil(on_all_phases.min_w * shape.pin_ratio / ratio_on_all)
        # A wallbox's steps are rounded down, and its lowest must not fall short of the least.
        step_w = shape.power_w(math.ceil(on_all_phases.min_w / ratio_on_all))
        return Rates(min(min_w, step_w, max_w), max_w)

    def fallback_w(self, phases: int) -> int:
        return self.bay.power_w(self.bay.fallback_amps, phases)

    def at_most(self, pins_w: tuple[int, ...], shape: Shape) -> Packed:
        return self._cached_at_most(pins_w, shape)

    def least_draw(self, state: ChargerState, phases: int | None) -> Packed:
        if state.pins is None:
            used_pins = self.shape(phases).phases
            pins_w = [state.draw_w // used_pins] * used_pins
            return pack(self._least_load(pins_w, sum(pins_w), phases))
        draw = self._least_load(state.pins.draw_w, state.draw_w, phases)
        if state.guessed:
            # It still balances the other lines. To stop their cars for fear that it does not would
            # most likely be what puts the lines out of balance.
            draw = (0,) * _FIRST_UNEVEN + draw[_FIRST_UNEVEN:]
        return pack(draw)

    def most_draw(self, state: ChargerState) -> Packed:
        if state.pins is None or state.guessed or not state.pins.most_draw_w:
            return 0
        on_legs = self.bay.load(state.pins.most_draw_w, state.pins.phases)[1:]
        return pack((0, *on_legs))

    def _at_most(self, pins_w: tuple[int, ...], shape: Shape) -> Packed:
        return pack(self.bay.most_load(pins_w, shape))

    def _least_load(self, pins_w: Sequence[int], total_w: int, phases: int | None) -> Load:
        idle_pins_w = [0] * (self.phases - len(pins_w))
        on_legs = self.bay.load([*pins_w, *idle_pins_w], phases, unknown=min)[1:]
        load = (total_w, *on_legs)
        if self.bay.wiring is None or phases is None:
            return load
        return load[:_FIRST_UNEVEN] + self.shape(phases).load(total_w)[_FIRST_UNEVEN:]


def _part_by_part(choose: Callable[[Load, Load], Load]) -> Chooser:
    def choose_packed(first: Packed, second: Packed) -> Packed:
        if first == second:
            return first
        return pack(choose(unpack(first, len(PARTS)), unpack(second, len(PARTS))))

    return lru_cache(maxsize=16)(choose_packed)
