"""OCPP-J calls over one connection, without I/O: frames come in, and go out through `outbox`.

The `ocpp` package's own ChargePoint class is tied to asyncio and to the wall clock, so only its
framing is used.
"""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from ocpp.exceptions import OCPPError  # type: ignore[import-untyped]
from ocpp.messages import Call, CallError, CallResult, unpack  # type: ignore[import-untyped]

Payload = dict[str, Any]
Handler = Callable[[Payload, float], Payload]
# Gets the answer's payload, which is empty for a CallError and None if no answer came.
OnReply = Callable[[Payload | None, float], None]

REPLY_TIMEOUT_S = 10.0
MAX_ID_LENGTH = 128


class Request(NamedTuple):
    action: str
    payload: Payload


class BadFrame(ValueError):
    """The peer sent something that is not OCPP-J, so it cannot even be answered."""


class _Awaited(NamedTuple):
    unique_id: str
    sent_s: float
    on_reply: OnReply


def accepted(reply: Payload | None) -> bool:
    return reply is not None and reply.get("status") == "Accepted"


class Calls:
    def __init__(self, handlers: Mapping[str, Handler]) -> None:
        self.outbox: list[str] = []
        self.answered_s = -math.inf
        """When the peer's last call was answered."""
        self._handlers = handlers
        self._ids = itertools.count(1)
        self._awaited: _Awaited | None = None

    @property
    def busy(self) -> bool:
        """OCPP allows one unanswered call in each direction."""
        return self._awaited is not None

    def call(self, request: Request, on_reply: OnReply, now_s: float) -> None:
        self._awaited = _Awaited(str(next(self._ids)), now_s, on_reply)
        self.outbox.append(Call(self._awaited.unique_id, *request).to_json())

    def expire(self, now_s: float) -> None:
        if self._awaited and now_s >= self._awaited.sent_s + REPLY_TIMEOUT_S:
            self._finish(None, now_s)

    def close(self, now_s: float) -> None:
        self.outbox.clear()
        self._finish(None, now_s)

    def receive(self, frame: str | bytes, now_s: float) -> None:
        try:
            message = unpack(frame)
        except (OCPPError, ValueError, RecursionError) as error:
            raise BadFrame from error
        unique_id = message.unique_id
        if not isinstance(unique_id, str | int) or len(str(unique_id)) > MAX_ID_LENGTH:
            raise BadFrame
        if isinstance(message, Call):
            self.outbox.append(self._answer(message, now_s).to_json())
            self.answered_s = now_s
        elif self._awaited and str(unique_id) == self._awaited.unique_id:
            answered = isinstance(message, CallResult) and isinstance(message.payload, dict)
            self._finish(message.payload if answered else {}, now_s)

    def _finish(self, reply: Payload | None, now_s: float) -> None:
        awaited, self._awaited = self._awaited, None
        if awaited:
            awaited.on_reply(reply, now_s)

    def _answer(self, call: Call, now_s: float) -> CallResult | CallError:
        # Real boxes bend the schemas, so a call is refused only if what we need is not in it.
        handler = self._handlers.get(str(call.action))
        if handler is None:
            return CallError(call.unique_id, "NotImplemented", "Unknown action", {})
        try:
            return CallResult(call.unique_id, handler(call.payload or {}, now_s))
        except (LookupError, TypeError, ValueError, AttributeError, OverflowError):
            return CallError(call.unique_id, "FormationViolation", "Unreadable payload", {})
