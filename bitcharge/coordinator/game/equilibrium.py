"""The Nash equilibrium of equations 15 to 18, and the price of anarchy of equation 19."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bitcharge.common.units import MAX_CAPACITY_KW
from bitcharge.coordinator.experiments.arrays import ARRAY, Floats
from bitcharge.coordinator.experiments.fleet import Fleet
from bitcharge.coordinator.experiments.optimum import Optimum, solve
from bitcharge.errors import InputError, RunError
from bitcharge.ev_client.bidding.ops import TINY

MAX_PLAYERS = 100_000
SMALLEST_EXPONENT, LARGEST_EXPONENT = 0.01, 1e6
LEAST_CAPACITY_KW = 0.001
HALVINGS = 60
GRID_POINTS, ZOOMS = 17, 12
STEPS = HALVINGS + ZOOMS
"""How often `Game.equilibrium` reports progress."""
TOLERATED_GAIN = 1e-6
"""Per unit of a player's weight, where that is above 1."""


def penalty(total_kw: Floats | float, capacity_kw: float, exponent: float) -> Floats:
    """Equation 16: the factor on everyone's utility, from 1 with no load to 0 at the capacity."""
    return np.asarray(np.sqrt(1 - np.clip(total_kw / capacity_kw, 0.0, 1.0) ** exponent))


@dataclass(frozen=True)
class Equilibrium:
    rate_kw: Floats
    payoffs: Floats
    gains: Floats
    """What each player could gain by a best response to the others."""
    optimum: Optimum
    """Of the payoffs without the penalty."""

    @property
    def welfare(self) -> float:
        return float(self.payoffs.sum())

    @property
    def price_of_anarchy(self) -> float:
        return self.optimum.efficiency(self.welfare)


@dataclass(frozen=True)
class Game:
    fleet: Fleet
    capacity_kw: float
    exponent: float = 1.0

    def __post_init__(self) -> None:
        fleet = self.fleet
        if not LEAST_CAPACITY_KW <= self.capacity_kw <= MAX_CAPACITY_KW:
            raise InputError(
                f"--capacity must be from {LEAST_CAPACITY_KW} to {MAX_CAPACITY_KW:g} kW for a "
                f"game, not {self.capacity_kw:g}."
            )
        if not SMALLEST_EXPONENT <= self.exponent <= LARGEST_EXPONENT:
            raise InputError(
                f"--penalty must be from {SMALLEST_EXPONENT} to {LARGEST_EXPONENT:g}, not "
                f"{self.exponent:g}. The paper uses 1, 2, 4 and 8."
            )
        if len(fleet) > MAX_PLAYERS:
            raise InputError(f"A game takes at most {MAX_PLAYERS:,} players, not {len(fleet):,}.")
        if (bent := np.broadcast_to(fleet.utility.bend_kw, len(fleet)) > 0).any():
            ev = int(bent.argmax())
            raise InputError(
                f"{fleet.ids[ev]} has a {fleet.kinds[ev]} utility, which is not concave, so the "
                "game may have several equilibria or none. Give every player a log utility, or "
                "use `coordinator simulate` for this fleet."
            )

    def payoff(self, rate_kw: Floats, others_kw: Floats | float) -> Floats:
        """Equation 15. The last axis runs over the players."""
        fleet = self.fleet
        factor = penalty(rate_kw + others_kw, self.capacity_kw, self.exponent)
        utility = fleet.weight * fleet.utility.value(rate_kw, ARRAY)
        return np.asarray(utility * factor - fleet.price * rate_kw)

    def best_response_kw(
        self, others_kw: Floats | float, advance: Callable[[int], object] = lambda _: None
    ) -> Floats:
        """Found by trying rates on ever finer grids, so that it is independent of equation 17."""
        low_kw = np.zeros(len(self.fleet))
        high_kw = np.clip(self.capacity_kw - others_kw, 0.0, self.fleet.max_rate_kw)
        players = np.arange(len(self.fleet))
        for _ in range(ZOOMS):
            grid_kw = np.linspace(low_kw, high_kw, GRID_POINTS)
            best = self.payoff(grid_kw, others_kw).argmax(axis=0)
            low_kw = grid_kw[np.maximum(best - 1, 0), players]
            high_kw = grid_kw[np.minimum(best + 1, GRID_POINTS - 1), players]
            advance(1)
        return np.asarray(grid_kw[best, players])

    def equilibrium(self, advance: Callable[[int], object] = lambda _: None) -> Equilibrium:
        """Players affect each other only through the total, so it is enough to search for that."""
        low_kw, high_kw = 0.0, min(self.capacity_kw, float(self.fleet.max_rate_kw.sum()))
        rate_kw = np.zeros(len(self.fleet))
        for _ in range(HALVINGS):
            total_kw = (low_kw + high_kw) / 2
            if low_kw < total_kw < high_kw:
                wanted_kw = self._stationary_kw(total_kw)
                if wanted_kw.sum() >= total_kw:
                    low_kw, rate_kw = total_kw, wanted_kw * (total_kw / wanted_kw.sum())
                else:
                    high_kw = total_kw
            advance(1)
        others_kw = rate_kw.sum() - rate_kw
        payoffs = self.payoff(rate_kw, others_kw)
        deviated = self.payoff(self.best_response_kw(others_kw, advance), others_kw)
        gains = np.maximum(deviated - payoffs, 0.0)
        if not (gains <= TOLERATED_GAIN * np.maximum(self.fleet.weight, 1.0)).all():
            raise RunError(
                f"No equilibrium was found: {self.fleet.ids[gains.argmax()]} could still gain "
                f"{gains.max():.3g}. Try a --penalty from 1 to 100."
            )
        return Equilibrium(rate_kw, payoffs, gains, solve(self.fleet, self.capacity_kw))

    def _stationary_kw(self, total_kw: float) -> Floats:
        """Each player's rate at which equation 17 holds, if all rates sum to `total_kw`."""
        fleet = self.fleet
        factor = float(penalty(total_kw, self.capacity_kw, self.exponent))
        fall = self.exponent * (1 - factor**2) / (2 * total_kw * factor + TINY)

        def gains_from_more(rate_kw: Floats) -> Floats:
            rise = fleet.utility.marginal(rate_kw, ARRAY) * factor
            slope = fleet.weight * (rise - fleet.utility.value(rate_kw, ARRAY) * fall)
            return np.asarray(slope > fleet.price)

        top_kw = np.minimum(fleet.max_rate_kw, 2 * total_kw)
        return np.asarray(ARRAY.last_true(gains_from_more, 0 * top_kw, top_kw))
