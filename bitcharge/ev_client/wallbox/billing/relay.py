"""Stands between one box and the back end, which owns its cards, transactions and readings."""

import logging
from collections.abc import Callable, Mapping
from functools import partial

from bitcharge.common.process.notices import quote
from bitcharge.ev_client.wallbox.billing.backlog import (
    READINGS,
    START,
    STOP,
    Backlog,
    QueuedMessage,
    is_plain,
)
from bitcharge.ev_client.wallbox.billing.journal import digest
from bitcharge.ev_client.wallbox.billing.screen import UNREADABLE_CALL, Screen
from bitcharge.ev_client.wallbox.billing.sessions import BilledSession
from bitcharge.ev_client.wallbox.billing.thinning import Thinning
from bitcharge.ev_client.wallbox.billing.uplink import BOOT, Uplink
from bitcharge.ev_client.wallbox.billing.verdicts import Verdicts, is_refusal, status_in
from bitcharge.ev_client.wallbox.box.ids import MAX_TRANSACTION_ID
from bitcharge.ev_client.wallbox.conversation.calls import (
    UNREADABLE,
    Answer,
    Payload,
    Request,
    accepted,
)
from bitcharge.ev_client.wallbox.conversation.central import CentralSystem
from bitcharge.ev_client.wallbox.conversation.v16 import card_in, read_start

logger = logging.getLogger(__name__)

# A box gives up on an answer after 10 s or more.
PATIENCE_S = 8.0


class PendingCall:
    """The box's call that we have yet to answer."""

    def __init__(
        self,
        finish: Callable[[Payload | None], None],
        until_s: float,
        message: QueuedMessage | None = None,
    ) -> None:
        self.finish = finish
        """Answers the box. It takes the back end's reply, if there is one."""
        self.until_s = until_s
        """How long the back end is waited for."""
        self.message = message
        self.is_safe = message is None
        """Whether a crash or a power cut would lose nothing that a bill needs."""

    def note_flush(self, succeeded: bool) -> None:
        # The box says nothing more until it is answered, which is too much to pay for a reading.
        self.is_safe = succeeded or self._is_plain_reading()

    def _is_plain_reading(self) -> bool:
        message = self.message
        return message is not None and is_plain(Request(message.action, message.payload))


class Relay:
    def __init__(self, central: CentralSystem, backlog: Backlog, known_only: bool) -> None:
        self.backlog = backlog
        self.uplink = Uplink(backlog, central.box.notices, self._backend_call, self._delivered)
        self._central = central
        self._box = central.box
        self._verdicts = Verdicts(central.box, backlog, known_only)
        self._thinning = Thinning()
        self._screen = Screen(central, backlog, self.uplink, self._thinning)
        self._pending: PendingCall | None = None

    @property
    def unsafe(self) -> PendingCall | None:
        """The call that waits for the server to flush the journal."""
        return self._pending if self._pending and not self._pending.is_safe else None

    def attach(self) -> None:
        """Its box has connected."""
        self._central.divert_calls(self._box_call)
        self._pending = None
        self.uplink.attach_box()
        self._screen.box_has_connected()
        # The refusal may have come while the box was away.
        for session in self.backlog.notes.sessions.running():
            if is_refusal(session.answer):
                self._box.admit(session.id_at_box, False)

    def detach(self) -> None:
        self._pending = None
        self.uplink.detach_box()

    def take_up(self, found: Mapping[str, Payload], now_s: float) -> None:
        """The journal has been read. Messages get new keys, so none may be on its way."""
        self.uplink.abandon_call(now_s)
        self.backlog.take_up(found, now_s)
        if self._pending and self._pending.message:
            self._pending = None  # The box repeats its call.

    def advance(self, now_s: float) -> None:
        """Call after every event, and several times a second."""
        pending = self._pending
        if pending and pending.is_safe and (self.uplink.is_down or now_s >= pending.until_s):
            self._finish(pending, None, now_s)

    def _finish(self, pending: PendingCall, reply: Payload | None, _now_s: float) -> None:
        if pending is self._pending:
            self._pending = None
            pending.finish(reply)

    def _backend_call(self, request: Request, answer: Answer, now_s: float) -> None:
        self._screen.receive(request, answer, now_s)

    def _box_call(self, request: Request, answer: Answer, now_s: float) -> None:
        self._pending = None
        if request.action == START:
            self._start(request, answer, now_s)
        elif request.action in (STOP, READINGS):
            self._record(request, answer, now_s)
        elif request.action in (BOOT, "Heartbeat") or "Status" in request.action:
            self._copy(request, answer, now_s)
        else:
            self._ask(request, answer, now_s)

    def _copy(self, request: Request, answer: Answer, now_s: float) -> None:
        """We answer these ourselves, so that the box has one clock and is never turned away."""
        if request.action == BOOT:
            self.uplink.send_boot(request.payload, now_s)
        else:
            self.uplink.tell(request)
        answer(self._own_answer(request, now_s))

    def _own_answer(self, request: Request, now_s: float) -> Payload:
        """Never an error, at which the box would drop a message that the back end may read."""
        return self._central.handle(request, now_s) or {}

    def _ask(self, request: Request, answer: Answer, now_s: float) -> None:
        finish = partial(self._asked, request, answer, now_s)
        self._pending = PendingCall(finish, now_s + PATIENCE_S)
        if not self.uplink.is_down:
            self.uplink.ask(request, partial(self._finish, self._pending))

    def _asked(self, request: Request, answer: Answer, now_s: float, reply: Payload | None) -> None:
        if request.action == "Authorize":
            verdict = {"idTagInfo": self._verdicts.judge(card_in(request.payload), reply, now_s)}
            self._box.note_card(admitted=not is_refusal(verdict))
            answer(verdict)
        elif reply is not None:
            answer(reply)
        elif request.action.endswith("Notification"):
            answer({})
        else:
            answer(self._central.handle(request, now_s))

    def _start(self, request: Request, answer: Answer, now_s: float) -> None:
        try:
            connector = read_start(request.payload).connector
        except UNREADABLE:
            self._box.notices.warn(now_s, "Refused a start that names no connector.")
            answer(UNREADABLE_CALL)
            return
        sessions = self.backlog.notes.sessions
        start = digest(request.payload)
        # One that we know is sent again because our answer was lost.
        session = sessions.get(start)
        if session is None:
            if not self._has_room(now_s):
                return
            control = self._box.controls.get(connector)
            began_online = control is not None and control.presence.expects_start
            own_id = self._unused_id(start, now_s)
            session = BilledSession(start, connector, own_id, began_online=began_online)
            sessions.add(session)
            self.backlog.add(request, now_s)
        finish = partial(self._started, start, request.payload, answer, now_s)
        if session.answer is None:
            self._box.note_waiting_start(connector, now_s)
            self._pending = PendingCall(finish, now_s + PATIENCE_S, self.backlog.find(request))
        else:
            finish(session.answer)

    def _unused_id(self, start: str, now_s: float) -> int:
        while True:
            own_id = self._box.new_id(now_s)
            if not self.backlog.notes.sessions.is_taken(own_id, start):
                return own_id

    def _started(
        self, start: str, payload: Payload, answer: Answer, now_s: float, reply: Payload | None
    ) -> None:
        """`now_s` is when the start came, which is what its timestamp has to be compared with."""
        sessions = self.backlog.notes.sessions
        session = sessions.get(start)
        assert session is not None  # It is forgotten only after later starts have been delivered.
        info = self._verdicts.judge(card_in(payload), reply, now_s)
        report = read_start(payload)
        proposed_id = self._id_for_box(session)
        id_at_box = self._box.start(
            session.connector, proposed_id, accepted(info), report.stamp, now_s
        )
        self._box.logbook.start(report, id_at_box, now_s)
        sessions.note_id_at_box(start, id_at_box)
        self.backlog.save_notes(now_s)
        answer({"transactionId": id_at_box, "idTagInfo": info})

    def _id_for_box(self, session: BilledSession) -> int:
        """The back end's, if it will do. A stop names only an id, so that must be unique."""
        named = session.id_at_backend
        if not isinstance(named, int) or not 0 < named <= MAX_TRANSACTION_ID:
            return session.id_at_box
        is_taken = self.backlog.notes.sessions.is_taken(named, session.start)
        if is_taken or self._may_run_elsewhere(named, session.connector):
            return session.id_at_box
        return named

    def _may_run_elsewhere(self, transaction_id: int, connector: int) -> bool:
        """A session that began before this process did may be in no notes."""
        others = (each for number, each in self._box.controls.items() if number != connector)
        running = (each.presence for each in others if each.presence.running)
        return any(each.transaction_id in (transaction_id, None) for each in running)

    def _record(self, request: Request, answer: Answer, now_s: float) -> None:
        """A stop or a reading. The box is answered as soon as that is safe."""
        own = self._own_answer(request, now_s)
        message = self.backlog.find(request) if request.action == STOP else None
        if message is None:
            if not self._is_wanted(request, now_s):
                answer(own)
                return
            if not self._has_room(now_s):
                return
            message = self._queue(request, now_s)

        def finish(reply: Payload | None) -> None:
            answer(reply if reply and status_in(reply) and request.action == STOP else own)

        self._pending = PendingCall(finish, now_s, message)

    def _is_wanted(self, request: Request, now_s: float) -> bool:
        notes = self.backlog.notes
        if request.action == STOP:
            stop = digest(request.payload)
            return all(session.stop != stop for session in notes.sessions)
        if not is_plain(request):
            return True
        if not (self.backlog.is_whole or notes.sessions.named_in(request.payload)):
            # It could not be passed on or stored, and the box must not hold back its next one.
            return False
        if not self.backlog.has_room_for_plain_readings:
            self._box.notices.warn(
                now_s, "So much waits for the back end that plain readings are being dropped."
            )
            return False
        if notes.sample_interval_s <= self._box.traits.sample_interval_s:
            return True
        return self._thinning.is_due(request.payload, notes.sample_interval_s, now_s)

    def _queue(self, request: Request, now_s: float) -> QueuedMessage:
        session = self.backlog.notes.sessions.named_in(request.payload)
        meant = self.backlog.notes.sessions.meant_by(request.payload)
        is_guess = len({each.connector for each in meant}) > 1
        message = self.backlog.add(request, now_s)
        if is_plain(request):
            self._thinning.note_passed(request.payload, now_s)
        elif request.action == STOP and self.backlog.is_held(message):
            logger.error(
                "A stop of %a waits until --state can be read. If this process ends first, "
                "bill it by hand: %a",
                self.backlog.box_id,
                message.text,
            )
        elif request.action == STOP and session and session.stop:
            logger.warning(
                "%a has ended session %s twice. If there were two, bill this one by hand: %a",
                self.backlog.box_id,
                quote(session.id_at_backend),
                message.text,
            )
        elif request.action == STOP and session and is_guess:
            logger.warning(
                "A stop of %a names no session, and is taken for that of session %s. If it was "
                "another socket's, bill both by hand: %a",
                self.backlog.box_id,
                quote(session.id_at_backend),
                message.text,
            )
        return message

    def _has_room(self, now_s: float) -> bool:
        """Left unanswered, the box keeps its message and tries again."""
        if self.backlog.is_full:
            self._box.notices.warn(
                now_s, "The queue for the back end is full. No session starts until it is back."
            )
        return not self.backlog.is_full

    def _delivered(self, message: QueuedMessage, reply: Payload, now_s: float) -> None:
        if self._pending and self._pending.message == message:
            self._finish(self._pending, reply, now_s)
            return
        session = self.backlog.notes.sessions.get(message.session)
        # The box has had our own verdict, which only the back end's refusal overturns.
        if message.action == START and session and status_in(reply):
            self._verdicts.judge(card_in(message.payload), reply, now_s)
            if self.uplink.has_box and is_refusal(reply):
                self._box.admit(session.id_at_box, False)
