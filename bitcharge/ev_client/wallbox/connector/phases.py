"""How many phases the car uses. A limit is in amps per phase, so this decides what it costs."""

import math

from bitcharge.ev_client.wallbox.connector.offers import Order
from bitcharge.ev_client.wallbox.connector.readings import LIVE_LINE_A, Reading
from bitcharge.ev_client.wallbox.settings import Rating

# A car that takes all it is offered draws this share of the nominal power.
FULL_DRAW = (0.88, 1.06)
CLEAR_CHANGE = 0.1
# What a free pin shows is reserved in steps, since every change makes the site search again.
LEAK_STEP_A = 0.25


class Phases:
    def __init__(self, rating: Rating) -> None:
        self._rating = rating
        self.used = rating.phases
        self.declared: int | None = None
        """What the car has said. A reading that agrees is then believed at once."""
        self._may_state = True
        self._fewer_since_s: float | None = None
        self._learnt: Reading | None = None
        self._amps, self._amps_since_s = 0, 0.0
        self._settled: tuple[int, float] | None = None

    def stated(self, phases: int) -> int:
        """The number to tell the box, for a car that uses this many."""
        return phases if self._may_state else self._rating.phases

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
        elif phases == self.declared:
            self._learn(phases, reading)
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
            expected_w = min(self._learnt.power_w, self._rating.watts(order.amps, order.phases))
            if order.phases == self.used and reading.power_w < 0.5 * expected_w:
                self.stop_stating()


class PinUse:
    """Which pins the car is on. Unlike `Phases` it never infers: only its own value frees one."""

    def __init__(self, rating: Rating) -> None:
        self._rating = rating
        self.declared: int | None = None
        self.forget()

    def forget(self, count: int | None = None) -> None:
        """A car chooses its phases anew each time it starts. `count` is one known from before."""
        self.count = count
        self.leaks_a = [0.0] * self._rating.phases
        """What each free pin has still shown."""
        self._most = count or 0
        self._fewer_since_s: float | None = None

    @property
    def sure_from_s(self) -> float:
        """From when one more reading with the same free pins would free them."""
        if self.count or self._fewer_since_s is None:
            return math.inf
        return self._fewer_since_s + self._rating.follow_s

    def observe(self, reading: Reading) -> None:
        rating, most_a = self._rating, reading.most_a(self._rating)
        live = sum(amps >= LIVE_LINE_A for amps in most_a)
        if reading.lines_a and live > self._most:
            self.count, self._most, self._fewer_since_s = None, live, None
        if reading.phases is None:
            # Without the lines' values, more power than these pins can carry is all that shows.
            if self.count and reading.power_w > 1.3 * rating.watts(rating.max_amps, self.count):
                self.forget()
        elif min(reading.phases, rating.phases) < self._most:
            # It is on pins that cannot be told, or has dropped one that it may take up again.
            self.count = self._fewer_since_s = None
        elif self._most in (rating.phases, self.declared):
            self.count = self._most
        elif self._fewer_since_s is None:
            self._fewer_since_s = reading.taken_s
        elif reading.taken_s >= self._fewer_since_s + rating.follow_s:
            self.count = self._most
        for pin, amps in enumerate(most_a):
            if pin < (self.count or rating.phases):
                self.leaks_a[pin] = 0.0
            elif reading.lines_a and amps >= LEAK_STEP_A:
                leak_a = math.ceil(amps / LEAK_STEP_A) * LEAK_STEP_A
                self.leaks_a[pin] = max(self.leaks_a[pin], leak_a)
