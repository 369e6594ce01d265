"""What every source of limits gives the station."""

from typing import NamedTuple, Protocol

from bitcharge.common.site.wiring import Limit, Limits, Site


class PresentLimits(NamedTuple):
    limits: Limits
    faults: tuple[str, ...] = ()
    """Why some are fallbacks rather than the real figures, in words for the operator."""


class LimitFeed(Protocol):
    def read(self, now_s: float) -> PresentLimits:
        """Called about twenty times a second between rounds, so it must not block."""


class SiteFeed(LimitFeed, Protocol):
    site: Site
    """As of the last `read`. It is another object only once its bays have changed."""


def lowest(*several: Limits) -> Limits:
    """Every limit that any of them sets, at its lowest."""
    found: dict[Limit, int] = {}
    for limits in several:
        for limit, most_w in limits.items():
            found[limit] = min(most_w, found.get(limit, most_w))
    return found
