"""HTTP in a thread of its own. No client gets more than a bounded share of anything."""

import asyncio
import contextlib
import logging
import socket
import sys
import threading
from collections.abc import Awaitable, Callable, Collection
from typing import NamedTuple, Self

from aiohttp import AsyncIterablePayload, web
from aiohttp.http import HttpProcessingError

from bitcharge.common.hosts import is_ipv6, is_loopback, with_port
from bitcharge.common.process.background import keep_task_going
from bitcharge.errors import RunError

MAX_CONNECTIONS = 256
MAX_CONNECTION_S = 10.0
MAX_DOWNLOAD_S = 600.0
"""For an answer that is sent piece by piece."""
# Each connection carries one request, so this is also the most requests.
CONNECTIONS_PER_S = 200
MAX_BODY_BYTES = 1024
MAX_HEADERS = 64
# While this thread computes, the protocol's waits this long for its turn after each message that
# it sends. Python's default of 5 ms would add half a second to a round of 100 bays.
SWITCH_INTERVAL_S = 0.0002
HEADERS = {
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "Server": "bitcharge",
    "X-Content-Type-Options": "nosniff",
    "X-Robots-Tag": "noindex",
}

Handler = Callable[[web.BaseRequest], Awaitable[web.Response]]

logger = logging.getLogger("bitcharge")


class Door(NamedTuple):
    """Where a page is served."""

    reader: str
    """Whose page it is, as in its flags: "driver" or "owner"."""
    host: str
    port: int

    @property
    def url(self) -> str:
        return f"http://{with_port(self.host, self.port)}"


class Listener:
    """Listens while its context lasts."""

    def __init__(self, door: Door, content_security_policy: str, handler: Handler) -> None:
        self._door = door
        self._policy = f"{content_security_policy}; frame-ancestors 'none'"
        self._handler = handler
        self._deadlines: dict[asyncio.Transport, asyncio.TimerHandle] = {}
        """When each open connection is closed. The oldest is first."""

    def __enter__(self) -> Self:
        reader, host, port = self._door
        family = socket.AF_INET6 if is_ipv6(host) else socket.AF_INET
        try:
            listener = socket.create_server((host, port), family=family, backlog=MAX_CONNECTIONS)
        except (OSError, TypeError) as error:
            raise RunError(
                f"cannot serve the {reader}'s page at {self._door.url}: {error}. "
                f"Choose another --{reader}-port, or check --{reader}-host."
            ) from None
        listener.setblocking(False)
        is_local = is_loopback(listener.getsockname()[0])
        reach = "to this machine only" if is_local else "without TLS, so all of it travels in clear"
        logger.info("serving the %s's page at %s, %s", reader, self._door.url, reach)
        sys.setswitchinterval(SWITCH_INTERVAL_S)
        self._loop = asyncio.new_event_loop()
        self._serving = self._loop.create_task(self._serve(listener))
        threading.Thread(target=self._loop.run_forever, name=reader, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._loop.call_soon_threadsafe(self._serving.cancel)

    async def _serve(self, listener: socket.socket) -> None:
        # The library logs a traceback for every malformed request. Only a fault of ours needs one.
        library_logger = logging.Logger("aiohttp", logging.ERROR)
        library_logger.addFilter(_is_our_fault)
        server = web.Server(
            self._handle,
            logger=library_logger,
            access_log=None,
            auto_decompress=False,
            max_headers=MAX_HEADERS,
        )
        with listener:
            name = f"The {self._door.reader}'s page"
            await keep_task_going(name, lambda: self._accept(listener, server))

    async def _accept(self, listener: socket.socket, server: web.Server) -> None:
        while True:
            await asyncio.sleep(1 / CONNECTIONS_PER_S)
            with contextlib.suppress(OSError):
                client, _ = await self._loop.sock_accept(listener)
                transport, _ = await self._loop.connect_accepted_socket(server, client)
                self._admit(transport)

    def _admit(self, transport: asyncio.Transport) -> None:
        for closed in [each for each in self._deadlines if each.is_closing()]:
            del self._deadlines[closed]
        # A timeout for each read would not do: every dripped byte starts it anew.
        self._close_after(transport, MAX_CONNECTION_S)
        if len(self._deadlines) > MAX_CONNECTIONS:
            # The oldest goes, so that idle clients cannot lock a person out.
            next(iter(self._deadlines)).abort()

    def _close_after(self, transport: asyncio.Transport, wait_s: float) -> None:
        if transport in self._deadlines:
            self._deadlines[transport].cancel()
        self._deadlines[transport] = self._loop.call_later(wait_s, transport.abort)

    async def _handle(self, request: web.BaseRequest) -> web.Response:
        response = await self._handler(request)
        response.headers.update(HEADERS)
        response.headers["Content-Security-Policy"] = self._policy
        response.force_close()
        if isinstance(response.body, AsyncIterablePayload) and request.transport:
            self._close_after(request.transport, MAX_DOWNLOAD_S)
        return response


async def read_body(request: web.BaseRequest) -> bytes | None:
    """None if it is too large."""
    try:
        if (request.content_length or 0) <= MAX_BODY_BYTES:
            await request.content.readexactly(MAX_BODY_BYTES + 1)
    except asyncio.IncompleteReadError as whole:
        return whole.partial
    return None


def is_cross_site(request: web.BaseRequest, public_hosts: Collection[str] = ()) -> bool:
    """Browsers send the first header only over TLS, and the second with every PUT."""
    site = request.headers.get("Sec-Fetch-Site")
    if site:
        return site not in ("same-origin", "none")
    origin = request.headers.get("Origin")
    ours = (request.headers.get("Host"), *public_hosts)
    return origin is not None and origin.partition("://")[2] not in ours


def _is_our_fault(record: logging.LogRecord) -> bool:
    error = record.exc_info[1] if record.exc_info else None
    return not isinstance(error, HttpProcessingError | web.RequestPayloadError | OSError)
