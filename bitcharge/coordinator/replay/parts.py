"""Play a log in parts, with the result of playing it in one piece.

Nothing links the two sides of a moment at which no car that still wants energy has been held back.
Where those moments are is known only afterwards, so the log is cut at the likeliest of each day.
Where that proves wrong, the two parts are played again as one.
"""

from collections.abc import Sequence
from functools import partial
from itertools import chain, pairwise

import numpy as np

from bitcharge.coordinator.experiments.workers import Advance, Workers
from bitcharge.coordinator.replay.play import Method, play
from bitcharge.coordinator.replay.problem import DAY_S, Ints, Problem, Schedule

CALM_S = 6 * 3600
"""The less the cars want in this time before a cut, the likelier it is that none is behind."""
MOST_PARTS = 200
"""Side by side. More would save no time, and take more memory."""


def cuts(problem: Problem, idle: bool, empty: bool = False) -> list[int]:
    """The first slot of each part. If `idle`, no car may charge through it, nor stay if `empty`."""
    slots, start_s = np.arange(len(problem.start_s)), problem.start_s

    def through(ends: Ints) -> Ints:
        """Per slot: how many cars came before it, and have not reached their end."""
        stayed = ends > problem.arrival
        came = problem.arrival[stayed].searchsorted(slots)
        return came - np.sort(ends[stayed]).searchsorted(slots, "right")

    charging = through(problem.arrival + problem.slots_at_full_rate)
    so_far = charging.cumsum()
    lately = so_far - so_far[start_s.searchsorted(start_s - CALM_S)]
    risk = np.where(through(problem.departure) > 0, lately, -1)
    allowed = slots[charging == 0] if idle else slots
    if empty:
        allowed = slots[risk < 0]
    # From one rush to the next, so that the calm between them is in one piece.
    day = (start_s[allowed] - start_s[charging.argmax()]) // DAY_S
    by_risk = np.lexsort([risk[allowed], day])
    found: list[int] = allowed[by_risk[np.flatnonzero(np.diff(day, prepend=day[0] - 1))]].tolist()
    return found


def scheduled(
    problem: Problem,
    method: Method,
    advance: Advance = lambda _: None,
    workers: Workers | None = None,
) -> Schedule:
    """Without `workers`, all is played in this process."""
    # Only then is a car's energy all there is to know of its past.
    forgets = method.plain and not (problem.min_rate_w or problem.parking.balances)
    starts, reach = cuts(problem, idle=not forgets, empty=method.waits), 1
    played: dict[range, Schedule | None] = {}
    while True:
        parts = [range(*ends) for ends in pairwise([*starts, len(problem.start_s)])]
        new = [part for part in parts if part not in played]
        played.update(zip(new, _play(problem, method, new, advance, workers), strict=True))
        wrong = [at for at, part in enumerate(parts) if played[part] is None]
        if not wrong:
            break
        # More and more cuts are given up, or a long backlog would be played once for each day.
        dropped = {at + ahead for at in wrong for ahead in range(1, reach + 1)}
        advance(-sum(len(part) for at, part in enumerate(parts) if {at, at + 1} & dropped))
        starts, reach = [each for at, each in enumerate(starts) if at not in dropped], 2 * reach
    kept = [(each.session, each.slot, each.power_w) for part in parts if (each := played[part])]
    return Schedule(*map(np.concatenate, zip(*kept, strict=True)))


def _play(
    problem: Problem,
    method: Method,
    parts: Sequence[range],
    advance: Advance,
    workers: Workers | None,
) -> list[Schedule | None]:
    size = min(-(-len(parts) // (workers.count if workers else 1)), MOST_PARTS)
    batches = [parts[at : at + size] for at in range(0, len(parts), size)]
    tasks = [partial(play, problem, method, batch) for batch in batches]
    return [
        *chain(*(workers.run(tasks, advance) if workers else [each(advance) for each in tasks]))
    ]
