"""A sizing for whoever pays for the connection: the answer, what it assumes, and how sure it is."""

from collections.abc import Iterator
from datetime import date, timedelta
from statistics import fmean
from typing import NamedTuple

import numpy as np

from bitcharge.coordinator.replay.advice import Advice
from bitcharge.coordinator.replay.fuses import Fuse, next_fuses
from bitcharge.coordinator.replay.money import amount, money_facts
from bitcharge.coordinator.replay.outcome import Outcome
from bitcharge.coordinator.replay.report import cautions, details
from bitcharge.coordinator.replay.sizing import Point, present_kw
from bitcharge.coordinator.replay.study import Study
from bitcharge.coordinator.replay.wording import days_text, percent, roots_text
from bitcharge.coordinator.report import Bars, Block, Chart, Fact, Part, Series, Text, render_page
from bitcharge.words import counted

FEW_SESSIONS = 200


class Period(NamedTuple):
    """A week, or a day in a log of no more than a week."""

    first_day: date
    days: int
    sessions: int
    served_share: float


def worst_period(study: Study) -> Period:
    log = study.scenario.log
    first = log.first_arrival.date()
    day = np.array([(log.clock.local(s.arrival_s).date() - first).days for s in log.sessions])
    days = 7 if day.max() >= 7 else 1
    period = np.maximum(day, 0) // days
    counts, served = np.bincount(period), np.bincount(period, study.ours.served)
    # One driver of three on a Sunday, or in the log's last hours, says nothing about the limit.
    busy = counts >= counts[counts > 0].mean() / 2
    worst = int(np.where(busy, served / np.maximum(counts, 1), np.inf).argmin())
    share = float(served[worst] / counts[worst])
    return Period(first + timedelta(worst * days), days, int(counts[worst]), share)


def fuses_of(advice: Advice) -> list[Fuse]:
    return next_fuses(advice.study.problem.site, advice.recommended_kw)


def answer(advice: Advice) -> Iterator[str]:
    study, site = advice.study, advice.study.problem.site
    amps = f" ({roots_text(site)})" if site.circuits else ""
    yield (
        f"The recommended limit is {advice.recommended_kw:,.1f} kW{amps}. It fully serves "
        f"{percent(study.ours.served_share)} of the drivers, where the aim is {_aim(advice)}."
    )
    if at_once := _if_waiting_fails(advice):
        yield (
            "While cars wait for cheap hours, no limit reaches the aim: too many leave before "
            f"they are full. With no waiting, this one serves {percent(at_once.served_share)}."
        )
    elif study.ours.served_share < advice.target:
        yield (
            "No higher limit reaches the aim: the chargers or the site's other limits hold these "
            "cars back."
        )
    if fuses := fuses_of(advice):
        even = "" if site.circuits else " at 230/400 V with the three phases loaded alike"
        yield (
            f"The next standard fuse is {' and '.join(map(str, fuses))}, which carries "
            f"{sum(fuse.kw for fuse in fuses):,.1f} kW{even}. That is for the cars alone: "
            "add whatever else uses the connection."
        )


def _if_waiting_fails(advice: Advice) -> Outcome | None:
    """What charging at once gives, if that reaches the aim and waiting does not."""
    ours, at_once = advice.study.ours, advice.study.at_once
    return (
        at_once if at_once and ours.served_share < advice.target <= at_once.served_share else None
    )


def yardsticks(advice: Advice) -> list[tuple[str, float]]:
    limits_kw = {
        "Recommended": advice.recommended_kw,
        "If no car waited for cheap hours": advice.no_waiting_kw,
        "With an equal split among the cars": advice.equal_split_kw,
        "The peak with no control": advice.study.no_control.peak_kw,
        "Best case: every need and departure known exactly": advice.best_case_kw,
    }
    return [(name, kw) for name, kw in limits_kw.items() if kw is not None]


def money(advice: Advice) -> Iterator[str]:
    study = advice.study
    bill, wild = study.bill(study.ours), study.bill(study.no_control)
    if bill.cost is not None and wild.cost is not None:
        yield (
            f"Over these days the cars take {study.ours.delivered_kwh:,.0f} kWh, which cost "
            f"{amount(study, bill.cost)}. With no control they would take "
            f"{study.no_control.delivered_kwh:,.0f} kWh for {amount(study, wild.cost)}."
        )
    if bill.demand_cost is not None and wild.demand_cost is not None:
        yield (
            f"The demand charge, on the peak of each calendar month that they touch, comes to "
            f"{amount(study, bill.demand_cost)}, against {amount(study, wild.demand_cost)} with "
            "no control."
        )
    if study.at_once and advice.no_waiting_kw is not None:
        yield _trade(advice, advice.no_waiting_kw, study.bill(study.at_once).cost or 0.0)
    elif bill.cost is not None:
        yield "No car waits for cheap hours here. One can do so only if its departure is known."


def _trade(advice: Advice, no_waiting_kw: float, at_once_cost: float) -> str:
    study = advice.study
    assert study.at_once is not None
    # For the same energy: a driver who leaves short is no saving.
    usual = at_once_cost * study.ours.delivered_kwh / (study.at_once.delivered_kwh or 1.0)
    saving = usual - (study.bill(study.ours).cost or 0.0)
    gain = f"saves {amount(study, saving)} over these days" if saving > 0 else "saves nothing here"
    if _if_waiting_fails(advice):
        lost = counted(int(study.at_once.served.sum() - study.ours.served.sum()), "more driver")
        return f"Letting cars wait for cheap hours {gain}, but leaves {lost} short."
    if advice.recommended_kw <= no_waiting_kw:
        return f"Letting cars wait for cheap hours {gain}, and needs no larger limit."
    return (
        f"There is a choice to make. Letting cars wait for cheap hours {gain}, but some then "
        f"leave short, so it takes {advice.recommended_kw - no_waiting_kw:,.1f} kW more. If every "
        f"car charges at once, {no_waiting_kw:,.1f} kW will do."
    )


def assumptions(advice: Advice) -> Iterator[str]:
    study = advice.study
    flags, log, problem = study.scenario.flags, study.scenario.log, study.problem
    source = "The sessions are as the site recorded them."
    if log.origin:
        source = f"The sessions are {log.origin}, in the pattern of real sites. None was measured."
    if flags.grow != 1:
        source += f" Their number is then taken {flags.grow:g} times, by drawing from like days."
    yield (
        f"{source} A car takes {problem.demand_kwh.mean():,.1f} kWh and stays "
        f"{fmean(log.stays_h):,.1f} hours on average, and up to {problem.most_cars:,} are plugged "
        f"in at once.{'' if flags.grow > 1 else ' Nothing is added for growth.'}"
    )
    yield _drivers(advice)
    supply = ""
    if flags.solar:
        supply += " Solar power comes on top of the limit, so a duller time needs more."
    if flags.capacity_files:
        supply += " Where the site's timetable of limits is lower, that holds."
    yield (
        f"A charger gives up to {problem.rate_w.max() / 1000:.3g} kW, and a car cannot charge on "
        f"less than {flags.min_rate:.3g} kW. A driver is fully served with 95% of the energy "
        f"that the car wanted.{supply}"
    )


def _drivers(advice: Advice) -> str:
    flags, log = advice.study.scenario.flags, advice.study.scenario.log
    if not flags.policy.bids_by_need:
        return "Every car asks for power by the same rule, whatever its driver needs."
    promise = flags.policy.promise
    by = f"within {promise.default_stay_h:g} hours"
    if promise.default_depart:
        by = f"by {promise.default_depart}"
    default = f"{promise.default_energy_kwh:g} kWh {by}"
    reserve = ""
    if advice.has_reserve:
        reserve = " The limit has a reserve, since drivers who do say often misjudge it."
    if flags.plan_on == "stated" and log.statements:
        return (
            f"{log.statements:,} of the {len(log.sessions):,} drivers said what they needed and "
            f"when they would leave. Their cars plan on that, right or wrong, and any others on "
            f"{default}.{reserve}"
        )
    return (
        "No driver says what the car needs or when it will leave, so each car plans on "
        f"{default}.{reserve}"
    )


def certainty(advice: Advice) -> Iterator[str]:
    study, spread = advice.study, advice.spread
    log, worst = study.scenario.log, worst_period(study)
    when = f"In the worst week, from {worst.first_day}"
    if worst.days == 1:
        when = f"On the worst busy day, {worst.first_day}"
    short = "" if worst.days > 1 else " It takes more than a week of sessions to tell a worst week."
    yield (
        f"{when}, {percent(worst.served_share)} of "
        f"{counted(worst.sessions, 'driver')} are fully served.{short}"
    )
    shares = spread.served_shares
    waiting = " and with no waiting for cheap hours" if study.at_once else ""
    hardest = f"Every draw reaches {_aim(advice)}."
    if spread.hardest_kw > advice.recommended_kw:
        hardest = f"The hardest draw would need {spread.hardest_kw:,.1f} kW."
    elif min(shares) < advice.target:
        hardest = "A higher limit would not help the hardest draw."
    yield (
        f"To see what chance does, the drivers were drawn anew {len(shares)} times, each with "
        f"another seed{waiting}. The limit then serves from {percent(min(shares))} to "
        f"{percent(max(shares))} of them. {hardest}"
    )
    if log.origin:
        yield "Invented sessions can be off by a quarter or more. Size again on real ones."
    elif len(log.sessions) < FEW_SESSIONS:
        yield "With so few sessions, a handful of drivers decide the answer. More would be surer."
    if hopeless := int(study.problem.out_of_reach.sum()):
        yield (
            f"No limit can serve {counted(hopeless, 'driver')}, whose stay is too short for the "
            "charger. The shares above count that as a failure."
        )


def page(advice: Advice) -> str:
    study = advice.study
    log, fuses = study.scenario.log, fuses_of(advice)
    served = f"{study.ours.served.sum():,} of {len(log.sessions):,}"
    facts = [Fact("Recommended limit", f"{advice.recommended_kw:,.1f} kW", "for all cars together")]
    if len(fuses) == 1:
        fuse = fuses[0]
        facts.append(Fact("Next fuse", str(fuse._replace(circuit="")), f"{fuse.kw:,.1f} kW"))
    facts.append(Fact("Drivers fully served", percent(study.ours.served_share), served))
    sure = [*certainty(advice)]
    if study.scenario.warnings:
        sure.append("The data raised doubts. Please read “Check this first” under the details.")
    blocks: list[Block] = [
        Text("The answer", [*answer(advice)]),
        _comparison(advice),
        Text("What this assumes", [*assumptions(advice)]),
        Text("How sure it is", sure),
    ]
    if costs := [*money(advice)]:
        blocks.append(Text("What it costs", costs))
    blocks += [Part("The details"), *cautions(study), _curve(advice), *details(study)]
    sessions = counted(len(log.sessions), f"{'invented ' * bool(log.origin)}charging session")
    return render_page(
        "How large a connection does this car park need?",
        f"Worked out from {sessions} {days_text(log)}.",
        [*facts, *money_facts(study)],
        blocks,
    )


def _aim(advice: Advice) -> str:
    return f"{100 * advice.target:g}%"


def _comparison(advice: Advice) -> Bars:
    note = ""
    if advice.equal_split_kw is None:
        note = f"An equal split does not serve {_aim(advice)} of the drivers under any limit."
    elif advice.equal_split_kw <= advice.recommended_kw:
        note = (
            "Here an equal split reaches the aim with no more power. It ignores what drivers say, "
            "so it cannot be misled, but it cannot favour an urgent car or wait for cheap hours."
        )
    rows = [(name, kw, f"{kw:,.1f} kW") for name, kw in yardsticks(advice)]
    return Bars("For comparison", rows, note)


def _curve(advice: Advice) -> Chart:
    study = advice.study
    today_kw = present_kw(study.scenario)
    end_kw = max(1.6 * advice.recommended_kw, today_kw or 0)

    def served(points: list[Point]) -> tuple[list[float], list[float]]:
        shown = [point for point in points if point.capacity_kw <= end_kw]
        return [p.capacity_kw for p in shown], [100 * p.served_share for p in shown]

    series = [
        Series("bitcharge", *served(advice.curve), colour="blue"),
        Series("Equal split", *served(advice.equal_split), colour="grey"),
        Series("Aim", [0, end_kw], 100 * advice.target, "dashed", "red"),
        Series(
            "Recommended", [advice.recommended_kw], 100 * study.ours.served_share, "halos", "green"
        ),
    ]
    if today := [point for point in advice.curve if point.capacity_kw == today_kw]:
        series.append(Series("Your limit", *served(today), "halos"))
    note = (
        "The lines leave out the cars' minimum rate and any waiting for cheap hours. "
        "All that follows is for the recommended limit."
    )
    y_label = "Drivers fully served (%)"
    return Chart("Drivers served against the limit", "Limit (kW)", y_label, series, note, y_to=100)
