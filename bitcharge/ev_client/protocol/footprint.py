"""Where this EV's watts fall on the site. Every load here is packed, as `tally` describes."""

from collections.abc import Callable, Sequence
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
from bitcharge.common.wire.tally import LANE, LANE_BITS, pack, unpack
from bitcharge.ev_client.protocol.charger import ChargerState

Packed = int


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
        self.measured(phases)
        self.offered_shape = self.shape
        """The shape under which the car last had a grant. What it still holds lies like that."""

    def measured(self, phases: int | None) -> None:
        self.phases = phases
        shape = self.shape = self.bay.shape(phases) if self.bay else PLAIN
        self.place = shapes_in_order(self.parts).index(shape)
        """Of its signal and its scale in a call."""
        self.bits = sum(1 << part for part in shape.parts)
        """Those of `Call.raised` that it needs."""
        if self.bay:
            self.load = lru_cache(maxsize=8)(lambda power_w: pack(shape.load(power_w)))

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
            return held, pack(self._drawn(bay, on_pins_w, sum(on_pins_w))), stuck
        draw = self._drawn(bay, pins.draw_w, state.draw_w)
        if state.guessed:
            # It still balances the other lines. To stop their cars for fear that it does not would
            # most likely be what puts the lines out of balance.
            draw = (0,) * (len(PARTS) - len(LINES)) + draw[-len(LINES) :]
        return self._at_most(bay, pins.held_w), pack(draw), self._at_most(bay, pins.stuck_w)

    def unmetered(self, state: ChargerState, grant: Packed, held: Packed, draw: Packed) -> Packed:
        """What may be flowing beyond `draw`."""
        # A car that is slow to follow may yet rise to an offer that has been taken back, unless
        # that was because it has shown that it takes less.
        is_full = state.usable_w == 0
        tapers = state.usable_w is not None and state.draw_w > 0
        takes_less = (is_full or tapers) and not state.guessed
        may_rise = (state.rising or state.guessed) and not takes_less
        is_following = may_rise and self.larger(held, grant) != grant
        if is_following or (state.guessed and (state.draw_w or state.stuck_w)):
            return self.larger(held, draw) - draw
        if self.bay is None or state.pins is None or state.guessed or not state.pins.most_draw_w:
            return 0
        on_legs = self.bay.load(state.pins.most_draw_w)[1:]
        return self.larger(pack((0, *on_legs)), draw) - draw

    def _at_most(self, bay: Bay, pins_w: Sequence[int]) -> Packed:
        shape = self.offered_shape
        uneven = shape.load(max(pins_w) * shape.phases)[-len(LINES) :]
        return pack(bay.load(pins_w)[: -len(LINES)] + uneven)

    def is_booked_for(self, old: Shape) -> bool:
        """Whether a grant for a car of that shape was held against every limit that we are on."""
        limits_imbalance = self.bay is not None and self.bay.limits_imbalance
        return not limits_imbalance or set(self.shape.parts) <= set(old.parts)

    def _drawn(self, bay: Bay, pins_w: Sequence[int], total_w: int) -> Load:
        """Never overstated: what cars draw is taken off a meter, and off the imbalance."""
        all_pins_w = [*pins_w, *[0] * (bay.phases - len(pins_w))]
        load = (total_w, *bay.load(all_pins_w, unknown=min)[1:])
        if bay.wiring is None or self.phases is None:
            return load
        return load[: -len(LINES)] + self.shape.load(total_w)[-len(LINES) :]

    def is_within(self, held: Packed, share_w: int) -> bool:
        """Whether a load is within an equal share, which is for each phase of the bay."""
        bay = self.bay
        share = pack(bay.shape(None).load(share_w * bay.phases)) if bay else share_w
        return self.larger(held, share) == share


def reshaped_w(power_w: int, old: Shape, new: Shape) -> int:
    """The same current on fewer pins. More pins were never reserved, and so get nothing."""
    return power_w * new.phases // old.phases if new.phases <= old.phases else 0
