"""The bytes that docs/protocol.md promises, worked out here from that page alone."""

import hashlib

import msgpack
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from bitcharge.common.wire.codec import encode
from bitcharge.common.wire.masking import Masker
from bitcharge.common.wire.messages import Roster
from bitcharge.common.wire.tally import Tally, pack
from tests.common.wire.test_codec import BROADCASTS, CALL, REPLIES, RUN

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
    tally = Tally(request_w=7_000, grant_w=5, stale=1)
    expected = 7_000 + (5 << 40) + (1 << 320) + mask_by_the_book(secrets[0], keys, 300)
    assert masker.mask(pack(tally), 300) == (expected % 2**360).to_bytes(45, "little")


def test_messages_have_the_documented_numbers_and_order():
    heads = [msgpack.unpackb(encode(message))[:2] for message in BROADCASTS + REPLIES]
    assert heads == [[1, kind] for kind in range(9)]
    assert " ".join(CALL._fields + CALL.signal._fields[:7]) == (
        "run epoch round lease_ms step share_w renew basis raised scale adopted settled waiting "
        "signal gamma exceeded search gate small_kw small_gate largest_kw"
    )
