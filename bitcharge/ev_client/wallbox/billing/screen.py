"""The back end's calls to a box. Only those pass that are known to leave our limit alone."""

import math
from functools import partial

from bitcharge.common.process.notices import quote
from bitcharge.ev_client.wallbox.billing.backlog import Backlog
from bitcharge.ev_client.wallbox.billing.thinning import Thinning
from bitcharge.ev_client.wallbox.billing.uplink import BOOT, Uplink
from bitcharge.ev_client.wallbox.conversation.calls import (
    UNREADABLE,
    Answer,
    Failure,
    Payload,
    Request,
    accepted,
)
from bitcharge.ev_client.wallbox.conversation.central import CentralSystem
from bitcharge.ev_client.wallbox.conversation.setup import MEASURAND_LISTS, merged
from bitcharge.ev_client.wallbox.conversation.v16 import INTERVAL_KEY, MEASURANDS_KEY, configure

ACCEPTED = {"status": "Accepted"}
REJECTED = {"status": "Rejected"}
NO_BOX = Failure("GenericError", "The charge point is offline, or did not answer")
NOT_SUPPORTED = Failure("NotSupported", "Not through a load manager")
UNREADABLE_CALL = Failure("FormationViolation", "Unreadable payload")
BOOT_TRIGGER = Request("TriggerMessage", {"requestedMessage": BOOT})
START_FIELDS: tuple[str, ...] = ("connectorId", "idTag")

KEPT_BACK = {"SetChargingProfile": REJECTED, "ClearChargingProfile": {"status": "Unknown"}}
# A bill or a repair may need these. Each can stop a car, or does what only the box's maker knows.
LOGGED = {"ChangeAvailability", "DataTransfer", "Reset", "UnlockConnector", "UpdateFirmware"}
HARMLESS = {
    "CancelReservation",
    "ClearCache",
    "GetCompositeSchedule",
    "GetConfiguration",
    "GetDiagnostics",
    "GetLocalListVersion",
    "GetLog",
    "ReserveNow",
    "SendLocalList",
}
# A maker's own key may hold the URL that the box dials, or switch smart charging off.
HARMLESS_KEYS = {
    "allowofflinetxforunknownid",
    "authorizationcacheenabled",
    "authorizeremotetxrequests",
    "blinkrepeat",
    "clockaligneddatainterval",
    "connectiontimeout",
    "lightintensity",
    "localauthlistenabled",
    "localauthorizeoffline",
    "localpreauthorize",
    "maxenergyoninvalidid",
    "metervaluesaligneddata",
    "resetretries",
    "stoptransactiononevsidedisconnect",
    "stoptransactiononinvalidid",
    "stoptxnaligneddata",
    "stoptxnsampleddata",
    "transactionmessageattempts",
    "transactionmessageretryinterval",
    "unlockconnectoronevsidedisconnect",
}


class Screen:
    def __init__(
        self, central: CentralSystem, backlog: Backlog, uplink: Uplink, thinning: Thinning
    ) -> None:
        self._central = central
        self._notices = central.box.notices
        self._backlog = backlog
        self._uplink = uplink
        self._thinning = thinning
        self._boot_is_wanted = False
        """Whether the back end has asked for a boot, and the box has yet to hear of that."""

    def receive(self, request: Request, answer: Answer, now_s: float) -> None:
        try:
            outcome = self._decide(request, now_s)
        except UNREADABLE:
            outcome = UNREADABLE_CALL
        if isinstance(outcome, Request):
            self._pass_on(outcome, answer)
        else:
            answer(outcome)

    def box_has_connected(self) -> None:
        """A back end may ask for a boot just once, and take nothing else until that comes."""
        if self._boot_is_wanted:
            self._pass_on(BOOT_TRIGGER, lambda _reply: None)

    def _pass_on(self, request: Request, answer: Answer) -> None:
        on_reply = partial(self._box_answered, request, answer)
        if not (self._uplink.has_box and self._central.pass_on(request, on_reply)):
            answer(NO_BOX)

    def _box_answered(
        self, request: Request, answer: Answer, reply: Payload | None, now_s: float
    ) -> None:
        if reply is None:
            answer(NO_BOX)
            return
        answer(_without_secrets(reply))
        if request != BOOT_TRIGGER:
            return
        self._boot_is_wanted = False
        if not accepted(reply):
            self._notices.warn(
                now_s,
                "The back end has asked for a BootNotification, and the wallbox will not send one. "
                "If the back end refuses its sessions, restart the wallbox.",
            )

    def _decide(self, request: Request, now_s: float) -> Request | Payload:
        """What the box is to be sent, or else our own answer."""
        action, payload = request
        if action == "ChangeConfiguration":
            return self._setting(str(payload["key"]), str(payload["value"]), now_s)
        if action == "TriggerMessage":
            return self._trigger(request, now_s)
        if action == "RemoteStartTransaction":
            without_profile = {key: payload[key] for key in START_FIELDS if key in payload}
            return Request(action, without_profile)
        if action == "RemoteStopTransaction":
            return self._remote_stop(payload["transactionId"], now_s)
        if action in LOGGED:
            self._notices.info(now_s, f"Passing on the back end's {action}.")
        elif action not in HARMLESS:
            self._notices.info(now_s, "Kept the back end's %s from the wallbox.", quote(action))
            return KEPT_BACK.get(action, NOT_SUPPORTED)
        return request

    def _trigger(self, request: Request, now_s: float) -> Request | Payload:
        if request.payload["requestedMessage"] != BOOT:
            self._thinning.reset()
            return request
        boot = self._backlog.notes.boot
        if boot is None:
            self._boot_is_wanted = True
            return BOOT_TRIGGER
        # A boot from the box itself would make us doubt its limits, and set them all again.
        self._uplink.send_boot(boot, now_s)
        return ACCEPTED

    def _remote_stop(self, named: object, now_s: float) -> Request | Payload:
        sessions = self._backlog.notes.sessions
        running = [each for each in sessions.running() if each.id_at_backend == named]
        if len(running) > 1:
            self._notices.warn(
                now_s,
                "Refused the back end's RemoteStopTransaction: it gave the id %s to %d running "
                "sessions of this wallbox, so it could mean either car.",
                quote(named),
                len(running),
            )
            return REJECTED
        meant = running or [each for each in sessions if each.id_at_backend == named]
        id_at_box = meant[-1].id_at_box if meant else named
        self._notices.info(
            now_s, "Passing on the back end's RemoteStopTransaction for session %s.", quote(named)
        )
        return Request("RemoteStopTransaction", {"transactionId": id_at_box})

    def _setting(self, key: str, value: str, now_s: float) -> Request | Payload:
        name = key.lower()
        if name == "heartbeatinterval":
            # It is we who send the heartbeats.
            self._uplink.set_heartbeat(int(value))
            return ACCEPTED
        if name == MEASURANDS_KEY.lower():
            reported = self._central.box.traits.measurands
            ours = [each for each in MEASURAND_LISTS[0] if each in reported]
            return configure(key, ",".join(merged(value.split(","), ours)))
        if name == INTERVAL_KEY.lower():
            if not value.isdecimal():
                return REJECTED
            # The box goes on at our rate, which the limit depends on. 0 asks for no readings.
            self._backlog.notes.note_sample_interval(float(value) or math.inf)
            self._backlog.save_notes(now_s)
            return ACCEPTED
        if name in HARMLESS_KEYS:
            return configure(key, value)
        self._notices.info(now_s, "Kept the back end from changing the setting %s.", quote(key))
        return REJECTED


def _without_secrets(reply: Payload) -> Payload:
    """Some boxes will say the password with which they log in to us."""
    entries = reply.get("configurationKey")
    if not isinstance(entries, list):
        return reply
    public = [each for each in entries if "authorizationkey" not in str(each).lower()]
    return reply | {"configurationKey": public}
