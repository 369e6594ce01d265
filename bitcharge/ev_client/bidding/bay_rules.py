"""What an owner has decided for one bay, whichever car is in it."""

from dataclasses import dataclass, replace

from bitcharge.ev_client.bidding.preferences import Preferences


@dataclass(frozen=True)
class BayRules:
    priority: bool = False
    enabled: bool = True
    """False while the bay is out of service."""
    energy_kwh: float | None = None
    """What a silent driver needs here, in place of `--default-energy`."""
    depart: str | None = None
    """When such a driver leaves, as in 07:00."""

    def applied_to(self, preferences: Preferences) -> Preferences:
        promise = preferences.promise
        if self.energy_kwh is not None:
            promise = replace(promise, default_energy_kwh=self.energy_kwh)
        if self.depart is not None:
            promise = replace(promise, default_depart=self.depart)
        ruled = replace(preferences, promise=promise, has_priority=self.priority)
        has_default_need = self.energy_kwh is not None or self.depart is not None
        return ruled.with_default_need() if has_default_need else ruled
