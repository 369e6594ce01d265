"""A WebSocket server in a thread of its own, for all the wallboxes of a process."""

import asyncio
import contextlib
import logging
import threading
import time
from collections.abc import Sequence
from concurrent.futures import Future
from functools import partial
from http import HTTPStatus

from websockets.asyncio.server import ServerConnection, serve
from websockets.exceptions import ConnectionClosed
from websockets.http11 import Request, Response
from websockets.typing import Subprotocol

from bitcharge.common.hosts import with_port
from bitcharge.common.process.clock import elapsed_s
from bitcharge.common.process.lifetime import raise_file_limit
from bitcharge.common.process.notices import Notices, quote
from bitcharge.common.site.wiring import Bay
from bitcharge.errors import RunError
from bitcharge.ev_client.wallbox.billing.backlog import Journal, NoJournal
from bitcharge.ev_client.wallbox.conversation.central import V16, V201
from bitcharge.ev_client.wallbox.server.backend import Backend
from bitcharge.ev_client.wallbox.server.login import (
    box_id_of,
    has_password,
    read_passwords,
    tls_context,
)
from bitcharge.ev_client.wallbox.server.served import (
    MAX_FRAME_BYTES,
    BayCharger,
    ServedBox,
    paced,
    places,
    served_boxes,
)
from bitcharge.ev_client.wallbox.settings import WallboxSettings

logger = logging.getLogger(__name__)

TICK_S = 0.2
FAREWELL_S = 1.0
MAX_STRANGERS = 20
SPARE_FILES = 1024
NO_DIALECT = "it offers neither OCPP 1.6J nor 2.0.1"
ONLY_16 = "--backend cannot pass OCPP 2.0.1 through. Set the box to OCPP 1.6J"
UNKNOWN_BOX = (
    "no bay of this ev-client has that box. Add a bay to the site file, such as "
    "NAME = { circuit = 'CIRCUIT', box = %s }, and restart the station and ev-client"
)


class WallboxServer:
    """Gives a charger for each bay while its context lasts. Without bays, one for any box."""

    def __init__(self, settings: WallboxSettings, bays: Sequence[Bay] | None) -> None:
        self._settings, self._notices = settings, Notices()
        self._tls = tls_context(settings, self._notices)
        self._boxes = served_boxes(settings, bays, time.time() - elapsed_s())
        named = [each for each in self._boxes if each and settings.password is None]
        self._passwords = read_passwords(settings.passwords, named)
        self._backend = Backend(settings, self._boxes) if settings.billing.url else None
        # A box that offers both gets the first.
        self._dialects = [V16] if self._backend else [V16, V201]
        self.journal: Journal = NoJournal()
        """Where billing messages wait. Set it before the context begins."""
        self._refused: dict[str, Notices] = {}
        self._by_site = any(bay.box for bay in bays or ())
        self.chargers = [
            BayCharger(self._boxes[box_id], number) for box_id, number in places(settings, bays)
        ]
        self._listening: Future[asyncio.AbstractEventLoop] = Future()
        self._thread = threading.Thread(target=self._run, name="wallbox", daemon=True)
        self._stop = asyncio.Event()

    def __enter__(self) -> list[BayCharger]:
        settings = self._settings
        host = settings.listen_host
        assert settings.port is not None
        address = with_port(host, settings.port)
        raise_file_limit(2 * len(self._boxes) + SPARE_FILES)
        self._thread.start()
        try:
            self._loop = self._listening.result()
        except (OSError, UnicodeError) as error:
            raise RunError(
                f"cannot listen for the wallbox on {address}: {error}. "
                "Choose another --ocpp-port, or check --ocpp-host."
            ) from error
        for served in self._boxes.values():
            served.wake = partial(self._loop.call_soon_threadsafe, served.exchange)
        url, count = f"{'wss' if self._tls else 'ws'}://{address}", len(self._boxes)
        if count == 1:
            logger.info(
                "Waiting for the wallbox at %s/%s", url, next(iter(self._boxes)) or "<any id>"
            )
        else:
            logger.info("Waiting for %d wallboxes at %s/<id>", count, url)
        if not settings.is_loopback and not self._tls:
            logger.warning(
                "Without --tls-cert the wallbox's password crosses the network in clear."
            )
        if self._backend and isinstance(self.journal, NoJournal):
            logger.warning("Without --state, no session can start while the back end is down.")
        if settings.cards and settings.remote_start:
            logger.warning(
                "With --remote-start every car is started, whether it has a card or not."
            )
        return self.chargers

    def __exit__(self, *_: object) -> None:
        for charger in self.chargers:
            charger.offer(0, elapsed_s(), elapsed_s())
        self._loop.call_soon_threadsafe(self._stop.set)
        self._thread.join(3 * FAREWELL_S)

    def _run(self) -> None:
        try:
            asyncio.run(self._serve())
        except Exception as error:
            if self._listening.done():
                raise
            self._listening.set_exception(error)

    async def _serve(self) -> None:
        library_logger = logging.Logger("websockets", logging.WARNING)
        library_logger.addFilter(self._tell_failure)
        async with serve(
            self._converse,
            self._settings.listen_host,
            self._settings.port,
            ssl=self._tls,
            subprotocols=[Subprotocol(each) for each in self._dialects],
            process_request=self._admit,
            compression=None,
            ping_interval=None,
            max_size=MAX_FRAME_BYTES,
            close_timeout=FAREWELL_S,
            server_header=None,
            logger=library_logger,
            backlog=max(100, len(self._boxes)),
        ):
            if self._backend:
                self._backend.start(self.journal)
            self._listening.set_result(asyncio.get_running_loop())
            self._tick()
            await self._stop.wait()
            deadline_s = elapsed_s() + FAREWELL_S
            while self._is_offering() and elapsed_s() < deadline_s:
                await asyncio.sleep(0.01)

    def _tell_failure(self, record: logging.LogRecord) -> bool:
        """The library logs a traceback for every port scan. Only a failure of our own needs one."""
        error = record.exc_info[1] if record.exc_info else None
        if record.msg == "opening handshake failed" and not isinstance(error, ConnectionClosed):
            self._notices.warn(
                elapsed_s(),
                "A handshake on the wallbox port failed: %s. A box needs a URL with %s://.",
                quote(error),
                "wss" if self._tls else "ws",
            )
        return record.msg == "connection handler failed"

    def _tick(self) -> None:
        loop = asyncio.get_running_loop()
        loop.call_later(TICK_S, self._tick)
        for served in self._boxes.values():
            try:
                served.exchange()
            except Exception:
                logger.exception("Dropped a wallbox after an error of our own.")
                if served.connection:
                    served.connection.transport.abort()

    def _is_offering(self) -> bool:
        return any(each.central.is_offering(elapsed_s()) for each in self._boxes.values())

    def _find(self, box_id: str) -> ServedBox | None:
        return self._boxes.get(box_id) or self._boxes.get(None)

    def _admit(self, connection: ServerConnection, request: Request) -> Response | None:
        box_id = box_id_of(request.path)
        refusal = self._refusal(request, box_id)
        if refusal is None:
            return None
        status, reason = refusal
        # Each box gets its own line, unless names are being made up.
        if box_id in self._boxes or len(self._refused) < len(self._boxes) + MAX_STRANGERS:
            self._refused.setdefault(box_id, Notices())
        template = f"Refused a wallbox that calls itself %s: {reason}."
        names = [quote(box_id)] * template.count("%s")
        self._refused.get(box_id, self._notices).warn(elapsed_s(), template, *names)
        response = connection.respond(status, f"{status.phrase}\n")
        if status == HTTPStatus.UNAUTHORIZED:
            response.headers["WWW-Authenticate"] = 'Basic realm="ocpp"'
        return response

    def _refusal(self, request: Request, box_id: str) -> tuple[HTTPStatus, str] | None:
        settings, served = self._settings, self._find(box_id)
        password = self._passwords.get(box_id, settings.password)
        credentials = request.headers.get_all("Authorization")
        if served is None and self._by_site:
            return HTTPStatus.NOT_FOUND, UNKNOWN_BOX
        if (password or settings.passwords) and not has_password(
            credentials, box_id, password or ""
        ):
            flag = "--ocpp-passwords" if settings.passwords else "--ocpp-password"
            return HTTPStatus.UNAUTHORIZED, f"its user name must be its id, with {flag}"
        if served is None:
            return HTTPStatus.NOT_FOUND, "that is not --ocpp-id"
        offered = ",".join(request.headers.get_all("Sec-WebSocket-Protocol"))
        if not any(each in offered for each in self._dialects):
            return HTTPStatus.BAD_REQUEST, ONLY_16 if V201 in offered else NO_DIALECT
        if served.connection and box_id != served.central.box_id:
            return HTTPStatus.CONFLICT, "another is connected. To serve several, give --site"
        return None

    async def _converse(self, connection: ServerConnection) -> None:
        assert connection.request is not None
        box_id = box_id_of(connection.request.path)
        served = self._find(box_id)
        assert served is not None
        # A box that dials again has given up on its old connection, though we may not have noticed.
        if served.connection:
            served.connection.transport.abort()
        served.connection = connection
        with served.lock:
            served.central.connect(box_id, elapsed_s(), connection.subprotocol or V16)
            if self._backend:
                credentials = connection.request.headers.get_all("Authorization")
                self._backend.attach(box_id, served, credentials[0] if credentials else None)
        try:
            with contextlib.suppress(ConnectionClosed):
                await self._listen(served, connection)
        finally:
            if served.connection is connection:
                served.connection = None
                if served.relay:
                    served.relay.detach()
                if not self._stop.is_set():
                    with served.lock:
                        served.central.disconnect(elapsed_s())

    async def _listen(self, served: ServedBox, connection: ServerConnection) -> None:
        async for frame in paced(connection, served, "wallbox"):
            if served.connection is not connection:
                return
            served.exchange(frame)
            # In another thread, so that a slow disk holds up no cut.
            if served.relay and (pending := served.relay.unsafe):
                pending.is_safe = await asyncio.to_thread(self.journal.flush)
                served.exchange()
