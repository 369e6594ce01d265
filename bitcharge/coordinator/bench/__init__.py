"""Measurements of speed, memory and scale. `docs/measurements.md` has the current figures."""
