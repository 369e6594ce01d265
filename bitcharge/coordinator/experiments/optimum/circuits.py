"""The optimum on a site with circuits, from linear programmes that close in on it from above.

Tangents lie above the concave part of a payoff, chords above its convex part, and a polygon
around the circle of currents that a line may carry. So every programme's optimum is a true bound,
and each solution adds the tangents and sides that it shows to be missing.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from bitcharge.coordinator.experiments.arrays import ARRAY, Floats
from bitcharge.coordinator.experiments.supply import Supply
from bitcharge.errors import RunError

CLOSE_ENOUGH = 1e-5
FIRST_TANGENTS, MOST_REFINEMENTS = 6, 20
CHORD_SHARES = (0.0, 0.003, 0.05, 0.25, 0.6, 1.0)
"""The chords of a convex part meet where it has these shares of the value at its bend."""
WHOLE_GAP, MOST_NODE_EVS, MOST_SECONDS = 1e-4, 20_000, 30
"""Choosing who is on stops at this gap, at this many nodes times EVs, or failing that in time."""


class Programme:
    """Its variables are blocks with one number for each EV.

    They are the payoff, the rate, and then for each piece of the payoff whether the rate lies in it
    and how far along. The last piece is the concave one.
    """

    def __init__(self, supply: Supply) -> None:
        self._fleet = fleet = supply.fleet
        self._size, utility = len(fleet), fleet.utility
        self._bend_kw = bend_kw = np.minimum(utility.bend_kw, fleet.max_rate_kw)
        self._lumpy = bend_kw > 0
        self._edges_kw = [*(self._convex_edges_kw() if self._lumpy.any() else []), bend_kw]
        self._edges_kw.append(fleet.max_rate_kw)
        self._blocks = 2 * len(self._edges_kw)
        self._scale = max(float(fleet.payoff(fleet.payoffs.best_kw()).mean()), 1e-12)
        self._rows: list[tuple[Any, Floats]] = []
        self._add_pieces()
        for share in np.linspace(0, 1, FIRST_TANGENTS) ** 2:
            self._add_tangents(bend_kw + share * (fleet.max_rate_kw - bend_kw))
        self._phasors, self._most_kw = supply.parking.limit_rows(supply.limits)
        for angle in (0, -0.3, 0.3):
            bent = self._phasors.imag.any(axis=1) | (angle == 0)
            self._add_sides(bent, np.full(len(bent), np.exp(1j * angle)))
        self._best_kw, self._best = np.zeros(self._size), 0.0

    def solve(self) -> tuple[Floats, float, float]:
        """The best allocation found, its total payoff, and a bound on every other's."""
        bound = self._refine(None)
        if self._lumpy.any() and bound > self._best * (1 + WHOLE_GAP):
            found = self._solved(None, whole=True)
            if found.x is not None:
                bound = min(bound, -found.mip_dual_bound * self._scale)
                self._refine(found.x.reshape(self._blocks, -1)[2::2].round())
        return self._best_kw, self._best, max(bound * (1 + CLOSE_ENOUGH / 10), self._best)

    def _refine(self, pieces: Floats | None) -> float:
        """Solve with each EV in the piece given, or else anywhere between its pieces."""
        for _ in range(MOST_REFINEMENTS):
            if (found := self._solved(pieces)).x is None:
                if pieces is None:
                    raise RunError(f"the optimum could not be computed: {found.message}")
                return self._best
            blocks, bound = found.x.reshape(self._blocks, -1), -float(found.fun) * self._scale
            rate_kw, on, along = np.maximum(blocks[1], 0.0), blocks[-2], blocks[-1]
            currents = self._phasors @ rate_kw
            over = np.where(self._phasors.imag.any(axis=1), abs(currents), 0.0) / (
                self._most_kw + 1e-12
            )
            self._offer(rate_kw / max(over.max(initial=0.0), 1.0))
            span_kw = self._fleet.max_rate_kw - self._bend_kw
            at_kw = self._bend_kw + span_kw * np.clip(along / np.maximum(on, 1e-9), 0, 1)
            excess = blocks[0] * self._scale - on * self._fleet.payoff(at_kw)
            loose, outside = (
                excess > CLOSE_ENOUGH * bound / self._size / 2,
                over > 1 + CLOSE_ENOUGH / 2,
            )
            if not (loose.any() or outside.any()):
                break
            self._add_tangents(at_kw, loose)
            self._add_sides(outside, currents / np.maximum(abs(currents), 1e-12))
        return bound

    def _offer(self, rate_kw: Floats) -> None:
        # A step that the solver missed by its tolerance is taken to be met.
        rate_kw = np.where(abs(rate_kw - self._bend_kw) < 1e-6, self._bend_kw, rate_kw)
        if (payoff := float(self._fleet.payoff(rate_kw).sum())) > self._best:
            self._best_kw, self._best = rate_kw, payoff

    def _solved(self, pieces: Floats | None, whole: bool = False) -> Any:
        low, high = np.zeros((self._blocks, self._size)), np.ones((self._blocks, self._size))
        low[0], high[:2], low[-2] = -np.inf, np.inf, ~self._lumpy
        if pieces is not None:
            low[2::2] = high[2::2] = pieces
        integral, gains = np.zeros_like(low, int), np.zeros_like(low)
        integral[2::2], gains[0] = whole, 1
        for piece, (from_kw, to_kw) in enumerate(
            zip(self._edges_kw[:-2], self._edges_kw[1:-1], strict=True)
        ):
            first = self._fleet.payoff(from_kw) / self._scale
            gains[2 + 2 * piece] = first
            gains[3 + 2 * piece] = self._fleet.payoff(to_kw) / self._scale - first
            # A step has no rise before it, and its chord would be one.
            high[2 + 2 * piece] = np.minimum(high[2 + 2 * piece], self._rises)
        matrix = sparse.vstack([rows for rows, _ in self._rows])
        most = np.concatenate([most for _, most in self._rows])
        nodes = max(MOST_NODE_EVS // self._size, 1)
        return milp(
            -gains.ravel(),
            integrality=integral.ravel(),
            bounds=Bounds(low.ravel(), high.ravel()),
            constraints=LinearConstraint(matrix, -np.inf, most),
            options={
                "mip_rel_gap": WHOLE_GAP,
                "node_limit": nodes,
                "time_limit": MOST_SECONDS if whole else np.inf,
            },
        )

    @property
    def _rises(self) -> Any:
        return self._lumpy & (self._fleet.utility.least_kw <= 0 * self._bend_kw)

    def _convex_edges_kw(self) -> list[Floats]:
        utility, bend_kw = self._fleet.utility, self._bend_kw
        top = utility.value(bend_kw, ARRAY)

        def edge_kw(share: float) -> Any:
            return ARRAY.last_true(
                lambda kw: utility.value(kw, ARRAY) < share * top, 0 * bend_kw, bend_kw
            )

        return [edge_kw(share) for share in CHORD_SHARES[:-1]]

    def _add(self, factors: dict[int, Any], most: float = 0.0, evs: Any = slice(None)) -> None:
        """Each of these EVs' variables, times the factors of their blocks, sum to at most this."""
        ones = np.ones(self._size)
        blocks = [sparse.diags_array(factors.get(at, 0) * ones) for at in range(self._blocks)]
        rows = sparse.hstack(blocks, format="csr")[evs]
        rows.eliminate_zeros()
        self._rows.append((rows, np.full(rows.shape[0], most)))

    def _add_pieces(self) -> None:
        rate: dict[int, Any] = {1: -1.0}
        for at, from_kw, to_kw in zip(
            range(2, self._blocks, 2), self._edges_kw, self._edges_kw[1:], strict=False
        ):
            rate |= {at: from_kw, at + 1: to_kw - from_kw}
            self._add({at: -1, at + 1: 1})
        self._add(rate)
        self._add({at: -factor for at, factor in rate.items()})
        self._add(dict.fromkeys(range(2, self._blocks, 2), 1), 1.0)

    def _add_tangents(self, at_kw: Floats, evs: Any = slice(None)) -> None:
        fleet, last = self._fleet, self._blocks - 1
        slope = fleet.marginal(at_kw) / self._scale
        at_bend = fleet.payoff(at_kw) / self._scale + slope * (self._bend_kw - at_kw)
        self._add(
            {0: 1, last - 1: -at_bend, last: -slope * (fleet.max_rate_kw - self._bend_kw)}, evs=evs
        )

    def _add_sides(self, limits: Any, directions: Any) -> None:
        sides = sparse.csr_array((self._phasors[limits] * directions[limits, None].conj()).real)
        rates = sparse.eye_array(self._size, self._blocks * self._size, k=self._size)
        self._rows.append((sides @ rates, self._most_kw[limits]))
