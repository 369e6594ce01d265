"""Run as `python -m tests.coordinator.replay.searches LOG SITE`.

It plays a log on its wiring round by round, and compares each search with the optimum.
"""

import sys
from pathlib import Path
from unittest.mock import patch

import numpy as np
from scipy.optimize import linprog

from bitcharge.coordinator.replay import engine
from bitcharge.coordinator.replay.flags import Flags
from bitcharge.coordinator.replay.problem import Policy
from bitcharge.coordinator.replay.scenario import Scenario
from tests.coordinator.replay.problems import in_one_piece

SIDES = np.exp(-1j * np.radians(np.arange(-30, 31, 2)))
"""Of a polygon around the circle of a line's currents."""
PIECES = 4
"""Each car's range is cut into so many, each worth what its middle is."""


def best_worth(payoff, slot):
    """From a linear programme, which leaves out minimum rates."""
    piece_kw = slot.usable_w / 1000 / PIECES
    worths = np.concatenate([payoff.marginal(piece_kw * (at + 0.5)) for at in range(PIECES)])
    phasors = slot.parking.phasors(slot.tight)
    sides = (phasors[:, None] * SIDES[:, None]).real.reshape(-1, len(piece_kw))
    most_kw = np.repeat([*slot.tight.values()], len(SIDES)) / 1000
    bounds = [(0, each_kw) for each_kw in np.tile(piece_kw, PIECES)]
    return -linprog(-worths, np.tile(sides, PIECES), most_kw, bounds=bounds).fun


def efficiencies(problem, policy):
    """The share of the optimum that each search reaches."""
    settle = engine._settle
    shares = []

    def judged(allocator, rule, slot):
        grant_w = settle(allocator, rule, slot)
        if slot.tight:
            shares.append(rule.payoff.value(grant_w / 1000).sum() / best_worth(rule.payoff, slot))
        return grant_w

    with patch.object(engine, "_settle", judged):
        in_one_piece(problem, engine.bidding(problem, policy, shortcut=False))
    return np.array(shares)


if __name__ == "__main__":
    log, site = map(Path, sys.argv[1:])
    for plan in ("actual", "stated"):
        problem = Scenario.read(Flags(log, site_file=site, plan_on=plan)).under(None)
        shares = efficiencies(problem, Policy())
        print(
            f"{plan}: {len(shares)} searches, worst {shares.min():.4f}, "
            f"first percentile {np.percentile(shares, 1):.4f}, mean {shares.mean():.4f}",
            flush=True,
        )
