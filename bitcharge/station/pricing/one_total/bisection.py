"""Finds where one number makes the requests just fit, by asking the fleet one round at a time.

The number is a *position*: the higher it is, the less the EVs ask for. The bits keep a bracket
around the answer. The sums say when that is good enough, and may shorten the way there.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

from bitcharge.station.pricing.terms import HIGHEST_POSITION, LOWEST_POSITION

FREE = -math.inf
"""The position of price 0."""

WARM_STRIDE = 0.1
COLD_STRIDE = 1.0
"""The first stride outward, with and without a guess."""
OUTWARD_GROWTH = 3
NARROWEST = 2.0**-36
SHRINKING = 0.75
"""A halving that cuts the bracket's difference of sums to under this share is on a slope."""
AIMING_WIDTH = 0.05
"""In a narrower bracket, a slope is taken to be straight."""
MOST_MISSES = 2
"""After so many poor aims along a slope, it only halves."""


class Probe(NamedTuple):
    position: float
    request_w: int

    @property
    def price(self) -> float:
        return math.exp(self.position)


class Bisection:
    """Tries the guesses, strides outward until the bit flips, and then halves the bracket."""

    def __init__(
        self,
        capacity_w: int,
        guesses: Iterable[float],
        known: Iterable[Probe] = (),
        aim_w: float | None = None,
    ) -> None:
        """With `aim_w`, it heads straight for that sum where the last two probes show a slope."""
        self.over: Probe | None = None
        """The highest position that exceeded the capacity."""
        self.clear: Probe | None = None
        """The lowest position that did not."""
        self.probes: list[Probe] = []
        self._capacity_w = capacity_w
        self._guesses = list(guesses)
        self._stride = WARM_STRIDE if any(map(math.isfinite, self._guesses)) else COLD_STRIDE
        self._aim_w = aim_w
        self._aimed = False
        """Whether the last position was aimed along a slope."""
        self._misses = 0
        self._halving = False
        self._shrinking = False
        for probe in known:
            self.record(probe)

    @property
    def ends(self) -> list[float]:
        """The guesses with which to start the next search."""
        return [probe.position for probe in (self.clear, self.over) if probe]

    def at_jump(self, width: float) -> bool:
        """Whether the bracket is this narrow, and halving it no longer brings its sums closer."""
        return self.width <= width and not self._shrinking

    @property
    def width(self) -> float:
        return self.clear.position - self.over.position if self.clear and self.over else math.inf

    @property
    def jump_w(self) -> int:
        return self.over.request_w - self.clear.request_w if self.clear and self.over else 0

    def record(self, probe: Probe) -> None:
        before_w = self.jump_w
        self.probes.append(probe)
        if probe.request_w > self._capacity_w:
            self.over = probe
        else:
            self.clear = probe
        self._shrinking = self._aimed or (self._halving and self.jump_w < SHRINKING * before_w)

    def advance(self) -> float | None:
        """Choose the next position to try. None when there is nothing left."""
        over = self.over
        clear = self.clear
        while self._guesses:
            guess = self._guesses.pop(0)
            if (not over or guess > over.position) and (not clear or guess < clear.position):
                return guess
        if not over:
            # Often everything fits, and one round shows it.
            return None if clear and clear.position == FREE else FREE
        if not clear:
            return 0.0 if over.position == FREE else self._stride_up(over.position)
        if over.position == FREE:
            return self._stride_down(clear.position)
        if self.width <= NARROWEST:
            return None
        aimed = self._take_aim()
        self._aimed = over.position < aimed < clear.position
        self._halving = True
        return aimed if self._aimed else (over.position + clear.position) / 2

    def _take_aim(self) -> float:
        """Where the line through the last two probes meets the aim. `FREE` if not to be trusted."""
        *_, before, last = self.probes
        fall_w = before.request_w - last.request_w
        if (
            self._aim_w is None
            or self._misses >= MOST_MISSES
            or not (self._shrinking and fall_w)
            or self.width > AIMING_WIDTH
        ):
            return FREE
        miss_w = last.request_w - self._aim_w
        # Along a slope it closes in fast. If it does not, this may be a jump, which halving finds.
        if self._aimed and abs(miss_w) > abs(before.request_w - self._aim_w) / 2:
            self._misses += 1
            return FREE
        if any(probe.request_w == last.request_w for probe in self.probes[:-1]):
            return FREE  # The sum is flat here.
        return last.position + (last.position - before.position) * miss_w / fall_w

    def _stride_up(self, position: float) -> float | None:
        if position >= HIGHEST_POSITION:
            return None
        return min(position + self._take_stride(), HIGHEST_POSITION)

    def _stride_down(self, position: float) -> float | None:
        if position <= LOWEST_POSITION:
            return None
        return max(position - self._take_stride(), LOWEST_POSITION)

    def _take_stride(self) -> float:
        self._stride *= OUTWARD_GROWTH
        return self._stride / OUTWARD_GROWTH
