"""Messages to bytes and back. The only place where bytes from a socket are trusted or refused."""

from collections.abc import Callable
from functools import partial
from typing import Any

import msgpack

from bitcharge.common.wire import messages
from bitcharge.common.wire.messages import (
    RUN_BYTES,
    VERSION,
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
    build,
)
from bitcharge.common.wire.signal import Signal
from bitcharge.common.wire.tally import TALLY_BYTES

# The sockets refuse anything larger.
MAX_REPLY_BYTES = 1024  # The CURVE handshake must fit too.
MAX_BROADCAST_BYTES = 1 << 17  # Four times the largest roster, so that it can grow.


class BadMessage(ValueError):
    """The peer's fault. The text never quotes the message, so it is safe to log."""


class OtherVersion(BadMessage):
    def __init__(self, version: int) -> None:
        super().__init__(
            f"the peer speaks protocol version {version} and this program version "
            f"{VERSION}; install the same bitcharge release on both sides"
        )


Items = tuple[Any, ...]
"""A decoded array: the version, the kind, the fields, and whatever a later release has added."""

_MAX_LEASE_MS = int(messages.MAX_LEASE_S * 1000)
_MAX_COUNT = 2**62
_MAX_SIGNAL = 1e30
_ON_ONE_TOTAL = Signal(0.0, False, 0)[7:]

# Types are compared exactly, because a bool is an int. Every range excludes NaN.


def _plain(kind: Any, items: Items) -> Any:
    """Read a message whose fields need no more than their types checked."""
    types = tuple(kind.__annotations__.values())
    fields = items[2 : 2 + len(types)]
    valid = tuple(map(type, fields)) == types and (not fields or len(fields[0]) == RUN_BYTES)
    return kind._make(fields) if valid else None


def _roster(items: Items) -> Roster | None:
    roster: Roster | None = _plain(Roster, items)
    return roster if roster and len(roster.keys) % messages.KEY_BYTES == 0 else None


def _join(items: Items) -> Join | None:
    join: Join | None = _plain(Join, items)
    valid = (
        join is not None
        and len(join.token) == messages.TOKEN_BYTES
        and len(join.key) == messages.KEY_BYTES
        and 1 <= join.min_peers <= messages.MAX_MIN_PEERS
        and 0 <= join.tail_ms <= messages.MAX_TAIL_S * 1000
        and 0 <= join.old_lease_ms <= _MAX_LEASE_MS
    )
    return join if valid else None


# Every round is a call and a report for each EV, so these two are spelled out for speed.


def _call(items: Items) -> Call | None:
    run, epoch, number, lease_ms, step, share_w, renew, basis, raised, scale = items[2:12]
    adopted, settled, waiting, signal = items[12:16]
    gamma, exceeded, search, gate, small_kw, small_gate, largest_kw = signal = signal[:7]
    valid = (
        type(run) is type(epoch) is bytes
        and type(number) is type(lease_ms) is type(step) is type(basis) is type(adopted) is int
        and type(renew) is type(raised) is type(settled) is type(waiting) is type(exceeded) is bool
        and type(scale) is type(gamma) is type(gate) is float
        and type(small_kw) is type(small_gate) is type(largest_kw) is float
        and type(search) is int
        and len(run) == RUN_BYTES
        and 0 <= adopted <= basis < number < _MAX_COUNT
        and 0 <= step < _MAX_COUNT
        and 0 < lease_ms <= _MAX_LEASE_MS
        and 0.0 <= scale <= 1.0
        and (share_w is None or (type(share_w) is int and share_w >= 0))
        and 0.0 <= gamma < _MAX_SIGNAL
        and 0.0 <= gate < _MAX_SIGNAL
        and 0.0 <= small_kw < _MAX_SIGNAL
        and 0.0 <= small_gate < _MAX_SIGNAL
        and 0.0 <= largest_kw < _MAX_SIGNAL
    )
    return build(Call, items[2:15] + (build(Signal, signal + _ON_ONE_TOTAL),)) if valid else None  # noqa: RUF005


def _report(items: Items) -> Report | None:
    run, token, number, masked = fields = items[2:6]
    valid = (
        type(run) is type(token) is type(masked) is bytes
        and type(number) is int
        and len(run) == RUN_BYTES
        and len(masked) == TALLY_BYTES
    )
    return build(Report, fields) if valid else None


_KINDS: dict[type, int] = {
    kind: number
    for number, kind in enumerate((Hello, Roster, Call, Refusal, Knock, Join, Report, Ack, Leave))
}
Readers = dict[int, Callable[[Items], Any]]
_BROADCASTS: Readers = {
    _KINDS[Hello]: partial(_plain, Hello),
    _KINDS[Roster]: _roster,
    _KINDS[Call]: _call,
    _KINDS[Refusal]: partial(_plain, Refusal),
}
_REPLIES: Readers = {
    _KINDS[Knock]: partial(_plain, Knock),
    _KINDS[Join]: _join,
    _KINDS[Report]: _report,
    _KINDS[Ack]: partial(_plain, Ack),
    _KINDS[Leave]: partial(_plain, Leave),
}

_pack = msgpack.Packer().pack


def encode(message: Broadcast | Reply) -> bytes:
    if type(message) is Call:
        return _pack((VERSION, _KINDS[Call], *message[:-1], message.signal[:7]))
    return _pack((VERSION, _KINDS[type(message)], *message))


def _decode(readers: Readers, data: bytes) -> Any:
    try:
        items = msgpack.unpackb(data, use_list=False, max_ext_len=0)
    except (ValueError, TypeError):
        raise BadMessage("it is not msgpack") from None
    if type(items) is not tuple or len(items) < 2 or type(items[0]) is not int:
        raise BadMessage("it does not start with a protocol version")
    if items[0] != VERSION:
        raise OtherVersion(items[0])
    if type(items[1]) is not int or (read := readers.get(items[1])) is None:
        raise BadMessage("its kind is unknown")
    try:
        message = read(items)
    except (ValueError, TypeError, KeyError):  # From taking apart too short an array, or no array.
        message = None
    if message is None:
        raise BadMessage("a field is missing, of the wrong type or out of range")
    return message


decode_broadcast: Callable[[bytes], Broadcast] = partial(_decode, _BROADCASTS)
decode_reply: Callable[[bytes], Reply] = partial(_decode, _REPLIES)
