"""Tells the cars of the coming prices, and of how crowded their circuit is."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

from bitcharge.common.site.wiring import Limits, Site
from bitcharge.common.wire.messages import Call
from bitcharge.common.wire.outlook import Outlook, crowding
from bitcharge.station.protocol.ledger import Ledger

if TYPE_CHECKING:
    from bitcharge.station.pricing.floors import Floors

REPEAT_S = 10.0


class Market(NamedTuple):
    outlook: Outlook
    """Its times are on the station's own clock. It has no prices while the tariff is at fault."""
    surplus_w: int
    """What waiting cars may take. Passing clouds do not show in it."""
    rated: Limits
    """No limit is counted on for more than this, since the rest comes from the sun."""


class Herald:
    """The prices are many times the size of a call, so most calls go without them."""

    def __init__(self, site: Site, ledger: Ledger, floors: "Floors", market: Market) -> None:
        self._paths = site.paths
        self._ledger = ledger
        self._floors = floors
        self._market = market
        self._told: tuple[object, ...] = ()
        self._told_s = -math.inf

    def follow(self, market: Market) -> None:
        self._market = market
        # Bays that do not report charge at once, so they have the sun first.
        taken_w = sum(account.unreported[0] for account in self._ledger.accounts.values())
        self._floors.set_surplus(max(0, market.surplus_w - taken_w))

    def tell(self, calls: dict[str, Call], now_s: float) -> dict[str, Call]:
        """A search is told at its start, so no car is allocated power before it has heard."""
        outlook = self._market.outlook
        # On equal shares a new roster brings no census, and its bays still need the prices.
        thin = [call.epoch for call in calls.values() if call.share_w is not None]
        news = (self._floors.censuses, outlook.prices, thin)
        if news == self._told and now_s < self._told_s + REPEAT_S:
            return calls
        self._told = news
        self._told_s = now_s
        from_now = outlook.later_by(-now_s)
        room = self._ledger.searchable().limits
        return {
            circuit: replace(
                call, outlook=from_now._replace(crowding=self._crowding(circuit, room))
            )
            for circuit, call in calls.items()
        }

    def _crowding(self, circuit: str, room: Limits) -> float:
        """That of the most crowded limit above it. In doubt it is 0, at which no car waits."""
        wanted = self._floors.wanted
        if wanted is None:
            return 0.0
        rated = self._market.rated
        each = (
            crowding(min(most_w, rated.get(limit, most_w)), limit.used_w(wanted[limit.circuit]))
            for limit, most_w in room.items()
            if limit.circuit in self._paths[circuit]
        )
        return min(each, default=1.0)
