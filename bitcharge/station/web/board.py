"""What the web process knows, and its answer to each address."""

import threading
from http import HTTPStatus
from typing import NamedTuple
from urllib.parse import parse_qs

from bitcharge.common.pages.language import language_for
from bitcharge.station.web import figures, metrics, page
from bitcharge.station.web.history import PowerHistory
from bitcharge.station.web.snapshot import Snapshot

TEXT = "text/plain; charset=utf-8"


class HttpAnswer(NamedTuple):
    code: HTTPStatus
    content_type: str
    body: str


class Board:
    def __init__(self) -> None:
        self._latest: Snapshot | None = None
        self._histories = {name: PowerHistory(span_s) for name, span_s in page.SPANS_S.items()}
        self._lock = threading.Lock()

    def record(self, snapshot: Snapshot) -> None:
        with self._lock:
            self._latest = snapshot
            for history in self._histories.values():
                history.record(snapshot)

    def answer(self, target: str, now_s: float, accept_language: str = "") -> HttpAnswer:
        path, _, query = target.partition("?")
        if path == "/":
            span = parse_qs(query).get("span", [""])[0]
            return self._page(span, language_for(accept_language), now_s)
        if path == "/status":
            latest = self._latest
            code = HTTPStatus.OK if latest else HTTPStatus.SERVICE_UNAVAILABLE
            return HttpAnswer(code, figures.CONTENT_TYPE, figures.render(latest, now_s))
        if path == "/metrics":
            return HttpAnswer(
                HTTPStatus.OK, metrics.CONTENT_TYPE, metrics.render(self._latest, now_s)
            )
        if path == "/healthz":
            return _health(self._latest, now_s)
        return HttpAnswer(
            HTTPStatus.NOT_FOUND, TEXT, "Not found. Try /, /status, /metrics or /healthz.\n"
        )

    def _page(self, span: str, language: str, now_s: float) -> HttpAnswer:
        span = span if span in page.SPANS_S else page.DEFAULT_SPAN
        with self._lock:
            latest, points = self._latest, list(self._histories[span].points)
        html = page.render(latest, points, span, language, now_s)
        return HttpAnswer(HTTPStatus.OK, "text/html; charset=utf-8", html)


def _health(latest: Snapshot | None, now_s: float) -> HttpAnswer:
    if latest is None:
        return HttpAnswer(HTTPStatus.SERVICE_UNAVAILABLE, TEXT, "starting\n")
    if latest.is_stale(now_s):
        body = f"stuck: no sign of the round loop for {now_s - latest.time_s:.0f} s\n"
        return HttpAnswer(HTTPStatus.SERVICE_UNAVAILABLE, TEXT, body)
    # A silent meter or a lost car is not ill health: restarting the station would mend neither.
    return HttpAnswer(HTTPStatus.OK, TEXT, "ok\n")
