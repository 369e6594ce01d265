"""Pairwise masks that cancel in the sum over a roster, and nowhere else.

Each EV shares a secret with its neighbours on a ring. For every round, one of each pair adds a
number drawn from that secret and the other subtracts it. `docs/privacy.md` says what this hides.
"""

import hashlib
import struct
from functools import cache, partial
from itertools import pairwise
from operator import sub

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher
from cryptography.hazmat.primitives.ciphers.algorithms import ChaCha20
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from bitcharge.common.wire.messages import EPOCH_BYTES, KEY_BYTES, Roster
from bitcharge.common.wire.tally import tally_bytes

NEIGHBOURS_EACH_SIDE = 10
BLOCK_ROUNDS = 128

_LABEL = b"bitcharge mask 1"


def roster_hash(roster: Roster) -> bytes:
    return hashlib.sha256(_LABEL + roster.run + roster.keys).digest()


def epoch_of(roster: Roster) -> bytes:
    return roster_hash(roster)[:EPOCH_BYTES]


def keys_of(roster: Roster) -> list[bytes]:
    return [roster.keys[at : at + KEY_BYTES] for at in range(0, len(roster.keys), KEY_BYTES)]


def is_usable_key(key: bytes) -> bool:
    """False for the few keys that give no secret. One in a roster would stop its neighbours."""
    try:
        X25519PrivateKey.generate().exchange(X25519PublicKey.from_public_bytes(key))
    except ValueError:
        return False
    return True


def _neighbours(keys: list[bytes], own: int, digest: bytes) -> list[bytes]:
    count = len(keys)
    if count <= 2 * NEIGHBOURS_EACH_SIDE + 1:
        return keys[:own] + keys[own + 1 :]
    # The order depends on every key, so no EV can pick a key that places it beside a victim.
    ranks = struct.unpack(f"<{count}Q", hashlib.shake_256(digest).digest(8 * count))
    ring = sorted(range(count), key=ranks.__getitem__)
    place = ring.index(own)
    steps = range(-NEIGHBOURS_EACH_SIDE, NEIGHBOURS_EACH_SIDE + 1)
    return [keys[ring[(place + step) % count]] for step in steps if step]


@cache
def _without_spare_bytes(size: int) -> int:
    return int.from_bytes((b"\xff" * size + b"\0") * BLOCK_ROUNDS, "little")


def _sums(pair_keys: list[bytes], block: int, size: int) -> list[int]:
    """For each round of a block, the sum of the numbers shared with these neighbours.

    A block is summed as one long integer. A spare byte after the `size` bytes of each number takes
    the carries, which would otherwise run into the next round's.
    """
    nonce, block_bytes = bytes(8) + block.to_bytes(8, "little"), BLOCK_ROUNDS * (size + 1)
    total = 0
    for pair_key in pair_keys:
        stream = Cipher(ChaCha20(pair_key, nonce), None).encryptor().update(bytes(block_bytes))
        total += int.from_bytes(stream, "little") & _without_spare_bytes(size)
    numbers = struct.unpack(f"{size}sx" * BLOCK_ROUNDS, total.to_bytes(block_bytes, "little"))
    return list(map(partial(int.from_bytes, byteorder="little"), numbers))


class Masker:
    """One EV's masking key. It masks each round at most once, whatever it is asked."""

    def __init__(self, secret: bytes, parts: int = 1) -> None:
        self._size = tally_bytes(parts)
        self._all_ones = (1 << 8 * self._size) - 1
        self._secret = X25519PrivateKey.from_private_bytes(secret)
        self.key = self._secret.public_key().public_bytes_raw()
        self.epoch: bytes | None = None
        """That of the roster in use, or None if this EV is not in it."""
        self.peers = 0
        """How many EVs that roster holds, this one included."""
        self.neighbours: list[bytes] = []
        self._added: list[bytes] = []
        self._subtracted: list[bytes] = []
        self._block = -1
        self._masks: list[int] = []
        self._last_round = 0

    def use(self, roster: Roster) -> bool:
        """Re-key for a roster, and return whether it is a new one that we are in.

        One that omits this key, repeats a key or has a bad one is void.
        """
        digest = roster_hash(roster)
        if digest[:EPOCH_BYTES] == self.epoch:
            return False
        self.epoch, self._block = None, -1
        keys = keys_of(roster)
        if self.key not in keys or any(low >= high for low, high in pairwise(keys)):
            return False
        self.neighbours = neighbours = _neighbours(keys, keys.index(self.key), digest)
        try:
            self._added = [self._pair_key(key, digest) for key in neighbours if key > self.key]
            self._subtracted = [self._pair_key(key, digest) for key in neighbours if key < self.key]
        except ValueError:
            return False
        self.epoch, self.peers = digest[:EPOCH_BYTES], len(keys)
        return True

    def mask(self, packed: int, round_number: int) -> bytes:
        # Two values under one mask would reveal their difference.
        if self.epoch is None or round_number <= self._last_round:
            raise ValueError("no unused mask for this round")
        self._last_round = round_number
        block, place = round_number // BLOCK_ROUNDS, round_number % BLOCK_ROUNDS
        if block != self._block:
            self._block, self._masks = block, self._masks_of(block)
        return ((packed + self._masks[place]) & self._all_ones).to_bytes(self._size, "little")

    def _masks_of(self, block: int) -> list[int]:
        added, subtracted = (
            _sums(keys, block, self._size) for keys in (self._added, self._subtracted)
        )
        return list(map(sub, added, subtracted))

    def _pair_key(self, other: bytes, digest: bytes) -> bytes:
        shared = self._secret.exchange(X25519PublicKey.from_public_bytes(other))
        context = _LABEL + digest + min(self.key, other) + max(self.key, other)
        return HKDF(SHA256(), length=32, salt=None, info=context).derive(shared)
