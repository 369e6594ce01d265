"""Measurements of speed, memory and scale. `docs/performance.md` has the current figures."""
