"""The edge of simulated wallboxes: each dials the central system, and again when cut off."""

import asyncio
import logging
import ssl
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from websockets.asyncio.client import ClientConnection, connect
from websockets.asyncio.server import broadcast
from websockets.exceptions import WebSocketException
from websockets.frames import Opcode
from websockets.typing import Subprotocol

from bitcharge.common.process.clock import elapsed_s
from bitcharge.common.process.notices import Notices
from bitcharge.coordinator.wallbox_simulator.box import Box

TICK_S = 0.05
REDIAL_S = 0.5

_library_logger = logging.Logger("websockets", logging.CRITICAL)


@dataclass
class Client:
    box: Box
    url: str
    headers: dict[str, str] = field(default_factory=dict)
    tls: ssl.SSLContext | None = None
    on_frame: Callable[[str, str], None] = lambda direction, frame: None
    """Gets "in" or "out", and the frame."""
    online: bool = True
    """Whether the network works. The box goes on charging either way."""
    connection: ClientConnection | None = None

    def exchange(self) -> None:
        if self.connection and not (self.online and self.box.online):
            self.connection.transport.abort()
        for frame in self.box.poll(elapsed_s()):
            if self.connection:
                broadcast([self.connection], frame)
                self.on_frame("out", frame)


class Clients:
    """Runs boxes in real time. Whoever touches one from another thread holds `lock`."""

    def __init__(self, clients: Sequence[Client]) -> None:
        self.lock = threading.Lock()
        self._clients = clients
        self._notices = Notices()
        self._stopping = False

    def run(self, on_tick: Callable[[float], None]) -> None:
        """Let time pass until `stop`. `on_tick` is called with the lock held."""
        asyncio.run(self._run(on_tick))

    def stop(self) -> None:
        self._stopping = True

    async def _run(self, on_tick: Callable[[float], None]) -> None:
        tasks = [asyncio.create_task(self._keep_connected(client)) for client in self._clients]
        while not self._stopping:
            await asyncio.sleep(max(TICK_S, len(tasks) / 500))
            with self.lock:
                for client in self._clients:
                    client.exchange()
                on_tick(elapsed_s())

    async def _keep_connected(self, client: Client) -> None:
        while True:
            try:
                if client.online:
                    async with connect(
                        client.url,
                        subprotocols=[Subprotocol(f"ocpp{client.box.habits.ocpp}")],
                        additional_headers=client.headers,
                        ssl=client.tls,
                        proxy=None,
                        close_timeout=1,
                        logger=_library_logger,
                    ) as connection:
                        await self._converse(client, connection)
            except (OSError, WebSocketException) as error:
                self._notices.warn(elapsed_s(), "Not connected (%s). Trying again.", error)
            await asyncio.sleep(REDIAL_S)

    async def _converse(self, client: Client, connection: ClientConnection) -> None:
        self._notices.info(elapsed_s(), "Connected.")
        if not client.box.habits.answers_pings:
            send = connection.protocol.send_frame
            connection.protocol.send_frame = (  # type: ignore[method-assign]
                lambda frame: None if frame.opcode is Opcode.PONG else send(frame)
            )
        with self.lock:
            client.connection = connection
            client.box.connect(elapsed_s())
        try:
            async for frame in connection:
                with self.lock:
                    client.on_frame("in", str(frame))
                    client.box.receive(frame, elapsed_s())
                    client.exchange()
        finally:
            with self.lock:
                client.connection = None
                client.box.disconnect(elapsed_s())
