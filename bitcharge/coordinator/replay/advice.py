"""The limit to buy: one that serves drivers as they really are, and how sure that is.

A play with a minimum rate goes round by round, and takes many times as long as one without. So the
quick plays come first, and each case only raises the limit that the ones before it have left.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from statistics import median_high
from typing import NamedTuple

from bitcharge.common.site.wiring import MIN_AMPS
from bitcharge.coordinator.experiments.workers import Advance, Workers
from bitcharge.coordinator.logs import Log
from bitcharge.coordinator.logs.draws import redrawn
from bitcharge.coordinator.replay.baselines import BASELINES
from bitcharge.coordinator.replay.engine import bidding, cars_wait
from bitcharge.coordinator.replay.flags import DEFAULT_RATE_KW, Flags
from bitcharge.coordinator.replay.scenario import Scenario, log_of
from bitcharge.coordinator.replay.sizing import (
    CURVE_FACTORS,
    KeptTrials,
    Point,
    Sizing,
    Trials,
    present_kw,
)
from bitcharge.coordinator.replay.study import Study, run_study
from bitcharge.coordinator.report.output import progress
from bitcharge.errors import InputError

DRAWS = 6
RESERVE = 0.4
"""Where drivers are silent: this share of those who could be served, but may be missed, is served.

Drivers who do speak misjudge their stay, and that can cost two points of the drivers in 95. A
reserve in drivers, unlike one in kW, is small where a few more kW serve many more of them.
"""
LEEWAY = 0.1
"""Where they speak: so many more may be missed if cars should turn out to have no minimum."""
MOST_ON_ONE_PHASE_KW = 7.7
DEFAULT_RATE_V, USUAL_V = 208, 230


class Spread(NamedTuple):
    """Over logs that are drawn anew from the same days, each with its own seed."""

    served_shares: list[float]
    """Under the recommended limit."""
    hardest_kw: float
    """What the worst of them needs. Never below the recommended limit."""


@dataclass(frozen=True)
class Advice:
    target: float
    recommended_kw: float
    study: Study
    """Under that limit."""
    equal_split_kw: float | None
    """None if it serves too few under any limit."""
    best_case_kw: float
    no_waiting_kw: float | None
    """Where cars wait for cheap hours: what would be recommended if none did."""
    has_reserve: bool
    """For drivers who will state needs, where most of the log's do not."""
    spread: Spread
    curve: list[Point]
    equal_split: list[Point]


def real_minimum_kw(scenario: Scenario) -> float:
    """What 6 A come to. One figure serves all bays, so on a site it is the typical session's."""
    flags, problem = scenario.flags, scenario.unlimited
    if flags.min_rate:
        return flags.min_rate
    if problem.bays:
        phases = problem.car_phases
        least_w = median_high(b.power_w(MIN_AMPS, min(phases, b.phases)) for b in problem.bays)
    elif flags.max_rate_kw == DEFAULT_RATE_KW:
        least_w = MIN_AMPS * DEFAULT_RATE_V
    else:
        least_w = MIN_AMPS * USUAL_V * (1 if flags.max_rate_kw <= MOST_ON_ONE_PHASE_KW else 3)
    return min(least_w, int(problem.rate_w.min())) / 1000


def as_lived(scenario: Scenario) -> Scenario:
    """With what drivers said, or in silence, and with cars that have a minimum."""
    flags = replace(scenario.flags, min_rate=real_minimum_kw(scenario), live=False, port=None)
    log = scenario.log
    if flags.plan_on in ("actual", "estimated"):
        # It was read before, so all that it can lack is what drivers said.
        with suppress(InputError):
            log = log_of(replace(flags, plan_on="stated"))
        flags = replace(flags, plan_on="stated" if log.statements else "silent")
    return Scenario.of(flags, log)


def _at_once(flags: Flags) -> Flags:
    return replace(flags, tariff=None, feed_in=0.0)


class _Cases:
    """Variations on one scenario, which are quick to play: no car has a minimum, and none waits."""

    def __init__(self, lived: Scenario, workers: Workers, advance: Advance) -> None:
        self._flags = replace(_at_once(lived.flags), min_rate=0.0)
        self._workers, self._advance = workers, advance

    def quick(self, log: Log, plan_on: str | None = None) -> Trials:
        flags = replace(self._flags, plan_on=plan_on or self._flags.plan_on)
        return self.exactly(Scenario.of(flags, log))

    def exactly(self, scenario: Scenario) -> Trials:
        method = bidding(scenario.unlimited, scenario.flags.policy)
        return Trials(scenario, method, self._workers, self._advance)

    def split(self, scenario: Scenario) -> Trials:
        return Trials(scenario, BASELINES["equal_split"], self._workers, self._advance)


def advise(scenario: Scenario, sizing: Sizing) -> Advice:
    """`sizing` is that of the scenario as its flags describe it."""
    lived, target, given = as_lived(scenario), sizing.target, scenario.flags
    log, policy = lived.log, given.policy
    is_silent = lived.flags.plan_on == "silent" or 2 * log.statements < len(log.sessions)
    has_reserve = is_silent and policy.bids_by_need
    with Workers() as workers, progress(None, "Trying real drivers", unit=" limits") as advance:
        cases = _Cases(lived, workers, advance)
        best_kw = sizing.capacity_kw
        if given.plan_on != "actual" or given.min_rate or cars_wait(scenario.unlimited, policy):
            best_kw = cases.quick(log, "actual").lowest_kw(target, best_kw)
        plain = cases.quick(log)
        limit_kw = plain.raised_kw(_quick_target(lived, target, has_reserve), best_kw)
        no_waiting_kw = None
        if cars_wait(lived.unlimited, policy):
            at_once = cases.exactly(Scenario.of(_at_once(lived.flags), log))
            limit_kw = no_waiting_kw = at_once.raised_kw(target, limit_kw)
        real = KeptTrials(lived, bidding(lived.unlimited, policy), workers, advance)
        limit_kw = real.raised_kw(target, limit_kw)
        if no_waiting_kw is not None and real.share_at(limit_kw) < target:
            limit_kw = no_waiting_kw  # The cure is then to wait less, and not to buy more.
        split = cases.split(lived)
        quick_split = cases.split(plain.scenario)
        split_kw = split.raised_kw(target, quick_split.lowest_kw(target, limit_kw))
        marks_kw = {round(factor * limit_kw, 1) for factor in CURVE_FACTORS}
        for trials in (plain, quick_split):
            trials.run({*marks_kw, present_kw(scenario) or limit_kw})
        spread = _spread(cases, log, policy.seed, target, limit_kw)
    return Advice(
        target=target,
        recommended_kw=limit_kw,
        study=run_study(lived, limit_kw, sized=True, schedule=real.schedules[limit_kw]),
        equal_split_kw=split_kw if split.points[split_kw].served_share >= target else None,
        best_case_kw=best_kw,
        no_waiting_kw=no_waiting_kw,
        has_reserve=has_reserve,
        spread=spread,
        curve=sorted(plain.points.values()),
        equal_split=sorted(quick_split.points.values()),
    )


def _quick_target(lived: Scenario, target: float, has_reserve: bool) -> float:
    room = 1 - float(lived.unlimited.out_of_reach.mean()) - target
    # A minimum happens to help at some sites, and no purchase should depend much on that.
    return target + (RESERVE if has_reserve else -LEEWAY) * room


def _spread(cases: _Cases, log: Log, first_seed: int, target: float, limit_kw: float) -> Spread:
    def drawn(number: int) -> Trials:
        return cases.quick(redrawn(log, first_seed + 1 + number))

    shares = [drawn(number).share_at(limit_kw) for number in range(DRAWS)]
    return Spread(shares, drawn(shares.index(min(shares))).raised_kw(target, limit_kw))
