"""Carries the messages of a process's EVs over one pair of sockets, and says what it hears."""

import math
import random
from collections.abc import Sequence

import zmq

from bitcharge.common.process.clock import elapsed_s
from bitcharge.common.process.notices import Notify
from bitcharge.common.site.wiring import ONE_TOTAL, Site
from bitcharge.common.wire.codec import BadMessage, codec_for
from bitcharge.common.wire.keys import ChargerKey
from bitcharge.common.wire.lookup import Lookup
from bitcharge.common.wire.messages import Call, Knock, Reply, Roster, idle_interval_s
from bitcharge.common.wire.transport import Address, EvSockets, Socket
from bitcharge.ev_client.protocol.ev import Ev

# A subscriber that was refused, or was sent an oversized frame, never tries again by itself.
RECONNECT_AFTER_S = 3.0
# Each try waits twice as long, up to this. A whole fleet's handshakes can take many seconds.
LONGEST_RECONNECT_S = 12.0
# The first knocks are lost while the sockets connect, so they follow each other closely.
EAGER_FOR_S = 0.5
EAGER_WAIT_S = 0.02
KNOCKING_WAIT_S = 0.25
# A circuit without members gets no calls, which must not be mistaken for a dead link.
KNOCK_AFTER_S = 1.5

_OF_A_CIRCUIT = (Call, Roster)


class Link:
    def __init__(
        self,
        evs: Sequence[Ev],
        context: zmq.Context[Socket],
        address: Address,
        key: ChargerKey | None,
        notify: Notify,
        longest_wait_s: float = math.inf,
        site: Site = ONE_TOTAL,
    ) -> None:
        self.evs = evs
        self._evs_in: dict[str, list[Ev]] = {}
        for ev in evs:
            self._evs_in.setdefault(ev.footprint.circuit, []).append(ev)
        self._encode, self._decode, _ = codec_for(site)
        self._context, self._address, self._key = context, address, key
        self._notify = notify
        self._longest_wait_s = longest_wait_s
        self._trouble: str | None = None
        self._lookup, self._tries = Lookup(address.host), 0
        self._lookup.refresh()
        self._patience = random.uniform(1.0, 1.25)  # So that a fleet does not reconnect as one.
        self._connect(elapsed_s())

    def _connect(self, now_s: float) -> None:
        circuits, hosts = [ev.footprint.circuit for ev in self.evs], self._lookup.addresses
        self._host = hosts[self._tries % len(hosts)] if hosts else ""
        address = self._address._replace(host=self._host)
        self.sockets = EvSockets(self._context, address, self._key, EAGER_WAIT_S, circuits)
        self._connected_s = self._heard_s = self._pushed_s = self._looked_up_s = now_s
        self._is_refused = False
        self._wait_s = EAGER_WAIT_S
        self.tick_due_s = now_s

    def hurry(self) -> None:
        """From now on, wait only briefly for a message. Safe to call from a signal handler."""
        self._longest_wait_s = self._wait_s = EAGER_WAIT_S
        self.tick_due_s = -math.inf
        self.sockets.wait_for(EAGER_WAIT_S)

    def receive(self) -> tuple[list[Reply], float]:
        """Handle the next message. Return the replies to send, and the time."""
        data = self.sockets.receive()
        now_s = elapsed_s()
        if data is None:
            return [], now_s
        try:
            message = self._decode(data)
        except BadMessage as bad:
            # Each kind has its own allowance, so that garbage cannot drown out a wrong version.
            self._notify(type(bad).__name__, f"ignored a message from {self._address}: {bad}")
            return [], now_s
        self._heard_s = now_s
        if len(self.evs) == 1:
            return self.evs[0].receive(message, now_s), now_s  # It subscribes to no other circuit.
        evs = (
            self._evs_in.get(message.circuit, ())
            if isinstance(message, _OF_A_CIRCUIT)
            else self.evs
        )
        replies: list[Reply] = []
        for ev in evs:
            replies += ev.receive(message, now_s)
        return replies, now_s

    def send(self, replies: list[Reply]) -> None:
        for reply in replies:
            self.sockets.send(self._encode(reply))

    def tick(self, now_s: float) -> list[Reply]:
        self._mend(now_s)
        self._pace(now_s)
        replies = [reply for ev in self.evs for reply in ev.tick(now_s)]
        if now_s - self._heard_s > KNOCK_AFTER_S:
            replies.append(Knock())
        return list(dict.fromkeys(replies))  # One knock does for all.

    def _mend(self, now_s: float) -> None:
        """Reconnect what has died. ZeroMQ does that itself only where TCP tells it."""
        lookup, silent_s = self._lookup, now_s - self._heard_s
        if self._heard_s > self._connected_s:
            self._trouble, self._tries = None, 0
            self.sockets.stop_watching()
        elif failure := self.sockets.handshake_failure():
            self._is_refused = True
            self._report(f"cannot join {self._address}: {failure}")
        if min(silent_s, now_s - self._looked_up_s) > KNOCK_AFTER_S:
            self._looked_up_s = now_s
            lookup.refresh()
        if lookup.failure and not self._host:
            self._report(f"cannot look up {self._address.host}: {lookup.failure}; still trying")
        elif silent_s > RECONNECT_AFTER_S and self._trouble is None:
            self._report(f"no word from a station at {self._address}; still trying")
        # A link that merely stalls is given half a lease, since a new one would be no quicker.
        lease_s = max(ev.lease.length_ms for ev in self.evs) / 1000
        wait_s = max(RECONNECT_AFTER_S * 2 ** min(self._tries, 8), lease_s / 2)
        wait_s = RECONNECT_AFTER_S if self._is_refused else min(wait_s, LONGEST_RECONNECT_S)
        moved = lookup.addresses and self._host not in lookup.addresses
        if moved or (self._host and silent_s > wait_s * self._patience):
            self._tries = 0 if moved else self._tries + 1
            self.sockets.close()
            self._connect(now_s)
        elif silent_s < KNOCK_AFTER_S:
            asking_s = max(self._pushed_s, min(ev.asking_since_s for ev in self.evs))
            if now_s - asking_s > (min(wait_s, lease_s / 2) or wait_s):
                self._pushed_s = now_s
                self.sockets.renew_push()
                self._notify(
                    "unheard",
                    f"the station at {self._address} is heard, but has not let us in; connecting "
                    f"again to port {self._address.port + 1}, which a firewall may be blocking"
                    + (", unless this key has been revoked" if self._key else ""),
                )

    def _pace(self, now_s: float) -> None:
        if (call := next((ev.call for ev in self.evs if ev.call), None)) is None:
            eager = now_s - self._connected_s < EAGER_FOR_S
            wait_s = tick_s = EAGER_WAIT_S if eager else KNOCKING_WAIT_S
        else:
            # On a settled site the next call comes before the wait ends, and is the only wake-up.
            tick_s = idle_interval_s(call.lease_ms / 1000) / 2
            wait_s = 3 * tick_s if call.settled else tick_s
        self.tick_due_s = now_s + 0.9 * min(tick_s, self._longest_wait_s)
        if (wait_s := min(wait_s, self._longest_wait_s)) != self._wait_s:
            self._wait_s = wait_s
            self.sockets.wait_for(wait_s)

    def _report(self, trouble: str) -> None:
        if trouble != self._trouble:
            self._trouble = trouble
            self._notify("connection", trouble)
