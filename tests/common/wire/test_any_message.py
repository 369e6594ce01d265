"""Any bytes from a socket give a message that means the same when sent again, or a refusal.

For a longer search, set TEST_EXAMPLES to some thousands.
"""

import os
from dataclasses import replace

import msgpack
import pytest
from hypothesis import HealthCheck, given, seed, settings
from hypothesis import strategies as st

from bitcharge.common.wire.codec import BadMessage
from bitcharge.common.wire.messages import SlowShare
from tests.common.wire import test_codec as good

EXAMPLES = int(os.environ.get("TEST_EXAMPLES", "100"))
MARK = "from the peer"
"""No refusal may quote it, since refusals are logged."""

LATER_FIELDS = {
    "tail_ms": 14_000,
    "slow": (SlowShare(good.KEY, 4_000, 7, True),),
    "benched": (good.KEY,),
}
NARROW_CALL = replace(good.CALL, bindings=(good.BY_THE_BUILDING,), **LATER_FIELDS)
WIDE_CALL = replace(good.WIDE_CALL, bindings=(None, good.BY_THE_BUILDING) * 8, **LATER_FIELDS)
WIRES = {
    "one total": (good.NARROW, [NARROW_CALL, *good.BROADCASTS, *good.REPLIES]),
    "circuits": (good.WIDE, [WIDE_CALL, *good.WIDE_BROADCASTS, *good.WIDE_REPLIES]),
}

PLAIN_VALUES = st.one_of(
    st.sampled_from([None, True, False, 0, -1, MARK, good.RUN, good.KEY]),
    st.integers(-(2**63), 2**64 - 1),
    st.floats(),
    st.binary(max_size=9),
    st.sampled_from([msgpack.ExtType(1, b""), msgpack.Timestamp(0)]),
)
VALUES = st.recursive(
    PLAIN_VALUES,
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.just(MARK), inner),
    max_leaves=5,
)


def damage(draw, items):
    """Change, add or cut off one item of an array, or of an array inside it."""
    at = draw(st.integers(0, len(items)))
    is_array = at < len(items) and isinstance(items[at], list)
    change = draw(st.sampled_from(["enter"] * 8 * is_array + ["set", "set", "add", "cut"]))
    if change == "enter":
        damage(draw, items[at])
    elif change == "set":
        items[at : at + 1] = [draw(VALUES)]
    elif change == "add":
        items.insert(at, draw(VALUES))
    else:
        del items[at:]


@st.composite
def damaged(draw, codec, messages):
    items = msgpack.unpackb(codec.encode(draw(st.sampled_from(messages))))
    # The fields of a site with circuits are in an inner array, and deserve most of the damage.
    fields = items[-1] if codec is good.WIDE else items
    for _ in range(draw(st.integers(1, 2))):
        damage(draw, draw(st.sampled_from([fields, fields, fields, items])))
    return msgpack.packb(items)


@pytest.mark.parametrize("wire", WIRES)
@seed(1)
@settings(max_examples=EXAMPLES, deadline=None, database=None, suppress_health_check=HealthCheck)
@given(source=st.data())
def test_any_bytes_give_a_message_or_a_short_refusal(wire, source):
    codec, messages = WIRES[wire]
    data = source.draw(damaged(codec, messages))
    for each in (data, data + source.draw(st.binary(max_size=4)), data[:-1], data[1:]):
        for decode in (codec.decode_broadcast, codec.decode_reply):
            try:
                message = decode(each)
            except BadMessage as refusal:
                assert 0 < len(str(refusal)) < 300 and MARK not in str(refusal)
                continue
            sent_again = codec.encode(message)
            assert codec.encode(decode(sent_again)) == sent_again
