"""What the station tells every EV before it chooses its next request."""

from typing import NamedTuple


class Signal(NamedTuple):
    gamma: float
    """The price per kW for this round."""
    exceeded: bool
    """Whether the previous round's requests summed to more than the capacity."""
    search: int
    """Counts up each time the station starts looking for a new allocation."""
    stage: int
    """Counts up within one search."""
