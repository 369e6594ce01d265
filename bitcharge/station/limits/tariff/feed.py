"""Keeps a tariff up to date from a file or a URL, in a thread, so that no round waits for it."""

import os
import stat
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from http import HTTPStatus
from http.client import HTTPException, HTTPResponse
from typing import NamedTuple
from urllib.error import HTTPError
from urllib.parse import urlsplit
from urllib.request import Request, urlopen

from bitcharge.common.process.background import keep_thread_going
from bitcharge.common.process.clock import elapsed_s
from bitcharge.common.tariff import Tariff, parse_tariff
from bitcharge.errors import InputError
from bitcharge.tables.text import MEGABYTE, read_bytes, too_large
from bitcharge.version import __version__

MAX_BYTES = 4 * MEGABYTE
LOOK_EVERY_S = 0.5
POLL_EVERY_S = 900.0
FIRST_RETRY_S = 15.0
LONGEST_RETRY_AFTER_S = 6 * 3600
TIMEOUT_S = 20.0
AFTER_OWN_ERROR_S = 60.0


class Reading(NamedTuple):
    """With neither, the first answer is still awaited."""

    tariff: Tariff | None = None
    problem: str | None = None


class TariffFile:
    def __init__(self, path: str) -> None:
        self._path = path
        self._seen = self._read_as = self._stamp()
        self.reading = self._read()

    def refresh(self) -> float:
        """Return the seconds until the next. A file is read once it has stood still that long."""
        stamp = self._stamp()
        if stamp == self._seen and stamp != self._read_as:
            self._read_as = stamp
            self.reading = self._read()
        self._seen = stamp
        return LOOK_EVERY_S

    def _stamp(self) -> tuple[int, ...]:
        try:
            found = os.stat(self._path)
        except OSError:
            return ()
        return found.st_mode, found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns

    def _read(self) -> Reading:
        # Opening a pipe would wait for a writer.
        if self._read_as and not stat.S_ISREG(self._read_as[0]):
            return Reading(problem=f"{self._path} is not an ordinary file")
        try:
            return Reading(parse_tariff(read_bytes(self._path, MAX_BYTES), self._path))
        except InputError as error:
            return Reading(problem=str(error))


class TariffUrl:
    def __init__(self, url: str) -> None:
        self.reading = Reading()
        self._url = url
        self._name = _host_of(url)
        self._etag: str | None = None
        self._retry_s = FIRST_RETRY_S

    def refresh(self) -> float:
        """Return the seconds until the next. The last prices outlast a server that is down."""
        kept = self.reading.tariff
        asked_s = 0
        try:
            self.reading = Reading(self._fetch())
        except InputError as error:
            self.reading = Reading(problem=str(error))
        except HTTPError as error:
            error.close()
            is_same = error.code == HTTPStatus.NOT_MODIFIED and kept is not None
            problem = None if is_same else f"{self._name} answers with HTTP status {error.code}"
            self.reading = Reading(kept, problem)
            after = error.headers.get("Retry-After", "")[:9]
            asked_s = min(int(after), LONGEST_RETRY_AFTER_S) if after.isdecimal() else 0
        except (OSError, HTTPException, ValueError) as error:
            # The error's own text may quote the address, and with it a token.
            why = getattr(getattr(error, "reason", error), "strerror", None) or "no whole answer"
            self.reading = Reading(kept, f"{self._name} cannot be reached ({why})")
        if self.reading.problem is None:
            self._retry_s = FIRST_RETRY_S
            return POLL_EVERY_S
        retry_s = self._retry_s
        self._retry_s = min(2 * retry_s, POLL_EVERY_S)
        return max(retry_s, asked_s)

    def _fetch(self) -> Tariff:
        headers = {"User-Agent": f"bitcharge/{__version__}"}
        if self._etag and self.reading.tariff:
            headers["If-None-Match"] = self._etag
        with urlopen(Request(self._url, headers=headers), timeout=TIMEOUT_S) as answer:
            tariff = parse_tariff(self._body(answer), self._name)
            self._etag = answer.headers.get("ETag")
        return tariff

    def _body(self, answer: HTTPResponse) -> bytes:
        until_s = elapsed_s() + TIMEOUT_S
        body = bytearray()
        while piece := answer.read1(MEGABYTE):
            body += piece
            if len(body) > MAX_BYTES:
                raise too_large(self._name, MAX_BYTES)
            if elapsed_s() > until_s:
                raise TimeoutError
        if answer.length:
            raise HTTPException
        return bytes(body)


def _host_of(url: str) -> str:
    """All of the address that is shown, since the rest may hold a token."""
    try:
        parts = urlsplit(url)
        is_usable = parts.scheme in ("http", "https") and parts.port != 0 and not parts.username
    except ValueError:
        is_usable = False
    if not is_usable or not parts.hostname:
        raise InputError(
            "--tariff takes a file, or an address such as https://example.org/prices "
            "with no user name in it"
        )
    return parts.hostname


Feed = TariffFile | TariffUrl


def feed_of(where: str) -> Feed:
    return TariffUrl(where) if "://" in where else TariffFile(where)


@contextmanager
def refreshing(feed: Feed) -> Iterator[None]:
    stop = threading.Event()
    wait_s = 0.0

    def refresh() -> None:
        nonlocal wait_s
        while not stop.wait(wait_s):
            # It stands if the feed raises, so that an error of our own floods no server.
            wait_s = AFTER_OWN_ERROR_S
            wait_s = feed.refresh()

    arguments = ("The reading of the tariff", refresh, stop)
    threading.Thread(target=keep_thread_going, args=arguments, daemon=True).start()
    try:
        yield
    finally:
        stop.set()
