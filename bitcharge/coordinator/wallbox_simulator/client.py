"""The edge of the simulated wallbox: it dials the central system, and dials again when cut off."""

import logging
import ssl
import threading
from collections.abc import Callable
from functools import partial

from websockets.exceptions import ConnectionClosed, WebSocketException
from websockets.sync.client import ClientConnection, connect
from websockets.typing import Subprotocol

from bitcharge.common.process.clock import elapsed_s
from bitcharge.coordinator.wallbox_simulator.box import Box
from bitcharge.ev_client.wallbox.notices import Notices

TICK_S = 0.05
REDIAL_S = 0.5

_library_logger = logging.Logger("websockets", logging.CRITICAL)


class Client:
    """Runs a box in real time. Whoever touches the box from another thread holds `lock`."""

    def __init__(
        self,
        box: Box,
        url: str,
        headers: dict[str, str],
        tls: ssl.SSLContext | None,
        on_frame: Callable[[str, str], None],
    ) -> None:
        """`on_frame` gets "in" or "out", and the frame."""
        self.box = box
        self.lock = threading.Lock()
        self.online = True
        """Whether the network works. The box goes on charging either way."""
        self._dial = partial(
            connect,
            url,
            subprotocols=[Subprotocol("ocpp1.6")],
            additional_headers=headers,
            ssl=tls,
            proxy=None,
            open_timeout=5,
            close_timeout=1,
            logger=_library_logger,
        )
        self._on_frame = on_frame
        self._notices = Notices()
        self._connection: ClientConnection | None = None
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._keep_connected, daemon=True)

    def run(self, on_tick: Callable[[float], None]) -> None:
        """Let time pass until `stop`. `on_tick` is called with the lock held."""
        self._thread.start()
        try:
            while not self._stop.wait(TICK_S):
                with self.lock:
                    self._exchange()
                    on_tick(elapsed_s())
        finally:
            self._stop.set()
            self._thread.join(2)

    def stop(self) -> None:
        self._stop.set()

    def _exchange(self) -> None:
        for frame in self.box.poll(elapsed_s()):
            if self._connection:
                try:
                    self._connection.send(frame)
                except ConnectionClosed:
                    return
                self._on_frame("out", frame)

    def _keep_connected(self) -> None:
        while not self._stop.is_set():
            try:
                if self.online:
                    with self._dial() as connection:
                        self._converse(connection)
            except (OSError, WebSocketException) as error:
                self._notices.warn(elapsed_s(), "Not connected (%s). Trying again.", error)
            self._stop.wait(REDIAL_S)

    def _converse(self, connection: ClientConnection) -> None:
        self._notices.info(elapsed_s(), "Connected.")
        with self.lock:
            self._connection = connection
            self.box.connect(elapsed_s())
        try:
            while self.online and not self._stop.is_set():
                try:
                    frame = connection.recv(timeout=2 * TICK_S)
                except TimeoutError:
                    continue
                with self.lock:
                    self._on_frame("in", str(frame))
                    self.box.receive(frame, elapsed_s())
                    self._exchange()
        finally:
            with self.lock:
                self._connection = None
                self.box.disconnect(elapsed_s())
