"""Tests the guess of how a box reads a profile's times: under a wrong one, it offers nothing."""

import math

from bitcharge.ev_client.wallbox.box.clock import NEAREST_ZONE_S
from bitcharge.ev_client.wallbox.box.wallbox import Wallbox
from bitcharge.ev_client.wallbox.commands import RELATIVE, Form
from bitcharge.ev_client.wallbox.connector.control import Control
from bitcharge.ev_client.wallbox.connector.offers import TOLERANCE_S, Order
from bitcharge.ev_client.wallbox.connector.status import Status

# The range of time that a box gets to say that it offers something.
SHORTEST_TAKE_UP_S = 3.0
LONGEST_TAKE_UP_S = 6.0
# The wait grows each time that both ways have failed, up to this many switches.
MOST_SWITCHES_COUNTED = 6


class TimeTrial:
    def __init__(self, box: Wallbox, control: Control) -> None:
        self._box = box
        self._control = control
        self._void_s = math.inf
        """From when the accepted order gives nothing, if the guess is wrong."""
        self._sent_void_s = math.inf
        self._end_s = -math.inf
        """When the last order that was sent is meant to end."""
        self._offered_s = 0.0
        """Since when the box has had an offer that was written as the last one was."""
        self._sent_offset_s = math.nan
        self._accepted_offset_s = math.nan
        self._switches = 0

    def sent(self, order: Order, form: Form, started_s: float | None, now_s: float) -> None:
        clock = self._box.clock
        self._end_s = order.end_s
        self._sent_offset_s = clock.profile_offset_s
        if form.kind != RELATIVE:
            self._sent_void_s = now_s if len(clock.possible_offsets_s) > 1 else math.inf
        elif clock.guess.second_way or started_s is None:
            self._sent_void_s = now_s
        else:
            # Its length is counted from now, and the box may count it from the start.
            self._sent_void_s = started_s + order.end_s - now_s

    def accepted(self, is_new_offer: bool, now_s: float) -> None:
        self._void_s = self._sent_void_s
        # What a car draws under an order that was written by another clock proves nothing.
        is_same_clock = abs(self._sent_offset_s - self._accepted_offset_s) < NEAREST_ZONE_S / 2
        self._accepted_offset_s = self._sent_offset_s
        if is_new_offer or not is_same_clock:
            self._offered_s = now_s

    def advance(self, form: Form, now_s: float) -> None:
        control = self._control
        guess = self._box.clock.guess
        if control.offers.confirmed is None or not control.offers.in_force(now_s):
            return
        if self._is_clock_to_blame(form, now_s):
            if guess.second_way and not guess.proven:
                guess.switch()
            self._box.time.try_other_setting(now_s)
            self._start_over()
            return
        if guess.proven or now_s < self._void_s - TOLERANCE_S:
            return
        control.advance(now_s)
        status = control.presence.status
        if control.car.drawing and status is not Status.BOX_WITHHOLDS:
            # Written the first way, a Relative profile works for a while on any box.
            conclusive = form.kind != RELATIVE or guess.second_way
            if conclusive and now_s > self._offered_s + control.rating.follow_s:
                guess.prove()
        elif status is Status.CAR_DECLINES and form.kind == RELATIVE:
            return
        elif now_s >= self._offered_s + self._wait_s():
            self._switch()

    def session_ended(self, form: Form, now_s: float) -> None:
        """The car is still there. Some boxes end the session as soon as they offer nothing."""
        guess = self._box.clock.guess
        if form.kind != RELATIVE or guess.second_way or guess.proven:
            return
        is_void_time = self._void_s - TOLERANCE_S <= now_s <= self._void_s + LONGEST_TAKE_UP_S
        if is_void_time and now_s < self._end_s - LONGEST_TAKE_UP_S:
            self._switch()

    def _is_clock_to_blame(self, form: Form, now_s: float) -> bool:
        """Whether the box offers nothing, every guess has had its turn, and the clock is unsure."""
        clock = self._box.clock
        if not clock.is_in_doubt or form.kind == RELATIVE:
            return False
        has_tried_all = len(clock.possible_offsets_s) == 1 or clock.guess.second_way
        withholds = self._control.presence.status is Status.BOX_WITHHOLDS
        is_late = now_s >= self._offered_s + self._wait_s()
        return (has_tried_all or clock.guess.proven) and withholds and is_late

    def _wait_s(self) -> float:
        follow_s = self._control.rating.follow_s
        wait_s = max(2 * follow_s, SHORTEST_TAKE_UP_S)
        if self._control.presence.status is Status.BOX_WITHHOLDS:
            wait_s = min(max(follow_s, SHORTEST_TAKE_UP_S), LONGEST_TAKE_UP_S)
        return wait_s * (1 + self._switches // 2)

    def _switch(self) -> None:
        self._box.clock.guess.switch()
        self._start_over()

    def _start_over(self) -> None:
        self._switches = min(self._switches + 1, MOST_SWITCHES_COUNTED)
        self._void_s = math.inf
        self._box.doubt_orders()
