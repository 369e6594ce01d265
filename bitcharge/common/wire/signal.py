"""What the station tells every EV before it chooses its next request."""

from typing import NamedTuple

from bitcharge.common.units import MAX_RATE_KW


class Signal(NamedTuple):
    """The fields after `search` matter only to an EV that cannot start small.

    Such an EV has an entry price, the most per kW that it would pay to be on at all, and an entry
    rate. See `ev_client.bidding.entry`.
    """

    gamma: float
    """The price per kW for this round."""
    exceeded: bool
    """Whether the previous round's requests summed to more than the capacity."""
    search: int
    """Counts up each time the station starts looking for a new allocation."""
    gate: float = 0.0
    """An EV whose entry price is above this is on."""
    small_kw: float = 0.0
    """So is one whose entry rate is below this, ..."""
    small_gate: float = 0.0
    """... if its entry price is above this."""
    largest_kw: float = MAX_RATE_KW
    """An EV that cannot use less than this stays off, whatever it would pay."""
    softness: float = 0.0
    """An EV goes from its entry rate to its maximum over no less than this fall of ln Gamma.

    This field and those below are used only on a site with circuits.
    """
    gate_softness: float = 0.0
    """An EV comes on by degrees, over this fall of ln `gate`. No such round is adopted."""
    trim: float = 1.0
    """Below 1, an EV repeats its last request, with this share of what is above its minimum."""
