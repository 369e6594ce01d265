"""The calls that we make, in the words of OCPP 1.6J."""

from datetime import UTC, datetime

from bitcharge.ev_client.wallbox.commands import RECURRING, RELATIVE, Profile
from bitcharge.ev_client.wallbox.conversation.calls import Payload, Request

UNITS_KEY = "ChargingScheduleAllowedChargingRateUnit"
PERIODS_KEY = "ChargingScheduleMaxPeriods"
LEVELS_KEY = "ChargeProfileMaxStackLevel"
INTERVAL_KEY = "MeterValueSampleInterval"
CONNECTORS_KEY = "NumberOfConnectors"
MEASURANDS_KEY = "MeterValuesSampledData"


def format_time(unix_s: float) -> str:
    return datetime.fromtimestamp(int(unix_s), UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def format_exact_time(unix_s: float) -> str:
    """To the millisecond, which is the finest that OCPP 2.0.1 allows."""
    moment = datetime.fromtimestamp(unix_s, UTC).replace(tzinfo=None)
    return moment.isoformat(timespec="milliseconds") + "Z"


def get_settings(*keys: str) -> Request:
    return Request("GetConfiguration", {"key": list(keys)})


OPENING = (
    get_settings(UNITS_KEY, PERIODS_KEY, LEVELS_KEY, INTERVAL_KEY, CONNECTORS_KEY, MEASURANDS_KEY),
)


def settings_in(reply: Payload | None) -> dict[str, str]:
    entries = (reply or {}).get("configurationKey")
    return {
        str(entry.get("key")): str(entry.get("value", "")).strip()
        for entry in (entries if isinstance(entries, list) else [])
        if isinstance(entry, dict)
    }


def configure(key: str, value: str) -> Request:
    return Request("ChangeConfiguration", {"key": key, "value": value})


def trigger(message: str, connector: int | None = None) -> Request:
    return Request("TriggerMessage", _given(requestedMessage=message, connectorId=connector))


def set_profile(profile: Profile) -> Request:
    payload = {"connectorId": profile.connector, "csChargingProfiles": _profile(profile)}
    return Request("SetChargingProfile", payload)


def clear(purpose: str, connector: int | None = None, level: int | None = None) -> Request:
    criteria = _given(chargingProfilePurpose=purpose, connectorId=connector, stackLevel=level)
    return Request("ClearChargingProfile", criteria)


def remote_start(connector: int, card: str, profile: Profile | None) -> Request:
    payload = _given(
        connectorId=connector, idTag=card, chargingProfile=profile and _profile(profile)
    )
    return Request("RemoteStartTransaction", payload)


def _profile(profile: Profile) -> Payload:
    form = profile.form
    schedule = _given(
        startSchedule=None if form.kind == RELATIVE else format_time(profile.start_s),
        duration=profile.duration_s,
        chargingRateUnit=form.unit,
        chargingSchedulePeriod=[
            {"startPeriod": start_s, "limit": limit, "numberPhases": profile.phases}
            for start_s, limit in profile.periods
        ],
    )
    return _given(
        chargingProfileId=profile.id,
        transactionId=profile.transaction_id,
        stackLevel=form.level,
        chargingProfilePurpose=form.purpose,
        chargingProfileKind=form.kind,
        recurrencyKind="Weekly" if form.kind == RECURRING else None,
        validTo=profile.valid_to_s and format_time(profile.valid_to_s),
        chargingSchedule=schedule,
    )


def _given(**fields: object) -> Payload:
    return {name: value for name, value in fields.items() if value is not None}
