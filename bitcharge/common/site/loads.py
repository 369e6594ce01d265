"""Power as the wiring sees it: in all, and on each leg.

A *leg* is a line to neutral, or a pair of lines. A *load* is a tuple of watts: the total, the six
legs, and what each line carries for cars that do not load all three alike. On a site of one total
it has only the first. Loads add part by part, and more load never means less current.
"""

import math
from collections.abc import Iterable
from itertools import combinations
from operator import add, sub
from typing import NamedTuple

from bitcharge.common.units import ROUNDING_SLACK_W

Load = tuple[int, ...]

LINES = ("L1", "L2", "L3")
PAIRS = ("L1-L2", "L2-L3", "L3-L1")
UNEVEN = tuple(f"uneven {line}" for line in LINES)
TOTAL = "total"
PARTS = (TOTAL, *LINES, *PAIRS, *UNEVEN)

ROOT_3 = math.sqrt(3)


def plus(first: Load, second: Load) -> Load:
    return tuple(map(add, first, second))


def minus(first: Load, second: Load) -> Load:
    return tuple(map(sub, first, second))


def larger(first: Load, second: Load) -> Load:
    return tuple(map(max, first, second))


def smaller(first: Load, second: Load) -> Load:
    return tuple(map(min, first, second))


def line_w(load: Load, line: int) -> float:
    """The current in a line, 0 to 2, times the voltage to neutral, at unity power factor."""
    # The two pairs that meet at a line lead and lag its own voltage by 30 degrees.
    leading_w, lagging_w = load[4 + line], load[4 + (line - 1) % 3]
    in_phase_w = load[1 + line] + (leading_w + lagging_w) / 2
    return math.hypot(in_phase_w, (leading_w - lagging_w) / (2 * ROOT_3))


def watts_of_parts(parts_w: Iterable[float]) -> Load:
    return tuple(math.ceil(part_w - ROUNDING_SLACK_W) for part_w in parts_w)


class Shape(NamedTuple):
    """How a car's power lies on the parts of a load. Cars of one shape hear the same signal."""

    name: str
    phases: int
    shares: tuple[float, ...]
    """What one watt of the car puts on each part."""

    @property
    def parts(self) -> tuple[int, ...]:
        return tuple(part for part, share in enumerate(self.shares) if share)

    def load(self, power_w: int) -> Load:
        return watts_of_parts(power_w * share for share in self.shares)


def _shape(name: str, phases: int, legs: Iterable[str], even: Iterable[str] = ()) -> Shape:
    """`even` are the legs that the car loads only if it loads all three lines alike."""
    shares = dict.fromkeys(PARTS, 0.0) | {TOTAL: 1.0}
    for leg in legs:
        shares[leg] = 1 / phases
        for line in () if leg in even else leg.split("-"):
            shares[f"uneven {line}"] = 1 / ROOT_3 if leg in PAIRS else 1 / phases
    return Shape(name, phases, tuple(shares.values()))


PLAIN = Shape("plain", 1, (1.0,))
"""Every car on a site of one total."""

_ON_KNOWN_LEGS = [*combinations(LINES, 1), *combinations(LINES, 2), *combinations(PAIRS, 1)]
SHAPES = {
    shape.name: shape
    for shape in (
        *(_shape(" ".join(legs), len(legs), legs) for legs in _ON_KNOWN_LEGS),
        _shape("L1 L2 L3", 3, LINES, even=LINES),
        _shape("one unknown", 1, LINES),
        _shape("two unknown", 2, LINES),
        _shape("unmeasured", 3, LINES),
        # A car uses the first one, two or three pins, so the last pin's line is never uneven.
        *(_shape(f"unmeasured to {line}", 3, LINES, even=[line]) for line in LINES),
    )
}
"""Every shape on a site with circuits. Their order is part of the wire protocol."""
UNMEASURED = SHAPES["unmeasured"]
"""It covers any car on three pins, whatever the rotation."""


def between_lines(load: Load) -> Load:
    """As much of a load as is that of cars between two lines."""
    found = (0,) * len(load)
    for part, power_w in zip(PARTS, load, strict=False):
        if part in PAIRS and power_w:
            found = plus(found, SHAPES[part].load(power_w))
    return smaller(found, load)


def shapes_in_order(parts: int) -> tuple[Shape, ...]:
    """The shapes for which a call has a place, on a site whose loads have this many parts."""
    return (PLAIN,) if parts == 1 else tuple(SHAPES.values())
