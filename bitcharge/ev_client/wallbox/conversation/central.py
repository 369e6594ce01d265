"""The central system's side of the conversation with one wallbox: what to say next."""

import math
from collections import deque
from functools import partial

from bitcharge.common.process.notices import quote
from bitcharge.ev_client.wallbox.box.profiles import Traits
from bitcharge.ev_client.wallbox.box.wallbox import OUR_CARD, Wallbox
from bitcharge.ev_client.wallbox.box.writer import Writer
from bitcharge.ev_client.wallbox.commands import WHOLE_BOX
from bitcharge.ev_client.wallbox.conversation import requests
from bitcharge.ev_client.wallbox.conversation.calls import (
    BadFrame,
    Calls,
    OnReply,
    Payload,
    Request,
    accepted,
    ignore,
)
from bitcharge.ev_client.wallbox.conversation.inbox import HEARTBEAT_S, Inbox
from bitcharge.ev_client.wallbox.conversation.inbox_201 import Inbox201
from bitcharge.ev_client.wallbox.conversation.setup import Script, finish_setup, take_control

V16, V201 = "ocpp1.6", "ocpp2.0.1"
# A call before its BootNotification upsets some boxes, but one that only reconnects sends none.
BOOT_WAIT_S = 1.0
SETUP_RETRY_S = 300.0
# A call that follows our last answer this closely had been waiting for it.
QUEUE_GAP_S = 0.5
# Some boxes never answer a WebSocket's ping, so one that is quiet is asked for a heartbeat.
QUIET_S = HEARTBEAT_S + 10.0
DEAD_S = 2.5 * HEARTBEAT_S
ANSWER_S = 2.0
# How long a back end's call may hold up one of ours, and how long its answer is waited for.
PASSED_BUSY_S = 0.3
PASSED_TIMEOUT_S = 30.0


class _Run:
    """A script under way, with the request that it wants made next."""

    def __init__(self, script: Script) -> None:
        self._script = script
        self.request: Request | None = next(script, None)

    def reply(self, reply: Payload | None, _now_s: float) -> None:
        try:
            self.request = self._script.send(reply)
        except StopIteration:
            self.request = None


class CentralSystem:
    """Its edge reports connections and frames, and sends what `poll` returns."""

    def __init__(self, box: Wallbox) -> None:
        self.box = box
        self.box_id: str | None = None
        self.online = self._in_control = False
        self._dialects = {V16: Inbox(box), V201: Inbox201(box, self.ask_for_sample)}
        self._dialect = self._dialects[V16]
        self.calls = Calls({})
        self.passed: deque[tuple[Request, OnReply]] = deque()
        """A back end's calls, which go one at a time, when we have nothing to say."""
        self._passing = False
        self._writers: list[Writer] = []
        self._taking_control: _Run | None = None
        self._finishing: _Run | None = None
        self._left_s = self._unanswered_s = math.inf
        self.heard_s = self._nudged_s = -math.inf

    def is_offering(self, now_s: float) -> bool:
        """Whether there is an order to take back, and a connection to do it on."""
        in_force = any(each.offers.in_force(now_s) for each in self.box.controls.values())
        return self.online and (in_force or self.calls.busy)

    def is_dead(self, now_s: float) -> bool:
        return now_s > self.heard_s + DEAD_S

    def ask_for_sample(self, number: int) -> None:
        for writer in self._writers:
            if writer.number == number:
                writer.sample_s = -math.inf

    def set_time(self, epoch_s: float, now_s: float) -> None:
        """Follow the wall clock only between cars: a box that copied a jump would bend a lease."""
        if abs(epoch_s - self.box.clock.epoch_s) > 0.1 and self.box.is_idle(now_s):
            self.box.clock.epoch_s = epoch_s

    def connect(self, box_id: str, now_s: float, dialect: str = V16) -> None:
        box = self.box
        if self.online:
            self.disconnect(now_s)
        version = dialect.removeprefix("ocpp")
        box.notices.info(now_s, f"Wallbox %s has connected, with OCPP {version}.", quote(box_id))
        self._dialect = self._dialects[dialect]
        self.calls.handlers = self._dialect.handlers
        if box_id != self.box_id:
            self.box_id, box.traits = box_id, Traits()
            box.boot("", now_s)
        self.online, self.heard_s = True, now_s
        box.connect(now_s - self._left_s, now_s)
        box.setup_s = now_s + BOOT_WAIT_S
        self._note_reach(now_s, changed=True)

    def disconnect(self, now_s: float) -> None:
        self.online, self._in_control, self._left_s = False, False, now_s
        self._taking_control = self._finishing = None
        for control in self.box.controls.values():
            control.online = False
        self.calls.close(now_s)
        while self.passed:
            self.passed.popleft()[1](None, now_s)
        self._note_reach(now_s, changed=True)
        self.box.notices.warn(
            now_s,
            "The wallbox has disconnected. Its share stays reserved until %s.",
            "its profile has run out"
            if self.box.first.rating.keeps_zero
            else "it is back, in case it reboots with no limit (see --check-box)",
        )

    def receive(self, frame: str | bytes, now_s: float) -> None:
        box = self.box
        self.heard_s, self._unanswered_s = now_s, math.inf
        box.queued = now_s < self.calls.answered_s + box.first.pacing.delay_s + QUEUE_GAP_S
        try:
            self.calls.receive(frame, now_s)
        except BadFrame:
            box.notices.warn(now_s, "Ignored a message from the wallbox that is not OCPP-J.")
        self._note_reach(now_s, changed=True)

    def poll(self, now_s: float) -> list[str]:
        """Return the frames to send. Call it after every event, and several times a second."""
        if not self.online:
            return []
        self.calls.expire(now_s)
        if not self.calls.busy:
            self._call_next(now_s)
            if self.calls.busy:
                self._unanswered_s = min(self._unanswered_s, now_s)
            elif self.passed and self._in_control and not self._passing:
                self._pass_on(*self.passed.popleft(), now_s)
        self._note_reach(now_s, changed=self._unanswered_s == now_s)
        frames, self.calls.outbox = self.calls.outbox, []
        return frames

    def _pass_on(self, request: Request, on_reply: OnReply, now_s: float) -> None:
        def answered(reply: Payload | None, now_s: float) -> None:
            self._passing = False
            on_reply(reply, now_s)

        self._passing = True
        self.calls.call(request, answered, now_s, PASSED_TIMEOUT_S, PASSED_BUSY_S)

    def _note_reach(self, now_s: float, changed: bool) -> None:
        lost = not self._in_control or now_s > self._unanswered_s + ANSWER_S
        for control in self.box.controls.values():
            if changed or lost != control.lost:
                control.lost, control.forgets = lost, self.box.traits.forgets
                control.changed()

    def _call_next(self, now_s: float) -> None:
        box = self.box
        if now_s >= box.setup_s:
            self._taking_control = _Run(take_control(box, self._dialect.opening, now_s))
            self._finishing, box.setup_s = None, math.inf
        if self._taking_control is None or self._step(self._taking_control, now_s):
            return
        if self._finishing is None:
            self._finishing, self._in_control = _Run(finish_setup(box, now_s)), True
            # A box that reconnects need not say by itself that a car is charging.
            box.unsure.update(box.controls)
            self._note_holds(now_s)
        if self._order(now_s) or self._ask_status(now_s) or self._start_car(now_s):
            return
        if request := self._finishing.request:
            self._call(request, partial(self._finishing_answered, request), now_s)
        elif writer := next((each for each in self._writers if now_s >= each.sample_s), None):
            writer.sample_s = math.inf
            self._call(requests.trigger("MeterValues", writer.number), ignore, now_s)
        elif now_s > max(self.heard_s, self._nudged_s) + QUIET_S:
            self._nudged_s = now_s
            self._call(requests.trigger("Heartbeat"), ignore, now_s)

    def _call(self, request: Request, on_reply: OnReply, now_s: float) -> None:
        self.calls.call(*self._dialect.worded(request, on_reply), now_s)

    def _step(self, run: _Run, now_s: float) -> bool:
        if run.request:
            self._call(run.request, run.reply, now_s)
        return run.request is not None

    def _finishing_answered(self, request: Request, reply: Payload | None, now_s: float) -> None:
        if self._finishing:
            self._finishing.reply(reply, now_s)
            if request.action == "SetChargingProfile":
                for writer in self._writers:
                    writer.reconsider()
            if self._finishing.request is None:
                for number in self.box.traits.held & self.box.controls.keys():
                    self.box.controls[number].has_hold = True

    def _note_holds(self, now_s: float) -> None:
        box = self.box
        known = {writer.number for writer in self._writers}
        self._writers += [Writer(box, number) for number in box.controls if number not in known]
        for writer in self._writers:
            writer.reconsider()
            control = box.controls[writer.number]
            control.offers.doubt()
            control.has_hold = bool(box.traits.held & {WHOLE_BOX, writer.number})
            control.held_since_s = min(control.held_since_s, now_s)
            if not control.has_hold:
                box.setup_s = now_s + SETUP_RETRY_S
                control.notices.warn(
                    now_s,
                    "Wallbox fault: it does not accept a default profile of zero, so a car can "
                    "start without a grant, and is counted at its maximum. Switch on smart "
                    "charging in the wallbox.",
                )
            elif control in box.spares and writer.number not in known:
                control.notices.info(
                    now_s, "It is no bay, and has accepted a limit of zero. To use it, see --site."
                )

    def _order(self, now_s: float) -> bool:
        due = [(writer, order) for writer in self._writers if (order := writer.due(now_s))]
        if not due:
            return False
        writer, order = min(due, key=lambda each: each[0].urgency(each[1], now_s))
        request = requests.set_profile(writer.write(order, now_s))
        self._call(request, partial(_order_answered, writer), now_s)
        return True

    def _ask_status(self, now_s: float) -> bool:
        box = self.box
        if not box.unsure:
            return False
        number = box.unsure.pop()

        def answered(reply: Payload | None, _now_s: float) -> None:
            box.asked[number] = accepted(reply)

        self._call(requests.trigger("StatusNotification", number), answered, now_s)
        return True

    def _start_car(self, now_s: float) -> bool:
        for writer in self._writers:
            control = self.box.controls[writer.number]
            # A box that has ended a transaction at zero would only end the next one too.
            if control.starter.is_due(control.presence, now_s) and (
                control.wanted(now_s).amps or not control.presence.paused
            ):
                request = requests.remote_start(writer.number, OUR_CARD, writer.for_start(now_s))
                control.starter.asked(now_s)
                control.presence.resuming = control.presence.paused
                self._call(request, partial(self._start_answered, writer.number), now_s)
                return True
        return False

    def _start_answered(self, number: int, reply: Payload | None, now_s: float) -> None:
        control = self.box.controls[number]
        if not accepted(reply) and not control.presence.running:
            control.notices.warn(
                now_s, "The wallbox did not accept a remote start. Allow that in its settings."
            )


def _order_answered(writer: Writer, reply: Payload | None, now_s: float) -> None:
    if reply is None:
        writer.unanswered(now_s)
    elif accepted(reply):
        writer.accepted(now_s)
    else:
        writer.refused(quote(reply.get("status", "an error")), now_s)
