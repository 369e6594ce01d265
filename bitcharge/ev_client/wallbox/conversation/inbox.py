"""The calls that a wallbox makes, in the words of OCPP 1.6J, and our answers."""

import math
from collections import defaultdict
from datetime import UTC, datetime
from typing import Any

from bitcharge.common.process.notices import quote
from bitcharge.common.site.loads import LINES
from bitcharge.ev_client.wallbox.box.wallbox import Wallbox
from bitcharge.ev_client.wallbox.conversation.calls import Handler, OnReply, Payload, Request
from bitcharge.ev_client.wallbox.conversation.requests import OPENING, format_exact_time
from bitcharge.ev_client.wallbox.events import ENERGY, Stamp, Values

HEARTBEAT_S = 60
MAX_SAMPLES = 100
MODEL_KEYS = ("chargePointVendor", "chargePointModel", "firmwareVersion")
CAR_HAS_GONE = ("EVDisconnected", "UnlockCommand", "DeAuthorized", "EmergencyStop")


def parse_stamp(text: object) -> Stamp | None:
    try:
        moment = datetime.fromisoformat(str(text))
        if (zone := moment.utcoffset()) is None:
            return Stamp(moment.replace(tzinfo=UTC).timestamp(), None)
        return Stamp(moment.timestamp(), zone.total_seconds())
    except (ValueError, OverflowError):
        return None


def parse_values(samples: list[Any]) -> Values:
    values: dict[str, dict[str, float]] = defaultdict(dict)
    for sample in samples:
        line = str(sample.get("phase") or "").removesuffix("-N")
        if line not in ("", *LINES) or sample.get("context") == "Transaction.End":
            continue
        try:
            value = float(sample["value"])
        except (KeyError, TypeError, ValueError, OverflowError):
            continue
        value *= 1000 if str(sample.get("unit")).lower() in ("kw", "kwh") else 1
        if math.isfinite(value):
            values[str(sample.get("measurand") or ENERGY)][line] = value
    return values


def card_in(payload: Payload) -> str:
    return str(payload.get("idTag", ""))


def _verdict(admitted: bool) -> Payload:
    return {"idTagInfo": {"status": "Accepted" if admitted else "Invalid"}}


class Inbox:
    """OCPP 1.6J. Another dialect translates to and from this one."""

    opening: tuple[Request, ...] = OPENING
    """What a box is asked first, to learn its settings."""

    def __init__(self, box: Wallbox) -> None:
        self._box = box
        self.handlers: dict[str, Handler] = {
            "BootNotification": self._boot,
            "Heartbeat": self._heartbeat,
            "StatusNotification": self._status,
            "StartTransaction": self._start,
            "StopTransaction": self._stop,
            "MeterValues": self._meter_values,
            "Authorize": self._authorize,
            "DataTransfer": lambda *_: {"status": "UnknownVendorId"},
            "DiagnosticsStatusNotification": lambda *_: {},
            "FirmwareStatusNotification": lambda *_: {},
        }

    def worded(self, request: Request, on_reply: OnReply) -> tuple[Request, OnReply]:
        """One of our own calls, as it goes to the box."""
        return request, on_reply

    def _boot(self, payload: Payload, now_s: float) -> Payload:
        self._box.boot(" ".join(quote(payload.get(key)) for key in MODEL_KEYS), now_s)
        return {"status": "Accepted", "interval": HEARTBEAT_S, **self._heartbeat(payload, now_s)}

    def _heartbeat(self, _payload: Payload, now_s: float) -> Payload:
        # To the nearest second, so that a box that copies it is not always behind.
        # A rounded time would set some clocks back, to before the start of a transaction that has
        # just begun. A Relative hold does not apply then, and the car would get everything.
        return {"currentTime": format_exact_time(self._box.time_to_tell(now_s))}

    def _status(self, payload: Payload, now_s: float) -> Payload:
        if payload.get("errorCode", "NoError") != "NoError":
            self._box.notices.warn(now_s, "The wallbox reports %s.", quote(payload["errorCode"]))
        stamp = parse_stamp(payload.get("timestamp"))
        self._box.status(int(payload["connectorId"]), str(payload["status"]), stamp, now_s)
        return {}

    def _authorize(self, payload: Payload, now_s: float) -> Payload:
        return _verdict(self._box.authorize(card_in(payload), now_s))

    def _start(self, payload: Payload, now_s: float) -> Payload:
        box, stamp = self._box, parse_stamp(payload.get("timestamp"))
        number, admitted = int(payload["connectorId"]), box.authorize(card_in(payload), now_s)
        transaction_id = box.start(number, box.new_id(now_s), admitted, stamp, now_s)
        return {"transactionId": transaction_id, **_verdict(admitted)}

    def _stop(self, payload: Payload, now_s: float) -> Payload:
        reason, transaction_id = payload.get("reason"), int(payload.get("transactionId") or 0)
        self._box.stop(transaction_id, reason in CAR_HAS_GONE, reason == "Local", now_s)
        return _verdict(True) if "idTag" in payload else {}

    def _meter_values(self, payload: Payload, now_s: float) -> Payload:
        samples = [
            (parse_stamp(value.get("timestamp")), parse_values(value["sampledValue"]))
            for value in payload["meterValue"][-MAX_SAMPLES:]
        ]
        named = payload.get("transactionId")
        transaction_id = named if isinstance(named, int) and named else None
        self._box.samples(int(payload["connectorId"]), transaction_id, samples, now_s)
        return {}
