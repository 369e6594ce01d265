"""Messages to bytes and back. The only place where bytes from a socket are trusted or refused.

A site of one total speaks version 1. A site with circuits speaks version 2: the same messages with
wider loads, each under a topic, so that an EV receives the calls of its own circuit only.
"""

from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

import msgpack

from bitcharge.common.site.loads import PARTS, SHAPES, UNMEASURED
from bitcharge.common.site.wiring import WHOLE, Site
from bitcharge.common.units import MAX_RATE_KW, watts_down
from bitcharge.common.wire import messages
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
    SlowShare,
)
from bitcharge.common.wire.signal import Signal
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


Items = tuple[Any, ...]
"""A message's fields, and whatever a later release has added."""

_MAX_LEASE_MS = int(messages.MAX_LEASE_S * 1000)
_MAX_COUNT = 2**62
_MAX_RATE_W = watts_down(MAX_RATE_KW)
_MAX_SIGNAL = 1e30
_SIGNAL_FIELDS_1 = 7
_CALL_FIELDS = 14
_JOIN_FIELDS = (len(Join._fields), Join._fields.index("credential") + 1)
"""Where a join may end, besides after the fields that it must have."""
_FIRST_SHAPES = tuple(SHAPES.values()).index(UNMEASURED) + 1
"""An EV may insist on exactly this many scales and signals, so the rest follow at the end."""
_LAST_SHAPES = len(SHAPES) - _FIRST_SHAPES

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


def _tail_and_slow(items: Items) -> tuple[int, tuple[SlowShare, ...]]:
    """A call may end before these. To go without them is safe: no slow EV is renewed."""
    if tuple(map(type, items[:2])) != (int, tuple):
        return 0, ()
    shares = tuple(SlowShare(*each[:4]) for each in items[1])
    if not 0 <= items[0] <= messages.MAX_TAIL_S * 1000 or not all(
        tuple(map(type, each)) == (bytes, int, int, bool) and each.share_w >= 0 for each in shares
    ):
        raise ValueError
    return items[0], shares


_NO_WALLBOXES = (False, (), 0, 0)


def _for_wallboxes(items: Items) -> tuple[bool, tuple[bytes, ...], int, int]:
    """A call may end before these too: `takes_unmetered`, `benched`, `room` and `trials`."""
    if tuple(map(type, items[:4])) != (bool, tuple, int, int):
        return _NO_WALLBOXES
    takes_unmetered, benched, room, trials = items[:4]
    if room < 0 or trials < 0 or not all(type(key) is bytes for key in benched):
        raise ValueError
    return takes_unmetered, benched, room, trials


def _all_shapes(first: Items, last: Items) -> Items:
    """Where a station has no word for the last shapes, that for `UNMEASURED` covers them."""
    if len(first) != _FIRST_SHAPES:
        raise ValueError
    has_last = bool(last) and type(last[0]) is tuple and len(last[0]) == _LAST_SHAPES
    return first + (last[0] if has_last else first[-1:] * _LAST_SHAPES)


# Every round is a call and a report for each EV, so these are spelled out for speed. With
# many processes on cold caches, plain comparisons beat `map`, `min` and the like.


_SIGNAL_DEFAULTS = tuple(Signal(0.0, False, 0))[_SIGNAL_FIELDS_1:]


def _signal(items: Items, more: Items = _SIGNAL_DEFAULTS) -> Signal:
    gamma, exceeded, search, gate, small_kw, small_gate, largest_kw = fields = items[:7]
    if not (
        type(gamma) is type(gate) is type(small_kw) is type(small_gate) is type(largest_kw) is float
        and type(exceeded) is bool
        and type(search) is int
        and 0.0 <= gamma < _MAX_SIGNAL
        and 0.0 <= gate < _MAX_SIGNAL
        and 0.0 <= small_kw < _MAX_SIGNAL
        and 0.0 <= small_gate < _MAX_SIGNAL
        and 0.0 <= largest_kw < _MAX_SIGNAL
    ):
        raise ValueError
    return Signal(*fields, *more)


def _wide_signal(items: Items) -> Signal:
    more = items[_SIGNAL_FIELDS_1 : len(Signal._fields)]
    valid = all(type(each) is float and 0.0 <= each < _MAX_SIGNAL for each in more)
    if not valid or len(more) != len(_SIGNAL_DEFAULTS):
        raise ValueError
    return _signal(items, more)


def _call(items: Items, topic: str, wide: bool = False) -> Call | None:
    (
        run, epoch, number, lease_ms, step, share_w, renew, basis, raised,
        scale, adopted, settled, waiting, signal,
    ) = items[:_CALL_FIELDS]  # fmt: skip
    more = items[_CALL_FIELDS:]
    if wide:
        scales = _all_shapes(scale, more[6:])
        by_shape = _all_shapes(signal, more[7:])
        signals = tuple([None if each is None else _wide_signal(each) for each in by_shape])
        valid = (
            type(raised) is int
            and 0 <= raised < 1 << len(PARTS)
            and all(type(each) is float and 0.0 <= each <= 1.0 for each in scales)
        )
    else:
        scales, signals = (scale,), (_signal(signal),)
        valid = type(raised) is bool and type(scale) is float and 0.0 <= scale <= 1.0
    valid = (
        valid
        and type(run) is type(epoch) is bytes
        and type(number) is type(lease_ms) is type(step) is type(basis) is type(adopted) is int
        and type(renew) is type(settled) is type(waiting) is bool
        and len(run) == RUN_BYTES
        and 0 <= adopted <= basis < number < _MAX_COUNT
        and 0 <= step < _MAX_COUNT
        and 0 < lease_ms <= _MAX_LEASE_MS
        and (share_w is None or (type(share_w) is int and share_w >= 0))
    )
    tail_ms, slow = _tail_and_slow(more) if more else (0, ())
    takes_unmetered, benched, room, trials = _for_wallboxes(more[2:]) if more else _NO_WALLBOXES
    if not valid:
        return None
    return Call(
        run, epoch, number, lease_ms, step, share_w, renew, basis, raised,
        scales, adopted, settled, waiting, signals, tail_ms, slow, topic,
        takes_unmetered, benched, room, trials,
    )  # fmt: skip


def _report(size: int, items: Items, _topic: str) -> Report | None:
    run, token, number, masked = fields = items[:4]
    valid = (
        type(run) is type(token) is type(masked) is bytes
        and type(number) is int
        and len(run) == RUN_BYTES
        and len(masked) == size
    )
    return Report(*fields) if valid else None


_KINDS: dict[type, int] = {
    kind: number
    for number, kind in enumerate((Hello, Roster, Call, Refusal, Knock, Join, Report, Ack, Leave))
}
Readers = dict[int, Callable[[Items, str], Any]]

_pack = msgpack.Packer().pack
_fields_of_call = attrgetter(*Call.__match_args__)
_REPORT_HEAD = (1, _KINDS[Report])


def _fields(message: Broadcast | Reply) -> Items:
    return _fields_of_call(message) if isinstance(message, Call) else message


def _optional_fields(call: Call) -> Items:
    return call.tail_ms, call.slow, call.takes_unmetered, call.benched, call.room, call.trials


def _encode_1(message: Broadcast | Reply) -> bytes:
    if type(message) is Report:
        return _pack(_REPORT_HEAD + message)
    fields = _fields(message)
    if type(message) is Call:
        scale, signal = message.scales[0], tuple(message.signals[0] or ())[:_SIGNAL_FIELDS_1]
        more = _optional_fields(message) if message.tail_ms or message.slow else ()
        fields = (*fields[:8], bool(message.raised), scale, *fields[10:13], signal, *more)
    elif type(message) is Roster:
        fields = fields[: 3 if message.credentials else 2]
    return _pack((1, _KINDS[type(message)], *fields))


def _encode_2(message: Broadcast | Reply) -> bytes:
    if isinstance(message, Call):
        scales, last_scales = message.scales[:_FIRST_SHAPES], message.scales[_FIRST_SHAPES:]
        signals, last_signals = message.signals[:_FIRST_SHAPES], message.signals[_FIRST_SHAPES:]
        fields = _fields(message)
        fields = (*fields[:9], scales, *fields[10:13], signals, *_optional_fields(message))
        return _pack((2, message.circuit, (_KINDS[Call], *fields, last_scales, last_signals)))
    if isinstance(message, Roster):
        return _pack((2, message.circuit, (_KINDS[Roster], *message[:-1])))
    return _pack((2, WHOLE, (_KINDS[type(message)], *message)))


def _decoder(version: int, readers: Readers) -> Callable[[bytes], Any]:
    unpack = msgpack.unpackb

    def decode(data: bytes) -> Any:
        try:
            items = unpack(data, use_list=False, max_ext_len=0)
        except (ValueError, TypeError):
            raise BadMessage("it is not msgpack") from None
        if type(items) is not tuple or len(items) < 2 or type(items[0]) is not int:
            raise BadMessage("it does not start with a protocol version")
        if items[0] != version:
            raise OtherVersion(items[0], version)
        if version == 1:
            topic, kind, fields = WHOLE, items[1], items[2:]
        elif tuple(map(type, items[1:3])) == (str, tuple) and items[2]:
            topic, kind, fields = items[1], items[2][0], items[2][1:]
        else:
            raise BadMessage("it has no topic")
        if type(kind) is not int or (read := readers.get(kind)) is None:
            raise BadMessage("its kind is unknown")
        try:
            message = read(fields, topic)
        except (
            ValueError,
            TypeError,
            KeyError,
        ):  # From taking apart too short an array, or no array.
            message = None
        if message is None:
            raise BadMessage("a field is missing, of the wrong type or out of range")
        return message

    return decode


class Codec(NamedTuple):
    encode: Callable[[Broadcast | Reply], bytes]
    decode_broadcast: Callable[[bytes], Broadcast]
    decode_reply: Callable[[bytes], Reply]


def codec_for(site: Site) -> Codec:
    wide = bool(site.circuits)
    broadcasts: Readers = {
        _KINDS[Hello]: partial(_plain, Hello, 1),
        _KINDS[Roster]: _roster,
        _KINDS[Call]: partial(_call, wide=True) if wide else _call,
        _KINDS[Refusal]: partial(_plain, Refusal, 3),
    }
    replies: Readers = {
        _KINDS[Knock]: partial(_plain, Knock, 0),
        _KINDS[Join]: partial(_join, 8 if wide else 6),
        _KINDS[Report]: partial(_report, tally_bytes(len(site.no_load))),
        _KINDS[Ack]: partial(_plain, Ack, 4),
        _KINDS[Leave]: partial(_plain, Leave, 2),
    }
    version, encode = (2, _encode_2) if wide else (1, _encode_1)
    return Codec(encode, _decoder(version, broadcasts), _decoder(version, replies))


def subscriptions(circuits: set[str]) -> list[bytes]:
    """How the broadcasts begin that EVs in these circuits need."""
    if circuits == {WHOLE}:
        return [b""]
    topics = [_pack((2, topic, None))[:-1] for topic in (WHOLE, *circuits)]
    # A station without a site file can then be told from none at all.
    return [*topics, _pack((1, _KINDS[Hello], None))[:-1]]
