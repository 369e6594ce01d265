"""OCPP-J calls over one connection, without I/O: frames come in, and are taken out to be sent.

The `ocpp` package's own ChargePoint class is tied to asyncio and to the wall clock, so only its
framing is used.
"""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from ocpp.exceptions import OCPPError  # type: ignore[import-untyped]
from ocpp.messages import Call, CallError, CallResult, unpack  # type: ignore[import-untyped]

REPLY_TIMEOUT_S = 10.0
MAX_ID_LENGTH = 128
# Far more than any schema has. JSON that only just parses may be too deep to be written again.
MAX_DEPTH = 32
UNREADABLE = (LookupError, TypeError, ValueError, AttributeError, OverflowError)
"""What reading a payload raises when it is not as its schema says."""

Payload = dict[str, Any]


class Request(NamedTuple):
    action: str
    payload: Payload


Answer = Callable[[Payload], None]
"""Sends the answer to one of the peer's calls."""
OnCall = Callable[[Request, Answer, float], None]
"""Gets one of the peer's calls, and may answer it at once or later."""
OnReply = Callable[[Payload | None, float], None]
"""Gets the answer's payload, or None if no answer came."""


class Failure(Payload):
    """A CallError, which reads as an empty payload."""

    def __init__(self, code: str, description: str) -> None:
        self.code = code
        self.description = description


UNKNOWN_ACTION = Failure("NotImplemented", "Unknown action")


class BadFrame(ValueError):
    """The peer sent something that is not OCPP-J, so it cannot even be answered."""


class _Awaited(NamedTuple):
    on_reply: OnReply
    busy_until_s: float
    given_up_s: float


def accepted(reply: Payload | None) -> bool:
    return reply is not None and reply.get("status") == "Accepted"


def ignore(_reply: object, _now_s: float) -> None:
    """For a call whose answer does not matter."""


class Calls:
    def __init__(self, on_call: OnCall) -> None:
        self.answered_s = -math.inf
        """When the peer's last call was answered."""
        self._on_call = on_call
        self._outbox: list[str] = []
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
        self._outbox.append(Call(unique_id, request.action, request.payload).to_json())

    def take_frames(self) -> list[str]:
        """Hand over the frames that wait to be sent."""
        frames = self._outbox
        self._outbox = []
        return frames

    def expire(self, now_s: float) -> None:
        """Give up the calls that have waited too long for an answer."""
        self._now_s = now_s
        overdue = [key for key, each in self._awaited.items() if now_s >= each.given_up_s]
        for unique_id in overdue:
            self._awaited.pop(unique_id).on_reply(None, now_s)

    def close(self, now_s: float) -> None:
        while self._awaited:
            _, awaited = self._awaited.popitem()
            awaited.on_reply(None, now_s)
        self._outbox.clear()

    def receive(self, frame: str | bytes, now_s: float) -> None:
        try:
            message = unpack(frame)
        except (OCPPError, ValueError, RecursionError) as error:
            raise BadFrame from error
        if _is_too_deep(list(vars(message).values())):
            raise BadFrame
        self._now_s = now_s
        unique_id = message.unique_id
        if not isinstance(unique_id, str | int) or len(str(unique_id)) > MAX_ID_LENGTH:
            raise BadFrame
        if isinstance(message, Call):
            request = Request(str(message.action), _payload_of(message))
            self._on_call(request, partial(self._answer, unique_id), now_s)
            return
        awaited = self._awaited.pop(str(unique_id), None)
        if awaited is None:
            return
        if isinstance(message, CallError):
            failure = Failure(str(message.error_code), str(message.error_description))
            awaited.on_reply(failure, now_s)
        else:
            awaited.on_reply(_payload_of(message), now_s)

    def _answer(self, unique_id: str | int, reply: Payload) -> None:
        self.answered_s = self._now_s
        if isinstance(reply, Failure):
            self._outbox.append(CallError(unique_id, reply.code, reply.description, {}).to_json())
        else:
            self._outbox.append(CallResult(unique_id, reply).to_json())


def _is_too_deep(level: list[object]) -> bool:
    for _ in range(MAX_DEPTH):
        below: list[object] = []
        for value in level:
            if isinstance(value, dict):
                below.extend(value.values())
            elif isinstance(value, list):
                below.extend(value)
        if not below:
            return False
        level = below
    return True


def _payload_of(message: Call | CallResult) -> Payload:
    """Some peers send null or a list for an empty payload."""
    return message.payload if isinstance(message.payload, dict) else {}
