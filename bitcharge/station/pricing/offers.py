"""A search is a generator: it yields each round's `Offer`, and is sent what was `Heard`."""

from collections.abc import Generator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

from bitcharge.common.site.wiring import Limit, Limits, Loads
from bitcharge.station.pricing.network import Network
from bitcharge.station.pricing.terms import Terms


class Offer(NamedTuple):
    """What a round asks of the cars."""

    network: Network
    terms: Sequence[Terms]
    """For each group."""


class Heard(NamedTuple):
    """What a round showed."""

    limits: Limits
    own: Loads
    """The requests of each circuit's own bays."""
    totals: Loads
    """The requests at or below each circuit."""
    rooms_w: Mapping[Limit, float]
    """What the requests leave of each limit. Below 0, it is exceeded."""


NOTHING_HEARD = Heard({}, {}, {}, {})


class Solution(NamedTuple):
    """Where a search has ended."""

    offer: Offer
    prices: Mapping[Limit, float]
    """Of the limits that the cars could exceed."""
    hopeless: bool = False
    """No price makes the requests fit."""


Offers: TypeAlias = Generator[Offer, Heard, Solution]
