"""Find the smallest limit that serves a given share of the drivers."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bitcharge.common.units import MAX_CAPACITY_KW
from bitcharge.coordinator.experiments.supply import roots_kw
from bitcharge.coordinator.experiments.workers import Advance, Workers
from bitcharge.coordinator.replay.baselines import uncontrolled
from bitcharge.coordinator.replay.engine import bidding
from bitcharge.coordinator.replay.outcome import outcome_of
from bitcharge.coordinator.replay.parts import scheduled
from bitcharge.coordinator.replay.play import Method
from bitcharge.coordinator.replay.problem import Problem, Schedule
from bitcharge.coordinator.replay.scenario import Scenario
from bitcharge.coordinator.report.output import progress
from bitcharge.errors import InputError

STEPS_PER_KW = 10
SECOND_LOOKS = (1, 2, 5, 10)
"""Steps below a limit that works. A lucky order can serve one driver more with a little less."""
LEAST_AIM = 0.15
"""Even the worst guess narrows the range by this share."""
CAR_SLOTS_AT_ONCE, MOST_AT_ONCE = 750_000, 16
"""A short log is played under several limits side by side."""
LOW = 1 / 8
"""The answer is seldom below this share of what the cars draw with no control."""
CURVE_FACTORS = (0.25, 0.5, 0.75, 1.0, 1.25, 1.5)
NEAR_SHARE = 0.1
"""A limit that was tried stands for a point of the curve that is this near."""
FIRST_RAISE = 0.05
NARROWING_AT_ONCE = 4
CLOSE_ENOUGH = 0.03
"""Of a limit, where each try is slow. Another week moves the answer by more than this."""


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


def smallest(
    serving: Callable[[list[int]], list[int]],
    failed: int,
    enough: int,
    aim: Callable[[int, int], float] = lambda *_: 0.5,
    at_once: int = 1,
) -> int:
    """The lowest step that serves, given one that fails and one that does.

    `serving` picks those that serve from some steps. `aim` guesses how far along the way the answer
    is, from a step that fails to one that serves.
    """
    even = np.arange(1, at_once + 1) / (at_once + 1)
    while (gap := enough - failed) > 1:
        shares = np.interp(even, [0, 0.5, 1], [0, aim(failed, enough), 1])
        tried = sorted({min(failed + math.ceil(share * gap), enough - 1) for share in shares})
        if gap <= at_once:
            tried = [*range(max(failed + 1 - max(SECOND_LOOKS), 0), enough)]
        enough = min(serving(tried), default=enough)
        failed = max([min(failed, enough - 1), *(step for step in tried if step < enough)])
    while lucky := serving([enough - gap for gap in SECOND_LOOKS if gap <= enough]):
        enough = min(lucky)
    return enough


class Trials:
    """What a method serves under each limit that has been tried."""

    def __init__(
        self, scenario: Scenario, method: Method, workers: Workers, advance: Advance
    ) -> None:
        self.scenario, self._method = scenario, method
        self._workers, self._advance = workers, advance
        self.points: dict[float, Point] = {}
        problem = scenario.unlimited
        on_arrays = method.plain and not problem.site.circuits
        car_slots = int((problem.departure - problem.arrival + 1).sum())
        fitting = min(CAR_SLOTS_AT_ONCE // car_slots, MOST_AT_ONCE)
        self.at_once = max(fitting, 1) if on_arrays else 1
        """So many limits take little longer than one."""

    def run(self, capacities_kw: Iterable[float]) -> None:
        new_kw, most = sorted({*capacities_kw} - self.points.keys()), 2 * self.at_once - 1
        for batch_kw in (new_kw[at : at + most] for at in range(0, len(new_kw), most)):
            each = [self.scenario.sized(capacity_kw) for capacity_kw in batch_kw]
            problem = each[0].repeated([one.capacity_w for one in each])
            got = outcome_of(problem, self._scheduled(problem, batch_kw))
            rows = (np.split(column, len(each)) for column in (got.served, got.energy_kwh))
            for capacity_kw, served, energy_kwh in zip(batch_kw, *rows, strict=True):
                point = Point(capacity_kw, float(served.mean()), float(energy_kwh.sum()))
                self.points[capacity_kw] = point
            self._advance(len(each))

    def _scheduled(self, problem: Problem, batch_kw: list[float]) -> Schedule:
        # Each worker would take as many steps as one alone, and on such short arrays as long.
        is_small = self.at_once > 1 and len(batch_kw) <= self.at_once / 4
        return scheduled(problem, self._method, workers=None if is_small else self._workers)

    def share(self, steps: int) -> float:
        self.run([steps / STEPS_PER_KW])
        return self.points[steps / STEPS_PER_KW].served_share

    def share_at(self, capacity_kw: float) -> float:
        return self.share(round(capacity_kw * STEPS_PER_KW))

    def raised_kw(self, target: float, from_kw: float) -> float:
        """The lowest limit from this one up that serves the target, or as many as any limit can."""
        enough = start = round(from_kw * STEPS_PER_KW)
        most, stride = _all_at_once_steps(self.scenario), math.ceil(FIRST_RAISE * start) or 1
        while self.share(enough) < target and enough < most:
            enough += stride
            stride *= 3
        return self._narrowed_kw(min(target, self.share(enough)), start - 1)

    def lowest_kw(self, target: float, guess_kw: float) -> float:
        """Likewise, but it may lie below the guess."""
        enough = round(self.raised_kw(target, guess_kw) * STEPS_PER_KW)
        return self._narrowed_kw(min(target, self.share(enough)), -1)

    def _narrowed_kw(self, target: float, failed: int) -> float:
        """Between this step and the lowest above it that has been seen to serve."""
        tried = [round(capacity_kw * STEPS_PER_KW) for capacity_kw in self.points]
        enough = min(step for step in tried if failed < step and self.share(step) >= target)
        failed = max([failed, *(step for step in tried if step < enough)])
        while enough - failed > max(CLOSE_ENOUGH * enough * (self.at_once == 1), 1):
            steps = (
                np.linspace(failed, enough, min(self.at_once, NARROWING_AT_ONCE) + 2)
                .round()
                .astype(int)
                .tolist()
            )
            steps = [step for step in steps if failed < step < enough]
            self.run(step / STEPS_PER_KW for step in steps)
            enough = min((step for step in steps if self.share(step) >= target), default=enough)
            failed = max([failed, *(step for step in steps if step < enough)])
        return enough / STEPS_PER_KW


class KeptTrials(Trials):
    """For a few slow plays, of which one is then studied."""

    def __init__(
        self, scenario: Scenario, method: Method, workers: Workers, advance: Advance
    ) -> None:
        super().__init__(scenario, method, workers, advance)
        self.at_once = 1
        self.schedules: dict[float, Schedule] = {}

    def _scheduled(self, problem: Problem, batch_kw: list[float]) -> Schedule:
        (capacity_kw,) = batch_kw
        self.schedules[capacity_kw] = super()._scheduled(problem, batch_kw)
        return self.schedules[capacity_kw]


def size(scenario: Scenario, target: float) -> Sizing:
    most = _most_served(scenario, target)
    if roots_kw(scenario.flags.site) in (0, math.inf) and scenario.flags.site_file:
        raise InputError("size scales the root circuits: give each of them amps or kw above 0.")
    ample = math.ceil(uncontrolled(scenario.unlimited).peak_kw * STEPS_PER_KW)
    with Workers() as workers, progress(None, "Trying limits", unit=" limits") as advance:
        method = bidding(scenario.unlimited, scenario.flags.policy)
        ours = Trials(scenario, method, workers, advance)

        def serving(steps: list[int]) -> list[int]:
            ours.run(step / STEPS_PER_KW for step in steps)
            return [step for step in steps if ours.share(step) >= target]

        def aim(failed: int, enough: int) -> float:
            if failed < 0 or (high := ours.share(enough)) >= most:
                return 0.5
            # The curve flattens towards its top, about as a parabola does.
            low, wanted, high = (math.sqrt(most - at) for at in (ours.share(failed), target, high))
            return min(max((low - wanted) / (low - high), LEAST_AIM), 1 - LEAST_AIM)

        # Uneven lines, minimum rates and the AIMD rules can need more than no control draws.
        while not serving([math.ceil(ample * at) for at in np.geomspace(1, LOW, ours.at_once)]):
            if ample >= _all_at_once_steps(scenario):
                raise _too_high(scenario, target, ours.share(ample))
            ample = 2 * ample + 1
        tried = [round(capacity_kw * STEPS_PER_KW) for capacity_kw in ours.points]
        enough = min(serving(tried))
        failed = max([-1, *(step for step in tried if step < enough)])
        capacity_kw = smallest(serving, failed, enough, aim, ours.at_once) / STEPS_PER_KW
        middle_kw = capacity_kw or ample / STEPS_PER_KW
        spread_kw = {_near(round(factor * middle_kw, 1), ours.points) for factor in CURVE_FACTORS}
        spread_kw.add(present_kw(scenario) or capacity_kw)
        ours.run(spread_kw)
    return Sizing(target, capacity_kw, sorted(ours.points.values()))


def present_kw(scenario: Scenario) -> float | None:
    """The limit that the site has today, to be marked on the curve."""
    flags = scenario.flags
    return flags.capacity or (roots_kw(flags.site) if flags.site_file else None)


def _near(wanted_kw: float, tried_kw: Iterable[float]) -> float:
    nearest_kw = min(tried_kw, key=lambda each_kw: abs(each_kw - wanted_kw))
    return nearest_kw if abs(nearest_kw - wanted_kw) <= NEAR_SHARE * wanted_kw else wanted_kw


def _all_at_once_steps(scenario: Scenario) -> float:
    problem, site = scenario.unlimited, scenario.flags.site
    most_kw = problem.most_cars * float(problem.rate_w.max()) / 1000
    # They may all be on the weakest line of one root, which has only its share of the whole.
    roots_w = [w for limit, w in site.limits.items() if w and len(site.paths[limit.circuit]) == 2]
    most_kw *= roots_kw(site) * 1000 / min(roots_w) if roots_w else 1
    return min(most_kw, MAX_CAPACITY_KW) * STEPS_PER_KW


def _most_served(scenario: Scenario, target: float) -> float:
    if (most := float((~scenario.unlimited.out_of_reach).mean())) < target:
        faster = "the bays' max_amps" if scenario.flags.site_file else "--max-rate"
        raise _too_high(scenario, target, most, f"raise {faster} or shorten --slot")
    return most


def _too_high(scenario: Scenario, target: float, most: float, remedy: str = "") -> InputError:
    other = "raise the circuits below the roots" if scenario.flags.site_file else "change --algo"
    if scenario.flags.capacity_files:
        other = "raise the limits in --capacity-file"
    return InputError(
        f"--served {target:g} is out of reach: however high the limit, only "
        f"{math.floor(most * 1000) / 1000:g} of the sessions are served. "
        f"Lower --served, or {remedy or other}."
    )
