"""Dials the billing back end: for each box that is connected, or has messages waiting."""

import asyncio
import base64
import contextlib
import logging
import ssl
from collections.abc import Awaitable, Callable, Mapping
from functools import partial
from urllib.parse import quote, unquote, urlsplit

from websockets.asyncio.client import ClientConnection, connect
from websockets.asyncio.server import broadcast
from websockets.exceptions import InvalidStatus, WebSocketException
from websockets.typing import Subprotocol

from bitcharge.common.hosts import is_loopback
from bitcharge.common.process.background import keep_task_going
from bitcharge.common.process.clock import elapsed_s
from bitcharge.ev_client.wallbox.billing.backlog import Backlog
from bitcharge.ev_client.wallbox.billing.journal import Journal, NoJournal, read_by_box
from bitcharge.ev_client.wallbox.billing.relay import Relay
from bitcharge.ev_client.wallbox.conversation.calls import Payload
from bitcharge.ev_client.wallbox.server.login import read_passwords
from bitcharge.ev_client.wallbox.server.served import MAX_FRAME_BYTES, ServedBox, paced
from bitcharge.ev_client.wallbox.settings import WallboxSettings
from bitcharge.words import counted

logger = logging.getLogger(__name__)

SHORTEST_REDIAL_S = 0.5
LONGEST_REDIAL_S = 15.0
REREAD_S = 2.0
_library_logger = logging.Logger("websockets", logging.CRITICAL)


class _Dial(connect):
    def process_redirect(self, exc: Exception) -> Exception:
        """A password goes only where the operator has said."""
        return exc


class _Link:
    """One box's connection to the back end."""

    def __init__(
        self, served: ServedBox, relay: Relay, dial: Callable[[str | None], connect]
    ) -> None:
        """`dial` takes what the box logged in with."""
        self.relay = relay
        self._served = served
        self._notices = served.central.box.notices
        self._dial = dial
        self._credentials: str | None = None
        self._dial_now = asyncio.Event()

    def attach_box(self, credentials: str | None) -> None:
        self._credentials = credentials
        self._served.attach(self.relay)
        self._dial_now.set()

    def take_up(self, found: Mapping[str, Payload]) -> None:
        backlog = self.relay.backlog
        with self._served.lock:
            self.relay.take_up(found, elapsed_s())
        if backlog.messages:
            waiting = counted(len(backlog.messages), "message")
            logger.info("%a has %s for the back end.", backlog.box_id, waiting)
            self._dial_now.set()

    async def keep_connected(self) -> None:
        uplink = self.relay.uplink
        gap_s = SHORTEST_REDIAL_S
        while True:
            if not uplink.is_needed:
                await self._dial_now.wait()
            self._dial_now.clear()
            dialled_s = elapsed_s()
            trouble = await self._dial_and_converse()
            if uplink.is_needed:
                self._notices.warn(elapsed_s(), "The back end is down: %s. Trying again.", trouble)
            with self._served.lock:
                uplink.disconnect(elapsed_s())
            self._served.exchange()
            has_lasted = elapsed_s() > dialled_s + LONGEST_REDIAL_S
            gap_s = SHORTEST_REDIAL_S if has_lasted else min(1.5 * gap_s, LONGEST_REDIAL_S)
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._dial_now.wait(), gap_s)

    async def _dial_and_converse(self) -> str:
        """Return why the connection ended."""
        try:
            async with self._dial(self._credentials) as connection:
                self._notices.info(elapsed_s(), "The back end is connected.")
                await self._converse(connection)
        except (OSError, WebSocketException, ValueError) as error:
            return _reason(error)
        except Exception:
            logger.exception("Dropped the back end after an error of our own.")
            return "an error of our own"
        return "it hung up"

    async def _converse(self, connection: ClientConnection) -> None:
        """Until the back end hangs up, or there is nothing more to say for a box that has gone."""
        served = self._served
        with served.lock:
            self.relay.uplink.connect(elapsed_s())
        with served.uplink(partial(self._send, connection)):
            served.exchange()
            async for frame in paced(connection, served, "back end"):
                with served.lock:
                    self.relay.uplink.receive(frame, elapsed_s())
                served.exchange()

    def _send(self, connection: ClientConnection) -> None:
        with self._served.lock:
            frames = self.relay.uplink.poll(elapsed_s())
        for frame in frames:
            broadcast([connection], frame)
        is_unread = connection.transport.get_write_buffer_size() > 2 * MAX_FRAME_BYTES
        if is_unread or not self.relay.uplink.is_needed:
            connection.transport.close()


class Backend:
    """All of it runs in the server's thread."""

    def __init__(self, settings: WallboxSettings, boxes: Mapping[str | None, ServedBox]) -> None:
        self._url = urlsplit(settings.billing.url or "")
        self._known_only = settings.billing.known_cards_only
        self._host = self._url.netloc.rpartition("@")[2]
        self._passwords_file = settings.billing.passwords
        self.read_passwords()
        self._tls = ssl.create_default_context() if self._url.scheme == "wss" else None
        self._boxes = boxes
        self._links: dict[str, _Link] = {}
        self._journal: Journal = NoJournal()
        self._has_read_journal = False
        self._tasks: list[asyncio.Task[None]] = []
        """asyncio itself keeps no task from being collected."""

    def read_passwords(self) -> None:
        """From any thread."""
        self._passwords = read_passwords(self._passwords_file)

    def start(self, journal: Journal) -> None:
        self._journal = journal
        logger.info("Passing each wallbox through to the back end at %s", self._host)
        if not self._tls and not is_loopback(self._url.hostname or ""):
            logger.warning("Without wss:// in --backend, cards and passwords travel in clear.")
        self._read_journal()
        if not self._has_read_journal:
            logger.error(
                "The bills in --state cannot be read. Until they can, the readings and stops of "
                "earlier sessions are held back. Check the disk, and that this user may read there."
            )
            self._keep_going("Reading the bills in --state", self._keep_reading_journal)

    def attach(self, box_id: str, served: ServedBox, credentials: str | None) -> None:
        """The box has connected."""
        if box_id not in self._links:
            self._add_link(box_id, served)
            if self._has_read_journal:
                self._links[box_id].take_up({})
        self._links[box_id].attach_box(credentials)

    def _keep_going(self, name: str, job: Callable[[], Awaitable[None]]) -> None:
        self._tasks.append(asyncio.create_task(keep_task_going(name, job)))

    def _add_link(self, box_id: str, served: ServedBox) -> None:
        relay = Relay(served.central, Backlog(box_id, self._journal), self._known_only)
        link = _Link(served, relay, partial(self._dial, box_id))
        self._links[box_id] = link
        self._keep_going(f"Dialling the back end for {box_id!a}", link.keep_connected)

    async def _keep_reading_journal(self) -> None:
        while not self._has_read_journal:
            await asyncio.sleep(REREAD_S)
            self._read_journal()
        logger.info("The bills in --state have been read.")

    def _read_journal(self) -> None:
        found = read_by_box(self._journal)
        if found is None:
            return
        for box_id in found:
            if box_id not in self._links:
                # A box that is no longer served is still owed its bills.
                served = self._boxes.get(box_id) or next(iter(self._boxes.values()))
                self._add_link(box_id, served)
        for box_id, link in self._links.items():
            if not link.relay.backlog.is_whole:
                link.take_up(found.get(box_id, {}))
        self._has_read_journal = True

    def _dial(self, box_id: str, credentials: str | None) -> connect:
        url = self._url
        password = self._passwords.get(box_id) or unquote(url.password or "")
        if password:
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
