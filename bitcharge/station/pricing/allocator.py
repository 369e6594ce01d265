"""The one driver of `Steering`: when to search afresh, and which rounds become the allocation."""

from typing import TYPE_CHECKING, NamedTuple

from bitcharge.common.site.wiring import ONE_TOTAL, Limits, Loads, Site
from bitcharge.station.pricing.steering import Steering

if TYPE_CHECKING:
    from bitcharge.station.pricing.floors import Floors

# The AIMD rules never settle. After this many rounds they are near enough to slow down.
UNPACED_ROUNDS = 2_000
# A limit that changes by less than this share is a meter's noise, and no reason to hurry again.
SHARP_CHANGE = 0.05
# No car bids this much. A search that ends above it may have been misled, and is tried again.
ABSURD_PRICE = 1e9
MOST_RETRIES = 3


class Sums(NamedTuple):
    """What a complete round says about the cars' wishes."""

    requests: Loads
    restless: bool
    """Some EV's rule never comes to rest."""
    stale: bool = False
    """Some EV wants a new search."""
    chargers_lag: bool = False
    """The last allocation's raises wait for chargers that have yet to follow its lowerings."""
    disturbed: bool = False
    """Something other than the prices has changed the sums, so a search under way is void.

    A cut may have stopped cars, or a reserve that counts as a request has come or gone.
    """


class Allocator:
    """Broadcast the signals of `steering`, pass that round's sums to `observe`, and repeat."""

    def __init__(self, site: Site = ONE_TOTAL, to_the_watt: bool = True) -> None:
        """`to_the_watt` spends about ten more rounds, on a small site, to leave nothing unused.

        That pays with wallboxes, where a missing watt costs a whole amp.
        """
        self.steering = Steering(site, to_the_watt)
        """Others only read it."""
        self.step = 0
        """How many rounds have been observed."""
        self.allocation: Loads = {}
        """The requests of the last round that was adopted."""
        self.served = False
        """Whether everyone present has had an allocation."""
        self.is_asked_to_search = False
        """Whether some EV wanted a new search in the last round."""
        self._changed_step = 0
        """When the fleet last changed, or a limit did so sharply."""
        self._changed_to: Limits = {}
        """The limits at their last sharp change."""
        self._retries = 0
        self._to_the_watt = to_the_watt

    @property
    def settled(self) -> bool:
        """Whether further rounds would change nothing."""
        return self.steering.settled

    @property
    def hurried(self) -> bool:
        """Whether the next round should follow at once."""
        return not self.settled and self.step - self._changed_step < UNPACED_ROUNDS

    def restart(self) -> None:
        """The fleet or its needs have changed. A change of a limit is noticed without this."""
        # A steering that has seen no round is at its start already.
        if self.step:
            self.steering.restart()
        self.served = False
        self._changed_step = self.step

    def lay_floors(self, site: Site) -> "Floors":
        """The station has a tariff. Call it once, before the first round."""
        from bitcharge.station.pricing.floors import FlooredSteering, Floors

        floors = Floors(site, self._to_the_watt)
        self.steering = FlooredSteering(site, self._to_the_watt, floors)
        return floors

    def take_up(self, site: Site) -> None:
        """The site has the same circuits, with cars of more shapes."""
        self.steering.take_up(site)
        self.restart()

    def observe(self, sums: Sums, available: Limits) -> bool:
        """Take in a complete round, and say whether its requests become the allocation."""
        self.step += 1
        self.is_asked_to_search = sums.stale
        if sums.disturbed and not sums.restless:
            self.restart()
            return False
        steering = self.steering
        was_settled = steering.settled
        if was_settled or (available != self._changed_to and self._differs_sharply(available)):
            self._changed_to = available
            self._changed_step = self.step
        is_adopted = steering.observe(sums.requests, available, sums.restless)
        # Adopting round after round would only ever lower, while slow chargers hold up raises.
        if sums.restless and sums.chargers_lag and self.served:
            is_adopted = False
        if is_adopted and self._is_misled(sums):
            self._retries += 1
            self.restart()
            return False
        if is_adopted:
            self._retries = 0
            self.served = True
            self.allocation = sums.requests
        # A search in progress is left to finish, or needs that keep changing would starve it.
        if sums.stale and (sums.restless or (was_settled and steering.settled)):
            self.restart()
        return is_adopted

    def _is_misled(self, sums: Sums) -> bool:
        """A car that changes during a search can cause an excess which prices all others out."""
        if not sums.stale or sums.restless or self._retries >= MOST_RETRIES:
            return False
        return self.steering.signal.gamma > ABSURD_PRICE

    def _differs_sharply(self, available: Limits) -> bool:
        return any(
            abs(most_w - self._changed_to.get(limit, 0)) > SHARP_CHANGE * most_w
            for limit, most_w in available.items()
        )
