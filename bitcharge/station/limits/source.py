"""Every limit of the site as it stands now, from wherever each comes."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

from bitcharge.common.site.wiring import CAPACITY, Limits, Site
from bitcharge.common.units import watts_down
from bitcharge.station.limits.meter import MeteredCircuit, metered_circuits, reading
from bitcharge.station.limits.meter.address import parse_grid_address
from bitcharge.station.limits.meter.circuit import at_the_connection
from bitcharge.station.limits.meter.listener import Listener
from bitcharge.station.limits.piped import PipedCapacity
from bitcharge.station.limits.present import LimitFeed, PresentLimits, SiteFeed, lowest
from bitcharge.station.limits.settings import LimitSettings
from bitcharge.station.protocol.status import GridStatus, UseOf

if TYPE_CHECKING:
    from bitcharge.station.limits.grid.limit import GridLimit
    from bitcharge.station.limits.tariff.watch import HasReading, TariffWatch

DEMO_CAPACITY_KW = 22.0

logger = logging.getLogger("bitcharge")


class LimitSource:
    def __init__(
        self,
        fixed: Limits,
        sources: Sequence[LimitFeed],
        metered: Sequence[MeteredCircuit],
        site_file: SiteFeed | None = None,
        grid: "GridLimit | None" = None,
        tariff: "TariffWatch | None" = None,
    ) -> None:
        """`site_file` is one of the `sources`."""
        self.site_file = site_file
        self.tariff = tariff
        self._fixed = fixed
        self._sources = sources
        self._metered = metered
        self._grid = grid
        self._meters = [meter for circuit in metered for meter in circuit.meters]
        self.rated = fixed
        """The limits as last read, before any building's load is taken off."""

    @property
    def awaits_meter(self) -> bool:
        """Whether a limit is held low only because a meter has yet to give its first reading."""
        return any(meter.load_w is None and not meter.fault for meter in self._meters)

    @property
    def hints(self) -> tuple[str, ...]:
        """As of the last `read`. See `Status.hints`."""
        hints = tuple(meter.hint for meter in self._meters if meter.hint)
        return hints + self.tariff.hints if self.tariff else hints

    @property
    def ceilings(self) -> Limits:
        """As of the last `read`. See `Ledger.set_ceilings`."""
        of_the_grid = self._grid.ceilings if self._grid else {}
        return lowest(of_the_grid, *(circuit.ceilings for circuit in self._metered))

    @property
    def grid(self) -> GridStatus | None:
        """As of the last `read`. None without `--grid-limit`."""
        return self._grid.status if self._grid else None

    @property
    def is_dimmed(self) -> bool:
        """As of the last `read`: whether the grid operator sets the limit of all bays together."""
        return self._grid is not None and self._grid.status.is_lowest

    @property
    def building(self) -> Limits:
        """As of the last `read`: the watts of each total or line that the building surely takes."""
        return lowest(*(circuit.building for circuit in self._metered))

    def read(self, now_s: float) -> PresentLimits:
        stated = [source.read(now_s) for source in self._sources]
        self.rated = lowest(self._fixed, *(each.limits for each in stated))
        if self._grid:
            self._grid.follow_order(self.rated, now_s)
        for circuit in self._metered:
            circuit.advance(self.rated, now_s)
        left = [circuit.left for circuit in self._metered]
        limits = {**self.rated, **lowest(*(each.limits for each in left))}
        faults = tuple(fault for each in (*stated, *left) for fault in each.faults)
        if self.tariff:
            self.tariff.advance(self.rated, now_s)
            faults += self.tariff.faults
        if self._grid is None:
            return PresentLimits(limits, faults)
        self._grid.advance(limits, now_s)
        dimmed = self._grid.left
        return PresentLimits(lowest(limits, dimmed.limits), faults + dimmed.faults)


def grid_limit(
    url: str, timeout_s: float, site: Site, metered: Sequence[MeteredCircuit], use_of: UseOf
) -> "GridLimit":
    from bitcharge.station.limits.grid.limit import GridLimit
    from bitcharge.station.limits.grid.order import Order

    return GridLimit(Order(parse_grid_address(url), timeout_s), site, metered, use_of)


def tariff_watch(
    feed: "HasReading",
    feed_in: float,
    site: Site,
    metered: Sequence[MeteredCircuit],
    unix_s: Callable[[], float] = time.time,
) -> "TariffWatch":
    from bitcharge.station.limits.tariff.watch import TariffWatch

    connection = at_the_connection(site, metered)
    return TariffWatch(feed, feed_in, connection.meters if connection else (), unix_s)


@contextmanager
def open_limits(settings: LimitSettings, site: Site, use_of: UseOf) -> Iterator[LimitSource]:
    capacity_kw = None if settings.piped else settings.capacity_kw
    sources: list[LimitFeed] = [PipedCapacity()] if settings.piped else []
    site_file = None
    if settings.capacity_files or settings.site_file:
        from bitcharge.station.limits import files

        sources += [files.capacity_file(path) for path in settings.capacity_files]
        if settings.site_file:
            site_file = files.site_file(settings.site_file, site)
            sources.append(site_file)
    if capacity_kw is None and not sources:
        capacity_kw = DEMO_CAPACITY_KW
        logger.info("no --capacity given: using a demo capacity of %g kW", capacity_kw)
    fixed = {} if capacity_kw is None else {CAPACITY: watts_down(capacity_kw)}
    url = settings.grid_limit
    metered = metered_circuits(settings.meter, site, use_of, has_grid_limit=url is not None)
    listeners: list[Listener] = [meter for circuit in metered for meter in circuit.meters]
    grid = None
    if url is not None:
        grid = grid_limit(url, settings.meter.stale_after_s, site, metered, use_of)
        listeners.append(grid.order)
    try:
        with ExitStack() as stack:
            tariff = None
            if settings.tariff is not None:
                from bitcharge.station.limits.tariff.feed import feed_of, refreshing

                feed = feed_of(settings.tariff)
                stack.enter_context(refreshing(feed))
                tariff = tariff_watch(feed, settings.feed_in or 0.0, site, metered)
            stack.enter_context(reading(listeners))
            yield LimitSource(fixed, sources, metered, site_file, grid, tariff)
    finally:
        if grid:
            grid.log.end("was still on as the station stopped")
