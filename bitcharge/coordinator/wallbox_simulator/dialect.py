"""Lets the simulated wallbox speak OCPP 2.0.1. Inside, it keeps to the words of 1.6J."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial

from bitcharge.coordinator.wallbox_simulator.connector import Connector, Transaction
from bitcharge.coordinator.wallbox_simulator.schedules import CEILING, Schedules
from bitcharge.ev_client.wallbox.conversation.calls import Payload, Request
from bitcharge.ev_client.wallbox.conversation.fields import format_time
from bitcharge.ev_client.wallbox.conversation.samples import BEGIN, END
from bitcharge.ev_client.wallbox.events import ENERGY

KEYS = {
    ("SmartChargingCtrlr", "RateUnit"): "ChargingScheduleAllowedChargingRateUnit",
    ("SmartChargingCtrlr", "PeriodsPerSchedule"): "ChargingScheduleMaxPeriods",
    ("SmartChargingCtrlr", "ProfileStackLevel"): "ChargeProfileMaxStackLevel",
    ("SampledDataCtrlr", "TxUpdatedInterval"): "MeterValueSampleInterval",
    ("SampledDataCtrlr", "TxUpdatedMeasurands"): "MeterValuesSampledData",
}
STATES = ("Charging", "SuspendedEV", "SuspendedEVSE")
TRANSFERS = ("AC_single_phase", "AC_two_phase", "AC_three_phase")
TRIGGERS = {"EVDisconnected": "EVCommunicationLost", "Remote": "RemoteStop"}

Handler = Callable[[Payload, float], Payload]
Outgoing = tuple[Request, Transaction | None]


class Dialect201:
    def __init__(
        self,
        connectors: Mapping[int, Connector],
        schedules: Schedules,
        inner: Mapping[str, Handler],
    ) -> None:
        self._connectors, self._schedules, self._inner = connectors, schedules, inner
        self._statuses: dict[int, str] = {}
        self.handlers: dict[str, Handler] = {
            "GetVariables": partial(self._variables, "get"),
            "SetVariables": partial(self._variables, "set"),
            "SetChargingProfile": self._set_profile,
            "ClearChargingProfile": self._clear_profile,
            "TriggerMessage": self._trigger,
            "RequestStartTransaction": self._start,
        }

    def calls(self, request: Request, of: Transaction | None, online: bool) -> Iterator[Outgoing]:
        """Those that say what `request` does."""
        action, payload = request
        token = {"idToken": {"idToken": payload.get("idTag"), "type": "ISO14443"}}
        event = partial(_event, online, payload.get("timestamp"))
        if action == "BootNotification":
            own = {"vendorName": payload["chargePointVendor"], "model": payload["chargePointModel"]}
            yield Request(action, {"reason": "PowerUp", "chargingStation": own}), None
        elif payload.get("errorCode", "NoError") != "NoError":
            yield Request("NotifyEvent", _fault(payload)), None
        elif action == "StatusNotification":
            number, status = payload["connectorId"], payload["status"]
            before, self._statuses[number] = self._statuses.get(number, "Available"), status
            if before in (status, "Available") or status == "Available":
                word = status if status == "Available" else "Occupied"
                where = {"evseId": number, "connectorId": 1, "timestamp": payload["timestamp"]}
                yield Request(action, where | {"connectorStatus": word}), None
            of = self._connectors[number].transaction
            if of and status in STATES and status != of.state:
                of.state = status
                yield event(of, "Updated", "ChargingStateChanged", {"chargingState": status})
        elif of is None:
            yield Request(action, token if action == "Authorize" else payload), None
        elif action == "StartTransaction":
            evse = {"id": payload["connectorId"], "connectorId": 1}
            more = {"evse": evse} | token | self._register(payload, "meterStart", BEGIN)
            yield event(of, "Started", "Authorized", {"chargingState": of.state}, **more)
            yield from self._needs(self._connectors[evse["id"]], of)
        elif action == "StopTransaction":
            trigger = TRIGGERS.get(payload["reason"], "AbnormalCondition")
            more = self._register(payload, "meterStop", END)
            yield event(of, "Ended", trigger, {"stoppedReason": payload["reason"]}, **more)
        else:
            (value,), asked, of.asked = payload["meterValue"], of.asked, False
            values = [value | {"sampledValue": list(map(_sample, value["sampledValue"]))}]
            trigger, info = (
                ("Trigger", {"chargingState": of.state}) if asked else ("MeterValuePeriodic", {})
            )
            more = {"meterValue": values} if value["sampledValue"] else {}
            yield _event(online, value["timestamp"], of, "Updated", trigger, info, **more)

    def _register(self, payload: Payload, key: str, context: str) -> Payload:
        """The meter's count at one end of a transaction, if the box has a meter."""
        if ENERGY not in self._connectors[1].meter.measurands:
            return {}
        value = _sample({"measurand": ENERGY, "unit": "Wh", "value": payload[key]})
        values = [value | {"context": context}]
        return {"meterValue": [{"timestamp": payload["timestamp"], "sampledValue": values}]}

    def _needs(self, connector: Connector, of: Transaction) -> Iterator[Outgoing]:
        habits = connector.habits
        if habits.car_needs_kwh and connector.car:
            amounts = {
                "energyAmount": round(1000 * habits.car_needs_kwh),
                "evMinCurrent": 6,
                "evMaxCurrent": round(habits.car_amps or habits.max_amps),
                "evMaxVoltage": 400,
            }
            needs = {
                "requestedEnergyTransfer": TRANSFERS[connector.car.phases - 1],
                "acChargingParameters": amounts,
                "departureTime": format_time(of.started_s + 3600 * habits.car_stay_h),
            }
            payload = {"evseId": connector.number, "chargingNeeds": needs}
            yield Request("NotifyEVChargingNeeds", payload), of

    def _variables(self, verb: str, payload: Payload, now_s: float) -> Payload:
        (item,) = payload[f"{verb}VariableData"]
        key = KEYS.get((item["component"]["name"], item["variable"]["name"]))
        result = {"component": item["component"], "variable": item["variable"]}
        result["attributeStatus"] = "Rejected" if key and verb == "set" else "UnknownVariable"
        if verb == "set":
            setting = {"key": key, "value": item["attributeValue"]}
            if self._inner["ChangeConfiguration"](setting, now_s)["status"] == "Accepted":
                result["attributeStatus"] = "Accepted"
        elif found := self._inner["GetConfiguration"]({"key": [key]}, now_s).get(
            "configurationKey"
        ):
            value = found[0]["value"].replace("Current", "A").replace("Power", "W")
            result |= {"attributeStatus": "Accepted", "attributeValue": value}
        return {f"{verb}VariableResult": [result]}

    def _set_profile(self, payload: Payload, now_s: float) -> Payload:
        number, profile = payload["evseId"], _profile(payload["chargingProfile"])
        place = (number, profile["chargingProfilePurpose"], profile["stackLevel"])
        for old in self._schedules.profiles:
            if (old.connector, old.purpose, old.level) == place and old.id != profile["id"]:
                return {"status": "Rejected"}
        inner = {"connectorId": number, "csChargingProfiles": profile}
        return self._inner["SetChargingProfile"](inner, now_s)

    def _clear_profile(self, payload: Payload, now_s: float) -> Payload:
        given = payload["chargingProfileCriteria"]
        criteria = {"connectorId" if key == "evseId" else key: given[key] for key in given}
        return self._inner["ClearChargingProfile"](criteria, now_s)

    def _trigger(self, payload: Payload, now_s: float) -> Payload:
        if "evse" not in payload:
            return self._inner["TriggerMessage"](payload, now_s)
        connector = self._connectors[payload["evse"]["id"]]
        if payload["requestedMessage"] != "TransactionEvent":
            return self._inner["TriggerMessage"](payload | {"connectorId": connector.number}, now_s)
        if not (connector.transaction and connector.habits.configurable):
            return {"status": "Rejected"}
        everyone = connector.habits.ignores_trigger_socket
        for each in self._connectors.values() if everyone else [connector]:
            if each.transaction:
                each.transaction.asked = True
                each.sample(now_s, even_if_empty=True)
        return {"status": "Accepted"}

    def _start(self, payload: Payload, now_s: float) -> Payload:
        inner = {"connectorId": payload["evseId"], "idTag": payload["idToken"]["idToken"]}
        if "chargingProfile" in payload:
            inner["chargingProfile"] = _profile(payload["chargingProfile"])
        return self._inner["RemoteStartTransaction"](inner, now_s)


def _event(
    online: bool,
    stamp: object,
    of: Transaction,
    kind: str,
    trigger: str,
    info: Payload,
    **more: object,
) -> Outgoing:
    payload = {
        "eventType": kind,
        "timestamp": stamp,
        "triggerReason": trigger,
        "seqNo": next(of.sequence),
        "transactionInfo": {"transactionId": f"tx-{of.id}", **info},
    }
    return Request("TransactionEvent", payload | more | ({} if online else {"offline": True})), of


def _fault(status: Payload) -> Payload:
    event = {
        "eventId": 1,
        "timestamp": status["timestamp"],
        "trigger": "Delta",
        "eventNotificationType": "HardWiredNotification",
        "component": {"name": "ChargingStation"},
        "variable": {"name": "Problem"},
        "actualValue": "true",
        "techCode": status["errorCode"],
    }
    return {"generatedAt": status["timestamp"], "seqNo": 0, "eventData": [event]}


def _sample(sample: Payload) -> Payload:
    """In thousandths, so that whoever forgets the multiplier is found out."""
    if sample["value"] is None:
        return sample
    unit = {"unit": sample["unit"], "multiplier": -3}
    plain = {key: sample[key] for key in ("measurand", "phase", "location") if key in sample}
    return plain | {"value": round(1000 * float(sample["value"])), "unitOfMeasure": unit}


def _profile(given: Payload) -> Payload:
    (schedule,) = given["chargingSchedule"]
    profile = given | {"chargingProfileId": given["id"], "chargingSchedule": schedule}
    if given["chargingProfilePurpose"] == "ChargingStationMaxProfile":
        profile["chargingProfilePurpose"] = CEILING
    if "transactionId" in given:
        profile["transactionId"] = int(given["transactionId"].removeprefix("tx-"))
    return profile
