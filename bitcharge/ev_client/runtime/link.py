"""Carries the messages of a process's EVs over one connection, and sets the pace of their ticks."""

import math
from collections.abc import Sequence

import zmq

from bitcharge.common.process.clock import elapsed_s
from bitcharge.common.process.notices import Notify
from bitcharge.common.site.wiring import ONE_TOTAL, Site
from bitcharge.common.wire.codec import BadMessage, codec_for
from bitcharge.common.wire.keys import ChargerKey
from bitcharge.common.wire.messages import Broadcast, Call, Knock, Reply, Roster, idle_interval_s
from bitcharge.common.wire.transport import Address, EvSockets, Socket
from bitcharge.ev_client.protocol.ev import Ev
from bitcharge.ev_client.runtime.connection import EAGER_WAIT_S, KNOCK_AFTER_S, StationConnection

# The first knocks are lost while the sockets connect, so for this long they follow closely.
EAGER_FOR_S = 0.5
KNOCKING_WAIT_S = 0.25
# A tick falls due a little early, so that the end of a wait always brings one.
TICK_EARLINESS = 0.9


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
        now_s = elapsed_s()
        self.evs = list(evs)
        self.tick_due_s = now_s
        self._evs_by_circuit: dict[str, list[Ev]] = {}
        for ev in evs:
            self._evs_by_circuit.setdefault(ev.footprint.circuit, []).append(ev)
        self._encode, self._decode, _ = codec_for(site)
        self._notify = notify
        self._longest_wait_s = longest_wait_s
        circuits = [ev.footprint.circuit for ev in evs]
        self._connection = StationConnection(context, address, key, circuits, notify, now_s)

    @property
    def sockets(self) -> EvSockets:
        """A tick may replace them."""
        return self._connection.sockets

    def add(self, ev: Ev) -> None:
        self.evs.append(ev)
        self._evs_by_circuit.setdefault(ev.footprint.circuit, []).append(ev)
        self._connection.add(ev.footprint.circuit)

    def hurry(self) -> None:
        """From now on, wait only briefly for a message. Safe to call from a signal handler."""
        self._longest_wait_s = EAGER_WAIT_S
        self.tick_due_s = -math.inf
        self._connection.wait_for(EAGER_WAIT_S)

    def receive(self) -> tuple[list[Reply], float]:
        """Handle the next message. Return the replies to send, and the time."""
        data = self._connection.sockets.receive()
        now_s = elapsed_s()
        if data is None:
            return [], now_s
        try:
            message = self._decode(data)
        except BadMessage as bad:
            # Each kind has its own allowance, so that garbage cannot drown out a wrong version.
            text = f"ignored a message from {self._connection.address}: {bad}"
            self._notify(type(bad).__name__, text)
            return [], now_s
        self._connection.hear(now_s)
        if len(self.evs) == 1:
            return self.evs[0].receive(message, now_s), now_s  # It subscribes to no other circuit.
        replies: list[Reply] = []
        for ev in self._addressees(message):
            replies += ev.receive(message, now_s)
        return replies, now_s

    def send(self, replies: list[Reply]) -> None:
        for reply in replies:
            self._connection.sockets.send(self._encode(reply))

    def tick(self, now_s: float) -> list[Reply]:
        lease_s = max(ev.lease.length_ms for ev in self.evs) / 1000
        asking_since_s = min(ev.asking_since_s for ev in self.evs)
        self._connection.mend(lease_s, asking_since_s, now_s)
        self._pace(now_s)
        replies = [reply for ev in self.evs for reply in ev.tick(now_s)]
        if self._connection.silent_s(now_s) > KNOCK_AFTER_S:
            replies.append(Knock())
        return list(dict.fromkeys(replies))  # One knock does for all.

    def _addressees(self, message: Broadcast) -> Sequence[Ev]:
        if isinstance(message, Call | Roster):
            return self._evs_by_circuit.get(message.circuit, ())
        return self.evs

    def _pace(self, now_s: float) -> None:
        call = next((ev.call for ev in self.evs if ev.call), None)
        if call is None:
            is_eager = now_s - self._connection.opened_s < EAGER_FOR_S
            tick_s = EAGER_WAIT_S if is_eager else KNOCKING_WAIT_S
            wait_s = tick_s
        else:
            # On a settled site the next call comes before the wait ends, and is the only wake-up.
            tick_s = idle_interval_s(call.lease_ms / 1000) / 2
            wait_s = 3 * tick_s if call.settled else tick_s
        self.tick_due_s = now_s + TICK_EARLINESS * min(tick_s, self._longest_wait_s)
        self._connection.wait_for(min(wait_s, self._longest_wait_s))
