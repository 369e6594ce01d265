"""The figures that an EV reports, of which the station sees only the sums."""

from typing import NamedTuple

from bitcharge.common.units import MAX_RATE_KW, watts_down


class Tally(NamedTuple):
    request_w: int = 0
    grant_w: int = 0
    held_w: int = 0
    """The grant, or more while the charger has yet to follow a lowering."""
    claim_w: int = 0
    """The larger of `held_w` and the target: the most it can hold if raises are allowed."""
    carried_w: int = 0
    """What the basis booked for it. The rest of that booking belongs to EVs that have gone."""
    returned_w: int = 0
    """From an EV that is back after being lost: how much of its reserve it accounts for."""
    draw_w: int = 0
    restless: int = 0
    """1 if its rule never comes to rest, as the AIMD rules do not."""
    stale: int = 0
    """1 if its needs have changed and it wants a new search."""


# Wide enough for the largest roster at the largest rate, so no sum carries into the next field.
FIELD_BITS = 40
TALLY_BYTES = len(Tally._fields) * FIELD_BITS // 8
MODULUS = 1 << (8 * TALLY_BYTES)

_SHIFTS = range(0, 8 * TALLY_BYTES, FIELD_BITS)
_MAX_RATE_W = watts_down(MAX_RATE_KW)


def pack(tally: tuple[int, ...]) -> int:
    """A `Tally`'s fields as one integer, so that a single addition masks or sums them all."""
    packed = 0
    for field in reversed(tally):
        packed = packed << FIELD_BITS | field
    return packed


def unpack_sum(packed: int, evs: int) -> Tally | None:
    """The sums, or None if `evs` EVs cannot have sent them: then the masks did not cancel."""
    total = Tally._make((packed >> shift) % (1 << FIELD_BITS) for shift in _SHIFTS)
    possible = (
        max(total) <= evs * _MAX_RATE_W
        and total.grant_w <= total.held_w <= total.claim_w
        and max(total.restless, total.stale) <= evs
    )
    return total if possible else None
