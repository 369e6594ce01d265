"""Charging profiles, as the wallbox is sent them."""

import math
from typing import NamedTuple

from bitcharge.ev_client.wallbox.boxclock import format_time
from bitcharge.ev_client.wallbox.calls import Payload, Request

CONNECTOR = 1
DEFAULT_PROFILE_ID = 1
GRANT_PROFILE_ID = 2
# A schedule that starts in the box's future would not apply at once.
BACKDATE_S = 60
# The default must apply whatever the box's clock says.
DEFAULT_BACKDATE_S = 2 * 86_400


class Order(NamedTuple):
    """A limit for the running transaction."""

    amps: int
    phases: int
    power_w: int
    end_s: float
    """In elapsed time. An order for nothing never ends."""


class Dialect(NamedTuple):
    unit: str
    closing_period: bool
    """End with a period at zero, since some boxes keep the last limit when a schedule runs out."""


def _set_profile(connector: int, profile_id: int, purpose: str, schedule: Payload) -> Request:
    profile = {
        "chargingProfileId": profile_id,
        "stackLevel": 0,
        "chargingProfilePurpose": purpose,
        "chargingProfileKind": "Absolute",
        "chargingSchedule": schedule,
    }
    return Request("SetChargingProfile", {"connectorId": connector, "csChargingProfiles": profile})


def _schedule(start_s: float, unit: str, limit: int, phases: int) -> Payload:
    return {
        "startSchedule": format_time(start_s),
        "chargingRateUnit": unit,
        "chargingSchedulePeriod": [{"startPeriod": 0, "limit": limit, "numberPhases": phases}],
    }


def default_profile(connector: int, unit: str, phases: int, unix_s: float) -> Request:
    """The zero that applies whenever no order does."""
    schedule = _schedule(unix_s - DEFAULT_BACKDATE_S, unit, 0, phases)
    return _set_profile(connector, DEFAULT_PROFILE_ID, "TxDefaultProfile", schedule)


def order_profile(
    order: Order,
    dialect: Dialect,
    transaction_id: int | None,
    has_default: bool,
    now_s: float,
    offset_s: float,
) -> Request:
    """`offset_s` turns elapsed time into the time on the box's clock."""
    start_s = math.floor(now_s + offset_s) - BACKDATE_S
    limit = order.amps if dialect.unit == "A" else order.power_w
    schedule = _schedule(start_s, dialect.unit, limit, order.phases)
    if order.amps:
        length_s = round(order.end_s + offset_s) - start_s
        if dialect.closing_period:
            closing = {"startPeriod": length_s, "limit": 0, "numberPhases": order.phases}
            schedule["chargingSchedulePeriod"].append(closing)
        # With no default beneath it, the closing period has to last.
        if has_default or not dialect.closing_period:
            schedule["duration"] = length_s + dialect.closing_period
    request = _set_profile(CONNECTOR, GRANT_PROFILE_ID, "TxProfile", schedule)
    if transaction_id is not None:
        request.payload["csChargingProfiles"]["transactionId"] = transaction_id
    return request
