"""The routes of the owner's page. They run in the listener's thread, and touch no EV."""

import asyncio
import json
import logging
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from functools import lru_cache
from http import HTTPStatus

from aiohttp import web

from bitcharge.common.pages.language import language_for
from bitcharge.common.process.clock import elapsed_s
from bitcharge.errors import InputError
from bitcharge.ev_client.bidding.bay_rules import BayRules
from bitcharge.ev_client.owner import metrics, page, status
from bitcharge.ev_client.owner.gate import NO_PASSWORD, Gate, Refusal
from bitcharge.ev_client.owner.months import Month, Totals, as_csv, totals_of
from bitcharge.ev_client.owner.overview import STALE_AFTER_S, Overview
from bitcharge.ev_client.runtime.settings import OwnerSettings
from bitcharge.ev_client.state.archive import Archive
from bitcharge.ev_client.state.database import FAILURES
from bitcharge.ev_client.state.rulebook import Rulebook
from bitcharge.ev_client.web.allowance import Allowance
from bitcharge.ev_client.web.listener import MAX_BODY_BYTES, Door, Listener, read_body

logger = logging.getLogger("bitcharge")

BAYS = "/bays/"
# Each change makes the whole site search again.
CHANGES_AT_ONCE = 20
CHANGE_EVERY_S = 5.0
POLL_S = 0.05

NOT_FOUND = Refusal(
    HTTPStatus.NOT_FOUND, "not_found", "Try /, /status, /sessions.csv, /metrics or /healthz."
)
UNKNOWN_BAY = Refusal(HTTPStatus.NOT_FOUND, "unknown_bay", "/status lists the bays.")
TOO_OFTEN = Refusal(
    HTTPStatus.TOO_MANY_REQUESTS, "too_often", "That is too many changes. Try again in a minute."
)
TOO_LARGE = Refusal(HTTPStatus.BAD_REQUEST, "too_large", f"Send at most {MAX_BODY_BYTES} bytes.")
NOT_JSON = Refusal(HTTPStatus.BAD_REQUEST, "not_json", 'Send JSON such as {"priority": true}.')
BAD_MONTH = Refusal(HTTPStatus.BAD_REQUEST, "bad_month", "Give a month such as 2026-12.")
NOT_KEPT = Refusal(HTTPStatus.NOT_FOUND, "not_kept", "No sessions are kept: see --keep-sessions.")

Route = Callable[[web.BaseRequest], Awaitable[web.Response | Refusal]]


def owner_listener(
    settings: OwnerSettings, overview: Overview, rulebook: Rulebook, archive: Archive | None
) -> Listener:
    assert settings.port is not None
    routes = _Routes(Gate(settings), overview, rulebook, archive)
    door = Door("owner", settings.listen_host, settings.port)
    return Listener(door, page.CONTENT_SECURITY_POLICY, routes.handle)


class _Routes:
    def __init__(
        self, gate: Gate, overview: Overview, rulebook: Rulebook, archive: Archive | None
    ) -> None:
        self._gate = gate
        self._overview = overview
        self._rulebook = rulebook
        self._archive = archive
        self._changes = Allowance(CHANGES_AT_ONCE, CHANGE_EVERY_S)
        # The page asks every second, and the sessions change far less often.
        self._cached_totals = lru_cache(maxsize=4)(self._totals)
        self._reading: dict[str, Route] = {
            "/": self._page,
            "/status": self._status,
            "/sessions.csv": self._sessions,
            "/metrics": self._metrics,
            "/healthz": self._health,
        }

    async def handle(self, request: web.BaseRequest) -> web.Response:
        answer = self._gate.refusal(request, elapsed_s()) or await self._answer(request)
        if not isinstance(answer, Refusal):
            return answer
        content = {"error": answer.error, "message": answer.message}
        response = web.json_response(content, status=answer.status)
        if answer is NO_PASSWORD:
            response.headers["WWW-Authenticate"] = 'Basic realm="bitcharge", charset="UTF-8"'
        return response

    async def _answer(self, request: web.BaseRequest) -> web.Response | Refusal:
        is_of_a_bay = request.path.startswith(BAYS)
        route = self._bay if is_of_a_bay else self._reading.get(request.path)
        if route is None:
            return NOT_FOUND
        allowed = ("GET", "HEAD", "PUT") if is_of_a_bay else ("GET", "HEAD")
        if request.method not in allowed:
            return web.Response(status=405, headers={"Allow": ", ".join(allowed)})
        return await route(request)

    async def _page(self, request: web.BaseRequest) -> web.Response:
        unix_s = time.time()
        month = Month.parse(request.query.get("month", "")) or Month.at(unix_s)
        archive = self._archive
        sessions = None
        if archive:
            try:
                totals = self._cached_totals(month, archive.version)
            except FAILURES:
                totals = None
            sessions = page.Sessions(month, totals, archive.days)
        snapshot = self._overview.snapshot
        html = page.render(
            snapshot,
            sessions,
            language_for(request.headers.get("Accept-Language", "")),
            is_stuck=snapshot.is_stale(elapsed_s()),
            keeps_rules=self._rulebook.folder is not None,
            unix_s=unix_s,
        )
        # A card's id may be any text that JSON can hold, which need not be valid Unicode.
        body = html.encode(errors="replace")
        return web.Response(body=body, content_type="text/html", charset="utf-8")

    def _totals(self, month: Month, _version: int) -> Totals:
        assert self._archive is not None
        return totals_of(self._archive.sessions(month.start_s, month.end_s))

    async def _status(self, _request: web.BaseRequest) -> web.Response:
        return web.json_response(status.as_json(self._overview.snapshot))

    async def _metrics(self, _request: web.BaseRequest) -> web.Response:
        body = metrics.render(self._overview.snapshot, elapsed_s())
        return web.Response(body=body, headers={"Content-Type": metrics.CONTENT_TYPE})

    async def _health(self, _request: web.BaseRequest) -> web.Response:
        # A dead box is not ill health: restarting this process would not mend it.
        if self._overview.snapshot.is_stale(elapsed_s()):
            return web.Response(status=HTTPStatus.SERVICE_UNAVAILABLE, text="stuck\n")
        return web.Response(text="ok\n")

    async def _sessions(self, request: web.BaseRequest) -> web.Response | Refusal:
        if self._archive is None:
            return NOT_KEPT
        month = Month.parse(request.query.get("month", ""))
        if month is None and "month" in request.query:
            return BAD_MONTH
        span_s = (month.start_s, month.end_s) if month else ()
        with_semicolons = request.query.get("separator") == "semicolon"
        bays = [bay.name for bay in self._overview.snapshot.bays]
        with_cost = self._overview.snapshot.has_tariff or self._archive.holds_costs
        pieces = as_csv(self._archive.sessions(*span_s), bays, with_semicolons, with_cost)
        try:
            body = _streamed(next(pieces), pieces)
        except FAILURES as error:
            message = f"The sessions cannot be read: {error}. Check the disk."
            return Refusal(HTTPStatus.SERVICE_UNAVAILABLE, "unreadable", message)
        name = f"sessions-{month}.csv" if month else "sessions.csv"
        headers = {"Content-Disposition": f'attachment; filename="{name}"'}
        return web.Response(body=body, content_type="text/csv", charset="utf-8", headers=headers)

    async def _bay(self, request: web.BaseRequest) -> web.Response | Refusal:
        name = request.path.removeprefix(BAYS)
        if self._overview.snapshot.bay(name) is None:
            return UNKNOWN_BAY
        if request.method == "PUT":
            refusal = self._change(name, await read_body(request))
            if refusal:
                return refusal
            await self._wait_until_applied(name)
        view = self._overview.snapshot.bay(name)
        assert view is not None
        return web.json_response(status.bay_as_json(view))

    def _change(self, name: str, body: bytes | None) -> Refusal | None:
        rules = _changed_rules(self._rulebook.rules_for(name), body)
        if isinstance(rules, Refusal):
            return rules
        if self._changes.is_spent(name, elapsed_s()):
            return TOO_OFTEN
        self._changes.spend(name, elapsed_s())
        try:
            self._rulebook.set_rules(name, rules)
        except OSError as error:
            message = f"Nothing has changed, as --state cannot be written: {error.strerror}."
            return Refusal(HTTPStatus.INSUFFICIENT_STORAGE, "not_saved", message)
        logger.info("%sset on the owner's page: %s", f"{name}: " if name else "", rules)
        return None

    async def _wait_until_applied(self, name: str) -> None:
        """So that whatever is asked after the answer shows the change."""
        deadline_s = elapsed_s() + STALE_AFTER_S
        while elapsed_s() < deadline_s:
            view = self._overview.snapshot.bay(name)
            if view and view.rules == self._rulebook.rules_for(name):
                return
            await asyncio.sleep(POLL_S)


async def _streamed(first: bytes, rest: Iterator[bytes]) -> AsyncIterator[bytes]:
    """Years of sessions take seconds, in which other requests get their turns."""
    yield first
    for piece in rest:
        yield piece
        await asyncio.sleep(0)


def _changed_rules(rules: BayRules, body: bytes | None) -> BayRules | Refusal:
    if body is None:
        return TOO_LARGE
    try:
        changes = json.loads(body)
    except (ValueError, RecursionError):
        return NOT_JSON
    if not changes or not isinstance(changes, dict):
        return NOT_JSON
    try:
        return rules.changed(changes)
    except InputError as error:
        return Refusal(HTTPStatus.BAD_REQUEST, "bad_value", str(error))
