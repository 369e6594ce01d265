"""Messages to bytes and back. The only place where bytes from a socket are trusted or refused."""

from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple, get_args, get_type_hints

import msgpack

from bitcharge.common import messages
from bitcharge.common.messages import (
    Ack,
    Broadcast,
    Call,
    Hello,
    Join,
    Knock,
    Leave,
    Refusal,
    Reply,
    Report,
    Roster,
)
from bitcharge.common.signal import Signal
from bitcharge.common.tally import TALLY_BYTES

# The sockets refuse anything larger.
MAX_REPLY_BYTES = 1024  # The CURVE handshake must fit too.
MAX_BROADCAST_BYTES = 1 << 17  # Four times the largest roster, so that it can grow.


class BadMessage(ValueError):
    """The peer's fault. The text never quotes the message, so it is safe to log."""


class OtherVersion(BadMessage):
    def __init__(self, version: int) -> None:
        super().__init__(
            f"the peer speaks protocol version {version} and this program version "
            f"{messages.VERSION}; install the same bitcharge release on both sides"
        )


_SIGNAL_TYPES = tuple(get_type_hints(Signal).values())
_MAX_LEASE_MS = messages.MAX_LEASE_S * 1000
_MAX_COUNT = 2**62
_MAX_SIGNAL = 1e30

# Skips a named tuple's own constructor, which is written in Python. Every round comes this way.
_build: Any = tuple.__new__


def _call(fields: tuple[Any, ...]) -> Call | None:
    *head, signal = fields
    signal = signal[: len(_SIGNAL_TYPES)]
    call: Call = _build(Call, (*head, _build(Signal, signal)))
    valid = (
        tuple(map(type, signal)) == _SIGNAL_TYPES
        and min(signal) >= 0
        and sum(signal) < _MAX_SIGNAL  # Also false for NaN.
        and 0 <= call.adopted <= call.basis < call.round < _MAX_COUNT
        and 0 <= call.step < _MAX_COUNT
        and 0 < call.lease_ms <= _MAX_LEASE_MS
        and 0 <= call.scale <= 1
        and (call.share_w is None or call.share_w >= 0)
    )
    return call if valid else None


def _roster(fields: tuple[Any, ...]) -> Roster | None:
    roster = Roster(*fields)
    return None if len(roster.keys) % messages.KEY_BYTES else roster


def _join(fields: tuple[Any, ...]) -> Join | None:
    join = Join(*fields)
    valid = (
        len(join.token) == messages.TOKEN_BYTES
        and len(join.key) == messages.KEY_BYTES
        and 1 <= join.min_peers <= messages.MAX_MIN_PEERS
        and 0 <= join.tail_ms <= messages.MAX_TAIL_S * 1000
        and 0 <= join.old_lease_ms <= _MAX_LEASE_MS
    )
    return join if valid else None


def _report(fields: tuple[Any, ...]) -> Report | None:
    report: Report = _build(Report, fields)
    return report if len(report.masked) == TALLY_BYTES else None


class _Layout(NamedTuple):
    end: int
    """Where its fields end. Whatever follows is from a later release, and is ignored."""
    shapes: set[tuple[type, ...]]
    checked: Callable[[tuple[Any, ...]], Any]
    """Builds the message, or gives None if a field is out of range."""


def _layout(kind: Any, checked: Callable[[tuple[Any, ...]], Any] | None = None) -> _Layout:
    hints = get_type_hints(kind).values()
    options = [(tuple,) if hint is Signal else get_args(hint) or (hint,) for hint in hints]
    return _Layout(2 + len(options), set(product(*options)), checked or kind._make)


_KINDS: dict[type, int] = {
    kind: number
    for number, kind in enumerate((Hello, Roster, Call, Refusal, Knock, Join, Report, Ack, Leave))
}
_BROADCASTS = {
    _KINDS[Hello]: _layout(Hello),
    _KINDS[Roster]: _layout(Roster, _roster),
    _KINDS[Call]: _layout(Call, _call),
    _KINDS[Refusal]: _layout(Refusal),
}
_REPLIES = {
    _KINDS[Knock]: _layout(Knock),
    _KINDS[Join]: _layout(Join, _join),
    _KINDS[Report]: _layout(Report, _report),
    _KINDS[Ack]: _layout(Ack),
    _KINDS[Leave]: _layout(Leave),
}

_pack = msgpack.Packer().pack


def encode(message: Broadcast | Reply) -> bytes:
    """An array of the version, the kind, and the fields in order."""
    return _pack((messages.VERSION, _KINDS[type(message)], *message))


def _decode(data: bytes, layouts: dict[int, _Layout]) -> Any:
    try:
        items = msgpack.unpackb(data, use_list=False, max_ext_len=0)
    except (ValueError, TypeError):
        raise BadMessage("it is not msgpack") from None
    if type(items) is not tuple or len(items) < 2 or type(items[0]) is not int:
        raise BadMessage("it does not start with a protocol version")
    if items[0] != messages.VERSION:
        raise OtherVersion(items[0])
    if type(items[1]) is not int or items[1] not in layouts:
        raise BadMessage("its kind is unknown")
    end, shapes, checked = layouts[items[1]]
    fields = items[2:end]
    # Exact types, because a bool is an int and NaN fails every comparison with a limit.
    if tuple(map(type, fields)) not in shapes:
        raise BadMessage("a field is missing or has the wrong type")
    message = checked(fields)
    if message is None or (fields and len(fields[0]) != messages.RUN_BYTES):
        raise BadMessage("a field is out of range")
    return message


def decode_broadcast(data: bytes) -> Broadcast:
    message: Broadcast = _decode(data, _BROADCASTS)
    return message


def decode_reply(data: bytes) -> Reply:
    message: Reply = _decode(data, _REPLIES)
    return message
