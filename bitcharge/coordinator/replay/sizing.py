"""Find the smallest limit that serves a given share of the drivers."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from bitcharge.common.units import MAX_CAPACITY_KW
from bitcharge.coordinator.experiments.supply import roots_kw
from bitcharge.coordinator.experiments.workers import Advance, Workers
from bitcharge.coordinator.replay.baselines import baseline, uncontrolled
from bitcharge.coordinator.replay.engine import replay
from bitcharge.coordinator.replay.outcome import Outcome, outcome_of
from bitcharge.coordinator.replay.parts import joined, parts
from bitcharge.coordinator.replay.problem import Policy, Problem
from bitcharge.coordinator.replay.scenario import Scenario
from bitcharge.coordinator.report.output import progress
from bitcharge.errors import InputError

STEPS_PER_KW = 10
SECOND_LOOKS = (1, 2, 5, 10)
"""Steps below a limit that works. A lucky order can serve one driver more with a little less."""
LEAST_AIM = 0.15
"""Even the worst guess narrows the range by this share."""
CURVE_FACTORS = (0.25, 0.5, 0.75, 1.0, 1.25, 1.5)
NEAR_SHARE = 0.1
"""A limit that was tried stands for a point of the curve that is this near."""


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


def smallest(
    serves: Callable[[int], bool], enough: int, aim: Callable[[int, int], float] = lambda *_: 0.5
) -> int:
    """The lowest step that `serves`, given one that does. Serving is only nearly monotonic.

    `aim` guesses how far along the way it is, from a step that fails to one that serves.
    """
    failed = -1
    while enough - failed > 1:
        between = min(failed + math.ceil(aim(failed, enough) * (enough - failed)), enough - 1)
        failed, enough = (failed, between) if serves(between) else (between, enough)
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

        def serves(steps: int) -> bool:
            if (capacity_kw := steps / STEPS_PER_KW) not in points:
                problem = scenario.sized(capacity_kw)
                played = workers.run(parts(problem, scenario.flags.policy, workers.count))
                points[capacity_kw] = _point(capacity_kw, outcome_of(problem, joined(played)))
                advance(1)
            return points[capacity_kw].served_share >= target

        def aim(failed: int, enough: int) -> float:
            if failed < 0:
                return 0.5
            ends = (failed, enough, ample)
            low, high, most = (points[steps / STEPS_PER_KW].served_share for steps in ends)
            if high >= most:
                return 0.5
            # The curve flattens towards its top, about as a parabola does.
            low, wanted, high = (math.sqrt(most - share) for share in (low, target, high))
            return min(max((low - wanted) / (low - high), LEAST_AIM), 1 - LEAST_AIM)

        # Uneven lines, minimum rates and the AIMD rules can need more than no control draws.
        while not serves(ample):
            if ample >= _all_at_once_steps(scenario):
                raise _too_high(scenario, target, points[ample / STEPS_PER_KW].served_share)
            ample = 2 * ample + 1
        capacity_kw = smallest(serves, ample, aim) / STEPS_PER_KW
        middle_kw = capacity_kw or ample / STEPS_PER_KW
        spread_kw = {_near(round(factor * middle_kw, 1), points) for factor in CURVE_FACTORS}
        spread_kw.add(present_kw(scenario) or capacity_kw)
        tasks = [
            partial(_tried, each_kw, scenario.sized(each_kw), scenario.flags.policy)
            for each_kw in sorted(spread_kw - set(points))
        ]
        curve = sorted([*points.values(), *workers.run(tasks, advance)])
        split = {kw: partial(baseline, "equal_split", scenario.sized(kw)) for kw in spread_kw}
        equal_split = sorted(map(_point, split, workers.run(split.values())))
    return Sizing(target, capacity_kw, curve, equal_split)


def present_kw(scenario: Scenario) -> float | None:
    """The limit that the site has today, to be marked on the curve."""
    flags = scenario.flags
    return flags.capacity or (roots_kw(flags.site) if flags.site_file else None)


def _near(wanted_kw: float, tried_kw: Iterable[float]) -> float:
    nearest_kw = min(tried_kw, key=lambda each_kw: abs(each_kw - wanted_kw))
    return nearest_kw if abs(nearest_kw - wanted_kw) <= NEAR_SHARE * wanted_kw else wanted_kw


def _tried(capacity_kw: float, problem: Problem, policy: Policy, advance: Advance) -> Point:
    got = outcome_of(problem, replay(problem, policy))
    advance(1)
    return _point(capacity_kw, got)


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
