"""What `coordinator run` and `coordinator simulate` are asked to do, checked."""

import logging
from dataclasses import dataclass
from pathlib import Path

from bitcharge.common.site.site_file import read_site
from bitcharge.common.site.wiring import ONE_TOTAL
from bitcharge.coordinator.experiments.fleet import MAX_EVS, Fleet, paper_fleet
from bitcharge.coordinator.experiments.fleet_file import read_fleet
from bitcharge.coordinator.experiments.simulation import (
    NO_TUNING,
    check_run,
    checked_tuning,
    default_rounds,
)
from bitcharge.coordinator.experiments.supply import Supply
from bitcharge.errors import InputError
from bitcharge.ev_client.bidding.preferences import Preferences
from bitcharge.ev_client.bidding.rules import Tuning, named_rule, rule_title

DEFAULT_EVS = 50

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Experiment:
    supply: Supply
    site_path: Path | None
    algo: str
    rule: str
    rounds: int
    seed: int
    tuning: Tuning

    @classmethod
    def from_flags(
        cls,
        fleet_path: Path | None,
        evs: int | None,
        capacity_kw: float | None,
        algo: str,
        rule: str,
        rounds: int | None,
        seed: int,
        *,
        tuning: Tuning = NO_TUNING,
        site_path: Path | None = None,
        utility: str | None = None,
    ) -> "Experiment":
        restless = named_rule(algo, rule).restless
        if fleet_path is not None and evs is not None:
            raise InputError("--fleet and --evs each give the fleet. Use only one of them.")
        if evs is not None and not 1 <= evs <= MAX_EVS:
            raise InputError(f"--evs must be from 1 to {MAX_EVS:,}, not {evs:,}.")
        site = read_site(site_path) if site_path else ONE_TOTAL
        evs = evs or len(site.bays) or DEFAULT_EVS
        if fleet_path:
            fleet = read_fleet(fleet_path, utility)
        else:
            fleet = paper_fleet(evs, seed, utility="log" if utility is None else utility)
        tuning = checked_tuning(tuning, len(fleet))
        if any(fleet.bays) and not site_path:
            log.warning("The fleet's bays have no effect without --site.")
        supply = Supply(fleet, capacity_kw, site)
        rounds = default_rounds(restless, site) if rounds is None else rounds
        check_run(rounds, len(fleet) if restless else 1)
        return cls(supply, site_path, algo, rule, rounds, seed, tuning)

    @property
    def fleet(self) -> Fleet:
        return self.supply.fleet

    def preferences(self, index: int) -> Preferences:
        return self.fleet.preferences(index, self.algo, self.rule, self.seed, self.tuning)

    def title(self, how: str) -> str:
        """`how` is "simulated" or "live"."""
        evs = f"{len(self.fleet):,} {how} EV{'s' * (len(self.fleet) > 1)}"
        return f"{evs} on {rule_title(self.algo, self.rule)}"
