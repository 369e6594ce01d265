"""Where this EV's watts fall on the site. Every load here is packed, as `tally` describes."""

from collections.abc import Callable
from functools import lru_cache

from bitcharge.common.site.loads import (
    LINES,
    PARTS,
    PLAIN,
    Load,
    Shape,
    larger,
    shapes_in_order,
    smaller,
)
from bitcharge.common.site.wiring import WHOLE, Bay
from bitcharge.common.wire.signal import Signal
from bitcharge.common.wire.tally import LANE, LANE_BITS, pack, unpack
from bitcharge.ev_client.protocol.charger import ChargerState

Packed = int

# Any lower, and it would take the place of a car that is charging.
DOUBT_WEIGHT = 0.6


def _part_by_part(choose: Callable[[Load, Load], Load]) -> Callable[[Packed, Packed], Packed]:
    def packed(first: Packed, second: Packed) -> Packed:
        if first == second:
            return first
        return pack(choose(unpack(first, len(PARTS)), unpack(second, len(PARTS))))

    return lru_cache(maxsize=16)(packed)


class Footprint:
    """Without a bay, a load is just its watts, and every operation here a built-in one."""

    def __init__(self, bay: Bay | None = None, phases: int | None = None) -> None:
        """`phases` is that of a car with no wallbox to measure it."""
        self.bay = bay
        self.circuit = bay.circuit if bay else WHOLE
        self.parts = len(PARTS) if bay else 1
        self.every_bit = (1 << self.parts) - 1
        self.larger: Callable[[Packed, Packed], Packed] = _part_by_part(larger) if bay else max
        self.smaller: Callable[[Packed, Packed], Packed] = _part_by_part(smaller) if bay else min
        self.load: Callable[[int], Packed] = int
        self._hopes: list[int] = []
        self.measured(phases)

    def measured(self, phases: int | None) -> None:
        self.phases = phases
        if phases:
            self.hope_for(phases)
        shape = self.shape = self.bay.shape(phases) if self.bay else PLAIN
        self.place = shapes_in_order(self.parts).index(shape)
        """Of its signal and its scale in a call."""
        self.bits = sum(1 << part for part in shape.parts)
        """Those of `Call.raised` that it needs."""
        if self.bay:
            self.load = lru_cache(maxsize=8)(lambda power_w: pack(shape.load(power_w)))

    def hope_for(self, *phases: int) -> None:
        """Say how many phases the car may turn out to use, once it is measured."""
        shapes = shapes_in_order(self.parts)
        self._hopes = [shapes.index(self.bay.shape(each)) for each in phases] if self.bay else []

    def signal(self, signals: tuple[Signal | None, ...]) -> Signal | None:
        """Ours, among those of a call.

        A car is measured only once it charges, and until then counts on all its bay's lines. One
        full line would so keep it off for good, though its own may be free. So it asks for its
        minimum at a price nearer to that of the cheapest shape that it may have.
        """
        own = signals[self.place]
        if self.phases or not self._hopes or not own:
            return own
        least = min([own.gate, *(each.gate for at in self._hopes if (each := signals[at]))])
        # Such cars differ by their first line, or the search lets in all of them or none.
        weight = DOUBT_WEIGHT + (1 - DOUBT_WEIGHT) * (self._hopes[0] % 3) / 3
        return own._replace(gate=least + weight * (own.gate - least))

    def where(self, bits: int, if_set: Packed, if_not: Packed) -> Packed:
        if not bits or if_set == if_not:
            return if_not
        lanes = sum(LANE << part * LANE_BITS for part in range(self.parts) if bits >> part & 1)
        return if_set & lanes | if_not & ~lanes

    def of_charger(self, state: ChargerState) -> tuple[Packed, Packed, Packed]:
        """What it holds, what it draws, and what it will not give up."""
        if (bay := self.bay) is None:
            return state.held_w, 0 if state.guessed else state.draw_w, state.stuck_w
        if (pins := state.pins) is None:
            on_pins_w = [state.draw_w // self.shape.phases] * self.shape.phases
            held, stuck = self.load(state.held_w), self.load(state.stuck_w)
            return held, self._drawn(bay, on_pins_w), stuck
        held, stuck = pack(bay.load(pins.held_w)), pack(bay.load(pins.stuck_w))
        return held, 0 if state.guessed else self._drawn(bay, list(pins.draw_w)), stuck

    def _drawn(self, bay: Bay, pins_w: list[int]) -> Packed:
        """Never overstated: what cars draw is taken off a meter, and off the imbalance."""
        load = bay.load(pins_w + [0] * (bay.phases - len(pins_w)), unknown=min)
        if bay.wiring is None or self.phases is None:
            return pack(load)
        return pack(load[: -len(LINES)] + self.shape.load(load[0])[-len(LINES) :])

    def is_within(self, held: Packed, share_w: int) -> bool:
        """Whether a load is within an equal share, which is for each phase of the bay."""
        bay = self.bay
        share = pack(bay.shape(None).load(share_w * bay.phases)) if bay else share_w
        return self.larger(held, share) == share


def reshaped_w(power_w: int, old: Shape, new: Shape) -> int:
    """The same current on fewer pins. More pins were never reserved, and so get nothing."""
    return power_w * new.phases // old.phases if new.phases <= old.phases else 0
