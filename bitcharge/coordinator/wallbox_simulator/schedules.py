"""The charging profiles that a wallbox holds, and the limit that follows from them."""

import math
from datetime import datetime
from typing import NamedTuple, Self

from bitcharge.coordinator.wallbox_simulator.habits import Habits
from bitcharge.ev_client.wallbox.conversation.calls import Payload

TRANSACTION, DEFAULT, CEILING = "TxProfile", "TxDefaultProfile", "ChargePointMaxProfile"


def read_time(text: str, habits: Habits) -> float:
    return datetime.fromisoformat(text).timestamp() - 3600 * habits.zone_h * habits.ignores_zone


class Profile(NamedTuple):
    id: int
    connector: int
    purpose: str
    level: int
    start_s: float
    duration_s: float
    periods: tuple[tuple[float, float], ...]
    """Seconds from the start, and amps from then on."""
    from_transaction: bool = False
    valid_to_s: float = math.inf
    phases: int = 3

    @classmethod
    def parse(cls, payload: Payload, habits: Habits, clock_s: float) -> Self:
        profile = payload["csChargingProfiles"]
        schedule = profile["chargingSchedule"]
        start, valid_to = schedule.get("startSchedule"), profile.get("validTo")
        relative = profile["chargingProfileKind"] == "Relative"

        def amps(period: Payload) -> float:
            in_watts = schedule["chargingRateUnit"] == "W"
            phases = period.get("numberPhases", 3)
            if habits.pools_watts:
                phases = min(habits.car_phases or 3, habits.phases)
            elif habits.spreads_watts:
                phases = habits.phases
            per_amp = habits.watts_per_amp(phases) if in_watts else 1
            return round(float(period["limit"] / per_amp), 2)

        return cls(
            id=profile["chargingProfileId"],
            connector=payload["connectorId"],
            purpose=profile["chargingProfilePurpose"],
            level=profile["stackLevel"],
            start_s=read_time(start, habits) if start and not relative else clock_s,
            duration_s=schedule.get("duration", math.inf),
            periods=tuple((p["startPeriod"], amps(p)) for p in schedule["chargingSchedulePeriod"]),
            from_transaction=relative and not habits.counts_from_arrival,
            valid_to_s=read_time(valid_to, habits) if valid_to else math.inf,
            phases=schedule["chargingSchedulePeriod"][0].get("numberPhases", 3),
        )

    def amps(self, clock_s: float, started_s: float, never_ends: bool = False) -> float | None:
        """`started_s` is when the transaction began, on the box's clock."""
        if clock_s >= self.valid_to_s:
            return None
        age_s = clock_s - (started_s if self.from_transaction else self.start_s)
        begun = [amps for start_s, amps in self.periods if start_s <= age_s]
        return begun[-1] if begun and (never_ends or age_s < self.duration_s) else None


class Schedules:
    def __init__(self, habits: Habits) -> None:
        self.profiles: list[Profile] = []
        self._habits = habits
        if habits.old_default_level >= 0:
            level, everything = habits.old_default_level, ((0, habits.max_amps),)
            self.install(Profile(77, habits.connectors, DEFAULT, level, 0, math.inf, everything))

    def install(self, new: Profile) -> None:
        place = (new.connector, new.purpose, new.level)
        self.profiles = [
            old
            for old in self.profiles
            if old.id != new.id and (old.connector, old.purpose, old.level) != place
        ]
        self.profiles.append(new)
        self.profiles.sort(key=lambda p: (p.purpose == TRANSACTION, p.connector, p.level))

    def clear(self, criteria: Payload) -> bool:
        def matches(profile: Profile) -> bool:
            own = {
                "id": profile.id,
                "connectorId": profile.connector,
                "chargingProfilePurpose": profile.purpose,
                "stackLevel": profile.level,
            }
            return all(own[name] == value for name, value in criteria.items())

        before, self.profiles = self.profiles, [p for p in self.profiles if not matches(p)]
        return len(self.profiles) < len(before)

    def phases(self, connector: int) -> int:
        """The number that the connector's highest profile names."""
        named = [each.phases for each in self.profiles if each.connector in (0, connector)]
        return named[-1] if named else 3

    def limit_amps(self, connector: int, clock_s: float, started_s: float) -> float:
        """With no profile at all, a wallbox offers everything it has."""
        limit = ceiling = math.inf
        for profile in self.profiles:
            if profile.connector not in (0, connector):
                continue
            is_box_default = profile.connector == 0 and profile.purpose == DEFAULT
            if is_box_default and self._habits.ignores_box_default:
                continue
            amps = profile.amps(clock_s, started_s, self._habits.keeps_last_limit)
            if amps is not None and profile.purpose == CEILING:
                ceiling = min(ceiling, amps)
            elif amps is not None:
                limit = amps
        return min(limit, ceiling)
