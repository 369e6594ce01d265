import math
import random
from contextlib import suppress
from dataclasses import replace

import msgpack
import pytest

from bitcharge.common.site.wiring import Circuit, Site
from bitcharge.common.wire.binding import Binding, Cause
from bitcharge.common.wire.codec import MAX_BROADCAST_BYTES, BadMessage, OtherVersion, codec_for
from bitcharge.common.wire.messages import (
    MAX_EVS,
    Ack,
    Call,
    Hello,
    Join,
    Knock,
    Leave,
    Refusal,
    Report,
    Roster,
    SlowShare,
)
from bitcharge.common.wire.signal import Signal
from bitcharge.common.wire.tally import tally_bytes
from tests.support import decode_reply, encode

RUN, TOKEN, KEY = b"r" * 8, b"t" * 8, b"k" * 32
SIGNAL = Signal(1.5, True, 3)
CALL = Call(RUN, b"e" * 8, 9, 10_000, 4, None, True, 8, True, (1.0,), 7, False, False, (SIGNAL,))
JOIN = Join(RUN, TOKEN, KEY, 3, 0, 0)
REPORT = Report(RUN, TOKEN, 9, bytes(tally_bytes(1)))
BROADCASTS = [Hello(RUN), Roster(RUN, KEY), CALL, Refusal(RUN, KEY, "full")]
REPLIES = [Knock(), JOIN, REPORT, Ack(RUN, TOKEN, 9, True), Leave(RUN, TOKEN)]

NARROW = codec_for(Site())
WIDE = codec_for(Site(circuits={"east": Circuit("east")}))
WIDE_CALL = replace(
    CALL, raised=0b1011, scales=(0.5,) * 15 + (0.25,), signals=(None, SIGNAL) * 8, circuit="east"
)
WIDE_BROADCASTS = [Hello(RUN), Roster(RUN, KEY, (), "east"), WIDE_CALL, BROADCASTS[3]]
WIDE_REPLIES = [
    Knock(),
    JOIN._replace(bay="A1", wiring="east/L1/230"),
    REPORT._replace(masked=bytes(450)),
    *REPLIES[3:],
]


def decode_like(message, data, codec=NARROW):
    is_reply = any(type(message) is type(reply) for reply in REPLIES)
    return codec.decode_reply(data) if is_reply else codec.decode_broadcast(data)


LATER_FIELDS = {
    Roster: Roster.__match_args__[2:],
    Call: Call.__match_args__[14:],
    Join: Join.__match_args__[6:],
}


def wire_fields(message):
    """Those that every message of version 1 has."""
    names = {"scales": "scale", "signals": "signal"}
    return [
        names.get(name, name)
        for name in message.__match_args__
        if name not in LATER_FIELDS.get(type(message), ())
    ]


def changed(message, **fields):
    """Its bytes with other values for some fields. New ones go at the end."""
    names = ("version", "kind", *wire_fields(message))
    items = dict(zip(names, msgpack.unpackb(encode(message))[: len(names)], strict=True))
    return msgpack.packb(list((items | fields).values()))


@pytest.mark.parametrize("message", BROADCASTS + REPLIES, ids=lambda m: type(m).__name__)
def test_a_message_survives_the_wire_and_unknown_fields_are_ignored(message):
    decoded = decode_like(message, changed(message, circuit=[1, 2]))
    assert (type(decoded), decoded) == (type(message), message)


@pytest.mark.parametrize(
    ("message", "fields"),
    [
        (CALL, {"scale": math.nan}),
        (CALL, {"scale": 1.5}),
        (CALL, {"round": True}),
        (CALL, {"basis": 9}),
        (CALL, {"lease_ms": 10**9}),
        (CALL, {"share_w": -1}),
        (CALL, {"signal": [math.nan, *SIGNAL[1:]]}),
        (CALL, {"signal": [-1.0, *SIGNAL[1:]]}),
        (CALL, {"signal": [*SIGNAL[:6], math.inf]}),
        (CALL, {"signal": [1.0]}),
        (CALL, {"signal": {}}),
        (CALL, {"signal": 7}),
        (CALL, {"kind": 6}),
        (JOIN, {"key": b"short"}),
        (JOIN, {"tail_ms": 10**9}),
        (JOIN, {"min_peers": 10**6}),
        (REPORT, {"masked": b""}),
        (REPORT, {"round": 9.0}),
        (REPORT, {"run": b""}),
        (REPORT, {"kind": [6]}),
    ],
)
def test_a_field_of_the_wrong_type_or_range_is_refused(message, fields):
    with pytest.raises(BadMessage):
        decode_like(message, changed(message, **fields))


@pytest.mark.parametrize("message", [CALL, JOIN, REPORT])
def test_every_field_has_its_type_checked(message):
    wrong = [{name: "text"} for name in wire_fields(message)]
    if message is CALL:
        wrong += [{"signal": [*SIGNAL[:at], "text", *SIGNAL[at + 1 :]]} for at in range(7)]
    for fields in wrong:
        with pytest.raises(BadMessage):
            decode_like(message, changed(message, **fields))


@pytest.mark.parametrize("codec", [NARROW, WIDE])
def test_the_optional_fields_survive_the_wire(codec):
    call, slow = CALL if codec is NARROW else WIDE_CALL, (SlowShare(KEY, 4_000, 7, True),)
    for message in (
        replace(call, tail_ms=14_000, slow=slow),
        Roster(RUN, KEY, (bytes(160),)),
        JOIN._replace(knows_slow_lane=True, credential=bytes(160)),
        JOIN._replace(least_share_w=1380, amp_w=230),
        replace(call, tail_ms=14_000, takes_unmetered=True, benched=(KEY,), room=5, trials=2),
    ):
        assert decode_like(message, codec.encode(message), codec) == message
    for message in (
        replace(call, slow=((KEY, -1, 7, True),)),
        replace(call, slow=((KEY, 1.0, 7, True),)),
        replace(call, slow=(7,)),
        JOIN._replace(credential=bytes(161)),
        JOIN._replace(least_share_w=-1),
        JOIN._replace(amp_w=2**40),
        replace(call, tail_ms=1, benched=(7,)),
    ):
        with pytest.raises(BadMessage):
            decode_like(message, codec.encode(message), codec)


def test_a_join_may_end_after_its_credential():
    join = JOIN._replace(knows_slow_lane=True, credential=bytes(160))
    assert decode_reply(msgpack.packb([1, 5, *join[:10]])) == join


def test_a_call_has_13_shapes_in_place_and_may_lack_the_rest():
    call = replace(WIDE_CALL, scales=(1.0,) * 12 + (0.5, 0.1, 0.2, 0.3), signals=(SIGNAL,) * 16)
    version, topic, items = msgpack.unpackb(WIDE.encode(call))
    assert len(items[10]) == len(items[14]) == 13
    decoded = WIDE.decode_broadcast(msgpack.packb([version, topic, items[:17]]))
    assert decoded == replace(call, scales=(1.0,) * 12 + (0.5,) * 4)


def test_the_largest_roster_fits_a_broadcast():
    roster = Roster(RUN, KEY * MAX_EVS, (bytes(160),) * MAX_EVS)
    assert len(WIDE.encode(roster)) < MAX_BROADCAST_BYTES


def test_another_version_is_named():
    with pytest.raises(OtherVersion, match=r"version 2 .* version 1"):
        decode_reply(changed(REPORT, version=2))


@pytest.mark.parametrize("message", WIDE_BROADCASTS + WIDE_REPLIES, ids=lambda m: type(m).__name__)
def test_a_message_of_a_site_with_circuits_survives_the_wire(message):
    version, topic, items = msgpack.unpackb(WIDE.encode(message))
    decoded = decode_like(message, msgpack.packb([version, topic, [*items, "later"]]), WIDE)
    assert (type(decoded), decoded) == (type(message), message)


@pytest.mark.parametrize(
    "fields",
    [
        {"raised": 1 << 10},
        {"raised": True},
        {"scales": (1.0,) * 12},
        {"scales": (math.nan,) * 13},
        {"signals": (SIGNAL,)},
        {"signals": (SIGNAL._replace(gamma=-1.0),) * 13},
        {"signals": ((*SIGNAL[:-1], math.nan),) * 13},
        {"circuit": 7},
    ],
)
def test_a_bad_call_of_a_circuit_is_refused(fields):
    with pytest.raises(BadMessage):
        WIDE.decode_broadcast(WIDE.encode(replace(WIDE_CALL, **fields)))


@pytest.mark.parametrize(
    ("codec", "messages"), [(NARROW, BROADCASTS + REPLIES), (WIDE, WIDE_BROADCASTS + WIDE_REPLIES)]
)
def test_damaged_bytes_raise_nothing_but_bad_message(codec, messages):
    draw, refused = random.Random(1), 0
    for _ in range(20_000):
        message = draw.choice(messages)
        data = bytearray(codec.encode(message))
        for _ in range(draw.randint(1, 3)):
            data[draw.randrange(len(data))] = draw.randrange(256)
        refused += 1
        with suppress(BadMessage):
            decode_like(
                message, bytes(data[: draw.choice((None, draw.randrange(len(data))))]), codec
            )
            refused -= 1
    assert 10_000 < refused < 20_000


BY_THE_BUILDING = Binding(2_300, Cause.BUILDING, Cause.LIMIT)


@pytest.mark.parametrize(
    ("codec", "call"),
    [
        (NARROW, replace(CALL, bindings=(BY_THE_BUILDING,))),
        (WIDE, replace(WIDE_CALL, bindings=(None, BY_THE_BUILDING) * 8)),
    ],
)
def test_a_call_says_which_kind_of_limit_binds(codec, call):
    assert codec.decode_broadcast(codec.encode(call)) == call


def test_a_plain_limit_adds_nothing_to_a_call_of_one_total():
    plain = Binding(22_000, Cause.LIMIT, Cause.LIMIT)
    assert encode(replace(CALL, bindings=(plain,))) == encode(CALL)


@pytest.mark.parametrize(
    ("sent", "read"),
    [
        ([[2_300, 99, 0, "more"]], (Binding(2_300, Cause.LIMIT, Cause.NONE),)),
        ([["2300", 3, 1]], (None,)),
        ([[2_300]], (None,)),
        ([], ()),
        ("building", ()),
    ],
)
def test_a_call_is_obeyed_whatever_it_says_of_its_limits(sent, read):
    *fields, _ = msgpack.unpackb(encode(replace(CALL, bindings=(BY_THE_BUILDING,))))
    assert NARROW.decode_broadcast(msgpack.packb([*fields, sent])) == replace(CALL, bindings=read)
