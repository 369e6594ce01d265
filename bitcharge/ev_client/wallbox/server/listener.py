"""A WebSocket server in a thread of its own, for all the wallboxes of a process."""

import asyncio
import contextlib
import logging
import threading
import time
from collections.abc import Sequence
from concurrent.futures import Future

from websockets.asyncio.server import ServerConnection, serve
from websockets.exceptions import ConnectionClosed
from websockets.typing import Subprotocol

from bitcharge.common.hosts import with_port
from bitcharge.common.process.clock import elapsed_s
from bitcharge.common.process.lifetime import raise_file_limit
from bitcharge.common.process.notices import Notices, quote
from bitcharge.common.site.wiring import Bay
from bitcharge.errors import InputError, RunError
from bitcharge.ev_client.wallbox.billing.journal import Journal, NoJournal
from bitcharge.ev_client.wallbox.server.admission import Admission, TurnedAway
from bitcharge.ev_client.wallbox.server.backend import Backend
from bitcharge.ev_client.wallbox.server.cards import admitted_by
from bitcharge.ev_client.wallbox.server.login import box_id_of, tls_context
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
SPARE_FILES = 1024


class WallboxServer:
    """Gives a charger for each bay while its context lasts. Without bays, one for any box."""

    def __init__(self, settings: WallboxSettings, bays: Sequence[Bay] | None) -> None:
        self._settings = settings
        self._notices = Notices()
        self._tls = tls_context(settings, self._notices)
        self._admits = admitted_by(settings.cards)
        self._boxes = served_boxes(settings, bays, time.time() - elapsed_s(), self._admits)
        self._admission = Admission(settings, self._boxes, any(bay.box for bay in bays or ()))
        self._backend = Backend(settings, self._boxes) if settings.billing.url else None
        self._journal: Journal = NoJournal()
        self.chargers = [
            BayCharger(self._boxes[box_id], number) for box_id, number in places(settings, bays)
        ]
        self._listening: Future[asyncio.AbstractEventLoop] = Future()
        self._thread = threading.Thread(target=self._run, name="wallbox", daemon=True)
        self._stop = asyncio.Event()

    @property
    def turned_away(self) -> list[TurnedAway]:
        return self._admission.turned_away

    def make_charger(self, bay: Bay) -> BayCharger:
        """For a bay that comes while the server runs. A new box is let in only after `admit`.

        Raises `InputError` if its box has no password.
        """
        [(box_id, number)] = places(self._settings, [bay])
        self._admission.read_passwords([box_id])
        if self._backend:
            self._backend.read_passwords()
        served = self._boxes.get(box_id)
        if served is None:
            epoch_s = time.time() - elapsed_s()
            served = served_boxes(self._settings, [bay], epoch_s, self._admits)[box_id]
        elif any((each.served, each.number) == (served, number) for each in self.chargers):
            raise InputError(f"the socket of {bay.name} is another bay's until ev-client restarts")
        else:
            served.add_bay(bay, self._settings.rating_of(bay))
        return BayCharger(served, number)

    def admit(self, bay: Bay, charger: BayCharger) -> None:
        self.chargers.append(charger)
        self._boxes[bay.box] = charger.served
        raise_file_limit(2 * len(self._boxes) + SPARE_FILES)

    def keep_bills_in(self, journal: Journal) -> None:
        """Only before the context begins."""
        self._journal = journal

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
        self._announce(address)
        return self.chargers

    def __exit__(self, *_: object) -> None:
        for charger in self.chargers:
            charger.offer(0, elapsed_s(), elapsed_s())
        self._loop.call_soon_threadsafe(self._stop.set)
        self._thread.join(3 * FAREWELL_S)

    def _announce(self, address: str) -> None:
        settings = self._settings
        url = f"{'wss' if self._tls else 'ws'}://{address}"
        count = len(self._boxes)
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
        if self._backend and isinstance(self._journal, NoJournal):
            logger.warning("Without --state, no session can start while the back end is down.")
        if settings.cards and settings.remote_start:
            logger.warning(
                "With --remote-start every car is started, whether it has a card or not."
            )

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
            subprotocols=[Subprotocol(each) for each in self._admission.dialects],
            process_request=self._admission.check,
            compression=None,
            ping_interval=None,
            max_size=MAX_FRAME_BYTES,
            close_timeout=FAREWELL_S,
            server_header=None,
            logger=library_logger,
            backlog=max(100, len(self._boxes)),
        ):
            if self._backend:
                self._backend.start(self._journal)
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
        for served in list(self._boxes.values()):  # The other thread may add one.
            try:
                served.exchange()
            except Exception:
                logger.exception("Dropped a wallbox after an error of our own.")
                served.hang_up()

    def _is_offering(self) -> bool:
        return any(each.central.is_offering(elapsed_s()) for each in self._boxes.values())

    async def _converse(self, connection: ServerConnection) -> None:
        assert connection.request is not None
        box_id = box_id_of(connection.request.path)
        served = self._admission.find(box_id)
        assert served is not None
        served.connect(connection, box_id)
        if self._backend:
            credentials = connection.request.headers.get_all("Authorization")
            self._backend.attach(box_id, served, credentials[0] if credentials else None)
        try:
            with contextlib.suppress(ConnectionClosed):
                await self._listen(served, connection)
        finally:
            if served.connection is connection:
                served.disconnect(is_expected=self._stop.is_set())

    async def _listen(self, served: ServedBox, connection: ServerConnection) -> None:
        async for frame in paced(connection, served, "wallbox"):
            if served.connection is not connection:
                return
            served.exchange(frame)
            pending = served.relay.unsafe if served.relay else None
            if pending:
                # In another thread, so that a slow disk holds up no cut.
                pending.note_flush(await asyncio.to_thread(self._journal.flush))
                served.exchange()
