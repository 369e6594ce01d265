"""Finds where one number makes the requests just fit, by asking the fleet one round at a time.

The number is a *position*: the higher it is, the less the EVs ask for. The bits keep a bracket
around the answer. The sums say when that is good enough, and may shorten the way there.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

LOWEST, HIGHEST = -32.0, 40.0
"""Of the logarithm of the price."""
FREE = -math.inf
"""The position of price 0."""

WARM_STEP, COLD_STEP, STEP_GROWTH = 0.1, 1.0, 3
NARROWEST = 2.0**-36
SHRINKING = 0.75
AIMING_WIDTH, MOST_MISSES = 0.05, 2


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
        self._aim_w, self._aimed, self._misses = aim_w, False, 0
        self.over: Probe | None = None
        """The highest position that exceeded the capacity."""
        self.clear: Probe | None = None
        """The lowest position that did not."""
        self.probes: list[Probe] = []
        self._capacity_w = capacity_w
        self._guesses = list(guesses)
        self._step = WARM_STEP if any(map(math.isfinite, self._guesses)) else COLD_STEP
        self._halving = self._shrinking = False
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

    def next_position(self) -> float | None:
        """None when there is nothing left to try."""
        over, clear = self.over, self.clear
        while self._guesses:
            guess = self._guesses.pop(0)
            if (not over or guess > over.position) and (not clear or guess < clear.position):
                return guess
        if not over:
            # Often everything fits, and one round shows it.
            return None if clear and clear.position == FREE else FREE
        if not clear:
            if over.position == FREE:
                return 0.0
            return (
                None if over.position >= HIGHEST else min(over.position + self._stride(), HIGHEST)
            )
        if over.position == FREE:
            return (
                None if clear.position <= LOWEST else max(clear.position - self._stride(), LOWEST)
            )
        if self.width <= NARROWEST:
            return None
        aimed = self._straight()
        self._aimed = over.position < aimed < clear.position
        self._halving = True
        return aimed if self._aimed else (over.position + clear.position) / 2

    def _straight(self) -> float:
        """Where the line through the last two probes meets the aim, if that can be trusted."""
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
        flat = sum(probe.request_w == last.request_w for probe in self.probes) > 1
        return FREE if flat else last.position + (last.position - before.position) * miss_w / fall_w

    def _stride(self) -> float:
        self._step *= STEP_GROWTH
        return self._step / STEP_GROWTH
