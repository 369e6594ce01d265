"""Our conversation with the back end, in which we stand for one box."""

import math
from collections import deque
from enum import Enum, auto
from functools import partial
from typing import NamedTuple

from bitcharge.common.process.notices import Notices, quote
from bitcharge.ev_client.wallbox.billing.backlog import Backlog, QueuedMessage
from bitcharge.ev_client.wallbox.billing.delivery import Delivery, OnDelivery
from bitcharge.ev_client.wallbox.conversation.calls import (
    BadFrame,
    Calls,
    OnCall,
    OnReply,
    Payload,
    Request,
    accepted,
    ignore,
)

BOOT = "BootNotification"
TIMEOUT_S = 60.0
LONGEST_HEARTBEAT_S = 900.0
DEFAULT_HEARTBEAT_S = 60.0
MAX_NEWS = 50


class Line(Enum):
    """How the back end can be reached. A box waits for its word only while DIALLING or UP."""

    DIALLING = auto()
    UP = auto()
    STALLED = auto()
    """Connected, but it has left a message unanswered or has not accepted the box."""
    DOWN = auto()


class LineEvent(Enum):
    BOX_CAME = auto()
    """The server then dials at once."""
    CONNECTED = auto()
    ANSWERED = auto()
    LET_DOWN = auto()
    DISCONNECTED = auto()


# Any other event leaves the line as it is.
TRANSITIONS = {
    (Line.DIALLING, LineEvent.CONNECTED): Line.UP,
    (Line.DIALLING, LineEvent.DISCONNECTED): Line.DOWN,
    (Line.UP, LineEvent.LET_DOWN): Line.STALLED,
    (Line.UP, LineEvent.DISCONNECTED): Line.DOWN,
    (Line.STALLED, LineEvent.ANSWERED): Line.UP,
    (Line.STALLED, LineEvent.DISCONNECTED): Line.DOWN,
    (Line.DOWN, LineEvent.BOX_CAME): Line.DIALLING,
    (Line.DOWN, LineEvent.CONNECTED): Line.UP,
}


class _NextCall(NamedTuple):
    request: Request
    on_reply: OnReply


class _News(NamedTuple):
    """A copy of a message that is worth nothing later, such as a status."""

    request: Request
    after: str
    """The key of the queued message that it must not overtake."""


class Uplink:
    """The server reports connections and frames, and sends what `poll` returns."""

    def __init__(
        self, backlog: Backlog, notices: Notices, on_call: OnCall, on_delivery: OnDelivery
    ) -> None:
        self.has_box = False
        self._line = Line.DIALLING
        self._backlog = backlog
        self._notices = notices
        self._calls = Calls(on_call)
        self._delivery = Delivery(backlog, notices, on_delivery)
        self._question: _NextCall | None = None
        self._news: deque[_News] = deque(maxlen=MAX_NEWS)
        self._statuses: dict[str, Request] = {}
        """The latest of each connector."""
        self._heartbeat_s = DEFAULT_HEARTBEAT_S
        self._called_s = -math.inf
        self._boot_retry_s = -math.inf

    @property
    def online(self) -> bool:
        return self._line in (Line.UP, Line.STALLED)

    @property
    def is_down(self) -> bool:
        return self._line in (Line.STALLED, Line.DOWN)

    @property
    def is_needed(self) -> bool:
        return self.has_box or bool(self._backlog.messages)

    def attach_box(self) -> None:
        self.has_box = True
        self._move(LineEvent.BOX_CAME)

    def detach_box(self) -> None:
        self.has_box = False
        self._statuses.clear()

    def connect(self, now_s: float) -> None:
        self._move(LineEvent.CONNECTED)
        self._called_s = now_s
        self._boot_retry_s = now_s
        self._start_afresh()

    def disconnect(self, now_s: float) -> None:
        """Also after a dial that failed."""
        self._move(LineEvent.DISCONNECTED)
        self._calls.close(now_s)
        self._drop_question(now_s)
        self._news.clear()

    def abandon_call(self, now_s: float) -> None:
        """Stop waiting for an answer. A queued message is then sent again."""
        self._calls.expire(now_s + TIMEOUT_S)

    def ask(self, request: Request, on_reply: OnReply) -> None:
        """Ahead of the backlog, since a driver may be waiting. A box asks one thing at a time."""
        self._question = _NextCall(request, on_reply)

    def tell(self, request: Request) -> None:
        """In its turn, and only if the back end is there."""
        if request.action == "StatusNotification" and len(self._statuses) < MAX_NEWS:
            self._statuses[quote(request.payload.get("connectorId"))] = request
        if self._line is not Line.DOWN:
            messages = self._backlog.messages
            self._news.append(_News(request, messages[-1].key if messages else ""))

    def send_boot(self, boot: Payload, now_s: float) -> None:
        """Nothing else is sent until the back end has accepted it."""
        self._backlog.notes.note_boot(boot)
        self._backlog.save_notes(now_s)
        self._boot_retry_s = now_s

    def set_heartbeat(self, interval_s: object) -> None:
        if type(interval_s) is int and interval_s > 0:
            self._heartbeat_s = min(interval_s, LONGEST_HEARTBEAT_S)
        else:
            self._heartbeat_s = DEFAULT_HEARTBEAT_S

    def receive(self, frame: str | bytes, now_s: float) -> None:
        try:
            self._calls.receive(frame, now_s)
        except BadFrame:
            self._notices.warn(now_s, "Ignored a message from the back end that is not OCPP-J.")

    def poll(self, now_s: float) -> list[str]:
        if not self.online:
            return []
        self._calls.expire(now_s)
        call = None if self._calls.busy else self._take_next(now_s)
        if call:
            self._called_s = now_s
            self._calls.call(call.request, call.on_reply, now_s, TIMEOUT_S)
        return self._calls.take_frames()

    def _move(self, event: LineEvent) -> None:
        self._line = TRANSITIONS.get((self._line, event), self._line)

    def _start_afresh(self) -> None:
        """The back end may have missed or refused all that went before."""
        self._delivery.hurry()
        if not self._news:
            for status in list(self._statuses.values()):
                self.tell(status)

    def _drop_question(self, now_s: float) -> None:
        question = self._question
        self._question = None
        if question:
            question.on_reply(None, now_s)

    def _take_next(self, now_s: float) -> _NextCall | None:
        notes = self._backlog.notes
        if notes.boot_due and notes.boot is not None:
            is_due = now_s >= self._boot_retry_s
            return _NextCall(Request(BOOT, notes.boot), self._boot_answered) if is_due else None
        question = self._question
        if question:
            self._question = None
            return question
        if self._has_news_in_turn():
            return _NextCall(self._news.popleft().request, ignore)
        message = self._delivery.due(now_s)
        if message:
            return _NextCall(self._backlog.request_for(message), partial(self._answered, message))
        if self.has_box and now_s >= self._called_s + self._heartbeat_s:
            return _NextCall(Request("Heartbeat", {}), ignore)
        return None

    def _has_news_in_turn(self) -> bool:
        if not self._news:
            return False
        message = self._backlog.next_message()
        return message is None or message.key > self._news[0].after

    def _boot_answered(self, reply: Payload | None, now_s: float) -> None:
        self.set_heartbeat((reply or {}).get("interval"))
        if accepted(reply):
            self._move(LineEvent.ANSWERED)
            self._backlog.notes.note_boot_accepted()
            self._backlog.save_notes(now_s)
            self._start_afresh()
        elif self.online:
            self._move(LineEvent.LET_DOWN)
            # In a refusal, the interval says when to try again.
            self._boot_retry_s = now_s if reply is None else now_s + self._heartbeat_s
            self._drop_question(now_s)
            self._notices.warn(
                now_s, "The back end has not accepted the wallbox. Register its id there."
            )

    def _answered(self, message: QueuedMessage, reply: Payload | None, now_s: float) -> None:
        if reply is not None:
            self._move(LineEvent.ANSWERED)
            self._delivery.answered(message, reply, now_s)
            return
        self._move(LineEvent.LET_DOWN)
        self._delivery.unanswered(message)
        if self.online:
            self._notices.warn(
                now_s, "The back end has not answered a %s. It is sent again.", message.action
            )
