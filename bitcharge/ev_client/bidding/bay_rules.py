"""What an owner has decided for one bay, whichever car is in it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from bitcharge.errors import InputError
from bitcharge.ev_client.bidding.preferences import Preferences

MAX_ENERGY_KWH = 500


@dataclass(frozen=True)
class BayRules:
    priority: bool = False
    enabled: bool = True
    """False while the bay is out of service."""
    energy_kwh: float | None = None
    """What a silent driver needs here, in place of `--default-energy`."""
    depart: str | None = None
    """When such a driver leaves, as in 07:00."""

    def __str__(self) -> str:
        parts = [
            "in service" if self.enabled else "out of service",
            "priority" if self.priority else "no priority",
        ]
        if self.energy_kwh is not None:
            parts.append(f"a silent driver needs {self.energy_kwh:g} kWh")
        if self.depart is not None:
            parts.append(f"a silent driver leaves at {self.depart}")
        return ", ".join(parts)

    def changed(self, changes: Mapping[str, object]) -> "BayRules":
        """From values that nobody has checked. Raises `InputError`."""
        checked = {}
        for key, value in changes.items():
            if key not in _CHECKS:
                raise InputError(f"{key[:40]!r} is not known. Give any of {', '.join(_CHECKS)}.")
            checked[key] = _CHECKS[key](key, value)
        return replace(self, **checked)

    def applied_to(self, preferences: Preferences) -> Preferences:
        promise = preferences.promise
        if self.energy_kwh is not None:
            promise = replace(promise, default_energy_kwh=self.energy_kwh)
        if self.depart is not None:
            promise = replace(promise, default_depart=self.depart)
        ruled = replace(preferences, promise=promise, has_priority=self.priority)
        has_default_need = self.energy_kwh is not None or self.depart is not None
        return ruled.with_default_need() if has_default_need else ruled


def _switch(key: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{key} must be true or false.")
    return value


def _energy(key: str, value: Any) -> float | None:
    if value is None:
        return None
    if type(value) not in (int, float) or not 0 < value <= MAX_ENERGY_KWH:
        raise InputError(f"{key} must be above 0 and up to {MAX_ENERGY_KWH}, or null.")
    return float(value)


def _time_of_day(key: str, value: object) -> str | None:
    from bitcharge.ev_client.bidding.departure import time_of_day

    if value is None:
        return None
    plain = time_of_day(value) if isinstance(value, str) else None
    if plain is None:
        raise InputError(f'{key} must be a time of day such as "07:00", or null.')
    return plain


_CHECKS: dict[str, Callable[[str, Any], Any]] = {
    "priority": _switch,
    "enabled": _switch,
    "energy_kwh": _energy,
    "depart": _time_of_day,
}
