"""Which phases the car uses. A limit is in amps per phase, so this decides what it costs.

There are two answers, to two questions. How many does it use? That turns amps into watts, and may
be inferred. Which pins does it leave free? Another car gets the line of a free pin, so only that
pin's own reading will do, and the answer lapses whenever the car stops. Both take a reading of
fewer phases as true by one rule, that of `Suspicion`.
"""

import math
from typing import NamedTuple

from bitcharge.ev_client.wallbox.connector.offers import Order
from bitcharge.ev_client.wallbox.connector.readings import BEYOND_PHASES, LIVE_LINE_A, Reading
from bitcharge.ev_client.wallbox.settings import Rating

# A car that takes all it is offered draws between these shares of the nominal power.
FULL_DRAW = (0.88, 1.06)
# A draw has followed its offer if it moved the same way by this share.
CLEAR_CHANGE = 0.1
# One reading may have its power and its currents from different moments. This many in a row do not.
UNEXPLAINED_READINGS = 2
# What a free pin shows is reserved in steps, since every change makes the site search again.
LEAK_STEP_A = 0.25
# A box may stop the car while it switches to fewer phases. It gets this many times the follow time
# to do so, to start the car again, and to show that in a reading.
SWITCH_FOLLOWS = 2


class Suspicion:
    """Readings show fewer phases than the box has. A car that is starting up looks the same."""

    def __init__(self, follow_s: float) -> None:
        self.sure_from_s = math.inf
        """From when one more such reading would settle it."""
        self._follow_s = follow_s

    @property
    def is_open(self) -> bool:
        return self.sure_from_s < math.inf

    def weigh(self, taken_s: float, as_declared: bool) -> bool:
        """Take in such a reading, and return whether to believe it."""
        if as_declared:
            return True
        if not self.is_open:
            self.sure_from_s = taken_s + self._follow_s
        return taken_s >= self.sure_from_s

    def drop(self) -> None:
        self.sure_from_s = math.inf


class _SettledDraw(NamedTuple):
    """What the car drew once it had had the time to follow an offer."""

    offered_amps: int
    power_w: float


class Phases:
    def __init__(self, rating: Rating) -> None:
        self.used = rating.phases
        self.pins = PinUse(rating)
        self.declared: int | None = None
        """What the car has said. A reading that agrees is believed at once."""
        self._rating = rating
        self._may_state = True
        self._fewer = Suspicion(rating.follow_s)
        self._learnt_from: Reading | None = None
        self._offered_amps = 0
        self._offered_since_s = 0.0
        self._settled: _SettledDraw | None = None
        self._told_phases = 0
        """The number in the order in force, if there is one."""
        self._switch_ends_s = -math.inf

    @property
    def in_doubt(self) -> bool:
        return self._fewer.is_open

    def stated(self, phases: int) -> int:
        """The number to tell the box, for a car that uses this many."""
        return phases if self._may_state else self._rating.phases

    def restore(self, used: int, pins: int | None) -> None:
        self.used = used
        self.pins.begin_anew(pins)

    def declare(self, phases: int) -> None:
        self.declared = phases

    def stop_stating(self) -> None:
        """Orders for fewer phases do not work with this box, or are not safe with this car."""
        self._may_state = False

    def is_switching(self, at_s: float) -> bool:
        """Whether a pause may be the box's own, made to switch to the phases that it was told."""
        return at_s < self._switch_ends_s

    def _has_just_switched(self, at_s: float) -> bool:
        return self._switch_ends_s <= at_s < self._switch_ends_s + self._rating.follow_s

    def offered(self, order: Order | None, now_s: float) -> None:
        amps = order.amps if order else 0
        told_phases = order.phases if order else 0
        if told_phases != self._told_phases:
            is_switch = 0 < told_phases < self._told_phases
            switch_s = SWITCH_FOLLOWS * self._rating.follow_s
            self._switch_ends_s = now_s + switch_s if is_switch else -math.inf
            self._told_phases = told_phases
        if amps != self._offered_amps:
            self._offered_amps = amps
            self._offered_since_s = now_s
        if not amps:
            self._forget()

    def stopped_drawing(self, now_s: float) -> None:
        if self.is_switching(now_s):
            return
        if self._has_just_switched(now_s):
            # The switch has stopped the car for good, and so would the next.
            self.stop_stating()
        self.pins.begin_anew()

    def _forget(self) -> None:
        """A car chooses its phases anew each time it starts."""
        self.used = self._rating.phases
        self._fewer.drop()
        self._settled = None
        self.pins.begin_anew()

    def observe(self, reading: Reading, order: Order) -> None:
        if self.used < self._rating.phases:
            self._check(reading, order)
        elif reading.phases is not None:
            self._count(reading, reading.phases)
        else:
            self._fewer.drop()
            self._infer(reading)
        if self._rating.by_pin:
            self.pins.observe(reading, self.declared)

    def _count(self, reading: Reading, phases: int) -> None:
        if phases >= self.used:
            self._fewer.drop()
        elif self._fewer.weigh(reading.taken_s, phases == self.declared):
            self._learn(phases, reading)

    def _is_settled(self, reading: Reading) -> bool:
        return reading.since_s >= self._offered_since_s + self._rating.follow_s

    def _infer(self, reading: Reading) -> None:
        """From total power alone, a car on one phase looks like one that is nearly full.

        But only the first moves with the offer while it draws just a third of it.
        """
        if not self._is_settled(reading):
            return
        amps = self._offered_amps
        before = self._settled
        self._settled = _SettledDraw(amps, reading.power_w)
        if before is None or before.offered_amps == amps or not before.power_w:
            return
        rise = reading.power_w / before.power_w - 1
        change_with_offer = rise if amps > before.offered_amps else -rise
        if change_with_offer <= CLEAR_CHANGE:
            return
        for phases in range(1, self.used):
            share = reading.power_w / self._rating.watts(amps, phases)
            if FULL_DRAW[0] <= share <= FULL_DRAW[1]:
                self._learn(phases, reading)

    def _learn(self, phases: int, reading: Reading) -> None:
        self.used = phases
        self._learnt_from = reading
        self._fewer.drop()

    def _check(self, reading: Reading, order: Order) -> None:
        """See whether the car keeps to the fewer phases, and whether the box copes with them."""
        if self._uses_more(reading, order):
            self.used = self._rating.phases
            self.stop_stating()
        elif self._is_starved(reading, order):
            self.stop_stating()

    def _uses_more(self, reading: Reading, order: Order) -> bool:
        if reading.phases is not None:
            return reading.phases > self.used
        most_w = BEYOND_PHASES * self._rating.watts(order.amps, self.used)
        return self._is_settled(reading) and reading.power_w > most_w

    def _is_starved(self, reading: Reading, order: Order) -> bool:
        """A box that takes watts may spread them over all its phases, whatever the order says."""
        learnt_from = self._learnt_from
        if learnt_from is None or order.phases != self.used or self.is_switching(reading.taken_s):
            return False
        just_learnt = reading.taken_s < learnt_from.taken_s + self._rating.patience_s
        is_recent = just_learnt or self._has_just_switched(reading.taken_s)
        expected_w = min(learnt_from.power_w, self._rating.watts(order.amps, order.phases))
        return is_recent and reading.power_w < 0.5 * expected_w


class PinUse:
    """The part of `Phases` that frees pins."""

    def __init__(self, rating: Rating) -> None:
        self._rating = rating
        self._fewer = Suspicion(rating.follow_s)
        self.begin_anew()

    def begin_anew(self, count: int | None = None) -> None:
        self.count = count
        """How many of the first pins the car is on. None until that is proven."""
        self.leaks_a = [0.0] * self._rating.phases
        """What each free pin has still shown."""
        self._most_live = count or 0
        self._unexplained = 0
        self._fewer.drop()

    @property
    def has_hidden_current(self) -> bool:
        """Whether the car's power shows that current flows where the box does not meter it."""
        return self._unexplained >= UNEXPLAINED_READINGS

    @property
    def sure_from_s(self) -> float:
        """From when one more reading with the same free pins would free them."""
        return math.inf if self.count else self._fewer.sure_from_s

    def observe(self, reading: Reading, declared: int | None) -> None:
        pins_a = reading.most_a(self._rating)
        live = len([amps for amps in pins_a if amps >= LIVE_LINE_A])
        if reading.lines_a and live > self._most_live:
            self._most_live = live
            self._free_none()
        if reading.phases is None:
            self._check_total(reading)
        elif reading.unexplained_w:
            self._doubt_currents()
        else:
            self._unexplained = 0
            self._count(reading, reading.phases, declared)
        self._note_leaks(reading, pins_a)

    def _check_total(self, reading: Reading) -> None:
        """Without the lines' values, more power than these pins can carry is all that shows."""
        if not self.count:
            return
        if reading.power_w > BEYOND_PHASES * self._rating.watts(self._rating.max_amps, self.count):
            self.begin_anew()

    def _doubt_currents(self) -> None:
        self._unexplained += 1
        self._fewer.drop()
        if self.has_hidden_current:
            self._free_none()

    def _count(self, reading: Reading, phases: int, declared: int | None) -> None:
        rating = self._rating
        # With no neutral, even a car on all three pins frees part of the last line.
        frees_nothing = self._most_live == rating.phases and (rating.neutral or rating.phases == 1)
        if phases == 2 and not rating.neutral:
            # It differs too little from a three-phase car, and would free little.
            self._free_none()
        elif min(phases, rating.phases) < self._most_live:
            # It is on pins that cannot be told, or has dropped one that it may take up again.
            self._free_none()
        elif frees_nothing or self._fewer.weigh(reading.taken_s, self._most_live == declared):
            self.count = self._most_live

    def _free_none(self) -> None:
        self.count = None
        self._fewer.drop()

    def _note_leaks(self, reading: Reading, pins_a: tuple[float, ...]) -> None:
        for pin, amps in enumerate(pins_a):
            if pin < (self.count or self._rating.phases):
                self.leaks_a[pin] = 0.0
            elif reading.lines_a and amps >= LEAK_STEP_A:
                leak_a = math.ceil(amps / LEAK_STEP_A) * LEAK_STEP_A
                self.leaks_a[pin] = max(self.leaks_a[pin], leak_a)
