"""Where this EV's watts fall on the site. Every load here is packed, as `tally` describes."""

import math

from bitcharge.common.site.loads import Shape
from bitcharge.common.site.wiring import Bay
from bitcharge.common.wire.tally import LANE, LANE_BITS, pack
from bitcharge.ev_client.protocol.charger import ChargerState
from bitcharge.ev_client.protocol.hookup import Hookup, OnCircuit, OneTotal, Packed


class Footprint:
    """A bay's hookup, and the shape of the car that is in it."""

    def __init__(self, bay: Bay | None = None, phases: int | None = None) -> None:
        """`bay` is None on a site of one total. `phases` is for a car that no wallbox measures."""
        self.bay = bay
        self.hookup: Hookup = OnCircuit(bay) if bay else OneTotal()
        self.bay_name = self.hookup.name
        self.circuit = self.hookup.circuit
        self.parts = self.hookup.parts
        self.every_bit = (1 << self.parts) - 1
        """`Call.raised`, when the claims fit on every part."""
        self.larger = self.hookup.larger
        self.smaller = self.hookup.smaller
        self.set_phases(phases)

    def set_phases(self, phases: int | None) -> None:
        self.phases = phases
        """How many the car uses, or None while that is not known."""
        self.shape = self.hookup.shape(phases)
        self.place = self.place_of(phases)
        self.bits = sum(1 << part for part in self.shape.parts)
        """Those of `Call.raised` that the car needs."""
        self.load = self.hookup.loader(self.shape)
        """Turns the car's watts into its load."""
        self.offered_pins = self.shape.phases if self.hookup.counts_phases else None
        """Those that a grant is for, as `Charger.offer` takes them."""

    def place_of(self, phases: int | None) -> int:
        """Where a call has the signal and the scale for a car on this many phases."""
        return self.hookup.shape_order.index(self.hookup.shape(phases))

    def where(self, bits: int, if_set: Packed, if_not: Packed) -> Packed:
        """Take each part from one load or the other, by its bit."""
        if not bits or if_set == if_not:
            return if_not
        set_parts = [part for part in range(self.parts) if bits & (1 << part)]
        lanes = sum(LANE << (part * LANE_BITS) for part in set_parts)
        return (if_set & lanes) | (if_not & ~lanes)

    def of_charger(self, state: ChargerState, offered: Shape) -> tuple[Packed, Packed, Packed]:
        """What it holds, what it draws, and what it will not give up.

        `offered` is the shape under which the car last had a grant. What it holds lies like that.
        """
        draw = self.hookup.least_draw(state, self.phases)
        if state.pins is None:
            stuck = self.load(state.stuck_w) if state.stuck_w else 0
            return self.load(state.held_w), draw, stuck
        held = self.hookup.at_most(state.pins.held_w, offered)
        stuck = self.hookup.at_most(state.pins.stuck_w, offered)
        return held, draw, stuck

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
        most_draw = self.hookup.most_draw(state)
        return self.larger(most_draw, draw) - draw if most_draw else 0

    def is_booked_for(self, old: Shape) -> bool:
        """Whether a grant for a car of that shape was held against every limit that we are on."""
        return self.hookup.covers(old, self.shape)

    def power_at_w(self, share_w: int) -> int:
        """What an equal share, which is for one phase, comes to for this car."""
        return self.shape.power_w(share_w)

    def share_for_w(self, power_w: int) -> int:
        """The equal share that gives this much to a car on all the bay's phases."""
        return math.ceil(power_w / self.hookup.shape(None).pin_ratio)

    def is_within(self, held: Packed, share_w: int) -> bool:
        """Whether a load is within an equal share, which is for each phase of the bay."""
        # With no neutral, a three-phase car lies on other parts than the shape that covers it.
        shapes = (self.hookup.shape(None), self.hookup.shape(self.hookup.phases))
        shares = [pack(shape.load(shape.power_w(share_w))) for shape in shapes]
        return any(self.larger(held, share) == share for share in shares)


def reshaped_w(power_w: int, old: Shape, new: Shape) -> int:
    """The same current on fewer pins. More pins were never reserved, and so get nothing."""
    return int(power_w * new.pin_ratio / old.pin_ratio) if new.phases <= old.phases else 0
