"""OCPP 1.6J: its JSON for our events and commands."""

from typing import assert_never

from bitcharge.ev_client.wallbox import commands, events
from bitcharge.ev_client.wallbox.commands import Command, Profile, Reply, Setting, Wanted
from bitcharge.ev_client.wallbox.conversation import fields
from bitcharge.ev_client.wallbox.conversation.calls import Failure, Payload, Request
from bitcharge.ev_client.wallbox.conversation.dialect import Dialect, Exchange, empty_reply
from bitcharge.ev_client.wallbox.conversation.fields import given, parse_integer, parse_stamp
from bitcharge.ev_client.wallbox.conversation.samples import read_samples

INTERVAL_KEY = "MeterValueSampleInterval"
MEASURANDS_KEY = "MeterValuesSampledData"
KEYS = {
    Setting.UNITS: "ChargingScheduleAllowedChargingRateUnit",
    Setting.MAX_PERIODS: "ChargingScheduleMaxPeriods",
    Setting.TOP_LEVEL: "ChargeProfileMaxStackLevel",
    Setting.SAMPLE_INTERVAL: INTERVAL_KEY,
    Setting.CONNECTORS: "NumberOfConnectors",
    Setting.MEASURANDS: MEASURANDS_KEY,
}
TRIGGERS = {
    Wanted.STATUS: "StatusNotification",
    Wanted.SAMPLE: "MeterValues",
    Wanted.HEARTBEAT: "Heartbeat",
}


# The box's calls


def card_in(payload: Payload) -> str:
    return str(payload.get("idTag", ""))


def _read_boot(payload: Payload) -> events.Booted:
    model = fields.model_name(
        payload.get("chargePointVendor"),
        payload.get("chargePointModel"),
        payload.get("firmwareVersion"),
    )
    serial_number = payload.get("chargePointSerialNumber") or payload.get("chargeBoxSerialNumber")
    return events.Booted(model, fields.text_in(serial_number))


def _read_status(payload: Payload) -> events.StatusReported:
    code = payload.get("errorCode")
    fault = None
    if code and code != "NoError":
        fault = fields.fault_name(code, payload.get("vendorErrorCode"), payload.get("info"))
    return events.StatusReported(
        connector=parse_integer(payload["connectorId"]),
        status=str(payload["status"]),
        stamp=parse_stamp(payload.get("timestamp")),
        fault=fault,
    )


def read_start(payload: Payload) -> events.TransactionStarted:
    return events.TransactionStarted(
        connector=parse_integer(payload["connectorId"]),
        card=card_in(payload),
        stamp=parse_stamp(payload.get("timestamp")),
        register_wh=fields.parse_register(payload.get("meterStart")),
    )


def _read_stop(payload: Payload) -> events.TransactionEnded:
    return events.TransactionEnded(
        transaction_id=parse_integer(payload.get("transactionId") or 0),
        reason=fields.stop_reason(payload.get("reason")),
        card=card_in(payload) if "idTag" in payload else None,
        stamp=parse_stamp(payload.get("timestamp")),
        register_wh=fields.parse_register(payload.get("meterStop")),
    )


def _read_meter_values(payload: Payload) -> events.Metered:
    named = payload.get("transactionId")
    return events.Metered(
        connector=parse_integer(payload["connectorId"]),
        transaction_id=named if isinstance(named, int) and named else None,
        samples=read_samples(payload["meterValue"], _read_amount),
    )


def _read_amount(sampled: Payload) -> tuple[float, object]:
    if sampled.get("format") == "SignedData":
        raise ValueError("a signature, even if it looks like a number")
    return float(sampled["value"]), sampled.get("unit")


def _write_boot(_report: events.Booted, reply: Reply) -> Payload:
    return {
        "status": "Accepted",
        "interval": fields.HEARTBEAT_S,
        "currentTime": fields.format_current_time(reply.unix_s),
    }


def _write_time(_report: events.Heartbeat, reply: Reply) -> Payload:
    return {"currentTime": fields.format_current_time(reply.unix_s)}


def _write_verdict(_report: events.Report, reply: Reply) -> Payload:
    return {"idTagInfo": fields.card_status(reply.accepted)}


def _write_start(report: events.TransactionStarted, reply: Reply) -> Payload:
    return {"transactionId": reply.transaction_id} | _write_verdict(report, reply)


def _write_stop(report: events.TransactionEnded, reply: Reply) -> Payload:
    return {} if report.card is None else _write_verdict(report, reply)


EXCHANGES = {
    "Authorize": Exchange(lambda payload: events.CardShown(card_in(payload)), _write_verdict),
    "BootNotification": Exchange(_read_boot, _write_boot),
    "Heartbeat": Exchange(lambda _: events.Heartbeat(), _write_time),
    "MeterValues": Exchange(_read_meter_values, empty_reply),
    "StartTransaction": Exchange(read_start, _write_start),
    "StatusNotification": Exchange(_read_status, empty_reply),
    "StopTransaction": Exchange(_read_stop, _write_stop),
}
FIXED_REPLIES: dict[str, Payload] = {
    "DataTransfer": {"status": "UnknownVendorId"},
    "DiagnosticsStatusNotification": {},
    "FirmwareStatusNotification": {},
    "LogStatusNotification": {},
    "SecurityEventNotification": {},
    "SignCertificate": {"status": "Rejected"},
    "SignedFirmwareStatusNotification": {},
}


# Our calls


def configure(key: str, value: str) -> Request:
    return Request("ChangeConfiguration", {"key": key, "value": value})


def _request(command: Command) -> Request:
    match command:
        case commands.SetProfile(profile):
            payload = given(connectorId=profile.connector, csChargingProfiles=_profile(profile))
            return Request("SetChargingProfile", payload)
        case commands.ClearProfiles(purpose, connector, level):
            payload = given(chargingProfilePurpose=purpose, connectorId=connector, stackLevel=level)
            return Request("ClearChargingProfile", payload)
        case commands.Trigger(wanted, connector):
            payload = given(requestedMessage=TRIGGERS[wanted], connectorId=connector)
            return Request("TriggerMessage", payload)
        case commands.GetSettings(settings):
            return Request("GetConfiguration", {"key": [KEYS[each] for each in settings]})
        case commands.ChangeSetting(setting, value):
            return configure(KEYS[setting], value)
        case commands.RemoteStart(connector, card, first_profile):
            payload = given(connectorId=connector, idTag=card)
            if first_profile is not None:
                payload["chargingProfile"] = _profile(first_profile)
            return Request("RemoteStartTransaction", payload)
        case _:
            assert_never(command)


def _profile(profile: Profile) -> Payload:
    return given(
        chargingProfileId=profile.id,
        transactionId=profile.transaction_id,
        stackLevel=profile.form.level,
        chargingProfilePurpose=profile.form.purpose,
        **fields.timing_of(profile),
        chargingSchedule=fields.schedule_of(profile),
    )


def _answer(command: Command, payload: Payload) -> events.Answered:
    if isinstance(command, commands.GetSettings):
        entries = fields.objects_in(payload.get("configurationKey"))
        values = {str(entry.get("key")): fields.text_in(entry.get("value")) for entry in entries}
        settings = {each: values[KEYS[each]] for each in command.settings if KEYS[each] in values}
        return events.Answered(events.Outcome.ACCEPTED, settings=settings)
    status = payload.get("status")
    return events.Answered(fields.outcome_of(status), fields.text_in(status))


DIALECT = Dialect(
    subprotocol="ocpp1.6",
    exchanges=EXCHANGES,
    fixed_replies=FIXED_REPLIES,
    unreadable=Failure("FormationViolation", "Unreadable payload"),
    opening=(commands.GetSettings(tuple(KEYS)),),
    request=_request,
    answer=_answer,
)
