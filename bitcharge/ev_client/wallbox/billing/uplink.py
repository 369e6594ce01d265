"""Our conversation with the back end, in which we stand for one box."""

import logging
import math
from collections import deque
from collections.abc import Callable

from bitcharge.common.process.notices import Notices, quote
from bitcharge.ev_client.wallbox.billing.backlog import Backlog, Message, is_plain
from bitcharge.ev_client.wallbox.conversation.calls import (
    BadFrame,
    Calls,
    Failure,
    OnCall,
    OnReply,
    Payload,
    Request,
    accepted,
    ignore,
)

logger = logging.getLogger(__name__)

TIMEOUT_S = 60.0
LONGEST_INTERVAL_S = 900.0
DEFAULT_INTERVAL_S = 60.0
MAX_PASSING = 50
# A message that the back end calls an error holds up all that follow it. So it is given up:
# a plain reading at the third try, and any other after about an hour.
PLAIN_TRIES, TRIES = 3, 65
LONGEST_GAP_S = 60.0


class Uplink:
    """Its edge reports connections and frames, and sends what `poll` returns."""

    def __init__(self, backlog: Backlog, notices: Notices, on_call: OnCall) -> None:
        self.calls = Calls(on_call)
        self.online = self.is_down = self.has_box = False
        self.statuses: dict[str, Request] = {}
        """The latest of each connector."""
        self.on_delivery: Callable[[Message, Payload, float], None] = lambda *_: None
        self._backlog, self._notices = backlog, notices
        self._questions: deque[tuple[Request, OnReply]] = deque()
        self._news: deque[tuple[Request, str]] = deque(maxlen=MAX_PASSING)
        """Each with the key of the transaction message that it came after."""
        self._errors, self._retry_s, self._said_s = 0, -math.inf, -math.inf
        self.heartbeat_s = DEFAULT_INTERVAL_S

    @property
    def is_needed(self) -> bool:
        return self.has_box or bool(self._backlog.messages)

    def connect(self, now_s: float) -> None:
        self.online, self.is_down, self._retry_s, self._said_s = True, False, now_s, now_s
        if not self._news:
            for status in self.statuses.values():
                self.tell(status)

    def disconnect(self, now_s: float) -> None:
        """Also after a dial that failed."""
        self.online = False
        self.calls.close(now_s)
        self._give_up(now_s)
        self._news.clear()

    def _give_up(self, now_s: float) -> None:
        self.is_down = True
        while self._questions:
            self._questions.popleft()[1](None, now_s)

    def ask(self, request: Request, on_reply: OnReply) -> None:
        """Ahead of the backlog, since a driver may be waiting. A box asks one thing at a time."""
        self._questions.clear()
        self._questions.append((request, on_reply))

    def tell(self, request: Request) -> None:
        """In its turn, and only if the back end is there."""
        if self.online or not self.is_down:
            messages = self._backlog.messages
            self._news.append((request, messages[-1].key if messages else ""))

    def receive(self, frame: str | bytes, now_s: float) -> None:
        try:
            self.calls.receive(frame, now_s)
        except BadFrame:
            self._notices.warn(now_s, "Ignored a message from the back end that is not OCPP-J.")

    def poll(self, now_s: float) -> list[str]:
        if not self.online:
            return []
        self.calls.expire(now_s)
        if not self.calls.busy and (call := self._next(now_s)):
            self._said_s = now_s
            self.calls.call(*call, now_s, TIMEOUT_S)
        return self.calls.take_frames()

    def _next(self, now_s: float) -> tuple[Request, OnReply] | None:
        notes, messages = self._backlog.notes, self._backlog.messages
        if notes.boot_due and notes.boot is not None:
            due = now_s >= self._retry_s
            return (Request("BootNotification", notes.boot), self._booted) if due else None
        if self._questions:
            return self._questions.popleft()
        if self._news and not (messages and messages[0].key <= self._news[0][1]):
            return self._news.popleft()[0], ignore
        if messages and now_s >= self._retry_s:
            return self._backlog.next_request(), self._delivered
        if self.has_box and now_s >= self._said_s + self.heartbeat_s:
            return Request("Heartbeat", {}), ignore
        return None

    def set_heartbeat(self, interval: object) -> None:
        self.heartbeat_s = (
            min(interval, LONGEST_INTERVAL_S)
            if isinstance(interval, int) and interval > 0
            else DEFAULT_INTERVAL_S
        )

    def _booted(self, reply: Payload | None, now_s: float) -> None:
        self.set_heartbeat((reply or {}).get("interval"))
        if accepted(reply):
            self._backlog.notes.boot_due = self.is_down = False
            self._backlog.save(now_s)
        elif self.online:
            self._retry_s = now_s + self.heartbeat_s * (reply is not None)
            self._give_up(now_s)
            self._notices.warn(
                now_s, "The back end has not accepted the wallbox. Register its id there."
            )

    def _delivered(self, reply: Payload | None, now_s: float) -> None:
        backlog = self._backlog
        message, request = backlog.messages[0], backlog.next_request()
        self.is_down = reply is None
        if reply is None:
            return
        if not isinstance(reply, Failure):
            self._errors = 0
            backlog.remove(reply, now_s)
            self.on_delivery(message, reply, now_s)
            return
        self._errors += 1
        self._notices.warn(
            now_s, "The back end answered %s to a %s.", quote(reply.code), message.action
        )
        if self._errors < (PLAIN_TRIES if is_plain(request) else TRIES):
            self._retry_s = now_s + min(2.0 ** (self._errors - 1), LONGEST_GAP_S)
            return
        self._errors = 0
        backlog.remove({} if is_plain(request) else None, now_s)
        if not is_plain(request):
            logger.error("The back end will not take this. Bill it by hand: %s", ascii(message))
