"""One wallbox as two threads share it: the server's, and that of its bays."""

import threading
import time
from collections.abc import Callable

from websockets.asyncio.server import ServerConnection, broadcast

from bitcharge.common.process.clock import elapsed_s
from bitcharge.ev_client.protocol.charger import ChargerState
from bitcharge.ev_client.wallbox.box.wallbox import Wallbox
from bitcharge.ev_client.wallbox.conversation.central import CentralSystem

MAX_UNSENT_BYTES = 256 * 1024


class ServedBox:
    def __init__(self, box: Wallbox) -> None:
        self.central = CentralSystem(box)
        self.lock = threading.Lock()
        self.connection: ServerConnection | None = None
        self.wake: Callable[[], object] = lambda: None
        """Has the server's thread call `exchange` soon."""

    def exchange(self, frame: str | bytes | None = None) -> None:
        """Take in a frame, if any, and send what is due. It never waits for the box."""
        central, connection = self.central, self.connection
        if connection is None:
            return
        with self.lock:
            now_s = elapsed_s()
            if frame is not None:
                central.set_time(time.time() - now_s, now_s)
                central.receive(frame, now_s)
            frames = central.poll(now_s)
        for outgoing in frames:
            broadcast([connection], outgoing)
        unread = frames and connection.transport.get_write_buffer_size() > MAX_UNSENT_BYTES
        if unread or central.is_dead(now_s):
            connection.transport.abort()


class BayCharger:
    """The `Charger` of one connector."""

    def __init__(self, served: ServedBox, number: int) -> None:
        self.served, self.number = served, number
        self._box = served.central.box
        self._control = self._box.controls[number]
        self.tail_s = self._control.tail_s
        self._grant_w = 0

    def offer(self, grant_w: int, until_s: float, now_s: float, phases: int | None = None) -> None:
        with self.served.lock:
            self._control.offer(grant_w, until_s, now_s, phases)
        # Only a cut cannot wait for the next tick. By then a search has often finished.
        if grant_w < self._grant_w:
            self.served.wake()
        self._grant_w = grant_w

    def state(self, now_s: float) -> ChargerState:
        with self.served.lock:
            return self._box.state(self.number, now_s)
