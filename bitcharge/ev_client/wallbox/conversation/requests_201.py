"""Turns the calls that we make into OCPP 2.0.1, and the replies back."""

from collections.abc import Mapping

from bitcharge.ev_client.wallbox.commands import CEILING
from bitcharge.ev_client.wallbox.conversation import requests
from bitcharge.ev_client.wallbox.conversation.calls import Payload, Request

SMART, SAMPLED = "SmartChargingCtrlr", "SampledDataCtrlr"
VARIABLES = {
    requests.UNITS_KEY: (SMART, "RateUnit"),
    requests.PERIODS_KEY: (SMART, "PeriodsPerSchedule"),
    requests.LEVELS_KEY: (SMART, "ProfileStackLevel"),
    requests.INTERVAL_KEY: (SAMPLED, "TxUpdatedInterval"),
    requests.MEASURANDS_KEY: (SAMPLED, "TxUpdatedMeasurands"),
}
SWITCHES = {component: (component, "Enabled") for component in (SMART, SAMPLED)}
PURPOSES = {CEILING: "ChargingStationMaxProfile"}
# One item to a call, since a box may take no more.
OPENING = (
    *(requests.configure(key, "true") for key in SWITCHES),
    *(requests.get_settings(key) for key in VARIABLES),
)


def translate(request: Request, names: Mapping[int, str], serial: int) -> Request:
    """`names` has each connector's transaction, as the box calls it."""
    action, payload = request
    number = payload.get("connectorId", 0)
    match action:
        case "GetConfiguration":
            return Request("GetVariables", {"getVariableData": [_variable(*payload["key"])]})
        case "ChangeConfiguration":
            item = _variable(payload["key"]) | {"attributeValue": payload["value"]}
            return Request("SetVariables", {"setVariableData": [item]})
        case "SetChargingProfile":
            profile = _profile(payload["csChargingProfiles"], names.get(number, ""))
            return Request(action, {"evseId": number, "chargingProfile": profile})
        case "ClearChargingProfile":
            criteria = {"evseId" if key == "connectorId" else key: v for key, v in payload.items()}
            return Request(action, {"chargingProfileCriteria": criteria})
        case "RemoteStartTransaction":
            token = {"idToken": payload["idTag"], "type": "Central"}
            start = {"evseId": number, "remoteStartId": serial, "idToken": token}
            if "chargingProfile" in payload:
                start["chargingProfile"] = _profile(payload["chargingProfile"], "")
            return Request("RequestStartTransaction", start)
        case "TriggerMessage" if payload["requestedMessage"] == "MeterValues":
            # This one also says which transaction there is, and how it stands.
            return Request(action, {"requestedMessage": "TransactionEvent", "evse": {"id": number}})
        case "TriggerMessage" if number:
            evse = {"id": number, "connectorId": 1}
            return Request(action, {"requestedMessage": payload["requestedMessage"], "evse": evse})
    return request


def translate_reply(request: Request, reply: Payload) -> Payload:
    """`request` is the one that was translated."""
    try:
        if request.action == "ChangeConfiguration":
            return {"status": reply["setVariableResult"][0]["attributeStatus"]}
        if request.action == "GetConfiguration":
            value = reply["getVariableResult"][0]["attributeValue"]
            return {"configurationKey": [{"key": request.payload["key"][0], "value": value}]}
    except (LookupError, TypeError):
        return {}
    return reply


def _variable(key: str) -> Payload:
    component, variable = (VARIABLES | SWITCHES)[key]
    return {"component": {"name": component}, "variable": {"name": variable}}


def _profile(given: Payload, name: str) -> Payload:
    profile, purpose = dict(given), given["chargingProfilePurpose"]
    profile["id"] = profile.pop("chargingProfileId")
    profile["chargingProfilePurpose"] = PURPOSES.get(purpose, purpose)
    profile["chargingSchedule"] = [given["chargingSchedule"] | {"id": profile["id"]}]
    if "transactionId" in given:
        profile["transactionId"] = name
    return profile
