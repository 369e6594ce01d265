"""The edge: a WebSocket server in a thread of its own, around the central system's logic."""

import asyncio
import contextlib
import logging
import threading
import time
from concurrent.futures import Future
from http import HTTPStatus
from typing import Self

from websockets.asyncio.server import ServerConnection, serve
from websockets.exceptions import ConnectionClosed
from websockets.http11 import Request, Response
from websockets.typing import Subprotocol

from bitcharge.common.process.clock import elapsed_s
from bitcharge.errors import RunError
from bitcharge.ev_client.protocol.charger import ChargerState
from bitcharge.ev_client.wallbox.central import CentralSystem
from bitcharge.ev_client.wallbox.login import box_id_of, has_password, tls_context
from bitcharge.ev_client.wallbox.notices import logger, quote
from bitcharge.ev_client.wallbox.settings import WallboxSettings

SUBPROTOCOL = Subprotocol("ocpp1.6")
MAX_FRAME_BYTES = 256 * 1024
TICK_S = 0.2
FAREWELL_S = 1.0

# The library logs a traceback for every port scan. Only a failure of our own is worth one.
_library_logger = logging.getLogger("websockets.wallbox")
_library_logger.addFilter(lambda record: record.msg == "connection handler failed")


class WallboxServer:
    """A `Charger` while its context lasts."""

    def __init__(self, settings: WallboxSettings) -> None:
        self._settings = settings
        self._tls = tls_context(settings)
        self._central = CentralSystem(settings.rating, time.time() - elapsed_s())
        self.tail_s = self._central.tail_s
        self._lock = threading.Lock()
        self._listening: Future[asyncio.AbstractEventLoop] = Future()
        self._thread = threading.Thread(target=self._run, name="wallbox", daemon=True)
        self._stop, self._wake = asyncio.Event(), asyncio.Event()
        self._connection: ServerConnection | None = None
        self._box_id = ""
        self._grant_w = 0

    def __enter__(self) -> Self:
        settings = self._settings
        host = settings.listen_host
        address = f"[{host}]:{settings.port}" if ":" in host else f"{host}:{settings.port}"
        self._thread.start()
        try:
            self._loop = self._listening.result()
        except (OSError, UnicodeError) as error:
            raise RunError(
                f"cannot listen for the wallbox on {address}: {error}. "
                "Choose another --ocpp-port, or check --ocpp-host."
            ) from error
        scheme = "wss" if self._tls else "ws"
        path = settings.box_id or "<any id>"
        logger.info("Waiting for the wallbox at %s://%s/%s", scheme, address, path)
        if not settings.is_loopback and not self._tls:
            logger.warning(
                "Without --tls-cert the wallbox's password crosses the network in clear."
            )
        return self

    def __exit__(self, *_: object) -> None:
        self.offer(0, elapsed_s(), elapsed_s())
        self._loop.call_soon_threadsafe(self._stop.set)
        self._thread.join(3 * FAREWELL_S)

    def offer(self, grant_w: int, until_s: float, now_s: float, phases: int | None = None) -> None:
        with self._lock:
            self._central.offer(grant_w, until_s, now_s)
        # Only a cut cannot wait for the next tick. By then a search has often finished.
        if grant_w < self._grant_w and not self._wake.is_set():
            self._loop.call_soon_threadsafe(self._wake.set)
        self._grant_w = grant_w

    def state(self, now_s: float) -> ChargerState:
        with self._lock:
            return self._central.state(now_s)

    def _run(self) -> None:
        try:
            asyncio.run(self._serve())
        except Exception as error:
            if self._listening.done():
                raise
            self._listening.set_exception(error)

    async def _serve(self) -> None:
        async with serve(
            self._converse,
            self._settings.listen_host,
            self._settings.port,
            ssl=self._tls,
            subprotocols=[SUBPROTOCOL],
            process_request=self._admit,
            compression=None,
            max_size=MAX_FRAME_BYTES,
            close_timeout=FAREWELL_S,
            server_header=None,
            logger=_library_logger,
        ):
            self._listening.set_result(asyncio.get_running_loop())
            await self._stop.wait()
            deadline_s = elapsed_s() + FAREWELL_S
            while self._is_offering() and elapsed_s() < deadline_s:
                await asyncio.sleep(0.01)

    def _is_offering(self) -> bool:
        with self._lock:
            return self._central.is_offering(elapsed_s())

    def _admit(self, connection: ServerConnection, request: Request) -> Response | None:
        refusal = self._refusal(request)
        if refusal is None:
            return None
        status, reason = refusal
        with self._lock:
            template = f"Refused a wallbox that calls itself %s: {reason}."
            self._central.notices.warn(elapsed_s(), template, quote(box_id_of(request.path)))
        response = connection.respond(status, f"{status.phrase}\n")
        if status == HTTPStatus.UNAUTHORIZED:
            response.headers["WWW-Authenticate"] = 'Basic realm="ocpp"'
        return response

    def _refusal(self, request: Request) -> tuple[HTTPStatus, str] | None:
        settings, box_id = self._settings, box_id_of(request.path)
        credentials = request.headers.get_all("Authorization")
        if settings.password and not has_password(credentials, box_id, settings.password):
            return HTTPStatus.UNAUTHORIZED, "its user name must be its id, with --ocpp-password"
        if settings.box_id not in (None, box_id):
            return HTTPStatus.NOT_FOUND, "that is not --ocpp-id"
        if SUBPROTOCOL not in ",".join(request.headers.get_all("Sec-WebSocket-Protocol")):
            return HTTPStatus.BAD_REQUEST, "it does not offer OCPP 1.6J"
        if self._connection and box_id != self._box_id:
            return HTTPStatus.CONFLICT, "another is connected, and each needs its own ev-client"
        return None

    async def _converse(self, connection: ServerConnection) -> None:
        # A box that dials again has given up on its old connection, though we may not have noticed.
        if self._connection:
            self._connection.transport.abort()
        self._connection = connection
        self._box_id = box_id_of(connection.request.path if connection.request else "")
        with self._lock:
            self._central.connect(self._box_id, elapsed_s())
        ticker = asyncio.create_task(self._tick(connection))
        try:
            with contextlib.suppress(ConnectionClosed):
                async for frame in connection:
                    await self._exchange(connection, frame)
        finally:
            ticker.cancel()
            if self._connection is connection:
                self._connection = None
                if not self._stop.is_set():
                    with self._lock:
                        self._central.disconnect(elapsed_s())

    async def _tick(self, connection: ServerConnection) -> None:
        with contextlib.suppress(ConnectionClosed):
            while True:
                timer = asyncio.get_running_loop().call_later(TICK_S, self._wake.set)
                await self._wake.wait()
                timer.cancel()
                self._wake.clear()
                await self._exchange(connection, None)

    async def _exchange(self, connection: ServerConnection, frame: str | bytes | None) -> None:
        if connection is not self._connection:
            return
        with self._lock:
            now_s = elapsed_s()
            self._central.set_time(time.time() - now_s, now_s)
            if frame is not None:
                self._central.receive(frame, now_s)
            frames = self._central.poll(now_s)
        for outgoing in frames:
            await connection.send(outgoing)
