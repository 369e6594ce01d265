"""The bytes that docs/protocol.md promises, worked out here from that page alone."""

import hashlib

import msgpack
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from bitcharge.common.site.loads import SHAPES
from bitcharge.common.wire.codec import subscriptions
from bitcharge.common.wire.masking import Masker
from bitcharge.common.wire.messages import Roster
from bitcharge.common.wire.tally import Tally, pack
from tests.common.wire.test_codec import (
    BROADCASTS,
    CALL,
    REPLIES,
    RUN,
    SIGNAL,
    WIDE,
    WIDE_BROADCASTS,
    WIDE_REPLIES,
)
from tests.support import encode

LABEL = b"bitcharge mask 1"


def mask_by_the_book(secret, keys, number):
    private = X25519PrivateKey.from_private_bytes(secret)
    own = private.public_key().public_bytes_raw()
    digest = hashlib.sha256(LABEL + RUN + b"".join(keys)).digest()
    ranks = hashlib.shake_256(digest).digest(8 * len(keys))
    ring = sorted(keys, key=lambda key: ranks[8 * keys.index(key) :][:8][::-1])
    mask = 0
    for step in [*range(-10, 0), *range(1, 11)]:
        other = ring[(ring.index(own) + step) % len(ring)]
        shared = private.exchange(X25519PublicKey.from_public_bytes(other))
        info = LABEL + digest + b"".join(sorted([own, other]))
        pair_key = HKDF(SHA256(), 32, None, info).derive(shared)
        counter_and_nonce = bytes(4) + bytes(4) + (number // 128).to_bytes(8, "little")
        cipher = Cipher(algorithms.ChaCha20(pair_key, counter_and_nonce), None).encryptor()
        stream = cipher.update(bytes(46 * 128))[46 * (number % 128) :][:45]
        mask += int.from_bytes(stream, "little") * (1 if other > own else -1)
    return mask


def test_a_report_is_masked_as_documented():
    secrets = [bytes([index]) * 32 for index in range(1, 31)]
    keys = sorted(Masker(secret).key for secret in secrets)
    masker = Masker(secrets[0])
    masker.use(Roster(RUN, b"".join(keys)))
    tally = Tally(*[0] * 10)._replace(request=7_000, grant=5, stale=1)
    expected = 7_000 + (5 << 40) + (1 << 320) + mask_by_the_book(secrets[0], keys, 300)
    assert masker.mask(pack(tally), 300) == (expected % 2**360).to_bytes(45, "little")


def test_messages_have_the_documented_numbers_and_order():
    heads = [msgpack.unpackb(encode(message))[:2] for message in BROADCASTS + REPLIES]
    assert heads == [[1, kind] for kind in range(9)]
    signal = [1.5, True, 3, 0.0, 0.0, 0.0, 100_000.0]
    call = [RUN, b"e" * 8, 9, 10_000, 4, None, True, 8, True, 1.0, 7, False, False, signal]
    assert encode(CALL) == msgpack.packb([1, 2, *call])
    assert " ".join(CALL.__match_args__ + SIGNAL._fields[:7]) == (
        "run epoch round lease_ms step share_w renew basis raised scales adopted settled waiting "
        "signals tail_ms slow circuit takes_unmetered benched room trials bindings "
        "outlook gamma exceeded search gate small_kw small_gate largest_kw"
    )


def test_a_site_with_circuits_puts_each_message_under_its_topic():
    heads = [msgpack.unpackb(WIDE.encode(message)) for message in WIDE_BROADCASTS + WIDE_REPLIES]
    topics = ["", "east", "east", "", "", "", "", "", ""]
    assert [(*head[:2], head[2][0]) for head in heads] == [(2, t, k) for k, t in enumerate(topics)]
    for message, wanted in zip(WIDE_BROADCASTS, [True, False, False, True], strict=True):
        assert WIDE.encode(message).startswith(tuple(subscriptions({"east"})))
        assert WIDE.encode(message).startswith(tuple(subscriptions({"eas", "eastern"}))) is wanted
    assert ", ".join(SHAPES) == (
        "L1, L2, L3, L1 L2, L1 L3, L2 L3, L1-L2, L2-L3, L3-L1, L1 L2 L3, one unknown, "
        "two unknown, unmeasured, unmeasured to L1, unmeasured to L2, unmeasured to L3"
    )
