"""One replay, with the other ways of sharing the same limit beside it."""

from dataclasses import dataclass
from functools import partial

from bitcharge.coordinator.replay.baselines import BASELINES, baseline, uncontrolled
from bitcharge.coordinator.replay.engine import replay
from bitcharge.coordinator.replay.flags import Flags
from bitcharge.coordinator.replay.hindsight import hindsight_kwh
from bitcharge.coordinator.replay.outcome import Outcome, limit_use, outcome_of
from bitcharge.coordinator.replay.problem import Engine, Problem, Schedule
from bitcharge.coordinator.replay.scenario import Scenario
from bitcharge.coordinator.report.limits import LimitUse
from bitcharge.coordinator.report.output import progress


@dataclass(frozen=True)
class Study:
    scenario: Scenario
    capacity_kw: float | None
    problem: Problem
    schedule: Schedule
    ours: Outcome
    baselines: dict[str, Outcome]
    no_control: Outcome
    hindsight_kwh: float | None
    """None if the log is too large for that to be worked out."""
    use: LimitUse

    @property
    def demand_kwh(self) -> float:
        return float(self.problem.demand_kwh.sum())

    def energy_share(self, energy_kwh: float) -> float:
        return energy_kwh / self.demand_kwh if self.demand_kwh else 1.0


def _engine(flags: Flags) -> Engine:
    if not flags.live:
        return replay
    from bitcharge.coordinator.replay.live import replay_live

    return partial(replay_live, site_file=flags.site_file)


def run_study(scenario: Scenario, capacity_kw: float | None, sized: bool = False) -> Study:
    """If `sized`, the capacity on a site is that of its root circuits."""
    flags = scenario.flags
    problem = scenario.sized(capacity_kw or 0) if sized else scenario.under(capacity_kw)
    if sized and flags.site_file:
        capacity_kw = None
    slots = len(problem.start_s)
    with progress(slots, "Replaying", unit="slot") as advance:
        schedule = _engine(flags)(problem, flags.policy, advance)
    use = limit_use(problem, schedule)
    with progress(slots * (len(BASELINES) + 2), "Comparing", unit="slot") as advance:
        baselines = {name: baseline(name, problem, advance) for name in BASELINES}
        no_control = uncontrolled(problem, advance)
        best_kwh = hindsight_kwh(problem, advance)
    ours = outcome_of(problem, schedule)
    return Study(
        scenario, capacity_kw, problem, schedule, ours, baselines, no_control, best_kwh, use
    )
