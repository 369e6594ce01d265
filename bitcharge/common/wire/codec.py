"""Messages to bytes and back. The only place where bytes from a socket are trusted or refused.

A site of one total speaks version 1. A site with circuits speaks version 2: the same messages with
wider loads, each under a topic, so that an EV receives the calls of its own circuit only.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import msgpack

from bitcharge.common.site.wiring import WHOLE, Site
from bitcharge.common.units import MAX_RATE_KW, watts_down
from bitcharge.common.wire import calls, messages
from bitcharge.common.wire.calls import Items
from bitcharge.common.wire.certificates import CREDENTIAL_BYTES
from bitcharge.common.wire.messages import (
    RUN_BYTES,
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
from bitcharge.common.wire.tally import tally_bytes

# The sockets refuse anything larger.
MAX_REPLY_BYTES = 1024  # The CURVE handshake must fit too.
MAX_BROADCAST_BYTES = 1 << 18  # The largest roster, with its credentials.


class BadMessage(ValueError):
    """The peer's fault. The text never quotes the message, so it is safe to log."""


class OtherVersion(BadMessage):
    def __init__(self, theirs: int, ours: int) -> None:
        fix = "install the same bitcharge release on both sides"
        if {theirs, ours} == {1, 2}:
            fix = (
                f"only {'it has' if theirs == 2 else 'we have'} a site file, so no power is "
                "granted. Give --site to both the station and the ev-client, or to neither"
            )
        super().__init__(
            f"the peer speaks protocol version {theirs} and this program version {ours}; {fix}"
        )


_MAX_LEASE_MS = int(messages.MAX_LEASE_S * 1000)
_MAX_RATE_W = watts_down(MAX_RATE_KW)
_JOIN_FIELDS = (len(Join._fields), Join._fields.index("credential") + 1)
"""Where a join may end, besides after the fields that it must have."""

# Types are compared exactly, because a bool is an int. Every range excludes NaN.


def _plain(kind: Any, count: int, items: Items, _topic: str = WHOLE) -> Any:
    """Read the first `count` fields of a message, which need no more than their types checked."""
    fields = items[:count]
    valid = tuple(map(type, fields)) == tuple(kind.__annotations__.values())[:count]
    return kind(*fields) if valid and (not fields or len(fields[0]) == RUN_BYTES) else None


def _roster(items: Items, topic: str) -> Roster | None:
    roster: Roster | None = _plain(Roster, 2, items)
    valid = roster and len(roster.keys) % messages.KEY_BYTES == 0
    credentials = items[2] if items[2:] and type(items[2]) is tuple else ()
    if not all(type(each) is bytes for each in credentials):
        credentials = ()
    return roster._replace(credentials=credentials, circuit=topic) if roster and valid else None


def _join(least: int, items: Items, _topic: str) -> Join | None:
    joins = (_plain(Join, count, items) for count in (*_JOIN_FIELDS, least))
    join: Join | None = next(filter(None, joins), None)
    valid = (
        join is not None
        and len(join.token) == messages.TOKEN_BYTES
        and len(join.key) == messages.KEY_BYTES
        and 1 <= join.min_peers <= messages.MAX_MIN_PEERS
        and 0 <= join.tail_ms <= messages.MAX_TAIL_S * 1000
        and 0 <= join.old_lease_ms <= _MAX_LEASE_MS
        and len(join.credential) in (0, CREDENTIAL_BYTES)
        and 0 <= join.least_share_w <= _MAX_RATE_W
        and 0 <= join.amp_w <= _MAX_RATE_W
    )
    return join if valid else None


def _report(size: int, items: Items, _topic: str) -> Report | None:
    run, token, number, masked = items[:4]
    valid = (
        type(run) is type(token) is type(masked) is bytes
        and type(number) is int
        and len(run) == RUN_BYTES
        and len(masked) == size
    )
    return Report(run, token, number, masked) if valid else None


_KINDS: dict[type, int] = {
    kind: number
    for number, kind in enumerate((Hello, Roster, Call, Refusal, Knock, Join, Report, Ack, Leave))
}
Readers = dict[int, Callable[[Items, str], Any]]

_pack = msgpack.Packer().pack


def _encode_1(message: Broadcast | Reply) -> bytes:
    fields: Items
    if isinstance(message, Call):
        fields = calls.fields_1(message)
    elif isinstance(message, Roster):
        fields = message[:3] if message.credentials else message[:2]
    else:
        fields = message
    return _pack((1, _KINDS[type(message)], *fields))


def _encode_2(message: Broadcast | Reply) -> bytes:
    kind = _KINDS[type(message)]
    if isinstance(message, Call):
        return _pack((2, message.circuit, (kind, *calls.fields_2(message))))
    if isinstance(message, Roster):
        return _pack((2, message.circuit, (kind, message.run, message.keys, message.credentials)))
    return _pack((2, WHOLE, (kind, *message)))


def _unwrap(version: int, data: bytes) -> tuple[str, Any, Items]:
    """A message's topic, the number of its kind, and its fields."""
    try:
        items = msgpack.unpackb(data, use_list=False, max_ext_len=0)
    except (ValueError, TypeError):
        raise BadMessage("it is not msgpack") from None
    if type(items) is not tuple or len(items) < 2 or type(items[0]) is not int:
        raise BadMessage("it does not start with a protocol version")
    if items[0] != version:
        raise OtherVersion(items[0], version)
    if version == 1:
        return WHOLE, items[1], items[2:]
    if tuple(map(type, items[1:3])) != (str, tuple) or not items[2]:
        raise BadMessage("it has no topic")
    return items[1], items[2][0], items[2][1:]


def _decode(version: int, readers: Readers, data: bytes) -> Any:
    topic, kind, fields = _unwrap(version, data)
    if type(kind) is not int or kind not in readers:
        raise BadMessage("its kind is unknown")
    try:
        message = readers[kind](fields, topic)
    except (ValueError, TypeError, KeyError):
        # These come from taking apart too short an array, or something that is no array.
        message = None
    if message is None:
        raise BadMessage("a field is missing, of the wrong type or out of range")
    return message


class Codec(NamedTuple):
    encode: Callable[[Broadcast | Reply], bytes]
    decode_broadcast: Callable[[bytes], Broadcast]
    decode_reply: Callable[[bytes], Reply]


def codec_for(site: Site) -> Codec:
    wide = bool(site.circuits)
    broadcasts: Readers = {
        _KINDS[Hello]: partial(_plain, Hello, 1),
        _KINDS[Roster]: _roster,
        _KINDS[Call]: calls.read_2 if wide else calls.read_1,
        _KINDS[Refusal]: partial(_plain, Refusal, 3),
    }
    replies: Readers = {
        _KINDS[Knock]: partial(_plain, Knock, 0),
        _KINDS[Join]: partial(_join, 8 if wide else 6),
        _KINDS[Report]: partial(_report, tally_bytes(len(site.no_load))),
        _KINDS[Ack]: partial(_plain, Ack, 4),
        _KINDS[Leave]: partial(_plain, Leave, 2),
    }
    version = 2 if wide else 1
    return Codec(
        encode=_encode_2 if wide else _encode_1,
        decode_broadcast=partial(_decode, version, broadcasts),
        decode_reply=partial(_decode, version, replies),
    )


def subscriptions(circuits: set[str]) -> list[bytes]:
    """How the broadcasts begin that EVs in these circuits need."""
    if circuits == {WHOLE}:
        return [b""]
    topics = [_pack((2, topic, None))[:-1] for topic in (WHOLE, *circuits)]
    # A station without a site file can then be told from none at all.
    return [*topics, _pack((1, _KINDS[Hello], None))[:-1]]
