"""Decides whether a box that dials in is served, and tells the log why not."""

from collections.abc import Mapping, Sequence
from http import HTTPStatus
from typing import NamedTuple

from websockets.asyncio.server import ServerConnection
from websockets.http11 import Request, Response

from bitcharge.common.process.clock import elapsed_s
from bitcharge.common.process.notices import Notices, quote
from bitcharge.ev_client.wallbox.conversation.central import V16, V201
from bitcharge.ev_client.wallbox.server.login import box_id_of, has_password, read_passwords
from bitcharge.ev_client.wallbox.server.served import ServedBox
from bitcharge.ev_client.wallbox.settings import WallboxSettings

MAX_STRANGERS = 20
NO_DIALECT = "it offers neither OCPP 1.6J nor 2.0.1"
ONLY_16 = "--backend cannot pass OCPP 2.0.1 through. Set the box to OCPP 1.6J"
UNKNOWN_BOX = (
    "no bay of this ev-client has that box. Add a bay to the site file, such as "
    "NAME = { circuit = 'CIRCUIT', box = %s }, and restart the station and ev-client"
)


class _Refusal(NamedTuple):
    status: HTTPStatus
    reason: str
    """Each %s in it stands for the box's id."""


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
        need_own_password = [each for each in boxes if each and settings.password is None]
        self._passwords = read_passwords(settings.passwords, need_own_password)
        self._notices_by_id: dict[str, Notices] = {}
        self._shared_notices = Notices()

    def find(self, box_id: str) -> ServedBox | None:
        return self._boxes.get(box_id) or self._boxes.get(None)

    def check(self, connection: ServerConnection, request: Request) -> Response | None:
        """Return the HTTP response that turns the box away, or None to let it in."""
        box_id = box_id_of(request.path)
        refusal = self._refusal(request, box_id)
        if refusal is None:
            return None
        self._tell(box_id, refusal.reason)
        response = connection.respond(refusal.status, f"{refusal.status.phrase}\n")
        if refusal.status == HTTPStatus.UNAUTHORIZED:
            response.headers["WWW-Authenticate"] = 'Basic realm="ocpp"'
        return response

    def _tell(self, box_id: str, reason: str) -> None:
        # Each box gets its own line, unless names are being made up.
        if box_id in self._boxes or len(self._notices_by_id) < len(self._boxes) + MAX_STRANGERS:
            self._notices_by_id.setdefault(box_id, Notices())
        template = f"Refused a wallbox that calls itself %s: {reason}."
        names = [quote(box_id)] * template.count("%s")
        self._notices_by_id.get(box_id, self._shared_notices).warn(elapsed_s(), template, *names)

    def _refusal(self, request: Request, box_id: str) -> _Refusal | None:
        served = self.find(box_id)
        if served is None and self._by_site:
            return _Refusal(HTTPStatus.NOT_FOUND, UNKNOWN_BOX)
        if not self._is_logged_in(request, box_id):
            flag = "--ocpp-passwords" if self._settings.passwords else "--ocpp-password"
            return _Refusal(HTTPStatus.UNAUTHORIZED, f"its user name must be its id, with {flag}")
        if served is None:
            return _Refusal(HTTPStatus.NOT_FOUND, "that is not --ocpp-id")
        offered = ",".join(request.headers.get_all("Sec-WebSocket-Protocol"))
        if not any(each in offered for each in self.dialects):
            return _Refusal(HTTPStatus.BAD_REQUEST, ONLY_16 if V201 in offered else NO_DIALECT)
        if served.connection and box_id != served.central.box_id:
            reason = "another is connected. To serve several, give --site"
            return _Refusal(HTTPStatus.CONFLICT, reason)
        return None

    def _is_logged_in(self, request: Request, box_id: str) -> bool:
        password = self._passwords.get(box_id, self._settings.password)
        if not (password or self._settings.passwords):
            return True
        return has_password(request.headers.get_all("Authorization"), box_id, password or "")
