"""What is asked of a wallbox each time it connects.

Each script is a generator that yields a request and is sent the reply. No step ever leaves the box
without a limit: the zero default is set first, and old profiles are cleared around it.
"""

import math
from collections.abc import Generator
from dataclasses import dataclass

from bitcharge.ev_client.wallbox.calls import Payload, Request, accepted
from bitcharge.ev_client.wallbox.profiles import CONNECTOR, Dialect, default_profile
from bitcharge.ev_client.wallbox.readings import CURRENT, ENERGY, POWER
from bitcharge.ev_client.wallbox.settings import Rating

Script = Generator[Request, Payload | None, None]

UNITS_KEY = "ChargingScheduleAllowedChargingRateUnit"
PERIODS_KEY = "ChargingScheduleMaxPeriods"
LEVELS_KEY = "ChargeProfileMaxStackLevel"
INTERVAL_KEY = "MeterValueSampleInterval"
MEASURANDS_KEY = "MeterValuesSampledData"

# One measurand that the box lacks makes it refuse the whole list.
MEASURAND_LISTS = ((POWER, CURRENT, ENERGY), (POWER, ENERGY), (CURRENT, ENERGY), (POWER,))
SAMPLE_INTERVAL_S = 5
SLOWER_INTERVALS_S = (10, 30)
USUAL_INTERVAL_S = 60
MAX_LEVELS_CLEARED = 32


@dataclass
class Traits:
    """What is known of the box, as the scripts find it out."""

    units: tuple[str, ...] = ("A", "W")
    max_periods: int = 2
    max_stack_level: int = 0
    sample_interval_s: int = USUAL_INTERVAL_S
    default_connector: int | None = None
    """Where the zero default was accepted, if it was."""
    tidy: bool = False
    """Whether profiles from before our time have been cleared."""

    @property
    def has_default(self) -> bool:
        return self.default_connector is not None

    @property
    def dialects(self) -> list[Dialect]:
        endings = (True, False) if self.max_periods > 1 else (False,)
        return [Dialect(unit, closing) for unit in self.units for closing in endings]


def trigger(message: str) -> Request:
    return Request("TriggerMessage", {"requestedMessage": message, "connectorId": CONNECTOR})


def take_control(traits: Traits, rating: Rating, unix_s: float) -> Script:
    """What has to be done before the first order."""
    keys = [UNITS_KEY, PERIODS_KEY, LEVELS_KEY, INTERVAL_KEY]
    _learn(traits, (yield Request("GetConfiguration", {"key": keys})))
    yield from _set_default(traits, rating, unix_s)
    if traits.has_default and not traits.tidy:
        yield _clear("TxProfile")


def finish_setup(traits: Traits, rating: Rating, unix_s: float) -> Script:
    """What can wait for a gap between orders."""
    # A box that reconnects need not say by itself that a car is charging.
    yield trigger("StatusNotification")
    for measurands in MEASURAND_LISTS:
        if _taken((yield _configure(MEASURANDS_KEY, ",".join(measurands)))):
            break
    wanted_s = min(SAMPLE_INTERVAL_S, math.ceil(rating.follow_s / 2))
    for interval_s in (wanted_s, *SLOWER_INTERVALS_S):
        if 0 < traits.sample_interval_s <= interval_s:
            break
        reply = yield _configure(INTERVAL_KEY, str(interval_s))
        if accepted(reply):
            traits.sample_interval_s = interval_s
        if _taken(reply):
            break
    if traits.has_default and not traits.tidy:
        yield from _clear_other_defaults(traits, rating, unix_s)
        traits.tidy = True


def _set_default(traits: Traits, rating: Rating, unix_s: float) -> Script:
    for connector in (0, CONNECTOR):
        for unit in traits.units:
            if accepted((yield default_profile(connector, unit, rating.phases, unix_s))):
                traits.units = (unit, *(other for other in traits.units if other != unit))
                traits.default_connector = connector
                return


def _clear_other_defaults(traits: Traits, rating: Rating, unix_s: float) -> Script:
    """Remove defaults that outrank ours: those of the connector itself, and higher levels."""
    levels = range(1, min(traits.max_stack_level, MAX_LEVELS_CLEARED) + 1)
    criteria: list[Payload] = [{"stackLevel": level} for level in levels]
    if traits.default_connector == 0:
        criteria.insert(0, {"connectorId": CONNECTOR})
    for criterion in criteria:
        reply = yield _clear("TxDefaultProfile", **criterion)
        if accepted(reply):
            # Some boxes file a copy of our default under each connector, and have just lost it.
            yield from _set_default(traits, rating, unix_s)
        elif not reply:
            return


def _clear(purpose: str, **criteria: int) -> Request:
    return Request("ClearChargingProfile", {"chargingProfilePurpose": purpose, **criteria})


def _configure(key: str, value: str) -> Request:
    return Request("ChangeConfiguration", {"key": key, "value": value})


def _taken(reply: Payload | None) -> bool:
    return reply is not None and reply.get("status") in ("Accepted", "RebootRequired")


def _learn(traits: Traits, reply: Payload | None) -> None:
    entries = (reply or {}).get("configurationKey")
    values = {
        str(entry.get("key")): str(entry.get("value")).strip()
        for entry in (entries if isinstance(entries, list) else [])
        if isinstance(entry, dict)
    }

    def number(key: str, otherwise: int) -> int:
        text = values.get(key, "")
        return int(text) if text.isdecimal() and len(text) < 7 else otherwise

    listed = {word.strip().lower() for word in values.get(UNITS_KEY, "").split(",")}
    names = {"A": {"current", "a"}, "W": {"power", "w"}}
    traits.units = tuple(unit for unit in names if names[unit] & listed) or traits.units
    traits.max_periods = number(PERIODS_KEY, traits.max_periods)
    traits.max_stack_level = number(LEVELS_KEY, traits.max_stack_level)
    traits.sample_interval_s = number(INTERVAL_KEY, traits.sample_interval_s)
