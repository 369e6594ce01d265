"""Dials the billing back end: for each box that is connected, or has messages waiting."""

import asyncio
import base64
import contextlib
import logging
import ssl
from collections.abc import Mapping
from urllib.parse import quote, unquote, urlsplit

from websockets.asyncio.client import ClientConnection, connect
from websockets.asyncio.server import broadcast
from websockets.exceptions import InvalidStatus, WebSocketException
from websockets.typing import Subprotocol

from bitcharge.common.hosts import is_loopback
from bitcharge.common.process.clock import elapsed_s
from bitcharge.ev_client.wallbox.billing.backlog import Backlog, Journal, boxes_in
from bitcharge.ev_client.wallbox.billing.relay import Relay
from bitcharge.ev_client.wallbox.server.login import read_passwords
from bitcharge.ev_client.wallbox.server.served import MAX_FRAME_BYTES, ServedBox, paced
from bitcharge.ev_client.wallbox.settings import WallboxSettings
from bitcharge.words import counted

logger = logging.getLogger(__name__)

REDIAL_S = (0.5, 15.0)
_library_logger = logging.Logger("websockets", logging.CRITICAL)


class _Dial(connect):
    def process_redirect(self, exc: Exception) -> Exception:
        """A password goes only where the operator has said."""
        return exc


class _Link:
    def __init__(self, served: ServedBox, relay: Relay) -> None:
        self.served, self.relay = served, relay
        self.credentials: str | None = None
        """What the box last logged in with."""
        self.dial_now = asyncio.Event()
        self.task: asyncio.Task[None] | None = None


class Backend:
    def __init__(self, settings: WallboxSettings, boxes: Mapping[str | None, ServedBox]) -> None:
        self._url, self._known_only = (
            urlsplit(settings.billing.url or ""),
            settings.billing.known_cards_only,
        )
        self._host = self._url.netloc.rpartition("@")[2]
        self._passwords = read_passwords(settings.billing.passwords)
        self._tls = ssl.create_default_context() if self._url.scheme == "wss" else None
        self._boxes = boxes
        self._links: dict[str, _Link] = {}

    def start(self, journal: Journal) -> None:
        self._journal, self._found = journal, boxes_in(journal)
        journal.kept.clear()
        logger.info("Passing each wallbox through to the back end at %s", self._host)
        if not self._tls and not is_loopback(self._url.hostname or ""):
            logger.warning("Without wss:// in --backend, cards and passwords travel in clear.")
        for box_id in list(self._found):
            # A box that is no longer served is still owed its bills.
            served = self._boxes.get(box_id) or next(iter(self._boxes.values()))
            if waiting := len(self._link(box_id, served).relay.backlog.messages):
                logger.info("%a has %s for the back end.", box_id, counted(waiting, "message"))

    def attach(self, box_id: str, served: ServedBox, credentials: str | None) -> None:
        """Call with the box's lock held, once it has connected."""
        link = self._link(box_id, served)
        link.credentials, served.relay = credentials, link.relay
        link.relay.attach()
        link.dial_now.set()

    def _link(self, box_id: str, served: ServedBox) -> _Link:
        if box_id not in self._links:
            backlog = Backlog(box_id, self._journal, self._found.pop(box_id, {}))
            link = _Link(served, Relay(served.central, backlog, self._known_only))
            link.task = asyncio.create_task(self._keep_connected(box_id, link))
            self._links[box_id] = link
        return self._links[box_id]

    async def _keep_connected(self, box_id: str, link: _Link) -> None:
        uplink, notices, gap_s = link.relay.uplink, link.served.central.box.notices, REDIAL_S[0]
        while True:
            if not uplink.is_needed:
                await link.dial_now.wait()
            link.dial_now.clear()
            dialled_s = elapsed_s()
            try:
                async with self._dial(box_id, link.credentials) as connection:
                    notices.info(elapsed_s(), "The back end is connected.")
                    await _converse(link, connection)
                trouble = "it hung up"
            except (OSError, WebSocketException, ValueError) as error:
                trouble = _reason(error)
            except Exception:
                logger.exception("Dropped the back end after an error of our own.")
                trouble = "an error of our own"
            if uplink.is_needed:
                notices.warn(elapsed_s(), "The back end is down: %s. Trying again.", trouble)
            with link.served.lock:
                uplink.disconnect(elapsed_s())
            link.served.exchange()
            lasted = elapsed_s() > dialled_s + REDIAL_S[1]
            gap_s = REDIAL_S[0] if lasted else min(1.5 * gap_s, REDIAL_S[1])
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(link.dial_now.wait(), gap_s)

    def _dial(self, box_id: str, credentials: str | None) -> connect:
        url = self._url
        if password := self._passwords.get(box_id) or unquote(url.password or ""):
            user = box_id if box_id in self._passwords else unquote(url.username or "") or box_id
            credentials = f"Basic {base64.b64encode(f'{user}:{password}'.encode()).decode()}"
        path = f"{url.path.rstrip('/')}/{quote(box_id, safe='')}"
        return _Dial(
            url._replace(netloc=self._host, path=path, fragment="").geturl(),
            subprotocols=[Subprotocol("ocpp1.6")],
            additional_headers={"Authorization": credentials} if credentials else {},
            ssl=self._tls,
            proxy=None,
            compression=None,
            max_size=MAX_FRAME_BYTES,
            close_timeout=1,
            logger=_library_logger,
        )


async def _converse(link: _Link, connection: ClientConnection) -> None:
    """Until the back end hangs up, or there is nothing more to say for a box that has gone."""
    served, uplink = link.served, link.relay.uplink

    def send() -> None:
        with served.lock:
            frames = uplink.poll(elapsed_s())
        for frame in frames:
            broadcast([connection], frame)
        if (
            not uplink.is_needed
            or connection.transport.get_write_buffer_size() > MAX_FRAME_BYTES * 2
        ):
            connection.transport.close()

    with served.lock:
        uplink.connect(elapsed_s())
    served.uplinks.append(send)
    try:
        served.exchange()
        async for frame in paced(connection, served, "back end"):
            with served.lock:
                uplink.receive(frame, elapsed_s())
            served.exchange()
    finally:
        served.uplinks.remove(send)


def _reason(error: Exception) -> str:
    """In our own words, since the library's may quote the URL."""
    if isinstance(error, InvalidStatus):
        code = error.response.status_code
        return f"it answered HTTP {code}. Check the URL, and the box's id and password there"
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted ({error.verify_message})"
    if isinstance(error, OSError):
        return error.strerror or "no answer"
    return "the connection broke"
