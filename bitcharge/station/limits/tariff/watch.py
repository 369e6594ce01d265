"""From the latest tariff and the meters to what the station tells the cars. Free of I/O."""

import logging
import math
from collections.abc import Callable, Sequence
from typing import Protocol

from bitcharge.common.site.wiring import Limits
from bitcharge.common.tariff import Tariff, outlook_of
from bitcharge.common.wire.outlook import QUARTER_S, QUARTERS, Outlook
from bitcharge.station.limits.meter.circuit import surplus_w
from bitcharge.station.limits.meter.source import Meter
from bitcharge.station.limits.tariff.feed import Reading
from bitcharge.station.limits.tariff.sun import Sun
from bitcharge.station.protocol.herald import Market
from bitcharge.station.protocol.status import TariffStatus

NO_PRICES = Outlook(0.0, ())

logger = logging.getLogger("bitcharge")


class HasReading(Protocol):
    reading: Reading


class TariffWatch:
    def __init__(
        self,
        feed: HasReading,
        feed_in: float,
        meters: Sequence[Meter],
        unix_s: Callable[[], float],
    ) -> None:
        """`meters` are those at the site's connection."""
        self.market = Market(NO_PRICES, 0, {})
        self.faults: tuple[str, ...] = ()
        self.hints: tuple[str, ...] = ()
        self._feed = feed
        self._feed_in = feed_in
        self._meters = meters
        self._unix_s = unix_s
        self._sun = Sun()
        self._tariff: Tariff | None = None
        self._outlook = NO_PRICES
        """In Unix time."""
        self._status = TariffStatus()

    @property
    def status(self) -> TariffStatus:
        return self._status._replace(surplus_w=self.market.surplus_w)

    def advance(self, rated: Limits, now_s: float) -> None:
        """Call it after the meters have advanced."""
        unix_s = self._unix_s()
        tariff, problem = self._feed.reading
        if tariff is not self._tariff or self._is_outdated(unix_s):
            self._take(tariff, unix_s)
        if tariff and not problem and not self._outlook.prices:
            problem = f"{tariff.name} has no price for the present time"
        then = "The last prices still hold" if self._outlook.prices else "Cars charge at once"
        self.faults = (f"the tariff: {problem.rstrip('.')}. {then}",) if problem else ()
        meters = self._meters
        if all(meter.load_w is not None or meter.fault for meter in meters):
            self._sun.advance(surplus_w([meter.load_w for meter in meters]), now_s)
        outlook = self._outlook.later_by(now_s - unix_s)._replace(sun_s=self._sun.expected_s)
        self.market = Market(outlook, self._sun.surplus_w if outlook.prices else 0, rated)

    def _is_outdated(self, unix_s: float) -> bool:
        price = self._tariff.price_at(unix_s) if self._tariff else None
        is_other_quarter = not 0 <= unix_s - self._outlook.start_s < QUARTER_S
        return price != self._status.price or (price is not None and is_other_quarter)

    def _take(self, tariff: Tariff | None, unix_s: float) -> None:
        self._tariff = tariff
        self.hints = tariff.notices if tariff else ()
        if tariff is None:
            self._outlook = NO_PRICES
            self._status = TariffStatus()
            return
        description = tariff.describe()
        if description != self._status.description:
            logger.info("the tariff: %s", " ".join((description, *tariff.notices)))
        outlook = outlook_of(tariff, unix_s, feed_in=self._feed_in) or NO_PRICES
        self._outlook = outlook
        published = math.ceil(min((tariff.end_s - outlook.start_s) / QUARTER_S, QUARTERS))
        prices = outlook.prices[:published]
        self._status = TariffStatus(
            description, tariff.unit.currency or "", outlook.start_s, prices
        )
