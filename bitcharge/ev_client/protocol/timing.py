"""How long an EV waits for things, which follows from the leases that stations give."""

from bitcharge.common.wire.messages import (
    FALLBACK_AFTER_LEASES,
    MAX_LEASE_S,
    Call,
    idle_interval_s,
    overhang_s,
)
from bitcharge.ev_client.protocol.charger import Charger
from bitcharge.ev_client.protocol.lease import Lease

# A station is taken to have gone after this many of its idle intervals without a word.
SILENT_INTERVALS = 1.5
# Stands in for the length of a lease until the EV has been given one.
IDLE_INTERVALS_PER_LEASE = 8


class Timing:
    def __init__(self, lease: Lease, charger: Charger) -> None:
        self.idle_interval_s = 1.0
        """The time between the calls of a station that has nothing to change."""
        self._lease = lease
        self._charger = charger
        self._called_lease_ms: int | None = None
        self._longest_lease_ms = 0
        self._longest_tail_ms = 0

    def hear(self, call: Call) -> None:
        if call.lease_ms != self._called_lease_ms:
            self._called_lease_ms = call.lease_ms
            self.idle_interval_s = idle_interval_s(call.lease_ms / 1000)
            self.note_lease(call.lease_ms)
        if call.tail_ms > self._longest_tail_ms:
            self._longest_tail_ms = call.tail_ms

    def note_lease(self, length_ms: int) -> None:
        self._longest_lease_ms = max(self._longest_lease_ms, length_ms)

    @property
    def silent_after_s(self) -> float:
        """After so long without a word, the EV knocks, and listens to any other station."""
        return SILENT_INTERVALS * self.idle_interval_s

    @property
    def lost_after_s(self) -> float:
        """After so long without a word, the EV drops its session."""
        return self._lease.length_ms / 1000 or IDLE_INTERVALS_PER_LEASE * self.idle_interval_s

    @property
    def fallback_after_s(self) -> float:
        """After so long without answering a call, the EV may take its bay's fallback."""
        # Other bays may hold leases of any length that a station can give, until we know better.
        lease_s = self._longest_lease_ms / 1000 or MAX_LEASE_S
        return FALLBACK_AFTER_LEASES * (lease_s + self._tail_s)

    def old_lease_ms(self, now_s: float) -> int:
        """How long a new station must wait for an earlier one's leases, or 0 if ours has ended."""
        lease_s = self._lease.length_ms / 1000
        if not lease_s or now_s > self._lease.until_s + self._tail_s:
            return 0
        # We speak for the wallboxes of the earlier run too, whose EVs may have died with it.
        wait_s = lease_s + overhang_s(lease_s, self._longest_tail_ms / 1000)
        return round(min(wait_s, MAX_LEASE_S) * 1000)

    @property
    def _tail_s(self) -> float:
        return max(self._longest_tail_ms / 1000, self._charger.tail_s)
