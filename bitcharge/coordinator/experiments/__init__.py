"""Fleets whose utilities are known, run in memory or live, and judged by the optimum."""
