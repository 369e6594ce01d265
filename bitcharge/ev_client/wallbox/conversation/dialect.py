"""What a version of OCPP has to provide: the JSON for our events and commands."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from bitcharge.ev_client.wallbox.commands import Command, Reply
from bitcharge.ev_client.wallbox.conversation.calls import Failure, Payload, Request
from bitcharge.ev_client.wallbox.events import Answered, Report


class Exchange(NamedTuple):
    """One kind of call that a box makes."""

    read: Callable[[Payload], Report]
    """Real boxes bend the schemas, so it raises `UNREADABLE` only if what we need is missing."""
    write: Callable[[Any, Reply], Payload]
    """Takes the report that `read` gave, and our reply to it."""


@dataclass(frozen=True)
class Dialect:
    subprotocol: str
    """Its name in a WebSocket's handshake."""
    exchanges: Mapping[str, Exchange]
    """By action."""
    fixed_replies: Mapping[str, Payload]
    """By action, for calls that we have no use for. A box may repeat one that gets an error."""
    unreadable: Failure
    opening: tuple[Command, ...]
    """What a box is told and asked first, to learn its settings."""
    request: Callable[[Command], Request]
    answer: Callable[[Command, Payload], Answered]


def empty_reply(_report: Report, _reply: Reply) -> Payload:
    return {}
