"""How far one live car's charge has come, on the driver's clock."""

from bitcharge.ev_client.bidding.charge import NEVER_S, Charge, Source
from bitcharge.ev_client.bidding.need import NOTHING_KWH
from bitcharge.ev_client.bidding.strategy import Strategy
from bitcharge.ev_client.bidding.turns import FIRST_REST_S

SHORTEST_TURN_S = 1.0
"""A grant that the very next search takes back may never reach the car."""
RETURN_S = 60
"""How long a charge that was restored while it ran keeps its place without power."""


class Progress:
    def __init__(self, charge: Charge, clock_s: float) -> None:
        self.clock_s = clock_s
        self.draw_kw = 0.0
        self.terms = charge
        """The charge, but for its energy so far. That changes too often to be kept in it."""
        self._delivered_kwh = charge.delivered_kwh
        self._kept_until_s = clock_s + RETURN_S if charge.on else NEVER_S

    @property
    def charge(self) -> Charge:
        return self.terms._replace(delivered_kwh=self._delivered_kwh)

    @property
    def finished(self) -> bool:
        """Whether the car has had the exact amount that it asked for."""
        is_exact = self.terms.source == Source.EXACT
        return is_exact and self.terms.energy_kwh - self._delivered_kwh < NOTHING_KWH

    def advance(self, clock_s: float, draw_kw: float) -> None:
        """Count the energy up to `clock_s`. From then on the car draws `draw_kw`."""
        if clock_s > self.clock_s:
            self._delivered_kwh += self.draw_kw * (clock_s - self.clock_s) / 3600
        self.clock_s = clock_s
        self.draw_kw = draw_kw

    def recount(self, delivered_kwh: float) -> None:
        self._delivered_kwh = delivered_kwh

    def state_need(self, energy_kwh: float, depart_s: float) -> None:
        self.terms = self.terms._replace(
            source=Source.STATED, energy_kwh=energy_kwh, depart_s=depart_s
        )

    def assume_need(self, silent: Charge) -> None:
        """Take over the need of this charge, unless the car has one of its own."""
        if self.terms.source in (Source.UTILITY, Source.DEFAULT):
            self.terms = self.terms._replace(
                source=silent.source, energy_kwh=silent.energy_kwh, depart_s=silent.depart_s
            )

    def note_power(self) -> None:
        """A restored charge has its power back, so the next loss of it is a stop."""
        self._kept_until_s = NEVER_S

    def has_switched(self, on: bool) -> bool:
        """Whether this is a start or a stop."""
        return on != self.terms.on and self.clock_s >= self._kept_until_s

    def start(self, strategy: Strategy) -> None:
        self.terms = strategy.switched(self.terms, True, False, self.clock_s)

    def stop(self, strategy: Strategy, is_missed: bool, was_offered: bool, outbid: bool) -> None:
        """A car has not been paused if it takes nothing, got nothing or had no time to start."""
        has_lasted = self.clock_s >= self.terms.since_s + SHORTEST_TURN_S
        # A fallback may come and go within a rest, before the car could have started again.
        is_same_pause = self.clock_s < self.terms.stopped_s + FIRST_REST_S
        if is_missed and (has_lasted or was_offered) and not is_same_pause:
            self.terms = strategy.switched(self.terms, False, outbid, self.clock_s)
        else:
            self.terms = self.terms._replace(on=False, since_s=self.clock_s)
