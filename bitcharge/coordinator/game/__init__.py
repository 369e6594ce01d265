"""Section 5 of Nabati and Yu: drivers who choose their own rates and share a penalty."""

from bitcharge.coordinator.game.equilibrium import Equilibrium, Game, penalty

__all__ = ["Equilibrium", "Game", "penalty"]
