"""One replay, with the other ways of sharing the same limit beside it."""

from dataclasses import dataclass, replace
from functools import partial

from bitcharge.coordinator.experiments.workers import Advance, Task, Workers
from bitcharge.coordinator.replay.baselines import BASELINES, baseline, uncontrolled
from bitcharge.coordinator.replay.bill import Bill, bill_of
from bitcharge.coordinator.replay.engine import bidding, cars_wait
from bitcharge.coordinator.replay.hindsight import hindsight_cost, hindsight_kwh
from bitcharge.coordinator.replay.outcome import Outcome, limit_use, outcome_of
from bitcharge.coordinator.replay.parts import scheduled
from bitcharge.coordinator.replay.problem import Policy, Problem, Schedule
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
    hindsight_cost: float | None = None
    """None with no tariff, too."""
    at_once: Outcome | None = None
    """Where cars wait for cheap hours: what we would have done had none of them waited."""

    def bill(self, outcome: Outcome) -> Bill:
        scenario = self.scenario
        charge = scenario.flags.demand_charge
        return bill_of(self.problem, outcome.load_kw, scenario.log.clock, charge)

    @property
    def demand_kwh(self) -> float:
        return float(self.problem.demand_kwh.sum())

    def energy_share(self, energy_kwh: float) -> float:
        return energy_kwh / self.demand_kwh if self.demand_kwh else 1.0


def run_study(
    scenario: Scenario,
    capacity_kw: float | None,
    sized: bool = False,
    schedule: Schedule | None = None,
) -> Study:
    """If `sized`, the capacity on a site is that of its roots. A `schedule` saves our own play."""
    flags = scenario.flags
    problem = scenario.sized(capacity_kw or 0) if sized else scenario.under(capacity_kw)
    if sized and flags.site_file:
        capacity_kw = None
    tasks: dict[str, Task] = {"hindsight_kwh": partial(hindsight_kwh, problem)}
    if problem.market:
        tasks["hindsight_cost"] = partial(hindsight_cost, problem)
    if cars_wait(problem, flags.policy):
        tasks["at_once"] = partial(_at_once, problem, flags.policy)
    tasks |= {name: partial(baseline, name, problem) for name in BASELINES}
    slots = len(problem.start_s) * (len(tasks) + 1)
    with Workers() as workers, progress(slots, "Replaying", unit="slot") as advance:
        others = workers.start([*tasks.values()])
        if flags.live:
            from bitcharge.coordinator.replay.live import replay_live

            schedule = replay_live(problem, flags.policy, advance, flags.site_file, flags.port)
        elif schedule:
            advance(len(problem.start_s))
        else:
            schedule = scheduled(problem, bidding(problem, flags.policy), advance, workers)
        done = dict(zip(tasks, workers.finish(others, advance), strict=True))
    baselines = {name: done[name] for name in BASELINES}
    no_control = uncontrolled(problem)
    ours, use = outcome_of(problem, schedule), limit_use(problem, schedule)
    return Study(
        scenario,
        capacity_kw,
        problem,
        schedule,
        ours,
        baselines,
        no_control,
        done["hindsight_kwh"],
        use,
        done.get("hindsight_cost"),
        done.get("at_once"),
    )


def _at_once(problem: Problem, policy: Policy, advance: Advance) -> Outcome:
    method = bidding(problem, replace(policy, when="now"))
    return outcome_of(problem, scheduled(problem, method, advance))
