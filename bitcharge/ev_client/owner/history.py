"""What has lately happened at one bay. It is in memory only."""

import math
from collections import deque

from bitcharge.ev_client.bidding.bay_rules import BayRules
from bitcharge.ev_client.owner.view import Event, Happening
from bitcharge.ev_client.protocol.ev import Ev
from bitcharge.ev_client.protocol.reason import Reason, has_no_power

MAX_EVENTS = 12
# A reason that passes sooner is no event.
NOTABLE_S = 3.0
_GO_WITHOUT_SAYING = {Reason.OFFERED, Reason.ADJUSTING}
_WANTS_NO_POWER = {
    Reason.BOX_OFFLINE,
    Reason.OUT_OF_SERVICE,
    Reason.NO_CAR,
    Reason.ENDED,
    Reason.FULL,
    Reason.OFFERED,
    Reason.MET,
    Reason.CHEAPER_LATER,
}


class History:
    def __init__(self) -> None:
        self.events: deque[Event] = deque(maxlen=MAX_EVENTS)
        """The latest first."""
        self.reason_since_s = math.inf
        self.waiting_since_s = math.inf
        self._reason: Reason | None = None
        self._told_reason: Reason | None = None
        self._car: int | None = None

    def follow(self, ev: Ev, reason: Reason, unix_s: float, now_s: float) -> None:
        self._follow_car(ev.state.car if ev.plugged else None, unix_s)
        if reason is not self._reason:
            self._reason = reason
            self.reason_since_s = now_s
        lasted_s = now_s - self.reason_since_s
        is_news = reason is not self._told_reason and reason not in _GO_WITHOUT_SAYING
        if is_news and lasted_s >= NOTABLE_S:
            self._told_reason = reason
            self._add(Event(unix_s - lasted_s, reason))
        waits = ev.plugged and has_no_power(ev) and reason not in _WANTS_NO_POWER
        self.waiting_since_s = min(self.waiting_since_s, now_s) if waits else math.inf

    def note_rules(self, old: BayRules, new: BayRules, unix_s: float) -> None:
        """Taking a bay out of service shows in its reason."""
        if new.priority != old.priority:
            happening = Happening.PRIORITY_ON if new.priority else Happening.PRIORITY_OFF
            self._add(Event(unix_s, happening))
        if (new.energy_kwh, new.depart) != (old.energy_kwh, old.depart):
            self._add(Event(unix_s, Happening.DEFAULT_NEED_SET))

    def _follow_car(self, car: int | None, unix_s: float) -> None:
        if car == self._car:
            return
        if self._car is not None:
            self._add(Event(unix_s, Happening.UNPLUGGED))
        if car is not None:
            self._add(Event(unix_s, Happening.PLUGGED_IN))
            self._told_reason = None
        else:
            self._told_reason = Reason.NO_CAR
        self._car = car
        self.waiting_since_s = math.inf

    def _add(self, event: Event) -> None:
        self.events.appendleft(event)
