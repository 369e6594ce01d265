"""OCPP-J calls over one connection, without I/O: frames come in, and go out through `outbox`.

The `ocpp` package's own ChargePoint class is tied to asyncio and to the wall clock, so only its
framing is used.
"""

import itertools
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

from ocpp.exceptions import OCPPError  # type: ignore[import-untyped]
from ocpp.messages import Call, CallError, CallResult, unpack  # type: ignore[import-untyped]

Payload = dict[str, Any]
Handler = Callable[[Payload, float], Payload]
OnReply = Callable[[Payload | None, float], None]
"""Gets the answer's payload, or None if no answer came."""
Answer = Callable[[Payload], None]

REPLY_TIMEOUT_S = 10.0
MAX_ID_LENGTH = 128
UNREADABLE = (LookupError, TypeError, ValueError, AttributeError, OverflowError)


class Request(NamedTuple):
    action: str
    payload: Payload


class Failure(Payload):
    """A CallError, which reads as an empty payload."""

    def __init__(self, code: str, description: str) -> None:
        self.code, self.description = code, description


class BadFrame(ValueError):
    """The peer sent something that is not OCPP-J, so it cannot even be answered."""


class _Awaited(NamedTuple):
    on_reply: OnReply
    busy_until_s: float
    given_up_s: float


def accepted(reply: Payload | None) -> bool:
    return reply is not None and reply.get("status") == "Accepted"


def ignore(_reply: Payload | None, _now_s: float) -> None:
    pass


class Calls:
    def __init__(self, handlers: Mapping[str, Handler]) -> None:
        self.handlers = handlers
        self.divert: Callable[[Request, Answer, float], None] | None = None
        """Takes the peer's calls in place of the handlers, and may answer them later."""
        self.outbox: list[str] = []
        self.answered_s = -math.inf
        """When the peer's last call was answered."""
        self._ids = itertools.count(1)
        self._awaited: dict[str, _Awaited] = {}
        self._now_s = -math.inf

    @property
    def busy(self) -> bool:
        """OCPP allows one unanswered call in each direction."""
        return any(self._now_s < each.busy_until_s for each in self._awaited.values())

    def call(
        self,
        request: Request,
        on_reply: OnReply,
        now_s: float,
        timeout_s: float = REPLY_TIMEOUT_S,
        busy_s: float = math.inf,
    ) -> None:
        """After `busy_s` another call may overtake it, and its answer is still taken."""
        unique_id = str(next(self._ids))
        self._awaited[unique_id] = _Awaited(on_reply, now_s + busy_s, now_s + timeout_s)
        self.outbox.append(Call(unique_id, *request).to_json())

    def expire(self, now_s: float) -> None:
        self._now_s = now_s
        for unique_id in [key for key, each in self._awaited.items() if now_s >= each.given_up_s]:
            self._awaited.pop(unique_id).on_reply(None, now_s)

    def close(self, now_s: float) -> None:
        while self._awaited:
            self._awaited.popitem()[1].on_reply(None, now_s)
        self.outbox.clear()

    def receive(self, frame: str | bytes, now_s: float) -> None:
        try:
            message = unpack(frame)
        except (OCPPError, ValueError, RecursionError) as error:
            raise BadFrame from error
        unique_id, self._now_s = message.unique_id, now_s
        if not isinstance(unique_id, str | int) or len(str(unique_id)) > MAX_ID_LENGTH:
            raise BadFrame
        if isinstance(message, Call):
            request = Request(str(message.action), message.payload or {})
            if self.divert and isinstance(request.payload, dict):
                self.divert(request, partial(self._answer, unique_id), now_s)
            else:
                self._answer(unique_id, self.handle(request, now_s))
        elif awaited := self._awaited.pop(str(unique_id), None):
            if isinstance(message, CallError):
                reply: Payload = Failure(str(message.error_code), str(message.error_description))
            else:
                reply = message.payload if isinstance(message.payload, dict) else {}
            awaited.on_reply(reply, now_s)

    def handle(self, request: Request, now_s: float) -> Payload:
        # Real boxes bend the schemas, so a call is refused only if what we need is not in it.
        if (handler := self.handlers.get(request.action)) is None:
            return Failure("NotImplemented", "Unknown action")
        try:
            return handler(request.payload, now_s)
        except UNREADABLE:
            return Failure("FormationViolation", "Unreadable payload")

    def _answer(self, unique_id: str | int, reply: Payload) -> None:
        self.answered_s = self._now_s
        if isinstance(reply, Failure):
            self.outbox.append(CallError(unique_id, reply.code, reply.description, {}).to_json())
        else:
            self.outbox.append(CallResult(unique_id, reply).to_json())
