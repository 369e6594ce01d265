"""OCPP 2.0.1: its JSON for our events and commands. What it calls an EVSE is a connector to us."""

from typing import assert_never

from bitcharge.ev_client.wallbox import commands, events
from bitcharge.ev_client.wallbox.commands import Command, Profile, Reply, Setting, Wanted
from bitcharge.ev_client.wallbox.conversation import fields
from bitcharge.ev_client.wallbox.conversation.calls import UNREADABLE, Failure, Payload, Request
from bitcharge.ev_client.wallbox.conversation.dialect import Dialect, Exchange, empty_reply
from bitcharge.ev_client.wallbox.conversation.fields import (
    given,
    object_in,
    objects_in,
    parse_integer,
    parse_stamp,
    text_in,
)
from bitcharge.ev_client.wallbox.conversation.samples import read_registers, read_samples

SWITCHES = {
    Setting.SMART_CHARGING: ("SmartChargingCtrlr", "Enabled"),
    Setting.SAMPLING: ("SampledDataCtrlr", "Enabled"),
}
VARIABLES = {
    Setting.UNITS: ("SmartChargingCtrlr", "RateUnit"),
    Setting.MAX_PERIODS: ("SmartChargingCtrlr", "PeriodsPerSchedule"),
    Setting.TOP_LEVEL: ("SmartChargingCtrlr", "ProfileStackLevel"),
    Setting.SAMPLE_INTERVAL: ("SampledDataCtrlr", "TxUpdatedInterval"),
    Setting.MEASURANDS: ("SampledDataCtrlr", "TxUpdatedMeasurands"),
}
TRIGGERS = {
    Wanted.STATUS: "StatusNotification",
    # Besides a sample, this says which transaction there is, and how it stands.
    Wanted.SAMPLE: "TransactionEvent",
    Wanted.HEARTBEAT: "Heartbeat",
}
PURPOSES = {
    commands.TRANSACTION: "TxProfile",
    commands.DEFAULT: "TxDefaultProfile",
    commands.CEILING: "ChargingStationMaxProfile",
}
STAGES = {"Started": events.Stage.STARTED, "Ended": events.Stage.ENDED}
# The triggers that end a charge, though its transaction may stay open until the cable is pulled.
STOPS = {
    "StopAuthorized": events.StopReason.DRIVER,
    "RemoteStop": events.StopReason.OTHER,
    "Deauthorized": events.StopReason.UNPLUGGED,
}
PHASES = {"AC_single_phase": 1, "AC_two_phase": 2, "AC_three_phase": 3}
FAULT_VARIABLES = ("problem", "tripped", "overload", "fallback")
MAX_NAME_LENGTH = 36


# The box's calls


def _read_boot(payload: Payload) -> events.Booted:
    box = object_in(payload.get("chargingStation"))
    model = fields.model_name(box.get("vendorName"), box.get("model"), box.get("firmwareVersion"))
    return events.Booted(model, text_in(box.get("serialNumber")))


def _read_card(payload: Payload) -> events.CardShown:
    return events.CardShown(str(payload["idToken"]["idToken"]))


def _read_status(payload: Payload) -> events.SocketReported:
    return events.SocketReported(
        connector=parse_integer(payload["evseId"]),
        socket=parse_integer(payload.get("connectorId") or 1),
        status=str(payload["connectorStatus"]),
        stamp=parse_stamp(payload.get("timestamp")),
    )


def _read_transaction(payload: Payload) -> events.TransactionReported:
    info = payload["transactionInfo"]
    stage = STAGES.get(str(payload["eventType"]), events.Stage.UPDATED)
    trigger = text_in(payload.get("triggerReason"))
    evse_id = object_in(payload.get("evse")).get("id")
    token = object_in(payload.get("idToken"))
    first_wh, last_wh = read_registers(payload.get("meterValue"), _read_amount)
    return events.TransactionReported(
        name=str(info["transactionId"])[:MAX_NAME_LENGTH],
        sequence=parse_integer(payload["seqNo"]),
        stage=stage,
        stamp=parse_stamp(payload.get("timestamp")),
        connector=parse_integer(evse_id) if evse_id else None,
        state=text_in(info.get("chargingState")) or None,
        card=text_in(token.get("idToken")) if token else None,
        stop=_stop_reason(stage, trigger, info.get("stoppedReason")),
        triggered=trigger == "Trigger",
        offline=bool(payload.get("offline")),
        samples=read_samples(payload.get("meterValue"), _read_amount),
        first_wh=first_wh,
        last_wh=last_wh,
    )


def _stop_reason(stage: events.Stage, trigger: str, stated: object) -> events.StopReason | None:
    if stage is not events.Stage.ENDED and trigger not in STOPS:
        return None
    if stated is not None:
        return fields.stop_reason(stated)
    # A box may leave the reason out if it was the driver.
    return STOPS.get(trigger, events.StopReason.DRIVER)


def _read_meter_values(payload: Payload) -> events.Metered:
    samples = read_samples(payload.get("meterValue"), _read_amount)
    return events.Metered(parse_integer(payload["evseId"]), None, samples)


def _read_amount(sampled: Payload) -> tuple[float, object]:
    if sampled.get("signedMeterValue") is not None:
        raise ValueError("some boxes give a signed value in kWh, and name no unit")
    unit = object_in(sampled.get("unitOfMeasure"))
    scale = 10.0 ** float(unit.get("multiplier") or 0)
    return float(sampled["value"]) * scale, unit.get("unit")


def _read_need(payload: Payload) -> events.NeedStated:
    needs = payload["chargingNeeds"]
    try:
        energy_kwh = float(needs["acChargingParameters"]["energyAmount"]) / 1000
    except UNREADABLE:
        energy_kwh = None
    return events.NeedStated(
        connector=parse_integer(payload["evseId"]),
        phases=PHASES.get(str(needs["requestedEnergyTransfer"])),
        energy_kwh=energy_kwh,
        departure=parse_stamp(needs.get("departureTime")),
    )


def _read_faults(payload: Payload) -> events.FaultsReported:
    faults = [_fault_in(event) for event in objects_in(payload.get("eventData"))]
    return events.FaultsReported(tuple(fault for fault in faults if fault))


def _fault_in(event: Payload) -> str | None:
    """The same message also carries routine news of variables, and the end of a fault."""
    component = object_in(event.get("component")).get("name")
    variable = text_in(object_in(event.get("variable")).get("name"))
    value = text_in(event.get("actualValue"))
    code = event.get("techCode")
    if event.get("cleared"):
        return None
    if variable.lower() in FAULT_VARIABLES:
        if value.lower() == "false":
            return None
        return fields.fault_name(code, component, variable, event.get("techInfo"))
    if code or event.get("trigger") == "Alerting" or value == "Faulted":
        return fields.fault_name(code, component, variable, value, event.get("techInfo"))
    return None


def _write_boot(_report: events.Booted, reply: Reply) -> Payload:
    return {
        "status": "Accepted",
        "interval": fields.HEARTBEAT_S,
        "currentTime": fields.format_current_time(reply.unix_s),
    }


def _write_time(_report: events.Heartbeat, reply: Reply) -> Payload:
    return {"currentTime": fields.format_current_time(reply.unix_s)}


def _write_verdict(report: events.CardShown | events.TransactionReported, reply: Reply) -> Payload:
    return {} if report.card is None else {"idTokenInfo": fields.card_status(reply.accepted)}


def _write_need(_report: events.NeedStated, reply: Reply) -> Payload:
    return {"status": "Accepted" if reply.accepted else "Rejected"}


EXCHANGES = {
    "Authorize": Exchange(_read_card, _write_verdict),
    "BootNotification": Exchange(_read_boot, _write_boot),
    "Heartbeat": Exchange(lambda _: events.Heartbeat(), _write_time),
    "MeterValues": Exchange(_read_meter_values, empty_reply),
    "NotifyEVChargingNeeds": Exchange(_read_need, _write_need),
    "NotifyEvent": Exchange(_read_faults, empty_reply),
    "StatusNotification": Exchange(_read_status, empty_reply),
    "TransactionEvent": Exchange(_read_transaction, _write_verdict),
}
FIXED_REPLIES: dict[str, Payload] = {
    "ClearedChargingLimit": {},
    "DataTransfer": {"status": "UnknownVendorId"},
    "FirmwareStatusNotification": {},
    "Get15118EVCertificate": {"status": "Failed", "exiResponse": ""},
    "GetCertificateStatus": {"status": "Failed"},
    "LogStatusNotification": {},
    "NotifyChargingLimit": {},
    "NotifyCustomerInformation": {},
    "NotifyDisplayMessages": {},
    "NotifyEVChargingSchedule": {"status": "Accepted"},
    "NotifyMonitoringReport": {},
    "NotifyReport": {},
    "PublishFirmwareStatusNotification": {},
    "ReportChargingProfiles": {},
    "ReservationStatusUpdate": {},
    "SecurityEventNotification": {},
    "SignCertificate": {"status": "Rejected"},
}


# Our calls


def _request(command: Command) -> Request:
    match command:
        case commands.SetProfile(profile, name):
            payload = given(evseId=profile.connector, chargingProfile=_profile(profile, name))
            return Request("SetChargingProfile", payload)
        case commands.ClearProfiles(purpose, connector, level):
            which = given(
                chargingProfilePurpose=PURPOSES[purpose], evseId=connector, stackLevel=level
            )
            return Request("ClearChargingProfile", {"chargingProfileCriteria": which})
        case commands.Trigger(wanted):
            payload = given(requestedMessage=TRIGGERS[wanted], evse=_evse_of(command))
            return Request("TriggerMessage", payload)
        case commands.GetSettings(settings):
            items = [_variable(each) for each in settings]
            return Request("GetVariables", {"getVariableData": items})
        case commands.ChangeSetting(setting, value):
            item = _variable(setting) | {"attributeValue": value}
            return Request("SetVariables", {"setVariableData": [item]})
        case commands.RemoteStart(connector, card, first_profile, serial):
            token = {"idToken": card, "type": "Central"}
            payload = given(evseId=connector, remoteStartId=serial, idToken=token)
            if first_profile is not None:
                payload["chargingProfile"] = _profile(first_profile, "")
            return Request("RequestStartTransaction", payload)
        case _:
            assert_never(command)


def _evse_of(trigger: commands.Trigger) -> Payload | None:
    if trigger.connector is None:
        return None
    if trigger.wanted is Wanted.STATUS:
        return {"id": trigger.connector, "connectorId": 1}
    return {"id": trigger.connector}


def _variable(setting: Setting) -> Payload:
    component, variable = (VARIABLES | SWITCHES)[setting]
    return {"component": {"name": component}, "variable": {"name": variable}}


def _profile(profile: Profile, transaction_name: str) -> Payload:
    return given(
        id=profile.id,
        transactionId=None if profile.transaction_id is None else transaction_name,
        stackLevel=profile.form.level,
        chargingProfilePurpose=PURPOSES[profile.form.purpose],
        **fields.timing_of(profile),
        chargingSchedule=[fields.schedule_of(profile) | {"id": profile.id}],
    )


def _answer(command: Command, payload: Payload) -> events.Answered:
    if isinstance(command, commands.GetSettings):
        results = objects_in(payload.get("getVariableResult"))
        settings = {
            setting: text_in(result.get("attributeValue"))
            for setting, result in zip(command.settings, results, strict=False)
        }
        return events.Answered(events.Outcome.ACCEPTED, settings=settings)
    status = payload.get("status")
    if isinstance(command, commands.ChangeSetting):
        results = objects_in(payload.get("setVariableResult"))
        status = results[0].get("attributeStatus") if results else None
    return events.Answered(fields.outcome_of(status), text_in(status))


DIALECT = Dialect(
    subprotocol="ocpp2.0.1",
    exchanges=EXCHANGES,
    fixed_replies=FIXED_REPLIES,
    unreadable=Failure("FormatViolation", "Unreadable payload"),
    # One item to a call, since a box may take no more.
    opening=(
        *(commands.ChangeSetting(switch, "true") for switch in SWITCHES),
        *(commands.GetSettings((setting,)) for setting in VARIABLES),
    ),
    request=_request,
    answer=_answer,
)
