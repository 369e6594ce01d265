"""Decides when to search afresh, which rounds become the allocation, and how soon the next is."""

from typing import NamedTuple

from bitcharge.common.site.wiring import Limits, Loads, Site
from bitcharge.station.pricing.steering import Steering

# The AIMD rules never settle. After this many rounds they are near enough to slow down.
UNPACED_ROUNDS = 2_000
# A smaller change of a limit is a meter's wavering, and no reason to hurry them again.
SHARP_CHANGE = 0.05
ABSURD_PRICE = 1e9
MOST_RETRIES = 3


class Sums(NamedTuple):
    """What a complete round says about the cars' wishes."""

    requests: Loads
    restless: bool
    """Some EV's rule never comes to rest."""
    stale: bool
    """Some EV wants a new search."""
    chargers_lag: bool
    """The last allocation's raises wait for chargers that have yet to follow its lowerings."""
    was_cut: bool = False
    """The round carried a cut, which may have stopped cars that the search still counts on."""


class Allocator:
    def __init__(self, site: Site, last_step: int | None) -> None:
        self.step = 0
        self.adopted = 0
        self.allocation: Loads = {}
        """The requests of that round."""
        # A wallbox rounds down to whole amps, so a real site is worth a few more rounds. An
        # experiment is steered exactly as its simulation is.
        self.steering = Steering(site, to_the_watt=last_step is None)
        self._site = site
        self._last_step = last_step
        self._adopted_since_change = False
        self._changed_step = 0
        self._changed_to: Limits = {}
        self._fullest_w = self._misled = 0

    @property
    def settled(self) -> bool:
        """Whether further rounds would change nothing. An experiment is so only at its end."""
        if self._last_step is not None:
            return self.step >= self._last_step
        return self.steering.settled

    @property
    def served(self) -> bool:
        """Whether everyone present has had an allocation."""
        return self._adopted_since_change

    @property
    def hurried(self) -> bool:
        """Whether the next round should follow at once."""
        recent = self.step - self._changed_step < UNPACED_ROUNDS
        return not self.settled and (recent or self._last_step is not None)

    def restart(self) -> None:
        # A steering that has seen no round is at its start already.
        if self.step and not self._ended:
            self.steering.restart()
        self._adopted_since_change, self._changed_step = False, self.step

    def observe(self, number: int, sums: Sums, available: Limits) -> None:
        if self._ended:
            return
        self.step += 1
        if sums.was_cut and not sums.restless:
            return self.restart()
        steering, was_settled = self.steering, self.steering.settled
        if was_settled or self._changed_sharply(available):
            self._changed_to, self._changed_step = available, self.step
        if self._last_step is not None and self._is_fullest(sums.requests, available):
            self.adopted = number
        # Adopting round after round would only ever lower, while slow chargers hold up raises.
        held_up = sums.restless and sums.chargers_lag and self._adopted_since_change
        if steering.observe(sums.requests, available, sums.restless) and not held_up:
            if self._is_misled(sums):
                return self.restart()
            self.adopted, self._adopted_since_change = number, True
            self.allocation = sums.requests
        # A search in progress is left to finish, or needs that keep changing would starve it.
        if sums.stale and (sums.restless or (was_settled and steering.settled)):
            self.restart()

    def _is_misled(self, sums: Sums) -> bool:
        """If a car changes during a search, that can price others out for an excess not theirs."""
        suspect = sums.stale and not sums.restless and self.steering.signal.gamma > ABSURD_PRICE
        self._misled = self._misled + 1 if suspect and self._misled < MOST_RETRIES else 0
        return self._misled > 0

    @property
    def _ended(self) -> bool:
        return self._last_step is not None and self.settled

    def _changed_sharply(self, available: Limits) -> bool:
        return any(
            abs(most_w - self._changed_to.get(limit, 0)) > SHARP_CHANGE * most_w
            for limit, most_w in available.items()
        )

    def _is_fullest(self, requests: Loads, available: Limits) -> bool:
        """So that an experiment cut off in mid-search has a result, as a simulation has."""
        request_w = sum(load[0] for load in requests.values())
        if request_w <= self._fullest_w or self.steering.provisional:
            return False
        if self._site.exceeded(available, requests):
            return False
        self._fullest_w = request_w
        return True
