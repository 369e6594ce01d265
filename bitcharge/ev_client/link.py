"""Carries one EV's messages over real sockets, and says what it hears."""

import zmq

from bitcharge.common.clock import elapsed_s
from bitcharge.common.codec import BadMessage, decode_broadcast, encode
from bitcharge.common.keys import ChargerKey
from bitcharge.common.messages import Reply
from bitcharge.common.notices import Notify
from bitcharge.common.transport import Address, EvSockets, Socket
from bitcharge.ev_client.protocol import Ev

# A subscriber that was refused, or was sent an oversized frame, never tries again by itself.
RECONNECT_AFTER_S = 3.0
# The first knocks are lost while the sockets connect, so they follow each other closely.
EAGER_FOR_S = 0.5
EAGER_WAIT_S = 0.02


class Link:
    def __init__(
        self,
        ev: Ev,
        context: zmq.Context[Socket],
        address: Address,
        key: ChargerKey | None,
        notify: Notify,
        wait_s: float,
    ) -> None:
        self.ev = ev
        self._context, self._address, self._key = context, address, key
        self._notify = notify
        self._wait_s = wait_s
        self._trouble: str | None = None
        self._connect(elapsed_s())

    def _connect(self, now_s: float) -> None:
        self.sockets = EvSockets(self._context, self._address, self._key, EAGER_WAIT_S)
        self._connected_s = self._heard_s = now_s
        self.wait_s = EAGER_WAIT_S
        """How long `receive` waits for a message, and so how often `tick` is due."""

    def receive(self) -> tuple[list[Reply], float]:
        """Handle the next message. Return the replies to send, and the time."""
        data = self.sockets.receive()
        now_s = elapsed_s()
        if data is None:
            return [], now_s
        try:
            message = decode_broadcast(data)
        except BadMessage as bad:
            self._notify("bad message", f"ignored a message from {self._address}: {bad}")
            return [], now_s
        self._heard_s = now_s
        return self.ev.receive(message, now_s), now_s

    def send(self, replies: list[Reply]) -> None:
        for reply in replies:
            self.sockets.send(encode(reply))

    def tick(self, now_s: float) -> list[Reply]:
        if self._heard_s > self._connected_s:
            self._trouble = None
            self.sockets.stop_watching()
        elif failure := self.sockets.handshake_failure():
            self._report(f"cannot join {self._address}: {failure}")
        if now_s - self._heard_s > RECONNECT_AFTER_S:
            if self._trouble is None:
                self._report(f"no word from a station at {self._address}; still trying")
            self.sockets.close()
            self._connect(now_s)
        elif self.wait_s != self._wait_s and now_s - self._connected_s > EAGER_FOR_S:
            self.wait_s = self._wait_s
            self.sockets.wait_for(self.wait_s)
        return self.ev.tick(now_s)

    def _report(self, trouble: str) -> None:
        if trouble != self._trouble:
            self._trouble = trouble
            self._notify("connection", trouble)
