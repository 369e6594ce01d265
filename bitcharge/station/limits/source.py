"""Every limit of the site as it stands now, from wherever each comes."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

from bitcharge.common.site.wiring import CAPACITY, Limit, Limits, Site
from bitcharge.station.limits.capacity import CapacitySource
from bitcharge.station.limits.meter import open_meter
from bitcharge.station.limits.settings import LimitSettings, stated_capacity

CarsOn = Callable[[Limit], int | None]
"""How many watts of a limit the cars take, if they report that."""


class PresentLimits(NamedTuple):
    limits: Limits
    faults: tuple[str, ...]
    """Why some are fallbacks, in words for the operator."""


class LimitSource:
    def __init__(self, site: Site, capacity: CapacitySource | None) -> None:
        self._site, self._capacity = site, capacity

    def read(self, now_s: float) -> PresentLimits:
        """Called about twenty times a second between rounds, so it must not block."""
        if self._capacity is None:
            return PresentLimits(self._site.limits, ())
        capacity_w, fault = self._capacity.read(now_s)
        return PresentLimits({CAPACITY: capacity_w, **self._site.limits}, (fault,) if fault else ())


@contextmanager
def open_limits(
    settings: LimitSettings, site: Site, drawn_w: CarsOn, granted_w: CarsOn
) -> Iterator[LimitSource]:
    capacity = stated_capacity(settings)
    with ExitStack() as stack:
        if capacity and settings.meter.url is not None:
            capacity = stack.enter_context(
                open_meter(
                    settings.meter, capacity, lambda: drawn_w(CAPACITY), lambda: granted_w(CAPACITY)
                )
            )
        yield LimitSource(site, capacity)
