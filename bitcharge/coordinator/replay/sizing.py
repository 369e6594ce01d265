"""Find the smallest limit that serves a given share of the drivers."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from typing import NamedTuple

from bitcharge.common.units import MAX_CAPACITY_KW
from bitcharge.coordinator.experiments.supply import roots_kw
from bitcharge.coordinator.experiments.workers import Workers
from bitcharge.coordinator.replay.baselines import baseline, uncontrolled
from bitcharge.coordinator.replay.outcome import Outcome, outcome_of
from bitcharge.coordinator.replay.parts import joined, parts
from bitcharge.coordinator.replay.scenario import Scenario
from bitcharge.coordinator.report.output import progress
from bitcharge.errors import InputError

STEPS_PER_KW = 10
SECOND_LOOKS = (1, 2, 5, 10)
"""Steps below a limit that works. A lucky order can serve one driver more with a little less."""
CURVE_FACTORS = (0.25, 0.5, 0.75, 1.0, 1.25, 1.5)


class Point(NamedTuple):
    capacity_kw: float
    served_share: float
    delivered_kwh: float


@dataclass(frozen=True)
class Sizing:
    target: float
    capacity_kw: float
    curve: list[Point]
    """Every limit that was tried, in rising order."""
    equal_split: list[Point]


def smallest(serves: Callable[[int], bool], enough: int) -> int:
    """The lowest step that `serves`, given one that does. Serving is only nearly monotonic."""
    failed = -1
    while enough - failed > 1:
        middle = (failed + enough + 1) // 2
        failed, enough = (failed, middle) if serves(middle) else (middle, enough)
    while lucky := next((gap for gap in SECOND_LOOKS if gap <= enough and serves(enough - gap)), 0):
        enough -= lucky
    return enough


def size(scenario: Scenario, target: float) -> Sizing:
    _check_reach(scenario, target)
    points: dict[float, Point] = {}
    if roots_kw(scenario.flags.site) in (0, math.inf) and scenario.flags.site_file:
        raise InputError("size scales the root circuits: give each of them amps or kw above 0.")
    ample = math.ceil(uncontrolled(scenario.unlimited).peak_kw * STEPS_PER_KW)
    usual_replays = ample.bit_length() + len(SECOND_LOOKS) + len(CURVE_FACTORS)
    with Workers() as workers, progress(usual_replays, "Trying limits", unit="replay") as advance:

        def try_limits(*capacities_kw: float) -> None:
            problems = {kw: scenario.sized(kw) for kw in capacities_kw if kw not in points}
            count = max(workers.count // max(len(problems), 1), 1)
            tasks = [parts(each, scenario.flags.policy, count) for each in problems.values()]
            played = iter(workers.run(chain(*tasks), lambda _: advance(0)))
            for (each_kw, problem), own in zip(problems.items(), tasks, strict=True):
                schedule = joined(list(islice(played, len(own))))
                points[each_kw] = _point(each_kw, outcome_of(problem, schedule))
                advance(1)

        def serves(steps: int) -> bool:
            try_limits(steps / STEPS_PER_KW)
            return points[steps / STEPS_PER_KW].served_share >= target

        # Uneven lines, minimum rates and the AIMD rules can need more than no control draws.
        while not serves(ample):
            if ample >= _all_at_once_steps(scenario):
                raise _too_high(scenario, target, points[ample / STEPS_PER_KW].served_share)
            ample = 2 * ample + 1
        capacity_kw = smallest(serves, ample) / STEPS_PER_KW
        middle_kw = capacity_kw or ample / STEPS_PER_KW
        spread_kw = {round(factor * middle_kw, 1) for factor in CURVE_FACTORS}
        spread_kw.add(present_kw(scenario) or capacity_kw)
        try_limits(*spread_kw)
        split = {kw: partial(baseline, "equal_split", scenario.sized(kw)) for kw in spread_kw}
        equal_split = sorted(map(_point, split, workers.run(split.values())))
    return Sizing(target, capacity_kw, sorted(points.values()), equal_split)


def present_kw(scenario: Scenario) -> float | None:
    """The limit that the site has today, to be marked on the curve."""
    flags = scenario.flags
    return flags.capacity or (roots_kw(flags.site) if flags.site_file else None)


def _point(capacity_kw: float, got: Outcome) -> Point:
    return Point(capacity_kw, got.served_share, got.delivered_kwh)


def _all_at_once_steps(scenario: Scenario) -> float:
    problem, site = scenario.unlimited, scenario.flags.site
    most_kw = problem.most_cars * float(problem.rate_w.max()) / 1000
    # They may all be on the weakest line of one root, which has only its share of the whole.
    roots_w = [w for limit, w in site.limits.items() if w and len(site.paths[limit.circuit]) == 2]
    most_kw *= roots_kw(site) * 1000 / min(roots_w) if roots_w else 1
    return min(most_kw, MAX_CAPACITY_KW) * STEPS_PER_KW


def _check_reach(scenario: Scenario, target: float) -> None:
    if (most := float((~scenario.unlimited.out_of_reach).mean())) < target:
        faster = "the bays' max_amps" if scenario.flags.site_file else "--max-rate"
        raise _too_high(scenario, target, most, f"raise {faster} or shorten --slot")


def _too_high(scenario: Scenario, target: float, most: float, remedy: str = "") -> InputError:
    other = "raise the circuits below the roots" if scenario.flags.site_file else "change --algo"
    if scenario.flags.capacity_file:
        other = "raise the limits in --capacity-file"
    return InputError(
        f"--served {target:g} is out of reach: however high the limit, only "
        f"{math.floor(most * 1000) / 1000:g} of the sessions are served. "
        f"Lower --served, or {remedy or other}."
    )
