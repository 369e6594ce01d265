"""The station's allocator and the EVs' rules in one process, on arrays."""

import logging
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from bitcharge.common.site.wiring import Site
from bitcharge.common.wire.signal import Signal
from bitcharge.coordinator.experiments.allocator import ExperimentAllocator
from bitcharge.coordinator.experiments.arrays import Floats, ev_seeds, whole_watts
from bitcharge.coordinator.experiments.fleet import Fleet
from bitcharge.coordinator.experiments.history import History, Recorder
from bitcharge.coordinator.experiments.supply import Supply
from bitcharge.errors import InputError
from bitcharge.ev_client.bidding.ops import Values
from bitcharge.ev_client.bidding.preferences import check_tuning
from bitcharge.ev_client.bidding.rules import Rule, Tuning, named_rule, rule_remarks
from bitcharge.ev_client.bidding.rules.own import own_rule
from bitcharge.station.pricing.allocator import Sums

MAX_ROUNDS = 10_000_000
MAX_EV_ROUNDS = 100_000_000_000
SEARCH_ROUNDS = 100
RESTLESS_ROUNDS = 5_000
SITE_ROUNDS = 200
IMBALANCE_ROUNDS = 1_000
"""Each allocation raises a limit on imbalance, so it takes several searches."""

Algo: TypeAlias = str | type[Rule]
NO_TUNING = Tuning()

log = logging.getLogger(__name__)


def checked_tuning(tuning: Tuning, evs: int) -> Tuning:
    """Only x(0) may differ from EV to EV."""
    given = tuning.given()
    starts_kw = given.pop("start_rate_kw", None)
    for name, value in given.items():
        check_tuning(name, value)
    if starts_kw is None:
        return tuning
    each_kw = np.array(starts_kw, object)
    if each_kw.shape not in ((), (evs,)):
        raise InputError(f"Give one start_rate_kw, or one for each of the {evs} EVs.")
    for start_kw in each_kw.flat:
        check_tuning("start_rate_kw", start_kw)
    if not each_kw.shape:
        return tuning
    array_kw: Values = each_kw.astype(float)
    return replace(tuning, start_rate_kw=array_kw)


def log_remarks(fleet: Fleet, algo: str, rule: str, tuning: Tuning) -> None:
    all_concave = not np.any(fleet.utility.bend_kw > 0)
    for remark in rule_remarks(algo, rule, tuning, all_concave):
        log.warning("Note: %s.", remark)


def check_run(rounds: int, restless_evs: int) -> None:
    if not isinstance(rounds, Integral):
        raise InputError(f"--rounds must be a whole number, not {rounds!r}.")
    if not 1 <= rounds <= MAX_ROUNDS:
        raise InputError(f"--rounds must be from 1 to {MAX_ROUNDS:,}, not {rounds:,}.")
    if rounds * restless_evs > MAX_EV_ROUNDS:
        raise InputError(
            f"{restless_evs:,} EVs for {rounds:,} rounds would take too long. Use --algo search, "
            f"or --rounds of at most {MAX_EV_ROUNDS // restless_evs:,}."
        )


def default_rounds(restless: bool, site: Site) -> int:
    if restless:
        return RESTLESS_ROUNDS
    if any(circuit.imbalance_amps for circuit in site.circuits.values()):
        return IMBALANCE_ROUNDS
    return SITE_ROUNDS if site.circuits else SEARCH_ROUNDS


def _rule_type(algo: object, rule: str) -> type[Rule]:
    if isinstance(algo, str):
        return named_rule(algo, rule)
    return own_rule(algo, getattr(algo, "__name__", repr(algo)))


class _Bidders:
    """Every rule in use runs on the whole fleet, and each EV takes the request of its own."""

    def __init__(
        self, fleet: Fleet, algo: Algo | Sequence[Algo], rule: str, seed: int, tuning: Tuning
    ) -> None:
        several = isinstance(algo, Iterable) and not isinstance(algo, str)
        algos: list[Any] = list(algo) if several else [algo] * len(fleet)  # type: ignore[arg-type]
        if len(algos) != len(fleet):
            raise InputError(f"Give one algo, or one for each of the {len(fleet)} EVs.")
        seeds = ev_seeds(seed, np.arange(len(fleet)))
        self._rules = []
        for each in dict.fromkeys(algos):
            kind = _rule_type(each, rule)
            uses = np.array([other == each for other in algos])
            self._rules.append((kind(fleet.payoffs, seeds, tuning), uses))
        self.restless = any(running.restless for running, _ in self._rules)

    def requests_w(self, signal: Signal) -> Floats:
        requests_kw = self._rules[0][0].request_kw(signal)
        for running, uses in self._rules[1:]:
            requests_kw = np.where(uses, running.request_kw(signal), requests_kw)
        return whole_watts(requests_kw)


class _InstantCars:
    """Cars that draw their grants at once, under the station's allocator."""

    def __init__(self, supply: Supply, restless: bool, rounds: int) -> None:
        self.allocator = ExperimentAllocator(supply.site, rounds)
        self.at_rest = False
        """Whether every further round would be the same as the last."""
        self._supply = supply
        self._parking = supply.parking
        self._restless = restless
        self._limits = supply.limits

    def grants_kw(self, requests_w: Floats) -> Floats | None:
        """None if this round leaves the grants as they are."""
        steering = self.allocator.steering
        limits = self._limits
        sums = Sums(self._parking.loads(requests_w), self._restless)
        if not self.allocator.observe(sums, limits):
            self.at_rest = steering.settled
            return None
        if steering.exceeded or self._parking.balances:
            requests_w = self._within(requests_w)
        if self.allocator.served and self._parking.balances:
            self._limits = self._parking.balanced(self._supply.limits, requests_w)
        self.at_rest = steering.settled and self._limits == limits
        return requests_w / 1000

    def _within(self, requests_w: Floats) -> Floats:
        """Where a rule asks for too much at every price, all are cut in proportion."""
        limits = self._supply.limits
        while True:
            uses_w = zip(self._parking.uses_w(limits, requests_w), limits.values(), strict=True)
            shares = [most_w / used_w for used_w, most_w in uses_w if used_w > most_w]
            if not shares:
                return requests_w
            requests_w = np.floor(requests_w * min(shares))


def simulate(
    fleet: Fleet,
    capacity_kw: float | None = None,
    algo: Algo | Sequence[Algo] = "search",
    *,
    site: Site | None = None,
    rule: str = "corrected",
    rounds: int | None = None,
    seed: int = 0,
    alpha: float | None = None,
    beta: float | None = None,
    gamma: float | None = None,
    gamma1: float | None = None,
    gamma2: float | None = None,
    start_rate_kw: ArrayLike | None = None,
    advance: Callable[[int], object] | None = None,
) -> History:
    """Run a fleet against a site, a capacity or both. The default is the paper's 35%.

    `algo` is a name or a `Rule` of your own, or a list with one for each EV. `advance` is told of
    each number of rounds done.

    A live station grants nothing until its search has ended. Nobody is charging yet here, so until
    then the fullest round that fitted is granted, and a short run still has a result.
    """
    supply = Supply(fleet, capacity_kw, site)
    starts_kw: Values = start_rate_kw
    tuning = checked_tuning(Tuning(alpha, beta, gamma, gamma1, gamma2, starts_kw), len(fleet))
    if not isinstance(seed, Integral):
        raise InputError(f"--seed must be a whole number, not {seed!r}.")
    bidders = _Bidders(supply.fleet, algo, rule, int(seed), tuning)
    if isinstance(algo, str):
        log_remarks(fleet, algo, rule, tuning)
    rounds = default_rounds(bidders.restless, supply.site) if rounds is None else rounds
    check_run(rounds, len(fleet) if bidders.restless else 1)
    cars = _InstantCars(supply, bidders.restless, rounds)
    steering = cars.allocator.steering
    recorder = Recorder(supply, rounds)
    started_s = time.perf_counter()
    for number in range(1, rounds + 1):
        signal = supply.parking.signal(steering)
        gamma = steering.signal.gamma if supply.site.circuits else signal.gamma
        requests_w = bidders.requests_w(signal)
        grants_kw = cars.grants_kw(requests_w)
        # Every round after the search has ended would be the same as its last.
        repeats = rounds - number + 1 if cars.at_rest else 1
        recorder.record(gamma, requests_w / 1000, grants_kw, repeats)
        if advance:
            advance(repeats)
        if cars.at_rest:
            break
    rounds_per_second = number / (time.perf_counter() - started_s)
    return recorder.history(rounds_per_second, number if cars.at_rest else None)
