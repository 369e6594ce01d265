"""The routes for phones. They run in the listener's thread, and leave the EVs to the desk."""

import asyncio
import contextlib
import json
import math
import re
import secrets
import time
from datetime import datetime
from http import HTTPStatus
from pathlib import Path

from aiohttp import web

from bitcharge.common.pages.language import language_for
from bitcharge.common.process.clock import elapsed_s
from bitcharge.common.process.notices import Notices
from bitcharge.errors import InputError
from bitcharge.ev_client.bidding.bay_rules import MAX_ENERGY_KWH
from bitcharge.ev_client.bidding.preferences import WHENS
from bitcharge.ev_client.driver import pages
from bitcharge.ev_client.driver.desk import Answer, Choice, Desk, Need, NoCar, Refusal, Visit
from bitcharge.ev_client.protocol.reason import Reason
from bitcharge.ev_client.runtime.settings import DriverSettings
from bitcharge.ev_client.state.signs import SECRET_BYTES, read_signs
from bitcharge.ev_client.web.listener import Door, Listener, is_cross_site, read_body

SIGNS_LAST_S = 1.0
COOKIE = "phone"
# With no Path, a browser sends it only to the link that it came from, whatever a proxy puts first.
COOKIE_TERMS = f"Max-Age={30 * 86_400}; HttpOnly; SameSite=Strict"
STATUSES = {
    Refusal.UNKNOWN_LINK: HTTPStatus.NOT_FOUND,
    Refusal.OTHER_SITE: HTTPStatus.FORBIDDEN,
    Refusal.NO_CAR: HTTPStatus.CONFLICT,
    Refusal.CLAIMED: HTTPStatus.FORBIDDEN,
    Refusal.TOO_OFTEN: HTTPStatus.TOO_MANY_REQUESTS,
}


def driver_listener(
    settings: DriverSettings, folder: Path, desk: Desk, kept_days: float
) -> Listener:
    """`kept_days` is for how long sessions are kept, which drivers are told."""
    assert settings.port is not None
    routes = _Routes(settings, folder, desk, kept_days)
    door = Door("driver", settings.listen_host, settings.port)
    return Listener(door, pages.CONTENT_SECURITY_POLICY, routes.handle)


class _Routes:
    def __init__(
        self, settings: DriverSettings, folder: Path, desk: Desk, kept_days: float
    ) -> None:
        self._public_host = settings.public_url.lower().split("/")[2]
        self._folder = folder
        self._desk = desk
        self._kept_days = kept_days
        self._bays: dict[str, str] = {}
        """By the secret of their sign."""
        self._notices = Notices()
        self._read_s = -math.inf
        self._read_signs()

    async def handle(self, request: web.BaseRequest) -> web.Response:
        if elapsed_s() > self._read_s + SIGNS_LAST_S:
            self._read_signs()
        # A proxy may leave the path of --driver-url in front.
        path = request.path.rstrip("/")
        sign = path.removesuffix("/need").rpartition("/")[2]
        bay = self._bays.get(sign)
        language = language_for(request.headers.get("Accept-Language", ""))
        allowed = ("GET", "HEAD", "PUT") if path.endswith("/need") else ("GET", "HEAD")
        if request.method not in allowed:
            return web.Response(status=405, headers={"Allow": ", ".join(allowed)})
        if path.endswith("/need"):
            return await self._need(request, bay, sign, language)
        page = pages.driver_page(bay, language, self._kept_days)
        return web.Response(text=page, status=404 if bay is None else 200, content_type="text/html")

    def _read_signs(self) -> None:
        """Again and again, so that a new sign needs no restart. Charging goes on without any."""
        self._read_s = elapsed_s()
        bays = list(self._desk.bays)
        try:
            signs = read_signs(self._folder)
        except InputError as error:
            self._notices.warn(self._read_s, "%s", error)
            return
        self._bays = {signs[bay]: bay for bay in bays if bay in signs}
        if len(self._bays) < len(bays):
            self._notices.warn(
                self._read_s,
                "Not every bay has a sign yet. Run this command with --signs signs.html.",
            )

    async def _need(
        self, request: web.BaseRequest, bay: str | None, sign: str, language: str
    ) -> web.Response:
        def refused(why: Refusal, **more: str) -> web.Response:
            content = {"error": why, "message": pages.WORDS[language][why], **more}
            return web.json_response(content, status=STATUSES.get(why, HTTPStatus.BAD_REQUEST))

        if bay is None:
            return refused(Refusal.UNKNOWN_LINK)
        if is_cross_site(request, [self._public_host]):
            return refused(Refusal.OTHER_SITE)
        need = await _read_need(request) if request.method == "PUT" else None
        if isinstance(need, Refusal):
            return refused(need)
        # A phone has its cookie before it claims, in case the answer to the claim is lost.
        phone = request.cookies.get(COOKIE, "")
        if not re.fullmatch(r"[\w-]{22}", phone, re.ASCII):
            phone = secrets.token_urlsafe(SECRET_BYTES)
        answer = await self._ask_desk(Visit(bay, sign, phone, need))
        if isinstance(answer, Refusal):
            return refused(answer)
        if isinstance(answer, NoCar):
            more = {} if answer.reason is Reason.NO_CAR else {"reason": answer.reason}
            return refused(Refusal.NO_CAR, **more)
        secure = "; Secure" if _came_by_tls(request) else ""
        cookie = f"{COOKIE}={phone}; {COOKIE_TERMS}{secure}"
        return web.json_response(answer._asdict(), headers={"Set-Cookie": cookie})

    async def _ask_desk(self, visit: Visit) -> Answer:
        answers: asyncio.Queue[Answer] = asyncio.Queue()
        loop = asyncio.get_running_loop()
        self._desk.ask(visit, lambda answer: loop.call_soon_threadsafe(answers.put_nowait, answer))
        return await answers.get()


def _came_by_tls(request: web.BaseRequest) -> bool:
    scheme = request.headers.get("X-Forwarded-Proto") or request.headers.get("Origin", "")
    return scheme.startswith("https")


async def _read_need(request: web.BaseRequest) -> Need | Choice | Refusal:
    body = await read_body(request)
    return Refusal.TOO_LARGE if body is None else parse_need(body, time.time())


def parse_need(body: bytes, unix_s: float) -> Need | Choice | Refusal:
    try:
        content = json.loads(body)
        energy_kwh, depart = content.get("energy_kwh"), content.get("depart")
    except (ValueError, AttributeError, RecursionError):
        return Refusal.NOT_JSON
    when = content.get("when")
    if when not in (None, *WHENS):
        return Refusal.BAD_WHEN
    if when and energy_kwh is None and depart is None:
        return Choice(when)
    if type(energy_kwh) not in (int, float) or not 0 < energy_kwh <= MAX_ENERGY_KWH:
        return Refusal.BAD_ENERGY
    with contextlib.suppress(ValueError, TypeError, OverflowError):
        depart_s = datetime.fromisoformat(depart).timestamp()
        if 0 < depart_s - unix_s <= pages.MAX_STAY_DAYS * 86_400:
            return Need(float(energy_kwh), depart_s, when)
    return Refusal.BAD_DEPARTURE
