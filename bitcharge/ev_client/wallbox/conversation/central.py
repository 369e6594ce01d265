"""The central system's side of the conversation with one wallbox: frames in, and frames out."""

import math
from functools import partial

from bitcharge.common.process.notices import quote
from bitcharge.ev_client.wallbox.box.wallbox import Wallbox
from bitcharge.ev_client.wallbox.connector.hold import Reach
from bitcharge.ev_client.wallbox.conversation import v16, v201
from bitcharge.ev_client.wallbox.conversation.agenda import Agenda, Errand, Progress
from bitcharge.ev_client.wallbox.conversation.boot_wait import BootWait, Sign
from bitcharge.ev_client.wallbox.conversation.calls import (
    UNKNOWN_ACTION,
    UNREADABLE,
    Answer,
    BadFrame,
    Calls,
    Failure,
    OnCall,
    OnReply,
    Payload,
    Request,
)
from bitcharge.ev_client.wallbox.conversation.fields import HEARTBEAT_S
from bitcharge.ev_client.wallbox.conversation.passed import PassedCalls
from bitcharge.ev_client.wallbox.conversation.promise import Promise
from bitcharge.ev_client.wallbox.conversation.reception import Reception
from bitcharge.ev_client.wallbox.conversation.samples import OutletMeters
from bitcharge.ev_client.wallbox.conversation.transactions import NamedTransactions
from bitcharge.ev_client.wallbox.events import Answered, Booted, Outcome

V16 = v16.DIALECT.subprotocol
V201 = v201.DIALECT.subprotocol
DIALECTS = {V16: v16.DIALECT, V201: v201.DIALECT}
# A call that follows our last answer this closely had been waiting for it.
QUEUE_GAP_S = 0.5
DEAD_S = 2.5 * HEARTBEAT_S
# A box that is silent for this long after one of our calls counts as out of reach.
ANSWER_S = 2.0
# After this long, people are told that it is offline.
SILENT_S = 15.0


class CentralSystem:
    """The server reports connections and frames, and sends what `poll` returns."""

    def __init__(self, box: Wallbox) -> None:
        self.box = box
        self.box_id: str | None = None
        self.heard_s = -math.inf
        self.calls = Calls(self._on_call)
        self._dialect = v16.DIALECT
        meters = OutletMeters()
        promise = Promise()
        transactions = NamedTransactions(box, meters, promise, self.ask_for_sample)
        self._reception = Reception(box, transactions, meters, promise)
        self._agenda = Agenda(box, promise, transactions.placement)
        self._boot_wait = BootWait()
        self._passed = PassedCalls(self.calls)
        self._diverted_to: OnCall | None = None
        self._disconnected_s = math.inf
        self._first_unanswered_s = math.inf
        """When we made our first call since the box was last heard."""

    @property
    def online(self) -> bool:
        return self._agenda.progress is not Progress.OFFLINE

    @property
    def serial_number(self) -> str:
        """From the last boot. Empty if the box gave none."""
        return self._reception.serial_number

    def is_offering(self, now_s: float) -> bool:
        """Whether there is an order to take back, and a connection to do it on."""
        in_force = any(each.offers.in_force(now_s) for each in self.box.controls.values())
        return self.online and (in_force or self.calls.busy)

    def is_dead(self, now_s: float) -> bool:
        """Whether the server should hang up, so that the box dials again."""
        return self._boot_wait.is_spoilt or now_s > self.heard_s + DEAD_S

    def recall(self, box_id: str) -> None:
        """What an earlier process has stored is of the box with this id."""
        self.box_id = box_id

    def ask_for_sample(self, connector: int) -> None:
        self._agenda.ask_for_sample(connector)

    def set_time(self, epoch_s: float, now_s: float) -> None:
        self.box.time.follow_wall_clock(epoch_s, now_s)

    def divert_calls(self, on_call: OnCall) -> None:
        """Give the box's calls to a relay, which has those that concern us handled by `handle`."""
        self._diverted_to = on_call

    def pass_on(self, request: Request, on_reply: OnReply) -> bool:
        """Queue a back end's call for a gap between our own. Return whether it could be."""
        if not self.online or self._passed.is_full:
            return False
        self._passed.add(request, on_reply)
        return True

    def connect(self, box_id: str, now_s: float, subprotocol: str = V16) -> None:
        box = self.box
        if self.online:
            box.notices.warn(
                now_s,
                "A new connection of %s has displaced one that was still open. If that goes on, "
                "two wallboxes have this id. Give each its own.",
                quote(box_id),
            )
            box.suspect_other_box(now_s)
            self.disconnect(now_s)
        version = subprotocol.removeprefix("ocpp")
        box.notices.info(now_s, f"Wallbox %s has connected, with OCPP {version}.", quote(box_id))
        self._dialect = DIALECTS[subprotocol]
        if box_id != self.box_id:
            if self.box_id is not None:
                box.suspect_other_box(now_s)
            self.box_id = box_id
            box.replace_box(now_s)
        self.heard_s = now_s
        box.connect(now_s - self._disconnected_s, now_s)
        self._agenda.connect(self._dialect.opening, now_s + self._boot_wait.wait_s)
        self._note_reach(now_s, changed=True)

    def disconnect(self, now_s: float) -> None:
        self._disconnected_s = now_s
        self._agenda.disconnect()
        self.box.disconnect()
        self.calls.close(now_s)
        self._passed.give_up(now_s)
        self._adjust_boot_wait(now_s)
        self._note_reach(now_s, changed=True)
        if self.box.first.rating.keeps_zero:
            until = "its profile has run out"
        else:
            until = "it is back, in case it reboots with no limit (see --check-box)"
        self.box.notices.warn(
            now_s, "The wallbox has disconnected. Its share stays reserved until %s.", until
        )

    def receive(self, frame: str | bytes, now_s: float) -> None:
        box = self.box
        self.heard_s = now_s
        self._first_unanswered_s = math.inf
        queued = now_s < self.calls.answered_s + box.first.pacing.delay_s + QUEUE_GAP_S
        box.time.note_queued(queued)
        # Before the set-up is done, a gap may only mean that the box is slow to get going.
        if not queued and self._agenda.progress is Progress.IN_CONTROL:
            box.time.note_caught_up()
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
        self.box.logbook.advance(now_s)
        if not self.calls.busy:
            errand = self._agenda.take_next(self.heard_s, now_s)
            if errand is not None:
                self._send(errand, now_s)
            elif self._agenda.has_control:
                self._passed.send_next(now_s)
        self._note_reach(now_s, changed=self._first_unanswered_s == now_s)
        return self.calls.take_frames()

    def handle(self, request: Request, now_s: float) -> Payload:
        """Act on one of the box's calls, and return our answer, which may be a `Failure`."""
        dialect = self._dialect
        exchange = dialect.exchanges.get(request.action)
        if exchange is None:
            return dialect.fixed_replies.get(request.action, UNKNOWN_ACTION)
        try:
            report = exchange.read(request.payload)
        except UNREADABLE:
            return dialect.unreadable
        self._boot_wait.see(Sign.BOOT if isinstance(report, Booted) else Sign.REPORT)
        return exchange.write(report, self._reception.receive(report, now_s))

    def _on_call(self, request: Request, answer: Answer, now_s: float) -> None:
        if self._diverted_to is not None:
            self._diverted_to(request, answer, now_s)
        else:
            answer(self.handle(request, now_s))

    def _send(self, errand: Errand, now_s: float) -> None:
        request = self._dialect.request(errand.command)
        self.calls.call(request, partial(self._answered, errand), now_s)
        self._boot_wait.see(Sign.OUR_CALL)
        self._first_unanswered_s = min(self._first_unanswered_s, now_s)

    def _answered(self, errand: Errand, payload: Payload | None, now_s: float) -> None:
        has_failed = payload is None or isinstance(payload, Failure)
        self._boot_wait.see(Sign.FAILURE if has_failed else Sign.ANSWER)
        if payload is None:
            errand.on_answer(Answered(Outcome.UNANSWERED), now_s)
        else:
            errand.on_answer(self._dialect.answer(errand.command, payload), now_s)

    def _adjust_boot_wait(self, now_s: float) -> None:
        before_s = self._boot_wait.wait_s
        self._boot_wait.disconnect()
        if self._boot_wait.wait_s > before_s:
            self.box.notices.info(
                now_s,
                "The connection failed after our first call. Next time the wallbox gets %.0f s "
                "to send its boot first.",
                self._boot_wait.wait_s,
            )

    def _note_reach(self, now_s: float, changed: bool) -> None:
        silent_s = now_s - self._first_unanswered_s
        if silent_s > SILENT_S:
            reach = Reach.SILENT
        elif silent_s > ANSWER_S or not self._agenda.has_control:
            reach = Reach.UNRESPONSIVE
        else:
            reach = Reach.IN_CONTROL
        self.box.note_reach(reach, changed)
