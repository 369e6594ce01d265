"""Stands between one box and the back end, which owns its cards, transactions and readings."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from bitcharge.common.process.notices import quote
from bitcharge.ev_client.wallbox.billing import commands
from bitcharge.ev_client.wallbox.billing.backlog import (
    MAX_BYTES,
    READINGS,
    READINGS_BYTES,
    START,
    STOP,
    Backlog,
    Message,
    Session,
    digest,
    is_plain,
)
from bitcharge.ev_client.wallbox.billing.uplink import MAX_PASSING, Uplink
from bitcharge.ev_client.wallbox.box.ids import MAX_TRANSACTION_ID
from bitcharge.ev_client.wallbox.conversation.calls import (
    UNREADABLE,
    Answer,
    Failure,
    Payload,
    Request,
    accepted,
)
from bitcharge.ev_client.wallbox.conversation.central import CentralSystem
from bitcharge.ev_client.wallbox.conversation.fields import parse_stamp
from bitcharge.ev_client.wallbox.conversation.v16 import card_in

# A box gives up on an answer after 10 s or more.
PATIENCE_S = 8.0
# Readings that are due at the back end's interval may come a little early.
JITTER_S = 1.0
NO_BOX = Failure("GenericError", "The charge point is offline, or did not answer")
UNREADABLE_CALL = Failure("FormationViolation", "Unreadable payload")


@dataclass
class Pending:
    """The box's call that we have yet to answer."""

    finish: Callable[[Payload | None], None]
    """Takes the back end's reply, if there is one."""
    until_s: float
    """How long the back end is waited for."""
    message: Message | None = None
    is_safe: bool = True
    """Whether a crash or a power cut would lose nothing."""


class Relay:
    def __init__(self, central: CentralSystem, backlog: Backlog, known_only: bool) -> None:
        self.backlog, self.uplink = backlog, Uplink(backlog, central.box.notices, self._command)
        self.uplink.on_delivery = self._delivered
        self._central, self._box, self._known_only = central, central.box, known_only
        self._pending: Pending | None = None
        self._sampled_s: dict[tuple[str, str], float] = {}

    def attach(self) -> None:
        """Its box has connected."""
        self._central.divert_calls(self._call)
        self._pending = None
        self.uplink.has_box = True
        self.uplink.is_down &= self.uplink.online  # The edge now dials at once.

    def detach(self) -> None:
        self._pending, self.uplink.has_box = None, False
        self.uplink.statuses.clear()

    @property
    def unsafe(self) -> Pending | None:
        """The call that waits for the edge to flush the journal."""
        return self._pending if self._pending and not self._pending.is_safe else None

    def advance(self, now_s: float) -> None:
        """Call after every event, and several times a second."""
        pending = self._pending
        if pending and pending.is_safe and (self.uplink.is_down or now_s >= pending.until_s):
            self._finish(pending, None, now_s)

    def _finish(self, pending: Pending, reply: Payload | None, now_s: float) -> None:
        if pending is self._pending:
            self._pending = None
            pending.finish(reply)

    def _call(self, request: Request, answer: Answer, now_s: float) -> None:
        self._pending = None
        if request.action == START:
            self._start(request, answer, now_s)
        elif request.action in (STOP, READINGS):
            self._record(request, answer, now_s)
        elif request.action in ("BootNotification", "Heartbeat") or "Status" in request.action:
            self._copy(request, now_s)
            own = self._central.handle(request, now_s)
            answer(own or {})
        else:
            self._pending = Pending(
                partial(self._asked, request, answer, now_s), now_s + PATIENCE_S
            )
            if not self.uplink.is_down:
                self.uplink.ask(request, partial(self._finish, self._pending))

    def _copy(self, request: Request, now_s: float) -> None:
        """We answer these ourselves, so that the box has one clock and is never turned away."""
        notes, statuses = self.backlog.notes, self.uplink.statuses
        if request.action == "BootNotification":
            notes.boot, notes.boot_due = request.payload, True
            self.backlog.save(now_s)
            return
        if request.action == "StatusNotification" and len(statuses) < MAX_PASSING:
            statuses[quote(request.payload.get("connectorId"))] = request
        self.uplink.tell(request)

    def _asked(self, request: Request, answer: Answer, now_s: float, reply: Payload | None) -> None:
        if request.action == "Authorize":
            answer({"idTagInfo": self._card_info(card_in(request.payload), reply, now_s)})
        elif reply is not None:
            answer(reply)
        elif request.action.endswith("Notification"):
            answer({})
        else:
            answer(self._central.handle(request, now_s))

    def _card_info(self, card: str, reply: Payload | None, now_s: float) -> Payload:
        backlog = self.backlog
        if reply and isinstance(info := reply.get("idTagInfo"), dict):
            # A card that is in use elsewhere is still a good one.
            backlog.note_card(card, accepted(info) or info.get("status") == "ConcurrentTx")
            backlog.save(now_s)
            return info
        if (admitted := backlog.last_verdict(card)) is None:
            admitted = not self._known_only and self._box.authorize(card, now_s)
        if not admitted:
            self._box.notices.warn(now_s, "Refused %s while the back end is down.", quote(card))
        return {"status": "Accepted" if admitted and backlog.bytes < MAX_BYTES else "Invalid"}

    def _start(self, request: Request, answer: Answer, now_s: float) -> None:
        try:
            number = int(request.payload["connectorId"])
        except UNREADABLE:
            return answer(UNREADABLE_CALL)
        backlog, start = self.backlog, digest(request.payload)
        # One that we know is sent again because our answer was lost.
        if (session := backlog.session(start)) is None:
            if self._is_full(now_s):
                return None
            session = Session(start, number, self._box.new_id(now_s))
            backlog.notes.sessions.append(session)
            backlog.add(request, session, now_s)
        finish = partial(self._started, session, request.payload, answer, now_s)
        message = next((each for each in backlog.messages if each.session == start), None)
        if session.answer is None:
            self._pending = Pending(finish, now_s + PATIENCE_S, message, is_safe=False)
        else:
            finish(session.answer)
        return None

    def _started(
        self, session: Session, start: Payload, answer: Answer, now_s: float, reply: Payload | None
    ) -> None:
        """`now_s` is when the start came, which is what its timestamp has to be compared with."""
        info, own_id = self._card_info(card_in(start), reply, now_s), session.backend_id
        if not (isinstance(own_id, int) and 0 < own_id <= MAX_TRANSACTION_ID):
            own_id = session.box_id
        stamp, admitted = parse_stamp(start.get("timestamp")), accepted(info)
        session.box_id = self._box.start(session.connector, own_id, admitted, stamp, now_s)
        self.backlog.save(now_s)
        answer({"transactionId": session.box_id, "idTagInfo": info})

    def _record(self, request: Request, answer: Answer, now_s: float) -> None:
        # An error would make the box drop the message, whether or not we could read it.
        own = self._central.handle(request, now_s) or {}
        backlog, stop = self.backlog, digest(request.payload) * (request.action == STOP)
        if stop and any(each.stop == stop for each in backlog.notes.sessions):
            message = next(
                (m for m in backlog.messages if digest(json.loads(m.text)) == stop), None
            )
            if message is None:
                return answer(own)
        elif is_plain(request) and not self._wants_reading(request.payload, now_s):
            return answer(own)
        elif self._is_full(now_s):
            return None
        else:
            session = backlog.session_of(request.payload)
            if session and stop:
                session.stop = stop
            message = backlog.add(request, session, now_s)
        self._pending = Pending(lambda reply: answer(reply or own), now_s, message, is_safe=False)
        return None

    def _wants_reading(self, payload: Payload, now_s: float) -> bool:
        if self.backlog.bytes >= READINGS_BYTES:
            self._box.notices.warn(
                now_s, "So much waits for the back end that plain readings are being dropped."
            )
            return False
        key = quote(payload.get("connectorId")), quote(payload.get("transactionId"))
        interval_s = self.backlog.notes.sample_interval_s
        slower = interval_s > self._box.traits.sample_interval_s
        if (
            slower
            and key in self._sampled_s
            and now_s + JITTER_S < self._sampled_s[key] + interval_s
        ):
            return False
        if len(self._sampled_s) > MAX_PASSING:
            self._sampled_s.clear()
        self._sampled_s[key] = now_s
        return True

    def _is_full(self, now_s: float) -> bool:
        """Left unanswered, the box keeps its message and tries again."""
        if full := self.backlog.bytes >= MAX_BYTES:
            self._box.notices.warn(
                now_s, "The queue for the back end is full. No session starts until it is back."
            )
        return full

    def _delivered(self, message: Message, reply: Payload, now_s: float) -> None:
        if self._pending and self._pending.message == message:
            self._finish(self._pending, reply, now_s)
        elif message.action == START and (session := self.backlog.session(message.session)):
            info = self._card_info(card_in(json.loads(message.text)), reply, now_s)
            if self.uplink.has_box and not accepted(info):
                self._box.admit(session.box_id, False)

    def _command(self, request: Request, answer: Answer, now_s: float) -> None:
        def answered(reply: Payload | None, _now_s: float) -> None:
            answer(NO_BOX if reply is None else commands.without_secrets(reply))

        try:
            outcome = self._for_us(request) or commands.screen(
                request, self._box, self.backlog, now_s
            )
        except UNREADABLE:
            outcome = UNREADABLE_CALL
        if not isinstance(outcome, Request):
            answer(outcome)
        elif not (self.uplink.has_box and self._central.pass_on(outcome, answered)):
            answer(NO_BOX)

    def _for_us(self, request: Request) -> Payload | None:
        """Answer what concerns our own connection, and not the box's."""
        (action, payload), notes = request, self.backlog.notes
        if action == "ChangeConfiguration" and str(payload["key"]).lower() == "heartbeatinterval":
            self.uplink.set_heartbeat(int(payload["value"]))
            return commands.ACCEPTED
        if action == "TriggerMessage" and payload["requestedMessage"] == "BootNotification":
            notes.boot_due = notes.boot is not None
            return commands.ACCEPTED if notes.boot_due else commands.REJECTED
        if action == "TriggerMessage":
            self._sampled_s.clear()
        return None
