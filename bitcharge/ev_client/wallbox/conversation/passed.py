"""A billing back end's calls to a wallbox. They go one at a time, when we have nothing to say."""

from collections import deque
from functools import partial

from bitcharge.ev_client.wallbox.conversation.calls import Calls, OnReply, Payload, Request

# How long such a call may hold up one of ours, and how long its answer is waited for.
BUSY_S = 0.3
TIMEOUT_S = 30.0
MAX_WAITING = 50


class PassedCalls:
    def __init__(self, calls: Calls) -> None:
        self._calls = calls
        self._waiting: deque[tuple[Request, OnReply]] = deque()
        self._under_way: Request | None = None

    @property
    def is_full(self) -> bool:
        return len(self._waiting) >= MAX_WAITING

    def add(self, request: Request, on_reply: OnReply) -> None:
        self._waiting.append((request, on_reply))

    def send_next(self, now_s: float) -> None:
        if self._under_way is not None or not self._waiting:
            return
        request, on_reply = self._waiting.popleft()
        self._under_way = request
        self._calls.call(request, partial(self._answered, on_reply), now_s, TIMEOUT_S, BUSY_S)

    def give_up(self, now_s: float) -> None:
        while self._waiting:
            _, on_reply = self._waiting.popleft()
            on_reply(None, now_s)

    def _answered(self, on_reply: OnReply, reply: Payload | None, now_s: float) -> None:
        self._under_way = None
        on_reply(reply, now_s)
