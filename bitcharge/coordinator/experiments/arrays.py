"""The EV's arithmetic on numpy arrays, so that one call serves a whole fleet."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from bitcharge.common.units import ROUNDING_SLACK_W
from bitcharge.ev_client.bidding.ops import WORD, Ops, Values, scramble

Floats: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]


def _any(values: Values) -> Values:
    return np.count_nonzero(values) if isinstance(values, np.ndarray) else values


def _where(condition: Values, if_true: Values, if_false: Values) -> Values:
    if isinstance(condition, bool):
        return if_true if condition else if_false
    return np.where(condition, if_true, if_false)


ARRAY = Ops(np.exp, np.log, np.log1p, np.sqrt, np.floor, np.minimum, np.maximum, _where, _any)


def whole_watts(request_kw: Floats) -> Floats:
    """`watts_up` for an array. Floats hold these whole numbers, and their sums, exactly."""
    # Adding 0 turns the -0.0 that the slack makes of a zero back into 0.0.
    return np.ceil(request_kw * 1000 - ROUNDING_SLACK_W) + 0.0


def ev_seeds(seed: int, indices: Indices) -> NDArray[np.uint64]:
    """The private seeds of these EVs in a run. They fit a signed 64-bit number."""
    seeds: NDArray[np.uint64] = scramble(indices.astype(np.uint64) ^ scramble(seed & WORD, 0), 0)
    return seeds >> np.uint64(1)
