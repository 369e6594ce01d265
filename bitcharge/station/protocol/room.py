"""Where the allocation leaves room for one more wallbox's minimum. See `Call.room`."""

from bitcharge.common.site.loads import plus
from bitcharge.common.site.wiring import Limits, Loads, Site


class Room:
    """It goes by the allocation, since the claims also hold power that is changing hands."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._limits: Limits = {}
        self._allocation: Loads = {}
        self._found: dict[tuple[str, int], int] = {}
        """The answers so far, since most rounds change nothing."""

    def take_up(self, site: Site) -> None:
        self._site = site
        self._found = {}

    def follow(self, limits: Limits, allocation: Loads) -> None:
        """`allocation` has each circuit's own requests in the last round that was adopted."""
        if (limits, allocation) != (self._limits, self._allocation):
            self._limits = limits
            self._allocation = allocation
            self._found = {}

    def bits(self, circuit: str, phase_w: int) -> int:
        """A bit for each shape, set where this much on each of its phases fits."""
        if not (self._allocation and phase_w and self._site.circuits):
            return 0
        if (circuit, phase_w) not in self._found:
            self._found[circuit, phase_w] = self._find(circuit, phase_w)
        return self._found[circuit, phase_w]

    def _find(self, circuit: str, phase_w: int) -> int:
        site = self._site
        totals = site.totals(self._allocation)
        bits = 0
        for shape in site.shapes[circuit]:
            load = shape.load(shape.power_w(phase_w))
            fits = all(
                limit.used_w(plus(totals[limit.circuit], load)) <= most_w
                for limit, most_w in self._limits.items()
                if limit.circuit in site.paths[circuit] and limit.used_w(load)
            )
            bits |= fits << site.shape_order.index(shape)
        return bits
