"""What happened in a run, simulated or live, in memory that does not grow with its size."""

import math
from dataclasses import dataclass
from operator import gt

import numpy as np
from numpy.typing import NDArray

from bitcharge.coordinator.experiments.arrays import Floats, Indices
from bitcharge.coordinator.experiments.supply import Supply

MAX_ROWS = 10_000
EARLY_ROWS = 1_000
"""The first rounds, where everything happens, are all kept."""
MAX_TRACED_EVS = 50


@dataclass(frozen=True)
class History:
    """The arrays from `round` on have a row for each round, or for a sample of a long run's."""

    capacity_kw: float
    rounds: int
    rounds_per_second: float
    settled_round: int | None
    """The round from which the grants were final, if they came to rest."""
    granted_kw: Floats
    """Each EV's grant at the end."""
    average_kw: Floats
    """Each EV's mean grant over the later half of the rounds."""
    average_request_kw: Floats
    """Each EV's mean request over all rounds, which is the paper's long-term average."""
    average_payoff: float
    """The total payoff of the grants, averaged over the later half of the rounds."""
    traced: Indices
    """The EVs that have a column in `requests_kw` and `grants_kw`."""
    round: NDArray[np.int64]
    """Counted from 1."""
    gamma: Floats
    request_kw: Floats
    grant_kw: Floats
    payoff: Floats
    """The total payoff of the grants."""
    requests_kw: Floats
    grants_kw: Floats
    supply: Supply
    exceeded: NDArray[np.bool_]
    """Whether the requests exceeded any limit."""
    used_w: Floats
    """On a site with circuits, what the grants took of each of `supply.limits`."""
    worst_payoff: float = math.nan
    """The lowest total payoff in any round of the later half."""


class Recorder:
    """Give `record` each of the `rounds` rounds in turn."""

    def __init__(self, supply: Supply, rounds: int) -> None:
        self._supply, self._rounds = supply, rounds
        self._fleet = fleet = supply.fleet
        self._stride = max(math.ceil((rounds - EARLY_ROWS) / (MAX_ROWS - EARLY_ROWS)), 1)
        self._traced = np.linspace(
            0, len(fleet) - 1, min(len(fleet), MAX_TRACED_EVS), dtype=np.intp
        )
        self._totals = np.empty((min(rounds, MAX_ROWS), 5))
        self._limits_w = list(supply.limits.values()) if supply.site.circuits else []
        self._used_w = np.empty((len(self._totals), len(self._limits_w)))
        self._exceeded = np.empty(len(self._totals), bool)
        self._granted_use_w: list[float] | None = None
        self._traces = np.empty((2, len(self._totals), len(self._traced)))
        self._round = self._rows = 0
        self._granted_kw = np.zeros(len(fleet))
        self._grant_kw = self._payoff = self._later_payoff = 0.0
        self._worst_payoff = math.inf
        self._later_kw, self._requested_kw = np.zeros(len(fleet)), np.zeros(len(fleet))

    def record(
        self, gamma: float, requests_kw: Floats, grants_kw: Floats | None = None, repeats: int = 1
    ) -> None:
        """`grants_kw` is None if they did not change. `repeats` counts identical rounds."""
        if grants_kw is not None:
            self._granted_kw, self._granted_use_w = np.array(grants_kw), None
            self._grant_kw = float(grants_kw.sum())
            self._payoff = float(self._fleet.payoff(grants_kw).sum())
        first, self._round = self._round + 1, self._round + repeats
        self._requested_kw += repeats * requests_kw
        if (later := min(self._round - self._rounds // 2, repeats)) > 0:
            self._later_kw += later * self._granted_kw
            self._later_payoff += later * self._payoff
            self._worst_payoff = min(self._worst_payoff, self._payoff)
        if kept := self._kept(first, self._round):
            rows = slice(self._rows, self._rows + len(kept))
            self._rows = rows.stop
            self._totals[rows] = 0, gamma, requests_kw.sum(), self._grant_kw, self._payoff
            self._totals[rows, 0] = kept
            self._traces[0, rows] = requests_kw[self._traced]
            self._traces[1, rows] = self._granted_kw[self._traced]
            if self._limits_w:
                self._granted_use_w = self._granted_use_w or self._supply.uses_w(self._granted_kw)
                self._used_w[rows] = self._granted_use_w
                self._exceeded[rows] = any(
                    map(gt, self._supply.uses_w(requests_kw), self._limits_w)
                )

    def _kept(self, first: int, last: int) -> list[int]:
        # Counted back from the end, so that the last round is among them.
        start = max(first, EARLY_ROWS + 1)
        start += (self._rounds - start) % self._stride
        return [*range(first, min(last, EARLY_ROWS) + 1), *range(start, last + 1, self._stride)]

    def history(self, rounds_per_second: float, settled_round: int | None = None) -> History:
        later = max(self._round - self._rounds // 2, 1)
        number, gamma, request_kw, grant_kw, payoff = self._totals[: self._rows].T
        capacity_kw = self._supply.capacity_kw
        return History(
            capacity_kw=capacity_kw,
            rounds=self._round,
            rounds_per_second=rounds_per_second,
            settled_round=settled_round,
            granted_kw=self._granted_kw,
            average_kw=self._later_kw / later,
            average_request_kw=self._requested_kw / max(self._round, 1),
            average_payoff=self._later_payoff / later,
            worst_payoff=self._worst_payoff,
            traced=self._traced,
            round=number.astype(np.int64),
            gamma=gamma,
            request_kw=request_kw,
            grant_kw=grant_kw,
            payoff=payoff,
            requests_kw=self._traces[0, : self._rows],
            grants_kw=self._traces[1, : self._rows],
            supply=self._supply,
            exceeded=self._exceeded[: self._rows]
            if self._limits_w
            else request_kw > capacity_kw + 1e-7,
            used_w=self._used_w[: self._rows],
        )
