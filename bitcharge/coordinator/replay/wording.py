"""Phrases that the terminal and the report share."""

from bitcharge.common.site.wiring import Site
from bitcharge.coordinator.experiments.supply import roots
from bitcharge.coordinator.logs import Log
from bitcharge.coordinator.replay.outcome import Outcome
from bitcharge.coordinator.replay.study import Study

BASELINE_NAMES = {
    "equal_split": "Equal split",
    "first_come": "First come, first served",
    "earliest_deadline": "Earliest deadline first",
    "least_laxity": "Least laxity first",
}


def named_outcomes(study: Study) -> dict[str, Outcome]:
    """Each method's, in the order of the tables' rows."""
    outcomes = {"bitcharge": study.ours}
    if study.at_once:
        outcomes["bitcharge, with no waiting"] = study.at_once
    outcomes |= {BASELINE_NAMES[name]: outcome for name, outcome in study.baselines.items()}
    return outcomes | {"No control (ignores the limit)": study.no_control}


def days_text(log: Log) -> str:
    first, last = (log.clock.local(log.sessions[i].arrival_s).date() for i in (0, -1))
    return f"on {first}" if first == last else f"from {first} to {last}"


def foresight_text(study: Study) -> str:
    """Empty if the cars plan on no more than real ones could know."""
    flags = study.scenario.flags
    known = {"actual": "energy and its departure", "estimated": "energy"}.get(flags.plan_on)
    if not (known and flags.policy.bids_by_need):
        return ""
    return (
        f"This is a best case: it assumes perfect knowledge, with every car knowing its exact "
        f"{known}. For what a real site gets, add --plan-on stated or --plan-on silent."
    )


def percent(share: float) -> str:
    """Never 100% while anybody or anything that shows is missing."""
    return f"{min(share, 0.999):.1%}" if share < 0.99995 else "100%"


def limit_text(study: Study) -> str:
    flags, total = study.scenario.flags, _total_text(study)
    if not flags.site_file:
        return total or "solar power alone"
    if study.problem.sun_raises_roots:
        total = "solar power"
    return f"the circuits of {flags.site_file.name}" + (f" and {total}" if total else "")


def roots_text(site: Site) -> str:
    """As a site file would state the limits of the root circuits."""
    texts = []
    for root in roots(site):
        amps = root.amps or ()
        lines = " / ".join(f"{each:.10g}" for each in (amps if len(set(amps)) > 1 else amps[:1]))
        limits = [f"{lines} A"] * bool(amps) + [f"{root.kw or 0:.10g} kW"] * (root.kw is not None)
        texts.append(f"{root.name} {' and '.join(limits)}")
    return ", ".join(texts)


def _total_text(study: Study) -> str:
    flags, capacity_kw = study.scenario.flags, study.capacity_kw
    if flags.capacity_files:
        ceiling = "" if capacity_kw is None else f" (at most {capacity_kw:,.10g} kW)"
        names = " and ".join(path.name for path in flags.capacity_files)
        grid = f"the limits in {names}{ceiling}"
    elif capacity_kw is None:
        return ""
    else:
        grid = f"a limit of {capacity_kw:,.10g} kW"
    return f"{grid} plus solar power" if flags.solar else grid
