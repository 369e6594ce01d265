"""The back end's calls to a box. Only those pass that are known to leave our limit alone."""

import math

from bitcharge.common.process.notices import quote
from bitcharge.ev_client.wallbox.billing.backlog import Backlog
from bitcharge.ev_client.wallbox.box.wallbox import Wallbox
from bitcharge.ev_client.wallbox.conversation.calls import Failure, Payload, Request
from bitcharge.ev_client.wallbox.conversation.setup import MEASURAND_LISTS, merged
from bitcharge.ev_client.wallbox.conversation.v16 import (
    INTERVAL_KEY,
    MEASURANDS_KEY,
    configure,
)

ACCEPTED, REJECTED = {"status": "Accepted"}, {"status": "Rejected"}
KEPT_BACK = {"SetChargingProfile": REJECTED, "ClearChargingProfile": {"status": "Unknown"}}
# A bill or a repair may need these, and only the box's maker knows all that they do.
LOGGED = {"DataTransfer", "Reset", "UpdateFirmware"}
HARMLESS = {
    "CancelReservation",
    "ChangeAvailability",
    "ClearCache",
    "GetCompositeSchedule",
    "GetConfiguration",
    "GetDiagnostics",
    "GetLocalListVersion",
    "GetLog",
    "ReserveNow",
    "SendLocalList",
    "TriggerMessage",
    "UnlockConnector",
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


def screen(request: Request, box: Wallbox, backlog: Backlog, now_s: float) -> Request | Payload:
    """What the box is to be sent, or else our own answer."""
    action, payload = request
    if action == "ChangeConfiguration":
        return _setting(str(payload["key"]), str(payload["value"]), box, backlog, now_s)
    if action == "RemoteStartTransaction":
        return Request(
            action, {key: payload[key] for key in ("connectorId", "idTag") if key in payload}
        )
    if action == "RemoteStopTransaction":
        named = payload["transactionId"]
        ids = {each.backend_id: each.box_id for each in backlog.notes.sessions}
        return Request(action, {"transactionId": ids.get(named, named)})
    if action in LOGGED:
        box.notices.info(now_s, f"Passing on the back end's {action}.")
    elif action not in HARMLESS:
        box.notices.info(now_s, "Kept the back end's %s from the wallbox.", quote(action))
        return KEPT_BACK.get(action, Failure("NotSupported", "Not through a load manager"))
    return request


def without_secrets(reply: Payload) -> Payload:
    """Some boxes will say the password with which they log in to us."""
    if not isinstance(entries := reply.get("configurationKey"), list):
        return reply
    public = [each for each in entries if "authorizationkey" not in str(each).lower()]
    return reply | {"configurationKey": public}


def _setting(
    key: str, value: str, box: Wallbox, backlog: Backlog, now_s: float
) -> Request | Payload:
    name = key.lower()
    if name == MEASURANDS_KEY.lower():
        ours = [each for each in MEASURAND_LISTS[0] if each in box.traits.measurands]
        return configure(key, ",".join(merged(value.split(","), ours)))
    if name == INTERVAL_KEY.lower():
        # The box goes on at our rate, which the limit depends on.
        if not value.isdecimal():
            return REJECTED
        backlog.notes.sample_interval_s = float(value) or math.inf
        backlog.save(now_s)
        return ACCEPTED
    if name in HARMLESS_KEYS:
        return configure(key, value)
    box.notices.info(now_s, "Kept the back end from changing the setting %s.", quote(key))
    return REJECTED
