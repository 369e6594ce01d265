"""Runs a plan on all cores."""

from functools import partial

from bitcharge.coordinator.experiments.workers import Advance, Workers
from bitcharge.coordinator.paper import allocation, cheating, competition
from bitcharge.coordinator.paper.plan import Plan, Results, Tables, Task, collect


def tasks(plan: Plan) -> list[Task]:
    return [*competition.tasks(plan), *cheating.tasks(plan), *allocation.tasks(plan)]


def run(work: list[Task], advance: Advance) -> Tables:
    with Workers() as workers:
        return collect(workers.run([partial(_counted, task) for task in work], advance))


def _counted(task: Task, advance: Advance) -> Results:
    results = task()
    advance(1)
    return results
