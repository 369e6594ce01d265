"""How many phases the car uses. A limit is in amps per phase, so this decides what it costs."""

import math

from bitcharge.ev_client.wallbox.profiles import Order
from bitcharge.ev_client.wallbox.readings import Reading
from bitcharge.ev_client.wallbox.settings import Rating

# A car that takes all it is offered draws this share of the nominal power.
FULL_DRAW = (0.88, 1.06)
CLEAR_CHANGE = 0.1


class Phases:
    def __init__(self, rating: Rating) -> None:
        self._rating = rating
        self.used = rating.phases
        self._may_state = True
        self._fewer_since_s: float | None = None
        self._learnt: Reading | None = None
        self._amps, self._amps_since_s = 0, 0.0
        self._settled: tuple[int, float] | None = None

    @property
    def stated(self) -> int:
        """The number that orders are worked out for."""
        return self.used if self._may_state else self._rating.phases

    @property
    def in_doubt(self) -> bool:
        return self._fewer_since_s is not None

    def stop_stating(self) -> None:
        """Orders for fewer phases do not work with this box, or are not safe with this car."""
        self._may_state = False

    def offered(self, amps: int, now_s: float) -> None:
        if amps != self._amps:
            self._amps, self._amps_since_s = amps, now_s
        if not amps:
            # A car chooses its phases anew each time it starts.
            self.used, self._fewer_since_s, self._settled = self._rating.phases, None, None

    def observe(self, reading: Reading, order: Order) -> None:
        if self.used < self._rating.phases:
            self._check(reading, order)
        elif reading.phases is not None:
            self._count(reading, reading.phases)
        else:
            self._fewer_since_s = None
            self._infer(reading)

    def _count(self, reading: Reading, phases: int) -> None:
        if phases >= self.used:
            self._fewer_since_s = None
        elif self._fewer_since_s is None:
            self._fewer_since_s = reading.taken_s
        elif reading.taken_s >= self._fewer_since_s + self._rating.follow_s:
            self._learn(phases, reading)

    def _infer(self, reading: Reading) -> None:
        """From total power alone, a car on one phase looks like one that is nearly full.

        But only the first moves with the offer while it draws just a third of it.
        """
        if reading.since_s < self._amps_since_s + self._rating.follow_s:
            return
        before, self._settled = self._settled, (self._amps, reading.power_w)
        if before is None or before[0] == self._amps or not before[1]:
            return
        change = math.copysign(1, self._amps - before[0]) * (reading.power_w / before[1] - 1)
        for phases in range(1, self.used):
            share = reading.power_w / self._rating.watts(self._amps, phases)
            if change > CLEAR_CHANGE and FULL_DRAW[0] <= share <= FULL_DRAW[1]:
                self._learn(phases, reading)

    def _learn(self, phases: int, reading: Reading) -> None:
        self.used, self._learnt, self._fewer_since_s = phases, reading, None

    def _check(self, reading: Reading, order: Order) -> None:
        settled = reading.since_s >= self._amps_since_s + self._rating.follow_s
        too_much = settled and reading.power_w > 1.3 * self._rating.watts(order.amps, self.used)
        if (reading.phases or 0) > self.used or (reading.phases is None and too_much):
            self.used = self._rating.phases
            self.stop_stating()
        elif self._learnt and reading.taken_s < self._learnt.taken_s + self._rating.patience_s:
            # A box that takes watts may spread them over all its phases, whatever the order says.
            expected_w = min(self._learnt.power_w, order.power_w)
            if order.phases == self.used and reading.power_w < 0.5 * expected_w:
                self.stop_stating()
