"""Decides when to search afresh, which rounds become the allocation, and how soon the next is."""

from bitcharge.common.wire.signal import Signal
from bitcharge.common.wire.tally import Tally
from bitcharge.station.pricing.steering import Steering

# The AIMD rules never settle. After this many rounds they are near enough to slow down.
UNPACED_ROUNDS = 2_000
# A smaller change of capacity is a meter's wavering, and no reason to hurry them again.
SHARP_CHANGE = 0.05


class Allocator:
    def __init__(self, last_step: int | None) -> None:
        self.step = 0
        self.adopted = 0
        # A wallbox rounds down to whole amps, so a real site is worth a few more rounds. An
        # experiment is steered exactly as its simulation is.
        self._steering = Steering(to_the_watt=last_step is None)
        self._last_step = last_step
        self._adopted_since_change = False
        self._changed_step = 0
        self._changed_to_w = 0
        self._fullest_w = 0

    @property
    def signal(self) -> Signal:
        return self._steering.signal

    @property
    def settled(self) -> bool:
        """Whether further rounds would change nothing. An experiment is so only at its end."""
        if self._last_step is not None:
            return self.step >= self._last_step
        return self._steering.settled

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
            self._steering.restart()
        self._adopted_since_change, self._changed_step = False, self.step

    def observe(self, number: int, total: Tally, available_w: int) -> None:
        if self._ended:
            return
        self.step += 1
        steering, restless = self._steering, total.restless > 0
        if steering.settled or abs(available_w - self._changed_to_w) > SHARP_CHANGE * available_w:
            self._changed_to_w, self._changed_step = available_w, self.step
        was_settled, signal = steering.settled, steering.signal
        if self._last_step is not None and self._is_fullest(signal, total.request_w, available_w):
            self.adopted, self._fullest_w = number, total.request_w
        if steering.observe(total.request_w, available_w, restless) and not (
            restless and self._awaits_chargers(total, available_w)
        ):
            self.adopted, self._adopted_since_change = number, True
        # A search in progress is left to finish, or needs that keep changing would starve it.
        if total.stale and (restless or (was_settled and steering.settled)):
            self.restart()

    @property
    def _ended(self) -> bool:
        return self._last_step is not None and self.settled

    def _is_fullest(self, signal: Signal, request_w: int, available_w: int) -> bool:
        """So that an experiment cut off in mid-search has a result, as a simulation has."""
        return self._fullest_w < request_w <= available_w and signal.gamma <= signal.gate

    def _awaits_chargers(self, total: Tally, available_w: int) -> bool:
        """Adopting round after round would only ever lower, while slow chargers hold up raises."""
        return (
            self._adopted_since_change
            and total.held_w > total.grant_w
            and total.grant_w <= available_w < total.claim_w
        )
