"""What one bay has heard of the station's tariff. It outlasts each car."""

import math
from bisect import bisect_right

from bitcharge.common.wire.outlook import QUARTER_S, QUARTERS, Outlook
from bitcharge.ev_client.bidding.bidder import Bidder
from bitcharge.ev_client.protocol.demand import Demand

# A station repeats its outlook several times in this long. No car waits on an older one.
OUTLOOK_LASTS_S = 60.0


class HeardPrices:
    """Its times are on the process's own clock, so the station's need not agree with any."""

    def __init__(self, demand: Demand) -> None:
        self.outlook: Outlook | None = None
        """None unless a station with a tariff has been heard lately."""
        self._demand = demand
        self._heard_s = -math.inf
        self._told: Bidder | None = None
        self._history: tuple[Outlook, ...] = ()
        """An outlook for each quarter of an hour. It is replaced whole, for other threads."""

    @property
    def has_tariff(self) -> bool:
        return bool(self.outlook and self.outlook.prices)

    def price_at(self, at_s: float) -> float | None:
        """Of a kWh, by what had last been heard at that time. Any thread may ask."""
        history = self._history
        place = bisect_right(history, at_s, key=lambda outlook: outlook.start_s)
        if not place:
            return None
        start_s, prices, *_ = history[place - 1]
        quarter = int((at_s - start_s) // QUARTER_S)
        return prices[quarter] if quarter < len(prices) else None

    def hear(self, from_now: Outlook, may_wait: bool, now_s: float) -> None:
        """A bay that is served without bids may not wait: nobody would keep room for it later."""
        outlook = from_now.later_by(now_s)
        self._remember(outlook if outlook.prices else Outlook(now_s, ()))
        self.outlook = outlook if may_wait else outlook._replace(crowding=0.0)
        self._heard_s = now_s
        self._tell(now_s)

    def advance(self, now_s: float) -> None:
        """Call it while there is an `outlook`, and before a new car's first bid."""
        if now_s > self._heard_s + OUTLOOK_LASTS_S:
            self.outlook = None
        if self.outlook is None or self._told is not self._demand.bidder:
            self._tell(now_s)

    def _remember(self, outlook: Outlook) -> None:
        if self._history and _is_repeat(outlook, self._history[-1]):
            return
        earlier = [each for each in self._history[-QUARTERS:] if each.start_s < outlook.start_s]
        self._history = (*earlier, outlook)

    def _tell(self, now_s: float) -> None:
        demand = self._demand
        self._told = demand.bidder
        ahead_s = demand.clock_s(now_s) - now_s
        demand.bidder.hear_outlook(self.outlook and self.outlook.later_by(ahead_s))


def _is_repeat(outlook: Outlook, last: Outlook) -> bool:
    is_same_quarter = abs(outlook.start_s - last.start_s) < QUARTER_S / 2
    return outlook.prices == last.prices and (is_same_quarter or not outlook.prices)
