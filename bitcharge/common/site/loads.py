"""Power as the wiring sees it: in all, and on each leg.

A *leg* is a line to neutral, or a pair of lines. A *load* is a tuple of watts: the total, the six
legs, and what each line carries for cars that do not load all three alike. On a site of one total
it has only the first. Loads add part by part, and more load never means less current.

A grid with no neutral is counted from the centre of its three voltages, where a neutral would be.
A three-phase car then lies on the three lines as ever, and any other on pairs of lines.
"""

import math
from collections.abc import Iterable, Mapping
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

_FIRST_LINE = PARTS.index(LINES[0])
_FIRST_PAIR = PARTS.index(PAIRS[0])


def plus(first: Load, second: Load) -> Load:
    return tuple(map(add, first, second))


def minus(first: Load, second: Load) -> Load:
    return tuple(map(sub, first, second))


def larger(first: Load, second: Load) -> Load:
    return tuple(map(max, first, second))


def smaller(first: Load, second: Load) -> Load:
    return tuple(map(min, first, second))


def pair_of(first: str, second: str) -> str:
    """The leg between two lines."""
    return f"{first}-{second}" if f"{first}-{second}" in PAIRS else f"{second}-{first}"


def line_w(load: Load, line: int) -> float:
    """The current in a line, 0 to 2, times the voltage to neutral, at unity power factor."""
    return math.hypot(*line_parts_w(load, line))


def line_parts_w(load: Load, line: int) -> tuple[float, float]:
    """Of `line_w`, the part in phase with the line's voltage, and that at a right angle to it."""
    # The two pairs that meet at a line lead and lag its own voltage by 30 degrees.
    leading_w = load[_FIRST_PAIR + line]
    lagging_w = load[_FIRST_PAIR + (line - 1) % len(PAIRS)]
    in_phase_w = load[_FIRST_LINE + line] + (leading_w + lagging_w) / 2
    return in_phase_w, (leading_w - lagging_w) / (2 * ROOT_3)


def watts_of_parts(parts_w: Iterable[float]) -> Load:
    return tuple(math.ceil(part_w - ROUNDING_SLACK_W) for part_w in parts_w)


class Shape(NamedTuple):
    """How a car's power lies on the parts of a load. Cars of one shape hear the same signal."""

    name: str
    phases: int
    shares: tuple[float, ...]
    """What one watt of the car puts on each part."""
    pin_ratio: float
    """The car's watts for each watt of one pin (see `Bay.pin_w`). With a neutral, its phases."""

    @property
    def parts(self) -> tuple[int, ...]:
        return tuple(part for part, share in enumerate(self.shares) if share)

    def load(self, power_w: int) -> Load:
        return watts_of_parts(power_w * share for share in self.shares)

    def power_w(self, pin_w: int) -> int:
        """Of a car with this much on each of its pins. It is rounded down, as limits are."""
        return int(pin_w * self.pin_ratio)

    def pin_w(self, power_w: int) -> int:
        """The most on each pin for which `Shape.power_w` stays within this power."""
        return math.ceil((power_w + 1) / self.pin_ratio) - 1


def _shape(name: str, phases: int, legs: Iterable[str], even: Iterable[str] = ()) -> Shape:
    """`even` are the legs that the car loads only if it loads all three lines alike."""
    return Shape(name, phases, _shares(dict.fromkeys(legs, 1 / phases), even=even), phases)


def _shares(
    legs: Mapping[str, float], total: float = 1.0, even: Iterable[str] = ()
) -> tuple[float, ...]:
    """Those of all parts, from those of the legs."""
    shares = dict.fromkeys(PARTS, 0.0) | {TOTAL: total} | dict(legs)
    for leg, share in legs.items():
        if leg not in even:
            for line in leg.split("-"):
                shares[f"uneven {line}"] += share / ROOT_3 if leg in PAIRS else share
    return tuple(shares.values())


def _by_name(*shapes: Shape) -> dict[str, Shape]:
    return {shape.name: shape for shape in shapes}


PLAIN = Shape("plain", 1, (1.0,), 1)
"""Every car on a site of one total."""

_ON_KNOWN_LEGS = [*combinations(LINES, 1), *combinations(LINES, 2), *combinations(PAIRS, 1)]
SHAPES = _by_name(
    *(_shape(" ".join(legs), len(legs), legs) for legs in _ON_KNOWN_LEGS),
    _shape("L1 L2 L3", 3, LINES, even=LINES),
    _shape("one unknown", 1, LINES),
    _shape("two unknown", 2, LINES),
    _shape("unmeasured", 3, LINES),
    # A car uses the first one, two or three pins, so the last pin's line is never uneven.
    *(_shape(f"unmeasured to {line}", 3, LINES, even=[line]) for line in LINES),
)
"""Every shape on a site with circuits. Their order is part of the wire protocol."""
UNMEASURED = SHAPES["unmeasured"]
"""It covers any car on three pins, whatever the rotation."""


def _returning_on(last: str) -> tuple[Shape, Shape]:
    """The two-phase and the unmeasured car, at a bay with this line on its N terminal."""
    first, second = (line for line in LINES if line != last)
    # Both phases of a two-phase car return through N, which so carries 1.73 times their current.
    to_last = (pair_of(first, last), pair_of(second, last))
    two_phases = Shape(f"{first} {second}", 2, _shares(dict.fromkeys(to_last, 1 / 2)), 2 * ROOT_3)
    # An unmeasured car is granted a three-phase car's watts, and booked as a two-phase car at that
    # current. A three-phase car's current is 30 degrees off that one's, and may so add more to a
    # line. With 0.37 times the current on the third pair, the booking is no less at any angle.
    legs = dict.fromkeys(to_last, 1 / ROOT_3)
    legs[pair_of(first, second)] = (ROOT_3 - 1) / 2 / ROOT_3
    return two_phases, Shape(f"unmeasured to {last}", 3, _shares(legs, sum(legs.values())), 3)


SHAPES_WITHOUT_NEUTRAL = SHAPES | _by_name(
    *(SHAPES[pair]._replace(pin_ratio=ROOT_3) for pair in PAIRS),
    *(shape for line in LINES for shape in _returning_on(line)),
    # On an unknown pair, a car's current is 30 degrees off either way. 1.15 times it covers both.
    Shape("one unknown", 1, _shares(dict.fromkeys(LINES, 2 / 3)), ROOT_3),
    # Under an unknown rotation, any line may be the one on N.
    SHAPES["two unknown"]._replace(pin_ratio=2 * ROOT_3),
    Shape("unmeasured", 3, _shares(dict.fromkeys(LINES, 1 / ROOT_3), 2 / ROOT_3), 3),
)
"""What takes the place of each of `SHAPES`, where a box has a line on its N terminal."""
