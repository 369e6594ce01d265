"""Who states a car's need: the driver's phone, or else the car itself through its wallbox."""

from collections.abc import Callable

from bitcharge.ev_client.bidding.bidder import Bidder
from bitcharge.ev_client.bidding.charge import Source
from bitcharge.ev_client.bidding.preferences import DEFAULT_STAY_H
from bitcharge.ev_client.protocol.charger import Need

# A car may restate its need at each new limit, and each change makes the whole site search again.
# So a change within these bounds is passed over.
SAME_NEED_KWH = 0.5
SAME_DEPARTURE_S = 300.0


class Speakers:
    """Those of one car. They go with it."""

    def __init__(self, bidder: Bidder, clock_s: Callable[[float], float]) -> None:
        self.claim = ""
        """Tells which phone speaks for this car."""
        self._bidder = bidder
        self._clock_s = clock_s
        self._car_need: Need | None = None

    def set_claim(self, claim: str) -> None:
        self.claim = claim

    def hear_car(self, need: Need, now_s: float) -> None:
        """What the driver has typed, on the page or as a flag, wins."""
        if need == self._car_need:
            return
        self._car_need = need
        charge = self._bidder.charge
        if self.claim or charge.source == Source.EXACT:
            return
        energy_kwh = charge.delivered_kwh + need.energy_kwh
        depart_s = charge.depart_s
        if need.depart_s is not None:
            depart_s = self._clock_s(need.depart_s)
        elif charge.source == Source.UTILITY:
            depart_s = self._clock_s(now_s) + 3600 * DEFAULT_STAY_H
        if (
            abs(energy_kwh - charge.energy_kwh) > SAME_NEED_KWH
            or abs(depart_s - charge.depart_s) > SAME_DEPARTURE_S
            or charge.source != Source.STATED
        ):
            self._bidder.state_need(energy_kwh, depart_s)
