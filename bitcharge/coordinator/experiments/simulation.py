"""The station's steering and the EVs' rules in one process, on arrays."""

import time
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from bitcharge.common.site.wiring import CAPACITY, WHOLE
from bitcharge.common.units import MAX_CAPACITY_KW, watts_down
from bitcharge.common.wire.signal import Signal
from bitcharge.coordinator.experiments.arrays import Floats, ev_seeds, whole_watts
from bitcharge.coordinator.experiments.fleet import Fleet
from bitcharge.coordinator.experiments.history import History, Recorder
from bitcharge.errors import InputError
from bitcharge.ev_client.bidding.preferences import checked_tuning
from bitcharge.ev_client.bidding.rules import Rule, Tuning, named_rule
from bitcharge.station.pricing.steering import Steering

MAX_ROUNDS = 10_000_000
MAX_EV_ROUNDS = 100_000_000_000
SEARCH_ROUNDS, RESTLESS_ROUNDS = 100, 5_000

Algo: TypeAlias = str | type[Rule]


def check_run(capacity_kw: float, rounds: int, restless_evs: int) -> None:
    if not 0 <= capacity_kw <= MAX_CAPACITY_KW:
        raise InputError(f"--capacity must be from 0 to {MAX_CAPACITY_KW:g} kW, not {capacity_kw}.")
    if not 1 <= rounds <= MAX_ROUNDS:
        raise InputError(f"--rounds must be from 1 to {MAX_ROUNDS:,}, not {rounds:,}.")
    if rounds * restless_evs > MAX_EV_ROUNDS:
        raise InputError(
            f"{restless_evs:,} EVs for {rounds:,} rounds would take too long. Use --algo search, "
            f"or --rounds of at most {MAX_EV_ROUNDS // restless_evs:,}."
        )


def default_rounds(restless: bool) -> int:
    return RESTLESS_ROUNDS if restless else SEARCH_ROUNDS


class _Bidders:
    """Every rule in use runs on the whole fleet, and each EV takes the request of its own."""

    def __init__(
        self, fleet: Fleet, algo: Algo | Sequence[Algo], rule: str, seed: int, tuning: Tuning
    ) -> None:
        algos = [algo] * len(fleet) if isinstance(algo, str | type) else list(algo)
        if len(algos) != len(fleet):
            raise InputError(f"Give one algo, or one for each of the {len(fleet)} EVs.")
        seeds = ev_seeds(seed, np.arange(len(fleet)))
        self._rules = []
        for each in dict.fromkeys(algos):
            kind = named_rule(each, rule) if isinstance(each, str) else each
            uses = np.array([other == each for other in algos])
            self._rules.append((kind(fleet.payoffs, seeds, tuning), uses))
        self.restless = any(running.restless for running, _ in self._rules)

    def requests_w(self, signal: Signal) -> Floats:
        requests_kw = self._rules[0][0].request_kw(signal)
        for running, uses in self._rules[1:]:
            requests_kw = np.where(uses, running.request_kw(signal), requests_kw)
        return whole_watts(requests_kw)


def _within(requests_w: Floats, request_w: int, capacity_w: int) -> Floats:
    """Where a rule asks for too much at every price, all are cut in proportion."""
    if request_w <= capacity_w:
        return requests_w
    return np.floor(requests_w * capacity_w / request_w)


def simulate(
    fleet: Fleet,
    capacity_kw: float | None = None,
    algo: Algo | Sequence[Algo] = "search",
    *,
    rule: str = "corrected",
    rounds: int | None = None,
    seed: int = 0,
    alpha: float | None = None,
    beta: float | None = None,
    gamma: float | None = None,
    advance: Callable[[int], object] | None = None,
) -> History:
    """Run a fleet against a limit, which defaults to the paper's 35%.

    `algo` is a name or a `Rule` of your own, or a list with one for each EV. `advance` is told of
    each number of rounds done.

    A live station grants nothing until its search has ended. Nobody is charging yet here, so until
    then the fullest round that fitted is granted, and a short run still has a result.
    """
    bidders = _Bidders(fleet, algo, rule, seed, checked_tuning(alpha, beta, gamma))
    capacity_kw = fleet.default_capacity_kw() if capacity_kw is None else capacity_kw
    rounds = default_rounds(bidders.restless) if rounds is None else rounds
    check_run(capacity_kw, rounds, len(fleet) if bidders.restless else 1)
    steering, recorder = Steering(), Recorder(fleet, capacity_kw, rounds)
    capacity_w, fullest_w = watts_down(capacity_kw), 0
    started_s = time.perf_counter()
    for number in range(1, rounds + 1):
        signal = steering.signal
        requests_w = bidders.requests_w(signal)
        request_w = int(requests_w.sum())
        adopted = steering.observe({WHOLE: (request_w,)}, {CAPACITY: capacity_w}, bidders.restless)
        if fullest_w < request_w <= capacity_w and signal.gamma <= signal.gate:
            adopted, fullest_w = True, request_w
        # Every round after the search has ended would be the same as its last.
        repeats = rounds - number + 1 if steering.settled else 1
        grants_kw = _within(requests_w, request_w, capacity_w) / 1000 if adopted else None
        recorder.record(signal.gamma, requests_w / 1000, grants_kw, repeats)
        if advance:
            advance(repeats)
        if steering.settled:
            break
    rounds_per_second = number / (time.perf_counter() - started_s)
    return recorder.history(rounds_per_second, number if steering.settled else None)
