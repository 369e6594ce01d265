"""The allocation that a planner who knew every utility would choose. Results are judged by it."""

from bitcharge.coordinator.experiments.optimum.branching import Optimum, solve

__all__ = ["Optimum", "solve"]
