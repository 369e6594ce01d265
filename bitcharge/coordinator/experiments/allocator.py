"""The station's allocator as an experiment runs it, in memory or live."""

from bitcharge.common.site.wiring import Limits, Site
from bitcharge.station.pricing.allocator import Allocator, Sums


class ExperimentAllocator(Allocator):
    """Steers for a set number of rounds at full speed, and then keeps the allocation.

    A real station grants nothing until its search has ended. Nobody is charging yet here, so until
    then the fullest round that fitted is adopted, and a short run still has a result.
    """

    def __init__(self, site: Site, rounds: int) -> None:
        super().__init__(site, to_the_watt=False)
        self._rounds = rounds
        self._fullest_w: int | None = 0
        """The largest total request that has fitted. None once a search has given its answer."""

    @property
    def settled(self) -> bool:
        return self.step >= self._rounds

    @property
    def hurried(self) -> bool:
        return not self.settled

    def restart(self) -> None:
        if not self.settled:
            super().restart()

    def observe(self, sums: Sums, available: Limits) -> bool:
        if self.settled:
            self.is_asked_to_search = False
            return False
        may_stand_in = not sums.restless and not self.steering.provisional
        if super().observe(sums, available):
            self._fullest_w = None
            return True
        if self._fullest_w is None or not may_stand_in or self.steering.exceeded:
            return False
        total_w = sum(load[0] for load in sums.requests.values())
        if total_w <= self._fullest_w:
            return False
        self._fullest_w = total_w
        return True
