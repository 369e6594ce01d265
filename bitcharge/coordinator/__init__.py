"""The laboratory: fleets, simulation, the optimum, replay and reports."""
