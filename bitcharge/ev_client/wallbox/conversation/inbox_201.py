"""The calls that a wallbox makes in OCPP 2.0.1. What it calls an EVSE is a connector to us."""

import itertools
import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from bitcharge.ev_client.wallbox.box.wallbox import MAX_SPARES, Wallbox
from bitcharge.ev_client.wallbox.connector.presence import (
    BOX_WITHHOLDS,
    CHARGING,
    EMPTY,
    FINISHING,
    IN_TRANSACTION,
    PREPARING,
    Presence,
)
from bitcharge.ev_client.wallbox.conversation import requests_201
from bitcharge.ev_client.wallbox.conversation.calls import OnReply, Payload, Request, accepted
from bitcharge.ev_client.wallbox.conversation.inbox import (
    CAR_HAS_GONE,
    MAX_SAMPLES,
    Inbox,
    parse_stamp,
    parse_values,
)
from bitcharge.ev_client.wallbox.events import POWER, Stamp, Values

OCCUPIED = "Occupied"
# Of an EVSE's sockets, the one that comes first here speaks for it.
STATUSES = (OCCUPIED, "Available", "Reserved", "Faulted", "Unavailable")
# A box may keep its transaction open after these, until the cable is pulled.
STOPS = {"StopAuthorized": "Local", "RemoteStop": "Remote", "Deauthorized": "DeAuthorized"}
PHASES = {"AC_single_phase": 1, "AC_two_phase": 2, "AC_three_phase": 3}
NEWS = (
    "ClearedChargingLimit",
    "FirmwareStatusNotification",
    "LogStatusNotification",
    "NotifyChargingLimit",
    "NotifyEvent",
    "NotifyReport",
    "ReportChargingProfiles",
    "ReservationStatusUpdate",
    "SecurityEventNotification",
)
MAX_REMEMBERED = 64
MAX_NAME = 36
# An event that a box has agreed to send, and has not sent by then, is not coming.
OWED_S = 15.0


@dataclass
class _Transaction:
    found: bool
    """It began before we were listening."""
    number: int = 0
    id: int = 0
    """Ours, while it counts as running."""
    sequence: int = -1
    state: str = ""
    admitted: bool | None = None
    began_offline: bool = False
    stopped: bool = False
    ended: bool = False


class Inbox201(Inbox):
    opening = requests_201.OPENING

    def __init__(self, box: Wallbox, ask_for_event: Callable[[int], None]) -> None:
        super().__init__(box)
        self.handlers = {
            "BootNotification": self._boot,
            "Heartbeat": self._heartbeat,
            "StatusNotification": self._status,
            "TransactionEvent": self._event,
            "MeterValues": self._meter_values,
            "Authorize": self._authorize,
            "NotifyEVChargingNeeds": self._needs,
            "NotifyEVChargingSchedule": lambda *_: {"status": "Accepted"},
            "DataTransfer": self.handlers["DataTransfer"],
        } | dict.fromkeys(NEWS, lambda *_: {})
        self._ask_for_event = ask_for_event
        self._owed: deque[tuple[int, float]] = deque(maxlen=MAX_REMEMBERED)
        """The EVSEs of which the box has agreed to send an event, in order, and when."""
        self._serials = itertools.count(1)
        self._transactions: dict[str, _Transaction] = {}
        self._sockets: dict[int, dict[int, str]] = {}

    def worded(self, request: Request, on_reply: OnReply) -> tuple[Request, OnReply]:
        def answered(reply: Payload | None, now_s: float) -> None:
            if request.payload.get("requestedMessage") == "MeterValues" and accepted(reply):
                self._owed.append((request.payload["connectorId"], now_s))
            on_reply(reply and requests_201.translate_reply(request, reply), now_s)

        return requests_201.translate(request, self._box.names, next(self._serials)), answered

    def _boot(self, payload: Payload, now_s: float) -> Payload:
        for each in self._transactions.values():
            each.sequence = -1
        own = payload.get("chargingStation", {})
        names = {"chargePointVendor": own.get("vendorName"), "chargePointModel": own.get("model")}
        return super()._boot(own | names, now_s)

    def _authorize(self, payload: Payload, now_s: float) -> Payload:
        return _verdict(self._box.authorize(str(payload["idToken"]["idToken"]), now_s))

    def _status(self, payload: Payload, now_s: float) -> Payload:
        box, number = self._box, int(payload["evseId"])
        if (control := box.control(number, now_s)) is None:
            return {}
        sockets, status = self._sockets.setdefault(number, {}), payload["connectorStatus"]
        if status in STATUSES:
            sockets[int(payload.get("connectorId", 1)) % MAX_SPARES] = status
        status = min(sockets.values(), key=STATUSES.index)
        if status == OCCUPIED:
            status = self._occupied(number, control.presence)
        if status:
            box.status(number, status, parse_stamp(payload.get("timestamp")), now_s)
        return {}

    def _occupied(self, number: int, presence: Presence) -> str:
        """That says nothing of a transaction, so unless the car has just come, we ask."""
        if not (presence.heard and presence.status in EMPTY):
            self._ask_for_event(number)
        if not presence.transaction_id:
            return PREPARING
        if (known := self._transactions.get(self._box.names.get(number, ""))) and known.state:
            return known.state
        # A box need not say a transaction's state.
        return CHARGING if presence.status in (*EMPTY, FINISHING) else ""

    def _event(self, payload: Payload, now_s: float) -> Payload:
        box, info, kind = self._box, payload["transactionInfo"], payload["eventType"]
        name, sequence = str(info["transactionId"])[:MAX_NAME], int(payload["seqNo"])
        each = self._transaction(name, found=kind != "Started")
        stamp, trigger = parse_stamp(payload.get("timestamp")), payload.get("triggerReason", "")
        stops, token = kind == "Ended" or trigger in STOPS, payload.get("idToken", {})
        admitted = bool(token) and (stops or box.authorize(str(token["idToken"]), now_s))
        # A box sends an event again if our answer was lost.
        if sequence > each.sequence and not each.ended:
            each.sequence, each.ended = sequence, kind == "Ended"
            each.began_offline |= kind == "Started" and bool(payload.get("offline"))
            only = min(box.controls) if len(box.controls) == 1 else 0
            asked = self._next_owed(now_s) if trigger == "Trigger" else 0
            guess = only or asked
            each.number = int((payload.get("evse") or {}).get("id") or each.number or guess)
            if stops:
                self._stop_event(each, info.get("stoppedReason", STOPS.get(trigger)), stamp, now_s)
            else:
                if token:
                    each.admitted, each.stopped = admitted, False
                self._go_on(name, each, payload, stamp, now_s)
        return _verdict(admitted) if token else {}

    def _next_owed(self, now_s: float) -> int:
        """The EVSE that a triggered event is about, or 0. Only a `Started` one has to name it."""
        while self._owed:
            number, agreed_s = self._owed.popleft()
            if now_s < agreed_s + OWED_S:
                return number
        return 0

    def _transaction(self, name: str, found: bool) -> _Transaction:
        if name not in self._transactions:
            if len(self._transactions) >= MAX_REMEMBERED:
                idle = (key for key, each in self._transactions.items() if not each.id)
                del self._transactions[next(idle, next(iter(self._transactions)))]
            each = self._transactions[name] = _Transaction(found)
            for number in (n for n, known in self._box.names.items() if known == name):
                # An earlier process knew it.
                each.number, each.id = (
                    number,
                    self._box.controls[number].presence.transaction_id or 0,
                )
        return self._transactions[name]

    def _go_on(
        self, name: str, each: _Transaction, payload: Payload, stamp: Stamp | None, now_s: float
    ) -> None:
        box, state = self._box, payload["transactionInfo"].get("chargingState")
        if state is not None:
            each.state = state if state in IN_TRANSACTION else BOX_WITHHOLDS
        if (control := box.control(each.number, now_s)) is None:
            box.unsure.update(box.controls)
            return
        presence = control.presence
        if each.id and not (presence.transaction_id or presence.status in EMPTY):
            # It was taken for one of the past, yet it goes on.
            each.id, each.found = 0, True
        if not each.id:
            # A box may open a transaction before the cable is in, or before it has seen a card.
            waits = each.admitted is None and not each.found
            needs_card = control.rating.remote_start or not box.admits("")
            if state not in IN_TRANSACTION and (
                each.stopped or state == "Idle" or (waits and needs_card)
            ):
                return
            admitted = box.admits("") if waits else each.admitted is not False
            presence.witnessed &= not payload.get("offline")
            each.id = box.start(each.number, box.new_id(now_s), admitted, stamp, now_s, each.found)
            if presence.transaction_id == each.id:
                box.names[each.number] = name
        elif "idToken" in payload:
            box.admit(each.id, each.admitted is not False)
        if box.names.get(each.number) != name:
            return
        if each.state and (state or not presence.heard):
            box.status(each.number, each.state, stamp, now_s)
        if (samples := _samples(payload)) and payload.get("offline"):
            # They say nothing of the present. But one that began offline has had no order.
            for _, values in samples if each.began_offline else ():
                box.judge_hold(control, max(values.get(POWER, {"": 0}).values()), -math.inf, now_s)
            samples = [(None, {})]
        box.samples(each.number, each.id, samples, now_s)

    def _stop_event(
        self, each: _Transaction, reason: object, stamp: Stamp | None, now_s: float
    ) -> None:
        box, (own_id, each.id, each.stopped) = self._box, (each.id, 0, True)
        if own_id and (presence := box.controls[each.number].presence).transaction_id == own_id:
            # With no reason given, it was the driver.
            box.stop(own_id, reason in CAR_HAS_GONE, reason in ("Local", None), now_s)
            if presence.status in IN_TRANSACTION:
                box.status(each.number, PREPARING if presence.paused else FINISHING, stamp, now_s)

    def _meter_values(self, payload: Payload, now_s: float) -> Payload:
        self._box.samples(int(payload["evseId"]), None, _samples(payload), now_s)
        return {}

    def _needs(self, payload: Payload, now_s: float) -> Payload:
        needs = payload["chargingNeeds"]
        if (phases := PHASES.get(needs["requestedEnergyTransfer"])) is None:
            return {"status": "Rejected"}
        energy_wh = (needs.get("acChargingParameters") or {}).get("energyAmount")
        energy_kwh = None if energy_wh is None else float(energy_wh) / 1000
        departure = parse_stamp(needs.get("departureTime"))
        self._box.need(int(payload["evseId"]), energy_kwh, departure, phases, now_s)
        return {"status": "Accepted"}


def _verdict(admitted: bool) -> Payload:
    return {"idTokenInfo": {"status": "Accepted" if admitted else "Invalid"}}


def _samples(payload: Payload) -> list[tuple[Stamp | None, Values]]:
    return [
        (
            parse_stamp(value.get("timestamp")),
            parse_values([_plain(s) for s in value["sampledValue"] if "signedMeterValue" not in s]),
        )
        for value in (payload.get("meterValue") or [])[-MAX_SAMPLES:]
    ]


def _plain(sample: Payload) -> dict[str, Any]:
    unit = sample.get("unitOfMeasure") or {}
    value = float(sample["value"]) * 10.0 ** unit.get("multiplier", 0)
    return sample | {"value": value, "unit": unit.get("unit")}
