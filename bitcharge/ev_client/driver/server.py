"""HTTP for phones, in a thread of its own. No client gets more than a bounded share of anything."""

import asyncio
import contextlib
import json
import logging
import re
import secrets
import socket
import threading
import time
from datetime import datetime
from http import HTTPStatus
from pathlib import Path
from typing import Self

from aiohttp import web
from aiohttp.http import HttpProcessingError

from bitcharge.common.hosts import is_ipv6, is_loopback
from bitcharge.common.process.clock import elapsed_s
from bitcharge.common.process.notices import Notices
from bitcharge.errors import InputError, RunError
from bitcharge.ev_client.driver import pages
from bitcharge.ev_client.driver.desk import Desk, Need, Refusal, View, Visit
from bitcharge.ev_client.runtime.settings import DriverSettings
from bitcharge.ev_client.state.signs import SECRET_BYTES, read_signs

MAX_CONNECTIONS = 256
MAX_CONNECTION_S = 10.0
# Each connection carries one request, so this is also the most requests.
CONNECTIONS_PER_S = 200
MAX_BODY_BYTES = 1024
MAX_HEADERS = 64
SIGNS_LAST_S = 1.0
COOKIE = "phone"
# With no Path, a browser sends it only to the link that it came from, whatever a proxy puts first.
COOKIE_TERMS = f"Max-Age={30 * 86_400}; HttpOnly; SameSite=Strict"
HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": pages.CONTENT_SECURITY_POLICY,
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "Server": "bitcharge",
    "X-Content-Type-Options": "nosniff",
    "X-Robots-Tag": "noindex",
}
STATUSES = {
    Refusal.UNKNOWN_LINK: HTTPStatus.NOT_FOUND,
    Refusal.OTHER_SITE: HTTPStatus.FORBIDDEN,
    Refusal.NO_CAR: HTTPStatus.CONFLICT,
    Refusal.CLAIMED: HTTPStatus.FORBIDDEN,
    Refusal.TOO_OFTEN: HTTPStatus.TOO_MANY_REQUESTS,
}

logger = logging.getLogger("bitcharge")


class DriverServer:
    """Listens while its context lasts."""

    def __init__(self, settings: DriverSettings, folder: Path, desk: Desk) -> None:
        self._settings, self._folder, self._desk = settings, folder, desk
        self._bays: dict[str, str] = {}
        self._notices = Notices()
        self._read_s = 0.0

    def __enter__(self) -> Self:
        settings = self._settings
        family = socket.AF_INET6 if is_ipv6(settings.listen_host) else socket.AF_INET
        try:
            listener = socket.create_server(
                (settings.listen_host, settings.port), family=family, backlog=MAX_CONNECTIONS
            )
        except (OSError, TypeError) as error:
            raise RunError(
                f"cannot serve the driver's page at {settings.own_url}: {error}. "
                "Choose another --driver-port, or check --driver-host."
            ) from None
        listener.setblocking(False)
        is_local = is_loopback(listener.getsockname()[0])
        reach = "to this machine only" if is_local else "without TLS, so needs travel in clear"
        logger.info("serving the driver's page at %s, %s", settings.own_url, reach)
        self._read_signs()
        self._loop = asyncio.new_event_loop()
        self._serving = self._loop.create_task(self._serve(listener))
        threading.Thread(target=self._loop.run_forever, name="driver", daemon=True).start()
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
        connections: list[asyncio.Transport] = []
        with listener:
            while True:
                await asyncio.sleep(1 / CONNECTIONS_PER_S)
                with contextlib.suppress(OSError):
                    client, _ = await self._loop.sock_accept(listener)
                    transport, _ = await self._loop.connect_accepted_socket(server, client)
                    # A timeout for each read would not do: every dripped byte starts it anew.
                    self._loop.call_later(MAX_CONNECTION_S, transport.abort)
                    connections = [each for each in connections if not each.is_closing()]
                    connections.append(transport)
                    if len(connections) > MAX_CONNECTIONS:
                        # The oldest goes, so that idle clients cannot lock a driver out.
                        connections[0].abort()

    def _read_signs(self) -> None:
        """Again and again, so that a new sign needs no restart. Charging goes on without any."""
        self._read_s = elapsed_s()
        try:
            signs = read_signs(self._folder)
            self._bays = {signs[bay]: bay for bay in self._desk.bays if bay in signs}
            if len(self._bays) < len(self._desk.bays):
                self._notices.warn(
                    self._read_s,
                    "Not every bay has a sign yet. Run this command with --signs signs.html.",
                )
        except InputError as error:
            self._notices.warn(self._read_s, "%s", error)

    async def _handle(self, request: web.BaseRequest) -> web.Response:
        if elapsed_s() > self._read_s + SIGNS_LAST_S:
            self._read_signs()
        # A proxy may leave the path of --driver-url in front.
        path = request.path.rstrip("/")
        sign = path.removesuffix("/need").rpartition("/")[2]
        bay = self._bays.get(sign)
        language = pages.language_for(request.headers.get("Accept-Language", ""))
        allowed = ("GET", "HEAD", "PUT") if path.endswith("/need") else ("GET", "HEAD")
        if request.method not in allowed:
            response = web.Response(status=405, headers={"Allow": ", ".join(allowed)})
        elif path.endswith("/need"):
            response = await self._need(request, bay, sign, language)
        else:
            page, status = pages.driver_page(bay, language), 404 if bay is None else 200
            response = web.Response(text=page, status=status, content_type="text/html")
        response.headers.update(HEADERS)
        response.force_close()
        return response

    async def _need(
        self, request: web.BaseRequest, bay: str | None, sign: str, language: str
    ) -> web.Response:
        def refused(why: Refusal) -> web.Response:
            content = {"error": why, "message": pages.WORDS[language][why]}
            return web.json_response(content, status=STATUSES.get(why, HTTPStatus.BAD_REQUEST))

        if bay is None:
            return refused(Refusal.UNKNOWN_LINK)
        if self._is_cross_site(request):
            return refused(Refusal.OTHER_SITE)
        need = await _read_need(request) if request.method == "PUT" else None
        if isinstance(need, Refusal):
            return refused(need)
        # A phone has its cookie before it claims, in case the answer to the claim is lost.
        phone = request.cookies.get(COOKIE, "")
        if not re.fullmatch(r"[\w-]{22}", phone, re.ASCII):
            phone = secrets.token_urlsafe(SECRET_BYTES)
        answers: asyncio.Queue[View | Refusal] = asyncio.Queue()
        self._desk.ask(
            Visit(bay, sign, phone, need),
            lambda answer: self._loop.call_soon_threadsafe(answers.put_nowait, answer),
        )
        if isinstance(answer := await answers.get(), Refusal):
            return refused(answer)
        secure = "; Secure" if self._came_by_tls(request) else ""
        cookie = f"{COOKIE}={phone}; {COOKIE_TERMS}{secure}"
        return web.json_response(answer._asdict(), headers={"Set-Cookie": cookie})

    def _is_cross_site(self, request: web.BaseRequest) -> bool:
        """Browsers send the first header only over TLS, and the second with every PUT."""
        if site := request.headers.get("Sec-Fetch-Site"):
            return site not in ("same-origin", "none")
        origin = request.headers.get("Origin")
        ours = (request.headers.get("Host"), self._settings.public_url.lower().split("/")[2])
        return origin is not None and origin.partition("://")[2] not in ours

    @staticmethod
    def _came_by_tls(request: web.BaseRequest) -> bool:
        scheme = request.headers.get("X-Forwarded-Proto") or request.headers.get("Origin", "")
        return scheme.startswith("https")


def _is_our_fault(record: logging.LogRecord) -> bool:
    error = record.exc_info[1] if record.exc_info else None
    return not isinstance(error, HttpProcessingError | web.RequestPayloadError | OSError)


async def _read_need(request: web.BaseRequest) -> Need | Refusal:
    try:
        if (request.content_length or 0) <= MAX_BODY_BYTES:
            await request.content.readexactly(MAX_BODY_BYTES + 1)
    except asyncio.IncompleteReadError as whole:
        return parse_need(whole.partial, time.time())
    return Refusal.TOO_LARGE


def parse_need(body: bytes, unix_s: float) -> Need | Refusal:
    try:
        content = json.loads(body)
        energy_kwh, depart = content.get("energy_kwh"), content.get("depart")
    except (ValueError, AttributeError, RecursionError):
        return Refusal.NOT_JSON
    if type(energy_kwh) not in (int, float) or not 0 < energy_kwh <= pages.MAX_ENERGY_KWH:
        return Refusal.BAD_ENERGY
    with contextlib.suppress(ValueError, TypeError, OverflowError):
        depart_s = datetime.fromisoformat(depart).timestamp()
        if 0 < depart_s - unix_s <= pages.MAX_STAY_DAYS * 86_400:
            return Need(float(energy_kwh), depart_s)
    return Refusal.BAD_DEPARTURE
