"""The page that shows a replay to a site's operator."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from bitcharge.coordinator.experiments.supply import roots_kw
from bitcharge.coordinator.replay.flags import Flags
from bitcharge.coordinator.replay.money import costs, money_facts, price_chart
from bitcharge.coordinator.replay.problem import Floats, Ints
from bitcharge.coordinator.replay.study import Study
from bitcharge.coordinator.replay.wording import (
    days_text,
    foresight_text,
    limit_text,
    named_outcomes,
    percent,
)
from bitcharge.coordinator.report import Block, Chart, Fact, Series, Table, Text, render_page
from bitcharge.ev_client.bidding.rules import rule_title
from bitcharge.words import counted

DAY_S = 86_400
MOST_ROWS = 50
PLAN_TEXTS = {
    "actual": "its need and its actual time of departure",
    "estimated": "its need and its driver's estimated time of departure",
    "stated": "the energy and the time of departure that its driver gave",
    "silent": "when it came and what it has had, takes the default need as its own",
}
WAITING_TEXT = (
    "A car whose departure is known waits as long as the cheaper hours before it would still fill "
    "the car. Dated prices are known from 13:00 on the day before, and later ones are guessed."
)
GOAL_TEXTS = {
    "drivers": "to fully serve as many drivers as possible",
    "energy": "to deliver as much energy as possible",
}


def page(study: Study) -> str:
    log = study.scenario.log
    blocks = cautions(study)
    if foresight := foresight_text(study):
        blocks.append(Text("What this assumes", [foresight]))
    sessions = counted(len(log.sessions), f"{'invented ' * bool(log.origin)}charging session")
    return render_page(
        "Who gets their charge?",
        f"{sessions} in {Path(log.name).name}, arriving {days_text(log)}, "
        f"played again under {limit_text(study)}.",
        _facts(study),
        [*blocks, *details(study)],
    )


def cautions(study: Study) -> list[Block]:
    warnings = _without_folders(study, study.scenario.warnings)
    return [Text("Check this first", warnings)] if warnings else []


def details(study: Study) -> list[Block]:
    scenario, log = study.scenario, study.scenario.log
    blocks: list[Block] = [*_load_charts(study), comparison(study)]
    blocks += filter(None, [costs(study), price_chart(study)])
    blocks += [*_lines(study), _shortfalls(study), _method(study)]
    reading = _without_folders(study, [*log.understood(), *scenario.notices])
    blocks.append(Text("How the log was read", reading))
    if skipped := _without_folders(study, [f"{row.line}: {row.reason}" for row in log.skipped]):
        rows = [(text,) for text in skipped]
        blocks.append(
            Table("Rows that were skipped", ["Where, and why"], rows, "", MOST_ROWS, True)
        )
    return blocks


def _without_folders(study: Study, texts: Sequence[str]) -> Sequence[str]:
    """A report is passed on, and where its author keeps files is nobody's business."""
    for path in filter(None, study.scenario.flags.inputs):
        texts = [text.replace(str(path), path.name) for text in texts]
    return texts


def _facts(study: Study) -> list[Fact]:
    ours = study.ours
    served = f"{ours.served.sum():,} of {len(ours.served):,} got at least 95% of their energy"
    energy = f"{ours.delivered_kwh:,.0f} of {study.demand_kwh:,.0f} kWh"
    peak = f"{study.no_control.peak_kw:,.1f} kW with no control"
    return [
        Fact("Drivers fully served", percent(ours.served_share), served),
        Fact("Energy delivered", percent(study.energy_share(ours.delivered_kwh)), energy),
        Fact("Highest load", f"{ours.peak_kw:,.1f} kW", peak),
        *money_facts(study),
    ]


def _load_charts(study: Study) -> list[Chart]:
    start_s, clock = study.problem.start_s, study.scenario.log.clock
    note = (
        "The blue area is what the cars draw together. The grey line is what they would draw if "
        "each charged at full power on arrival."
    )
    if study.problem.site.circuits:
        note += " The limit can be reached only with all lines loaded alike."
    charts = [_load_chart(study, "Load against the limit", slice(None), note)]
    if start_s[-1] - start_s[0] > 2 * DAY_S:
        busiest_s = int(start_s[study.no_control.load_kw.argmax()])
        midnight_s = busiest_s - clock.wall_s(busiest_s) % DAY_S
        day = slice(*np.searchsorted(start_s, [midnight_s, midnight_s + DAY_S]))
        title = f"The busiest day, {clock.local(busiest_s):%A %Y-%m-%d}"
        charts.append(_load_chart(study, title, day))
    return charts


def _load_chart(study: Study, title: str, slots: slice, note: str = "") -> Chart:
    problem = study.problem
    sun_kw = problem.solar_w / 1000 * problem.sun_raises_roots
    all_kw = np.minimum(problem.capacity_w / 1000, roots_kw(problem.site) + sun_kw)
    start_s, limit_kw = problem.start_s[slots], all_kw[slots]
    hours, ends = _hours(start_s, problem.slot_s)

    def ended(power_kw: Floats, when_empty: float = 0.0) -> Floats:
        return np.insert(power_kw, ends, when_empty)

    steady_kw = limit_kw[0] if np.ptp(all_kw) == 0 else np.nan
    series = [
        Series("bitcharge", hours, ended(study.ours.load_kw[slots]), "area", "blue", True),
        Series("No control", hours, ended(study.no_control.load_kw[slots]), "thin", "grey", True),
        Series("Limit", hours, ended(limit_kw, steady_kw), "line", "red", True),
    ]
    if problem.generation_w is not None:
        solar_kw = ended(problem.solar_w[slots] / 1000, np.nan)
        series.append(Series("Solar", hours, solar_kw, "thin", "orange", True))
    origin = study.scenario.log.clock.local(int(start_s[0]))
    return Chart(title, "Local time", "Power (kW)", series, note, x_origin=origin)


def _lines(study: Study) -> list[Block]:
    problem, use = study.problem, study.use
    if not use.limits:
        return []
    hours, ends = _hours(problem.start_s, problem.slot_s)
    use = replace(use, x=hours, used_w=np.insert(use.used_w, ends, 0.0, axis=0))
    return use.blocks("Local time", study.scenario.log.clock.local(int(problem.start_s[0])))


def _hours(start_s: Ints, slot_s: int) -> tuple[Floats, Ints]:
    """The slots skip the times when the site is empty, so each run of them is given an end."""
    ends = np.append(np.flatnonzero(np.diff(start_s) > slot_s) + 1, len(start_s))
    return (np.insert(start_s, ends, start_s[ends - 1] + slot_s) - start_s[0]) / 3600, ends


def comparison(study: Study) -> Table:
    def energy(energy_kwh: float) -> tuple[str, str]:
        return f"{energy_kwh:,.1f}", percent(study.energy_share(energy_kwh))

    rows = [
        (
            name,
            percent(got.served_share),
            *energy(got.delivered_kwh),
            f"{got.peak_kw:,.1f}",
            f"{got.stranded.sum():,}",
            f"{got.pauses.mean():.2f} / {got.pauses.max():,}",
        )
        for name, got in named_outcomes(study).items()
    ]
    hindsight = "Hindsight optimum" + (", with no minimum" if study.problem.min_rate_w else "")
    if study.hindsight_kwh is not None:
        rows.insert(-1, (hindsight, "-", *energy(study.hindsight_kwh), "-", "-", "-"))
    return Table(
        "Other ways to share the same limit",
        [
            "Method",
            "Drivers served",
            "kWh",
            "Of demand",
            "Peak kW",
            "Stranded",
            "Pauses: mean / most",
        ],
        rows,
        "Earliest deadline first charges whoever leaves soonest, and least laxity first whoever "
        "has the least time to spare. Both need the drivers' plans, which bitcharge's station is "
        "never told. The hindsight optimum is the most energy that anyone who knew the future "
        "could deliver. A car is stranded if it stayed four hours or more, was not served, and got "
        "under 95% of 5 kWh. Pauses are counted for each session.",
    )


def _shortfalls(study: Study) -> Block:
    title, log, problem = "Who fell short", study.scenario.log, study.problem
    short = np.flatnonzero(~study.ours.served)
    if not len(short):
        return Text(title, ["Nobody: every driver got at least 95% of their energy."])
    missing_kwh = problem.demand_kwh - study.ours.energy_kwh
    out_of_reach, rows = problem.out_of_reach, []
    for index in short[np.argsort(-missing_kwh[short], kind="stable")].tolist():
        session = log.sessions[index]
        rows.append(
            (
                f"{session.row}, at {session.bay}" if session.bay else session.row,
                f"{log.clock.local(session.arrival_s):%Y-%m-%d %H:%M}",
                f"{(session.departure_s - session.arrival_s) / 3600:.1f}",
                f"{session.energy_kwh:.1f}",
                f"{study.ours.energy_kwh[index]:.1f}",
                "Stay too short for the charger" if out_of_reach[index] else "The limit",
            )
        )
    header = ["Row of the log", "Arrived", "Hours", "Wanted kWh", "Got kWh", "Cause"]
    return Table(title, header, rows, "The largest shortfall comes first.", MOST_ROWS)


def _method(study: Study) -> Text:
    flags = study.scenario.flags
    least = f", and at least {flags.min_rate:g} kW while it is on" if flags.min_rate else ""
    most = f"{flags.max_rate_kw:g} kW"
    if flags.site_file:
        phases = counted(flags.car_phases, "phase") if flags.car_phases else "all of its phases"
        most = f"its bay's max_amps on {phases}" + (f", up to {most}" if flags.max_rate else "")
    how = "as separate processes over the network" if flags.live else "in memory"
    waiting = [WAITING_TEXT] if study.at_once else []
    return Text(
        "How this was worked out",
        [
            "Each car arrives and leaves as the log says, and wants the energy that the log says "
            f"it got. Its charger gives at most {most}{least}. Times are rounded "
            f"down to {flags.slot:g} minutes, and the power is shared anew that often.",
            f"{_bidding_text(flags)} The station learns only the sum of the requests, and answers "
            f"whether that is too much. The station and the cars ran {how}, "
            f"on {rule_title(flags.policy.rule.algo, flags.policy.rule.version)}.",
            *waiting,
        ],
    )


def _bidding_text(flags: Flags) -> str:
    policy = flags.policy
    if not policy.bids_by_need:
        return f"Each car asks for power by the {policy.utility.kind} utility, until it is full."
    return (
        f"Each car alone knows {PLAN_TEXTS[flags.plan_on]}, and asks for power accordingly. "
        f"Its first {policy.promise.first_kwh:g} kWh come ahead of anyone's top-up. "
        f"The aim was {GOAL_TEXTS[policy.goal]}."
    )
