"""One wallbox as two threads share it: the server's, and that of its bays."""

import asyncio
import contextlib
import threading
import time
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from typing import NamedTuple

from websockets.asyncio.connection import Connection
from websockets.asyncio.server import ServerConnection, broadcast

from bitcharge.common.process.clock import elapsed_s
from bitcharge.common.process.notices import Notices, Warned
from bitcharge.common.site.wiring import Bay
from bitcharge.errors import InputError
from bitcharge.ev_client.protocol.charger import ChargerState
from bitcharge.ev_client.protocol.lease import Holding
from bitcharge.ev_client.stored import schema
from bitcharge.ev_client.wallbox.billing.relay import Relay
from bitcharge.ev_client.wallbox.box import memory
from bitcharge.ev_client.wallbox.box.wallbox import STORED_S, RefusedCard, Wallbox
from bitcharge.ev_client.wallbox.connector.control import Control
from bitcharge.ev_client.wallbox.conversation.central import V16, CentralSystem
from bitcharge.ev_client.wallbox.logbook.costing import PriceAt
from bitcharge.ev_client.wallbox.logbook.page import Page, Shelf
from bitcharge.ev_client.wallbox.settings import Rating, WallboxSettings

MAX_FRAME_BYTES = 256 * 1024
MAX_UNSENT_BYTES = 256 * 1024
# Past this rate a peer is read no faster, so that it costs the others nothing.
FRAMES_PER_S = 50
BURST_S = 4.0
BYTES_PER_FRAME = 2048


class ServedBox:
    def __init__(self, box: Wallbox) -> None:
        self.central = CentralSystem(box)
        self.lock = threading.Lock()
        self.connection: ServerConnection | None = None
        self.relay: Relay | None = None
        self._loop: asyncio.AbstractEventLoop | None = None
        """The server's, once a box has connected."""
        self._uplinks: list[Callable[[], None]] = []

    def add_bay(self, bay: Bay, rating: Rating) -> None:
        box = self.central.box
        with self.lock:
            box.add_bay(bay.connector, Control(rating, Notices(bay.name)), elapsed_s())
            bays = [each.notices.name for each in box.controls.values() if each not in box.spares]
            box.notices.rename(_name_in_log(bay.box, bays))

    def connect(self, connection: ServerConnection, box_id: str) -> None:
        # A box that dials again has given up on its old connection, though we may not have noticed.
        self.hang_up()
        self.connection = connection
        self._loop = connection.loop
        with self.lock:
            self.central.connect(box_id, elapsed_s(), connection.subprotocol or V16)

    def disconnect(self, is_expected: bool) -> None:
        """It is expected when the process ends, and then neither logged nor acted on."""
        self.connection = None
        with self.lock:
            if self.relay:
                self.relay.detach()
            if not is_expected:
                self.central.disconnect(elapsed_s())

    def hang_up(self) -> None:
        if self.connection:
            self.connection.transport.abort()

    def attach(self, relay: Relay) -> None:
        """From now on the box's calls go through this."""
        self.relay = relay
        with self.lock:
            relay.attach()

    @contextlib.contextmanager
    def uplink(self, send: Callable[[], None]) -> Iterator[None]:
        """While this lasts, `exchange` also has `send` write what is due to the back end."""
        self._uplinks.append(send)
        try:
            yield
        finally:
            self._uplinks.remove(send)

    def wake(self) -> None:
        """Have the server's thread call `exchange` soon. From any thread."""
        if self._loop:
            self._loop.call_soon_threadsafe(self.exchange)

    def exchange(self, frame: str | bytes | None = None) -> None:
        """Take in a frame, if any, and send what is due. It never waits for the box."""
        if self.connection:
            self._exchange(self.connection, frame)
        for send in self._uplinks:
            send()

    def _exchange(self, connection: ServerConnection, frame: str | bytes | None) -> None:
        central = self.central
        with self.lock:
            now_s = elapsed_s()
            if frame is not None:
                central.set_time(time.time() - now_s, now_s)
                central.receive(frame, now_s)
            if self.relay:
                self.relay.advance(now_s)
            frames = central.poll(now_s)
        for outgoing in frames:
            broadcast([connection], outgoing)
        unread = frames and connection.transport.get_write_buffer_size() > MAX_UNSENT_BYTES
        if unread or central.is_dead(now_s):
            connection.transport.abort()


async def paced(connection: Connection, served: ServedBox, peer: str) -> AsyncIterator[str | bytes]:
    """The connection's frames, at no more than `FRAMES_PER_S` after a first burst."""
    free_s = 0.0
    async for frame in connection:
        yield frame
        now_s = elapsed_s()
        free_s = max(free_s, now_s - BURST_S) + (1 + len(frame) // BYTES_PER_FRAME) / FRAMES_PER_S
        if free_s > now_s:
            served.central.box.notices.warn(
                now_s, f"The {peer} sends over %d messages a second. They wait.", FRAMES_PER_S
            )
        await asyncio.sleep(free_s - now_s)


class BoxNews(NamedTuple):
    """What a bay's owner may want to know of its wallbox."""

    box_id: str | None
    """None until a box has connected."""
    refused_card: RefusedCard | None
    warning: Warned


class BayCharger:
    """The `Charger` of one connector."""

    def __init__(self, served: ServedBox, number: int) -> None:
        self.served = served
        self.number = number
        self._box = served.central.box
        self._control = self._box.controls[number]
        self.tail_s = self._control.tail_s
        self.amp_w = self._control.rating.voltage_v
        self._grant_w = 0

    def offer(self, grant_w: int, until_s: float, now_s: float, phases: int | None = None) -> None:
        with self.served.lock:
            self._control.offer(grant_w, until_s, now_s, phases)
        # A lowering goes out at once. A raise waits for the next poll, when it is often final.
        if grant_w < self._grant_w:
            self.served.wake()
        self._grant_w = grant_w

    def plan_fallback(self, power_w: int, phases: int, silence_s: float) -> None:
        with self.served.lock:
            self._control.plan_fallback(power_w, phases, silence_s)

    def advance(self, now_s: float) -> None:
        with self.served.lock:
            self._box.advance(self.number, now_s)

    @property
    def state(self) -> ChargerState:
        with self.served.lock:
            return self._box.state(self.number)

    @property
    def news(self) -> BoxNews:
        """It takes no lock, since each part is replaced whole."""
        central = self.served.central
        warning = max(self._box.notices.last_warning, self._control.notices.last_warning)
        return BoxNews(central.box_id, self._box.refused_card, warning)

    def keep_sessions(self, bay: str, shelf: Shelf, price_at: PriceAt) -> None:
        with self.served.lock:
            self._box.logbook.add_page(self.number, Page(bay, self._control, shelf, price_at))

    def memo(self) -> schema.Box:
        with self.served.lock:
            return memory.memo(self._box, self.served.central.box_id, self.number)

    def recall(self, memo: schema.Box, holding: Holding, until_s: float, now_s: float) -> None:
        """Only before the server listens."""
        central = self.served.central
        if memo["connector"] == self.number and memo["id"]:
            central.recall(memo["id"])
            memory.recall(self._box, memo, holding, until_s, now_s)

    def register_wh(self, now_s: float) -> float | None:
        with self.served.lock:
            register = self._control.car.meter.register
            if register is None:
                return None
            energy_wh, taken_s = register
            if taken_s < self._box.connected_s - STORED_S:
                return None
            self._control.advance(now_s)
            return energy_wh + self._control.state.draw_w * (now_s - taken_s) / 3600


def places(settings: WallboxSettings, bays: Sequence[Bay] | None) -> list[tuple[str | None, int]]:
    """Each bay's box and connector. A single bay that names no box takes --ocpp-id, or any."""
    if bays is None or (len(bays) == 1 and bays[0].box is None):
        return [(settings.box_id, bays[0].connector if bays else 1)]
    for bay in bays:
        if bay.box is None:
            raise InputError(f'the bay {bay.name} has no wallbox: add box = "ITS OCPP ID" to it')
        if settings.box_id not in (None, bay.box):
            raise InputError(f"leave out --ocpp-id: the site file names the box of {bay.name}")
    return [(bay.box, bay.connector) for bay in bays]


def served_boxes(
    settings: WallboxSettings,
    bays: Sequence[Bay] | None,
    epoch_s: float,
    admits: Callable[[str], bool],
) -> dict[str | None, ServedBox]:
    """By id. None stands for any."""
    controls = [Control(settings.rating_of(bay), Notices(bay.name)) for bay in bays or ()]
    boxes: dict[str | None, dict[int, Control]] = {}
    for (box_id, number), control in zip(
        places(settings, bays), controls or [Control(settings.rating, Notices())], strict=True
    ):
        boxes.setdefault(box_id, {})[number] = control
    served = {}
    for box_id, own in boxes.items():
        name = _name_in_log(box_id, [each.notices.name for each in own.values()]) if bays else ""
        served[box_id] = ServedBox(Wallbox(own, epoch_s, name, admits))
    return served


def _name_in_log(box_id: str | None, bays: Sequence[str]) -> str:
    """As in "G1, G2 (box garage-1)"."""
    return ", ".join(bays) + (f" (box {box_id})" if box_id else "")
