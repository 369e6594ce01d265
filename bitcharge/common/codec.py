"""Messages to bytes and back. The only place where bytes from a socket are trusted or refused."""

from collections.abc import Callable
from operator import itemgetter
from typing import Any, cast, get_args, get_type_hints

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


def _call_is_valid(call: Call) -> bool:
    return (
        tuple(map(type, call.signal)) == _SIGNAL_TYPES
        and min(call.signal) >= 0
        and sum(call.signal) < _MAX_SIGNAL  # Also false for NaN.
        and 0 <= call.basis < call.round < _MAX_COUNT
        and 0 <= call.adopted <= call.basis
        and 0 <= call.step < _MAX_COUNT
        and 0 < call.lease_ms <= _MAX_LEASE_MS
        and 0 <= call.scale <= 1
        and (call.share_w is None or call.share_w >= 0)
    )


def _roster_is_valid(roster: Roster) -> bool:
    return len(roster.keys) % messages.KEY_BYTES == 0


def _join_is_valid(join: Join) -> bool:
    return (
        len(join.token) == messages.TOKEN_BYTES
        and len(join.key) == messages.KEY_BYTES
        and 1 <= join.min_peers <= messages.MAX_MIN_PEERS
        and 0 <= join.tail_ms <= messages.MAX_TAIL_S * 1000
        and 0 <= join.old_lease_ms <= _MAX_LEASE_MS
    )


class _Layout:
    """How one kind of message is read from a decoded map."""

    def __init__(self, kind: Any, is_valid: Callable[[Any], bool] = lambda _: True) -> None:
        self._kind = kind
        self._is_valid = is_valid
        # "v" and "t" come along so that the getter returns a tuple even for an empty message.
        self._values = itemgetter("v", "t", *kind._fields)
        self._shapes: set[tuple[type, ...]] = {(int, str)}
        for hint in get_type_hints(kind).values():
            options = (tuple,) if hint is Signal else get_args(hint) or (hint,)
            self._shapes = {(*shape, option) for shape in self._shapes for option in options}

    def read(self, fields: dict[str, Any]) -> Any:
        try:
            values = self._values(fields)
        except KeyError:
            raise BadMessage("a field is missing") from None
        # Exact types, because a bool is an int and NaN fails every comparison with a limit.
        if tuple(map(type, values)) not in self._shapes:
            raise BadMessage("a field has the wrong type")
        if self._kind is Call:
            signal = fields["signal"][: len(_SIGNAL_TYPES)]
            if len(signal) < len(_SIGNAL_TYPES):
                raise BadMessage("the signal is too short")
            fields["signal"] = Signal._make(signal)
            values = self._values(fields)
        message = self._kind._make(values[2:])
        if not self._is_valid(message) or (message and len(message.run) != messages.RUN_BYTES):
            raise BadMessage("a field is out of range")
        return message


_BROADCASTS = {
    "hello": _Layout(Hello),
    "roster": _Layout(Roster, _roster_is_valid),
    "call": _Layout(Call, _call_is_valid),
    "refusal": _Layout(Refusal),
}
_REPLIES = {
    "knock": _Layout(Knock),
    "join": _Layout(Join, _join_is_valid),
    "report": _Layout(Report, lambda report: len(report.masked) == TALLY_BYTES),
    "ack": _Layout(Ack),
    "leave": _Layout(Leave),
}


def encode(message: Broadcast | Reply) -> bytes:
    fields = {"v": messages.VERSION, "t": type(message).__name__.lower()}
    fields.update(zip(message._fields, message, strict=True))
    return msgpack.packb(fields)


def _decode(data: bytes, layouts: dict[str, _Layout], max_bytes: int) -> Any:
    if len(data) > max_bytes:
        raise BadMessage("it is too large")
    try:
        fields = msgpack.unpackb(data, use_list=False, max_ext_len=0)
    except (ValueError, TypeError):
        raise BadMessage("it is not msgpack") from None
    if type(fields) is not dict or type(version := fields.get("v")) is not int:
        raise BadMessage("it has no protocol version")
    if version != messages.VERSION:
        raise OtherVersion(version)
    if type(kind := fields.get("t")) is not str or kind not in layouts:
        raise BadMessage("its kind is unknown")
    return layouts[kind].read(fields)


def decode_broadcast(data: bytes) -> Broadcast:
    return cast("Broadcast", _decode(data, _BROADCASTS, MAX_BROADCAST_BYTES))


def decode_reply(data: bytes) -> Reply:
    return cast("Reply", _decode(data, _REPLIES, MAX_REPLY_BYTES))
