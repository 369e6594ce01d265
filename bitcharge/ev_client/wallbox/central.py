"""The central system's side of the conversation with one wallbox, without I/O."""

import math
from functools import partial

from bitcharge.ev_client.protocol.charger import ChargerState
from bitcharge.ev_client.wallbox.boxclock import BoxClock
from bitcharge.ev_client.wallbox.calls import BadFrame, Payload, Request, accepted
from bitcharge.ev_client.wallbox.control import Control
from bitcharge.ev_client.wallbox.inbox import Inbox
from bitcharge.ev_client.wallbox.notices import Notices, quote
from bitcharge.ev_client.wallbox.profiles import Dialect, Order, order_profile
from bitcharge.ev_client.wallbox.settings import Rating
from bitcharge.ev_client.wallbox.setup import Script, Traits, finish_setup, take_control, trigger

# A call before its BootNotification upsets some boxes, but one that only reconnects sends none.
BOOT_WAIT_S = 1.0
SETUP_RETRY_S = 300.0
# A single refusal may just mean that the box had not yet filed its transaction.
REFUSALS_PER_DIALECT = 2
SHORT_LEASE_S = 60.0


class _Run:
    """A script under way, with the request that it wants made next."""

    def __init__(self, script: Script) -> None:
        self._script = script
        self.request: Request | None = next(script)

    def reply(self, reply: Payload | None, _now_s: float) -> None:
        try:
            self.request = self._script.send(reply)
        except StopIteration:
            self.request = None


class CentralSystem:
    """A `Charger`. Its edge reports connections and frames, and sends what `poll` returns."""

    def __init__(self, rating: Rating, epoch_s: float) -> None:
        """`epoch_s` is the Unix time at which elapsed time was 0."""
        self.notices = Notices()
        self._rating = rating
        self._clock = BoxClock(epoch_s)
        self._control = Control(rating, self.notices)
        self.tail_s = self._control.tail_s
        self._traits = Traits()
        self._inbox = Inbox(self._control, self._clock, self.notices, self._booted)
        self._calls = self._inbox.calls
        self._box_id: str | None = None
        self._setup_s = self._sample_s = math.inf
        self._taking_control: _Run | None = None
        self._finishing: _Run | None = None
        self._dialect_number = 0
        self._dialect_works = self._closes_itself = self._lease_noted = False

    def offer(self, grant_w: int, until_s: float, now_s: float, phases: int | None = None) -> None:
        self._control.offer(grant_w, until_s, now_s)

    def state(self, now_s: float) -> ChargerState:
        return self._control.state(now_s)

    def is_offering(self, now_s: float) -> bool:
        """Whether there is an order to take back, and a connection to do it on."""
        in_force = self._control.offers.in_force(now_s) is not None
        return self._control.online and (in_force or self._calls.busy)

    def set_time(self, epoch_s: float, now_s: float) -> None:
        """Follow the wall clock only between cars: a box that copied a jump would bend a lease."""
        if not self._control.connector.running and not self._control.offers.allowed_w(now_s):
            self._clock.epoch_s = epoch_s

    def connect(self, box_id: str, now_s: float) -> None:
        if self._control.online:
            self.disconnect(now_s)
        self.notices.info(now_s, "Wallbox %s has connected.", quote(box_id))
        if box_id != self._box_id:
            self._box_id, self._traits = box_id, Traits()
            self._booted(now_s)
        self._control.online, self._control.connector.heard = True, False
        self._control.pacing.reset()
        self._setup_s = now_s + BOOT_WAIT_S

    def disconnect(self, now_s: float) -> None:
        self._control.online = False
        self._taking_control = self._finishing = None
        self._calls.close(now_s)
        self.notices.warn(
            now_s,
            "The wallbox has disconnected. Its share stays reserved until its profile has run out.",
        )

    def receive(self, frame: str | bytes, now_s: float) -> None:
        try:
            self._calls.receive(frame, now_s)
        except BadFrame:
            self.notices.warn(now_s, "Ignored a message from the wallbox that is not OCPP-J.")

    def poll(self, now_s: float) -> list[str]:
        """Return the frames to send. Call it after every event, and several times a second."""
        if not self._control.online:
            return []
        self._calls.expire(now_s)
        if not self._calls.busy:
            self._call_next(now_s)
        frames, self._calls.outbox = self._calls.outbox, []
        return frames

    def _booted(self, now_s: float) -> None:
        """Nothing that was set or learnt before can be relied on."""
        self._traits = Traits(tidy=self._traits.tidy)
        self._control.limited = None
        self._dialect_number, self._dialect_works, self._closes_itself = 0, False, False
        self._setup_s = now_s

    def _call_next(self, now_s: float) -> None:
        unix_s = now_s + self._clock.epoch_s
        if now_s >= self._setup_s:
            self._taking_control = _Run(take_control(self._traits, self._rating, unix_s))
            self._finishing, self._setup_s = None, math.inf
        if self._taking_control is None or self._step(self._taking_control, now_s):
            return
        if self._finishing is None:
            self._finishing = _Run(finish_setup(self._traits, self._rating, unix_s))
            self._took_control(now_s)
        self._inbox.sample_interval_s = self._traits.sample_interval_s
        self._note_limited()
        if self._order(now_s) or self._step(self._finishing, now_s):
            return
        if now_s >= self._sample_s:
            self._sample_s = math.inf
            self._calls.call(trigger("MeterValues"), lambda *_: None, now_s)

    def _step(self, run: _Run, now_s: float) -> bool:
        if run.request:
            self._calls.call(run.request, run.reply, now_s)
        return run.request is not None

    def _took_control(self, now_s: float) -> None:
        self._control.offers.doubt()
        if not self._traits.has_default:
            self._setup_s = now_s + SETUP_RETRY_S
            self.notices.warn(
                now_s,
                "Wallbox fault: it does not accept a default profile of zero, so a car can start "
                "without a grant. Switch on smart charging in the wallbox.",
            )

    def _note_limited(self) -> None:
        closes_itself = self._closes_itself and self._control.offers.has_order
        self._control.limited = self._traits.has_default or closes_itself

    def _order(self, now_s: float) -> bool:
        control, offset_s = self._control, self._clock.offset_s
        if not control.connector.running:
            return False
        order = control.wanted(now_s, offset_s)
        if not control.pacing.is_due(order, control.offers.standing, control.lease_s, now_s):
            return False
        dialects = self._traits.dialects
        dialect = dialects[self._dialect_number % len(dialects)]
        transaction_id, has_default = control.connector.transaction_id, self._traits.has_default
        request = order_profile(order, dialect, transaction_id, has_default, now_s, offset_s)
        control.offers.sent(order, now_s)
        control.pacing.sent(order, now_s)
        self._calls.call(request, partial(self._order_answered, dialect), now_s)
        return True

    def _order_answered(self, dialect: Dialect, reply: Payload | None, now_s: float) -> None:
        control = self._control
        if accepted(reply):
            self._order_accepted(dialect, now_s)
            return
        control.pacing.failed(now_s)
        if reply is not None:
            self._order_refused(reply, now_s)
            return
        control.offers.doubt()
        if control.online:
            self.notices.warn(now_s, "Wallbox fault: no answer to a charging profile.")

    def _order_accepted(self, dialect: Dialect, now_s: float) -> None:
        control = self._control
        before, order = control.offers.in_force(now_s), control.offers.accepted(now_s)
        control.pacing.succeeded(now_s)
        self._closes_itself = dialect.closing_period or not order.amps
        self._dialect_works |= order.amps > 0
        if order.amps != (before.amps if before else 0):
            self._limit_changed(order, now_s)
        # The next order can go only now, and has to arrive before this one ends.
        if now_s + control.pacing.delay_s > order.end_s and control.pacing.delay_s > 1:
            self.notices.warn(
                now_s,
                "The wallbox took %.1f s to answer, so its profiles may run out before they are "
                "renewed. Give the station a longer --lease.",
                control.pacing.delay_s,
            )

    def _order_refused(self, reply: Payload, now_s: float) -> None:
        control = self._control
        order = control.offers.refused()
        answer = quote(reply.get("status", "an error"))
        self.notices.warn(now_s, "Wallbox fault: it answered %s to %d A.", answer, order.amps)
        if order.phases != self._rating.phases:
            control.car.phases.stop_stating()
        elif not self._dialect_works and control.pacing.failures % REFUSALS_PER_DIALECT == 0:
            self._dialect_number += 1

    def _limit_changed(self, order: Order, now_s: float) -> None:
        if not 0 < self._traits.sample_interval_s <= self._rating.follow_s:
            # The next sample is too far off to show whether the car has followed.
            self._sample_s = now_s + self._rating.follow_s + 1
        lease_s = self._control.lease_s
        if order.amps and lease_s < SHORT_LEASE_S and not self._lease_noted:
            self._lease_noted = True
            self.notices.info(
                now_s,
                "With so short a lease, the wallbox gets a new profile every few seconds. "
                "To spare a real one's flash memory, give the station a longer --lease.",
            )
