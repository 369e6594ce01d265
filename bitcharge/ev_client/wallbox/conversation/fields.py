"""Fields that both versions of OCPP write alike."""

from datetime import UTC, datetime

from bitcharge.common.process.notices import quote
from bitcharge.ev_client.wallbox.commands import RECURRING, RELATIVE, Profile
from bitcharge.ev_client.wallbox.connector.readings import MAX_REGISTER_WH
from bitcharge.ev_client.wallbox.conversation.calls import Payload
from bitcharge.ev_client.wallbox.events import Outcome, Stamp, StopReason

HEARTBEAT_S = 60
_LARGEST_INTEGER = 2**63
_OUTCOMES = {
    "Accepted": Outcome.ACCEPTED,
    "RebootRequired": Outcome.AFTER_REBOOT,
    "Unknown": Outcome.NOT_FOUND,
}
_CAR_HAS_GONE = ("EVDisconnected", "UnlockCommand", "DeAuthorized", "EmergencyStop")


def given(**fields: object) -> Payload:
    """A payload of the fields that are not None."""
    return {name: value for name, value in fields.items() if value is not None}


def object_in(value: object) -> Payload:
    """An optional object. Anything else reads as an empty one."""
    return value if isinstance(value, dict) else {}


def objects_in(value: object) -> list[Payload]:
    """An optional list of objects, without whatever else is in it."""
    if not isinstance(value, list):
        return []
    return [each for each in value if isinstance(each, dict)]


def text_in(value: object) -> str:
    return "" if value is None else str(value)


def parse_integer(value: str | float) -> int:
    number = int(value)
    if abs(number) >= _LARGEST_INTEGER:
        raise ValueError("too large")
    return number


def parse_register(value: object) -> float | None:
    """A meter's count of watt-hours. None if it is not one."""
    try:
        energy_wh = float(text_in(value))
    except ValueError:
        return None
    return energy_wh if 0 <= energy_wh < MAX_REGISTER_WH else None


def parse_stamp(text: object) -> Stamp | None:
    try:
        moment = datetime.fromisoformat(str(text))
        zone = moment.utcoffset()
        if zone is None:
            return Stamp(moment.replace(tzinfo=UTC).timestamp(), None)
        return Stamp(moment.timestamp(), zone.total_seconds())
    except (ValueError, OverflowError):
        return None


def format_time(unix_s: float) -> str:
    return datetime.fromtimestamp(int(unix_s), UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def format_current_time(unix_s: float) -> str:
    """To the millisecond, which is the finest that OCPP 2.0.1 allows.

    Some boxes hang up on a time without a fraction. And a whole second would set some clocks back,
    to before the start of a transaction that has just begun. A Relative hold does not apply then,
    so the car would get everything.
    """
    moment = datetime.fromtimestamp(unix_s, UTC).replace(tzinfo=None)
    return moment.isoformat(timespec="milliseconds") + "Z"


def model_name(vendor: object, model: object, firmware: object) -> str:
    """It is stored, and what was learnt of a box is forgotten when it changes."""
    return f"{quote(vendor)} {quote(model)} {quote(firmware)}"


def fault_name(*parts: object) -> str:
    return " ".join(str(part) for part in parts if part)


def card_status(accepted: bool) -> Payload:
    return {"status": "Accepted" if accepted else "Invalid"}


def outcome_of(status: object) -> Outcome:
    return _OUTCOMES.get(str(status), Outcome.REFUSED)


def stop_reason(word: object) -> StopReason:
    if word in _CAR_HAS_GONE:
        return StopReason.UNPLUGGED
    return StopReason.DRIVER if word == "Local" else StopReason.OTHER


def schedule_of(profile: Profile) -> Payload:
    is_relative = profile.form.kind == RELATIVE
    return given(
        startSchedule=None if is_relative else format_time(profile.start_s),
        duration=profile.duration_s,
        chargingRateUnit=profile.form.unit,
        chargingSchedulePeriod=[
            {"startPeriod": start_s, "limit": limit, "numberPhases": profile.phases}
            for start_s, limit in profile.periods
        ],
    )


def timing_of(profile: Profile) -> Payload:
    """The fields of a profile that say when its schedule applies."""
    return given(
        chargingProfileKind=profile.form.kind,
        recurrencyKind="Weekly" if profile.form.kind == RECURRING else None,
        validTo=None if profile.valid_to_s is None else format_time(profile.valid_to_s),
    )
