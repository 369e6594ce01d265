"""One replay, with the other ways of sharing the same limit beside it."""

from dataclasses import dataclass

from bitcharge.coordinator.replay.baselines import BASELINES, baseline, uncontrolled
from bitcharge.coordinator.replay.engine import replay
from bitcharge.coordinator.replay.hindsight import hindsight_kwh
from bitcharge.coordinator.replay.outcome import Outcome, outcome_of
from bitcharge.coordinator.replay.problem import Engine, Problem, Schedule
from bitcharge.coordinator.replay.scenario import Scenario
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
    hindsight_kwh: float

    @property
    def demand_kwh(self) -> float:
        return float(self.problem.demand_kwh.sum())

    def energy_share(self, energy_kwh: float) -> float:
        return energy_kwh / self.demand_kwh if self.demand_kwh else 1.0


def _engine(live: bool) -> Engine:
    if not live:
        return replay
    from bitcharge.coordinator.replay.live import replay_live

    return replay_live


def run_study(scenario: Scenario, capacity_kw: float | None) -> Study:
    flags, problem = scenario.flags, scenario.under(capacity_kw)
    slots = len(problem.start_s)
    with progress(slots, "Replaying", unit="slot") as advance:
        schedule = _engine(flags.live)(problem, flags.policy, advance)
    with progress(slots * (len(BASELINES) + 1), "Comparing", unit="slot") as advance:
        baselines = {name: baseline(name, problem, advance) for name in BASELINES}
        no_control = uncontrolled(problem, advance)
        best_kwh = hindsight_kwh(problem)
    ours = outcome_of(problem, schedule)
    return Study(scenario, capacity_kw, problem, schedule, ours, baselines, no_control, best_kwh)
