"""The figures that an EV reports, of which the station sees only the sums.

A load is *packed* into one integer, with a lane of bits for each part, and so is a whole tally. One
addition then masks or sums them all. A load of one part packs to its own watts.
"""

from typing import NamedTuple

from bitcharge.common.site.loads import Load, larger
from bitcharge.common.units import MAX_RATE_KW, watts_down


class Tally(NamedTuple):
    request: Load
    grant: Load
    held: Load
    """The grant, or more while the charger has yet to follow a lowering."""
    claim: Load
    """The larger of `held` and the target: the most it can hold if raises are allowed."""
    carried: Load
    """What the basis booked for it. The rest of that booking belongs to EVs that have gone."""
    returned: Load
    """From an EV that is back after being lost: how much of its reserve it accounts for."""
    draw: Load
    restless: Load
    """Its first part is 1 if the EV's rule never comes to rest, as the AIMD rules do not."""
    stale: Load
    """Its first part is 1 if the EV's needs have changed and it wants a new search.

    With circuits, its second is 1 while the EV's car is in a trial.
    """
    unmetered: Load
    """What the car may well be drawing, though no reading shows it. It is not part of `draw`."""


# Wide enough for the largest roster at the largest rate, so no sum carries into the next lane.
LANE_BITS = 40
LANE = (1 << LANE_BITS) - 1

# The size of a report is fixed, so `unmetered` shares the lanes of `restless`, above these bits.
COUNT_BITS = 10

_FIGURES = len(Tally._fields) - 1
_MAX_RATE_W = watts_down(MAX_RATE_KW)


def tally_bytes(parts: int) -> int:
    return _FIGURES * parts * LANE_BITS // 8


def pack(numbers: tuple[int, ...], bits: int = LANE_BITS) -> int:
    """The parts of a load, or with the `bits` of a whole load, the packed figures of a tally."""
    packed = 0
    for number in reversed(numbers):
        packed = (packed << bits) + number
    return packed


def unpack(packed: int, lanes: int) -> Load:
    return tuple([packed >> shift & LANE for shift in range(0, lanes * LANE_BITS, LANE_BITS)])


def unpack_sum(packed: int, evs: int, parts: int = 1) -> Tally | None:
    """The sums, or None if `evs` EVs cannot have sent them: then the masks did not cancel."""
    lanes = unpack(packed, _FIGURES * parts)
    *loads, shared, stale = [lanes[at : at + parts] for at in range(0, len(lanes), parts)]
    restless = tuple([lane % (1 << COUNT_BITS) for lane in shared])
    unmetered = tuple([lane >> COUNT_BITS for lane in shared])
    total = Tally._make([*loads, restless, stale, unmetered])
    possible = (
        max(map(max, total)) <= evs * _MAX_RATE_W
        and larger(total.grant, total.held) == total.held
        and larger(total.held, total.claim) == total.claim
        and max(total.restless + total.stale) <= evs
    )
    return total if possible else None
