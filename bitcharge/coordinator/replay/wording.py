"""Phrases that the terminal and the report share."""

from bitcharge.coordinator.replay.study import Study


def percent(share: float) -> str:
    """Never 100% while anybody or anything that shows is missing."""
    return f"{min(share, 0.999):.1%}" if share < 0.99995 else "100%"


def limit_text(study: Study) -> str:
    flags, capacity_kw = study.scenario.flags, study.capacity_kw
    if flags.capacity_file:
        ceiling = "" if capacity_kw is None else f" (at most {capacity_kw:,.10g} kW)"
        grid = f"the limits in {flags.capacity_file.name}{ceiling}"
    elif capacity_kw is None:
        return "solar power alone"
    else:
        grid = f"a limit of {capacity_kw:,.10g} kW"
    return f"{grid} plus solar power" if flags.solar else grid
