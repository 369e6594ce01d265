"""Decides whether a box that dials in is served, and tells the log why not."""

from collections.abc import Iterable, Mapping, Sequence
from enum import StrEnum, auto
from http import HTTPStatus
from typing import NamedTuple

from websockets.asyncio.server import ServerConnection
from websockets.http11 import Request, Response

from bitcharge.common.process.clock import elapsed_s
from bitcharge.common.process.notices import MAX_QUOTE, Notices, quote
from bitcharge.ev_client.wallbox.conversation.central import V16, V201
from bitcharge.ev_client.wallbox.server.login import box_id_of, has_password, read_passwords
from bitcharge.ev_client.wallbox.server.served import ServedBox
from bitcharge.ev_client.wallbox.settings import WallboxSettings

MAX_STRANGERS = 20


class Objection(StrEnum):
    """Why a box is turned away. Each is a key in the words of the owner's page."""

    UNKNOWN_BOX = auto()
    WRONG_PASSWORD = auto()
    OTHER_ID = auto()
    NO_DIALECT = auto()
    ONLY_16 = auto()
    SECOND_BOX = auto()


class TurnedAway(NamedTuple):
    box_id: str
    objection: Objection
    at_s: float


# Each %s stands for the box's id.
_ANSWERS = {
    Objection.UNKNOWN_BOX: (
        HTTPStatus.NOT_FOUND,
        "no bay of this ev-client has that box, so nothing limits it. Keep cars off it. "
        "If its id is mistyped, correct it in the box. "
        "To add it: 1. If you use --ocpp-passwords, add its password there. 2. In the station's "
        "site file, add a line under [bays] such as NAME = {{ circuit = 'CIRCUIT', wiring = "
        "'L1 L2 L3', box = %s }}, with its owner if you use --owner. 3. Add the same line to this "
        "ev-client's site file. Both take it up while they run, unless --bay names the bays. "
        "4. For the driver's page, print its sign with --signs",
    ),
    Objection.WRONG_PASSWORD: (
        HTTPStatus.UNAUTHORIZED,
        "its user name must be its id, with {password_flag}",
    ),
    Objection.OTHER_ID: (HTTPStatus.NOT_FOUND, "that is not --ocpp-id"),
    Objection.NO_DIALECT: (HTTPStatus.BAD_REQUEST, "it offers neither OCPP 1.6J nor 2.0.1"),
    Objection.ONLY_16: (
        HTTPStatus.BAD_REQUEST,
        "--backend cannot pass OCPP 2.0.1 through. Set the box to OCPP 1.6J",
    ),
    Objection.SECOND_BOX: (
        HTTPStatus.CONFLICT,
        "another is connected. To serve several, give --site",
    ),
}


class Admission:
    def __init__(
        self, settings: WallboxSettings, boxes: Mapping[str | None, ServedBox], by_site: bool
    ) -> None:
        """`by_site` is whether a site file names the boxes."""
        self.dialects: Sequence[str] = [V16] if settings.billing.url else [V16, V201]
        """A box that offers both gets the first."""
        self._settings = settings
        self._boxes = boxes
        self._by_site = by_site
        self._notices_by_id: dict[str, Notices] = {}
        self._shared_notices = Notices()
        self._turned_away: dict[str, TurnedAway] = {}
        self.read_passwords()

    @property
    def turned_away(self) -> list[TurnedAway]:
        """The boxes whose last try failed. From any thread."""
        return list(self._turned_away.values())

    def read_passwords(self, new_ids: Iterable[str | None] = ()) -> None:
        """Raises `InputError` unless each box has one, also each of these. From any thread."""
        box_ids = [each for each in (*self._boxes, *new_ids) if each]
        need_their_own = box_ids if self._settings.password is None else []
        self._passwords = read_passwords(self._settings.passwords, need_their_own)

    def find(self, box_id: str) -> ServedBox | None:
        return self._boxes.get(box_id) or self._boxes.get(None)

    def check(self, connection: ServerConnection, request: Request) -> Response | None:
        """Return the HTTP response that turns the box away, or None to let it in."""
        box_id = box_id_of(request.path)
        short_id = box_id[:MAX_QUOTE]
        self._turned_away.pop(short_id, None)
        objection = self._objection(request, box_id)
        if objection is None:
            return None
        self._turned_away[short_id] = TurnedAway(short_id, objection, elapsed_s())
        if len(self._turned_away) > len(self._boxes) + MAX_STRANGERS:
            del self._turned_away[next(iter(self._turned_away))]
        status, reason = _ANSWERS[objection]
        self._tell(box_id, reason)
        response = connection.respond(status, f"{status.phrase}\n")
        if status == HTTPStatus.UNAUTHORIZED:
            response.headers["WWW-Authenticate"] = 'Basic realm="ocpp"'
        return response

    def _tell(self, box_id: str, reason: str) -> None:
        # Each box gets its own line, unless names are being made up.
        served = self._boxes.get(box_id)
        if served or len(self._notices_by_id) < len(self._boxes) + MAX_STRANGERS:
            name = served.central.box.notices.name if served else ""
            self._notices_by_id.setdefault(box_id, Notices(name))
        flag = "--ocpp-passwords" if self._settings.passwords else "--ocpp-password"
        template = f"Refused a wallbox that calls itself %s: {reason.format(password_flag=flag)}."
        names = [quote(box_id)] * template.count("%s")
        self._notices_by_id.get(box_id, self._shared_notices).warn(elapsed_s(), template, *names)

    def _objection(self, request: Request, box_id: str) -> Objection | None:
        served = self.find(box_id)
        if served is None and self._by_site:
            return Objection.UNKNOWN_BOX
        if not self._is_logged_in(request, box_id):
            return Objection.WRONG_PASSWORD
        if served is None:
            return Objection.OTHER_ID
        offered = ",".join(request.headers.get_all("Sec-WebSocket-Protocol"))
        if not any(each in offered for each in self.dialects):
            return Objection.ONLY_16 if V201 in offered else Objection.NO_DIALECT
        if served.connection and box_id != served.central.box_id:
            return Objection.SECOND_BOX
        return None

    def _is_logged_in(self, request: Request, box_id: str) -> bool:
        password = self._passwords.get(box_id, self._settings.password)
        if not (password or self._settings.passwords):
            return True
        return has_password(request.headers.get_all("Authorization"), box_id, password or "")
