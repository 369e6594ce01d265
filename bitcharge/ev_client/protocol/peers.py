"""Whether a roster gives an EV the cover that its owner asks for."""

import math
from collections.abc import Container, Iterable
from typing import NamedTuple

from bitcharge.common.wire.certificates import Identity
from bitcharge.common.wire.masking import NEIGHBOURS_EACH_SIDE, Masker, keys_of
from bitcharge.common.wire.messages import Roster

# A station that leaves a bay out of the roster can read its figures from the change in the sums.
# Once is no different from a real loss, but following a bay through the day takes many. So an EV
# puts up with this many losses at once, and after that with one in each interval.
LOSSES_AT_ONCE = 20
LOSS_INTERVAL_S = 180.0


class Trust(NamedTuple):
    identity: Identity | None = None
    """Without one, the station is believed about who is real."""
    revoked: Container[bytes] = ()
    """Signers that no longer count."""


class Peers:
    def __init__(self, least: int, trust: Trust) -> None:
        self.least = least
        """The fewest EVs, this one included, whose sum may hold our report."""
        self.may_object = least > 1
        self._identity = trust.identity
        self._revoked = trust.revoked
        self._shortfall: str | None = None
        self._keys: frozenset[bytes] = frozenset()
        self._trusts_from_s = -math.inf

    def credential(self, run: bytes, key: bytes) -> bytes:
        return self._identity.credential(run, key) if self._identity else b""

    def objection(self, now_s: float) -> str | None:
        """Why no report may go into the last roster."""
        if now_s < self._trusts_from_s:
            return "the station has left bays out of its sums suspiciously often"
        return self._shortfall

    def see(self, roster: Roster, masker: Masker, now_s: float) -> None:
        """Judge a roster that the masker has taken."""
        self._shortfall = None
        if masker.peers < self.least:
            self._shortfall = f"fewer than {self.least} EVs are here"
        if self._identity is None or self.least == 1:
            return
        keys = keys_of(roster)
        if not self._keys <= set(keys):
            earliest_s = now_s - LOSSES_AT_ONCE * LOSS_INTERVAL_S
            later_s = max(self._trusts_from_s, earliest_s) + LOSS_INTERVAL_S
            self._trusts_from_s = min(later_s, now_s + LOSS_INTERVAL_S)
        self._keys = frozenset(keys)
        # Only neighbours mask us. Real bays elsewhere on the ring are no cover without them.
        near = min(self.least, 2 * NEIGHBOURS_EACH_SIDE + 1)
        groups = {near: [masker.key, *masker.neighbours]}
        groups.setdefault(self.least, keys)
        credentials = dict(zip(keys, roster.credentials, strict=False))
        for least, group in groups.items():
            if not self._has_certified(least, group, credentials, roster.run, self._identity):
                self._shortfall = f"fewer than {self.least} certified bays are here"

    def _has_certified(
        self,
        least: int,
        keys: Iterable[bytes],
        credentials: dict[bytes, bytes],
        run: bytes,
        identity: Identity,
    ) -> bool:
        """Another charger counts once, however many keys it signs. Each of our own bays counts."""
        found = set()
        for key in keys:
            signer = identity.signer_of(credentials.get(key, b""), run, key)
            if signer and signer not in self._revoked:
                found.add(key if signer == identity.signer else signer)
            if len(found) >= least:
                return True
        return False
