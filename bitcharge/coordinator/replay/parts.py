"""Replay the parts of a log side by side, with the very result of a replay in one piece.

Nothing links the two sides of a moment at which no car wants energy. Where those moments are is
known only afterwards, so each part begins at a likely one, and ends at the first that proves true.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from bitcharge.coordinator.experiments.workers import Task
from bitcharge.coordinator.replay.engine import replay
from bitcharge.coordinator.replay.problem import Policy, Problem, Schedule


def parts(problem: Problem, policy: Policy, count: int) -> list[Task]:
    """At most `count` tasks, of about as many sessions each."""
    cars = np.flatnonzero(lengths := problem.slots_at_full_rate)
    arrival = problem.arrival[cars]
    last = np.maximum.accumulate(arrival + lengths[cars]) - 1
    # Before each arrival but the first, with every car at its full rate.
    idle_s = problem.start_s[arrival[1:]] - problem.start_s[last[:-1]]
    cuts, share = [0], len(idle_s) / count
    for number in range(1, count):
        first, end = round((number - 0.3) * share), round((number + 0.3) * share)
        if idle_s[first:end].max(initial=0) > 0:
            cuts.append(arrival.item(1 + first + int(idle_s[first:end].argmax())))
    return [partial(replay, problem, policy, cuts=cuts[at:]) for at in range(len(cuts))]


def joined(played: Sequence[Schedule]) -> Schedule:
    """A part is left out if the one before it had to go on past its beginning."""
    kept = [played[0]]
    for part in played[1:]:
        if part.span.start == kept[-1].span.stop:
            kept.append(part)
    columns = zip(*[(each.session, each.slot, each.power_w) for each in kept], strict=True)
    session, slot, power_w = map(np.concatenate, columns)
    return Schedule(session, slot, power_w, range(kept[-1].span.stop))
