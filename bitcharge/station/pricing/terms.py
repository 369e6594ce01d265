"""What every way of pricing shares: the terms that it offers the cars, and the range of prices.

A *position* is the natural logarithm of a price.
"""

import math
from typing import NamedTuple, TypeVar

from bitcharge.common.units import MAX_RATE_KW

LOWEST_POSITION = -32.0
HIGHEST_POSITION = 40.0
LOWEST_PRICE = math.exp(LOWEST_POSITION)
HIGHEST_PRICE = math.exp(HIGHEST_POSITION)

ROUNDING_WIDTH = 2.0**-18
"""Of positions. Where no car can come on or go off, only rounding to watts makes the sum jump."""
LARGEST_EXACT_SITE_W = 200_000
"""A larger limit is not filled to the last watt."""

Result = TypeVar("Result")


class Terms(NamedTuple):
    """The part of a `Signal` that pricing chooses. The fields are explained there."""

    gamma: float
    gate: float
    small_kw: float = 0.0
    small_gate: float = 0.0
    largest_kw: float = MAX_RATE_KW
    softness: float = 0.0
    gate_softness: float = 0.0
    trim: float = 1.0


FREE_TERMS = Terms(0.0, 0.0)
