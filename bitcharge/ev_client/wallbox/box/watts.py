"""Finds out whether a box divides a limit in watts among the car's phases, and not the stated ones.

Such a box gives a one-phase car three times the current that we meant. Once it has been seen to,
each car's watts are worked out for the phases that the car draws on, starting from one.
"""

from bitcharge.common.site.wiring import MIN_AMPS
from bitcharge.ev_client.wallbox.box.wallbox import Wallbox
from bitcharge.ev_client.wallbox.commands import Form
from bitcharge.ev_client.wallbox.connector.control import Control
from bitcharge.ev_client.wallbox.connector.offers import Order
from bitcharge.ev_client.wallbox.connector.readings import Reading, exceeds
from bitcharge.ev_client.wallbox.connector.status import Status


class WattSpread:
    def __init__(self, box: Wallbox, control: Control) -> None:
        self._box = box
        self._control = control
        self._car = control.presence.car
        self._car_phases = 1
        """As measured. Until then, one more each time that the car fails to start."""
        self._is_measured = False
        self._last_reading: Reading | None = None
        self._idle_since_s: float | None = None

    def phases(self, told: int) -> int:
        """The number to work out the watts for, in an order that tells the box `told`."""
        return min(told, self._car_phases) if self._box.traits.pools_watts else told

    def may_overload(self, form: Form) -> bool:
        """Whether the car has begun to draw on an order that the box might pool."""
        is_open = not (self._is_measured or self._box.traits.pools_watts)
        is_charging = self._control.presence.status is Status.CHARGING
        return form.unit == "W" and self._control.rating.by_pin and is_open and is_charging

    def advance(self, form: Form, now_s: float) -> None:
        control = self._control
        if form.unit != "W" or not control.rating.by_pin:
            return
        if control.presence.car != self._car:
            self._car = control.presence.car
            self._car_phases = 1
            self._is_measured = False
        order = control.offers.in_force(now_s)
        if order is None:
            self._idle_since_s = None
            return
        before = self.phases(order.phases)
        reading = control.car.reading(now_s)
        if reading and reading is not self._last_reading:
            self._last_reading = reading
            self._learn(reading, order, now_s)
        if self._is_starved(order, now_s):
            # The watts of three phases would be too much for a car on two.
            self._car_phases += 1
            self._idle_since_s = None
        if self.phases(order.phases) != before:
            control.offers.doubt()

    def _learn(self, reading: Reading, order: Order, now_s: float) -> None:
        if reading.phases is None:
            return
        self._car_phases = reading.phases
        self._is_measured = True
        control = self._control
        if self._box.traits.pools_watts or reading.phases >= order.phases:
            return
        # Too much on a line and no more than the limit in all: the box has obeyed, in its way.
        allowed_a = max(control.offers.allowed_amps(reading.since_s))
        allowed_w = control.rating.watts(allowed_a, order.phases)
        if control.car.overdraw and not exceeds(reading.power_w, allowed_w):
            self._box.traits.note_pools_watts()
            self._box.doubt_orders()
            control.notices.warn(
                now_s,
                "The wallbox puts all of a limit in watts on the phases that the car uses. From "
                "now on, each car gets the watts of one phase until it shows that it has more.",
            )

    def _is_starved(self, order: Order, now_s: float) -> bool:
        """Whether the car seems to have more phases, on which its watts are under the minimum."""
        control = self._control
        is_too_little = order.amps * self.phases(order.phases) < MIN_AMPS * order.phases
        withholds = control.presence.status is Status.BOX_WITHHOLDS
        may_have_more = withholds or not self._is_measured
        if control.car.drawing or not (is_too_little and may_have_more):
            self._idle_since_s = None
            return False
        if self._idle_since_s is None:
            self._idle_since_s = now_s
        return now_s >= self._idle_since_s + control.rating.follow_s
