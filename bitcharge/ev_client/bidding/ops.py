"""The arithmetic that utilities and rules are written in.

Each formula is written once. The live EV runs it on plain floats with `SCALAR`, and the coordinator
on arrays with the same functions from numpy. `where` evaluates both of its branches, so a formula
must be safe for every input. Conditions are combined with `&` and `|`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

Values: TypeAlias = Any
"""One number or truth value, or an array with one for each EV."""

TINY = 1e-100
"""Stands in for 0 as a divisor."""
BISECTIONS = 48
WORD = 2**64 - 1


@dataclass(frozen=True, slots=True)
class Ops:
    exp: Callable[[Values], Values]
    log: Callable[[Values], Values]
    log1p: Callable[[Values], Values]
    sqrt: Callable[[Values], Values]
    floor: Callable[[Values], Values]
    minimum: Callable[[Values, Values], Values]
    maximum: Callable[[Values, Values], Values]
    where: Callable[[Values, Values, Values], Values]
    any: Callable[[Values], Values]
    """True if the condition holds for any EV."""

    def clip(self, value: Values, low: Values, high: Values) -> Values:
        return self.minimum(self.maximum(value, low), high)

    def last_true(self, holds: Callable[[Values], Values], low: Values, high: Values) -> Values:
        """Where a condition that holds up to some point stops holding, from `low` to `high`."""
        everywhere = holds(high)
        top = high
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            held = holds(middle)
            low = self.where(held, middle, low)
            high = self.where(held, high, middle)
        return self.where(everywhere, top, low)


def _where(condition: bool, if_true: float, if_false: float) -> float:
    return if_true if condition else if_false


# The built-in `min` and `max` take several times as long.
def _minimum(first: float, second: float) -> float:
    return second if second < first else first


def _maximum(first: float, second: float) -> float:
    return second if second > first else first


SCALAR = Ops(
    math.exp, math.log, math.log1p, math.sqrt, math.floor, _minimum, _maximum, _where, bool
)


def scramble(seed: Values, draw: int) -> Values:
    """The `draw`-th number of the SplitMix64 stream `seed`, an int or an array of uint64."""
    word = (seed + ((draw + 1) * 0x9E3779B97F4A7C15 & WORD)) & WORD
    word = (word ^ (word >> 30)) * 0xBF58476D1CE4E5B9 & WORD
    word = (word ^ (word >> 27)) * 0x94D049BB133111EB & WORD
    return word ^ (word >> 31)


def uniform(seed: Values, draw: int) -> Values:
    """A number in [0, 1). It has no state, so a live EV and its simulated twin draw the same."""
    return (scramble(seed, draw) >> 11) * 2.0**-53
