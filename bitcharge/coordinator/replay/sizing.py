"""Find the smallest limit that serves a given share of the drivers."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from bitcharge.common.units import MAX_CAPACITY_KW
from bitcharge.coordinator.replay.baselines import baseline, uncontrolled
from bitcharge.coordinator.replay.engine import replay
from bitcharge.coordinator.replay.outcome import outcome_of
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
    ample = math.ceil(uncontrolled(scenario.unlimited).peak_kw * STEPS_PER_KW)
    usual_replays = ample.bit_length() + len(SECOND_LOOKS) + len(CURVE_FACTORS)
    with progress(usual_replays, "Trying limits", unit="replay") as advance:

        def point(capacity_kw: float) -> Point:
            if capacity_kw not in points:
                problem = scenario.under(capacity_kw)
                got = outcome_of(problem, replay(problem, scenario.flags.policy))
                points[capacity_kw] = Point(capacity_kw, got.served_share, got.delivered_kwh)
                advance(1)
            return points[capacity_kw]

        def serves(steps: int) -> bool:
            return point(steps / STEPS_PER_KW).served_share >= target

        # Minimum rates and the AIMD rules can need more than a site with no control draws.
        while not serves(ample):
            if ample >= _all_at_once_steps(scenario):
                raise _too_high(scenario, target, point(ample / STEPS_PER_KW).served_share)
            ample = 2 * ample + 1
        capacity_kw = smallest(serves, ample) / STEPS_PER_KW
        middle_kw = capacity_kw or ample / STEPS_PER_KW
        spread_kw = {round(factor * middle_kw, 1) for factor in CURVE_FACTORS}
        spread_kw.add(scenario.flags.capacity or capacity_kw)
        for each_kw in spread_kw:
            point(each_kw)
    equal_split = [_equal_split(scenario, each_kw) for each_kw in sorted(spread_kw)]
    return Sizing(target, capacity_kw, sorted(points.values()), equal_split)


def _equal_split(scenario: Scenario, capacity_kw: float) -> Point:
    got = baseline("equal_split", scenario.under(capacity_kw))
    return Point(capacity_kw, got.served_share, got.delivered_kwh)


def _all_at_once_steps(scenario: Scenario) -> float:
    problem = scenario.unlimited
    return min(problem.most_cars * problem.max_rate_w / 1000, MAX_CAPACITY_KW) * STEPS_PER_KW


def _check_reach(scenario: Scenario, target: float) -> None:
    if (most := float((~scenario.unlimited.out_of_reach).mean())) < target:
        raise _too_high(scenario, target, most, "raise --max-rate or shorten --slot")


def _too_high(scenario: Scenario, target: float, most: float, remedy: str = "") -> InputError:
    other = (
        "raise the limits in --capacity-file" if scenario.flags.capacity_file else "change --algo"
    )
    return InputError(
        f"--served {target:g} is out of reach: however high the limit, only "
        f"{math.floor(most * 1000) / 1000:g} of the sessions are served. "
        f"Lower --served, or {remedy or other}."
    )
