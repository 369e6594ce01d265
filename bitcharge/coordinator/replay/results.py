"""What `replay` and `size` print and write."""

import sys
import textwrap
from collections.abc import Iterable, Iterator
from pathlib import Path
from statistics import fmean

import numpy as np

from bitcharge.coordinator.experiments.supply import roots, roots_kw
from bitcharge.coordinator.replay import proposal
from bitcharge.coordinator.replay.advice import Advice
from bitcharge.coordinator.replay.money import costs
from bitcharge.coordinator.replay.outcome import Outcome
from bitcharge.coordinator.replay.report import comparison, page
from bitcharge.coordinator.replay.scenario import Scenario
from bitcharge.coordinator.replay.sizing import Point, Sizing
from bitcharge.coordinator.replay.study import Study
from bitcharge.coordinator.replay.wording import foresight_text, limit_text, percent
from bitcharge.coordinator.report import Table
from bitcharge.coordinator.report.output import OutputFolder, print_json
from bitcharge.words import counted

ROWS_AT_ONCE = 50_000
LINE_WIDTH = 100


def tell_what_was_read(scenario: Scenario) -> None:
    log = scenario.log
    lines = [
        f"{log.name}: {counted(len(log.sessions), 'session')}, "
        f"{counted(len(log.skipped), 'row')} skipped.",
        *log.understood(),
        *(f"Skipped {row}" for row in log.skipped),
        *(f"Note: {notice}" for notice in scenario.notices),
        *(f"Note: {remark}." for remark in scenario.flags.policy.remarks),
        *(f"Warning: {warning}" for warning in scenario.warnings),
    ]
    print("\n".join(lines), file=sys.stderr, flush=True)


def write_replay(folder: OutputFolder, study: Study) -> Path:
    """Return the report's path."""
    folder.write_lines("schedule.csv", _schedule_lines(study))
    return folder.write_text("report.html", page(study))


def write_sizing(folder: OutputFolder, study: Study, sizing: Sizing, advice: Advice) -> Path:
    """Return the report's path. The study is that of the sizing's limit."""
    folder.write_lines("schedule.csv", _schedule_lines(study))
    folder.write_lines("recommended.csv", _schedule_lines(advice.study))
    folder.write_csv("curve.csv", Point._fields, sizing.curve)
    return folder.write_text("report.html", proposal.page(advice))


def _schedule_lines(study: Study) -> Iterator[str]:
    """No cell needs quotes, and the csv module takes ten times as long."""
    log, schedule = study.scenario.log, study.schedule
    rows, kw = [f"{each.row}," for each in log.sessions], lambda w: f",{w / 1000:.10g}\n"

    def start(slot: int) -> str:
        return log.clock.local(study.problem.start_s.item(slot)).isoformat()

    yield "session,start,kw\n"
    columns = ((schedule.session, rows.__getitem__), (schedule.slot, start), (schedule.power_w, kw))
    for first in range(0, len(schedule.slot), ROWS_AT_ONCE):
        cells = []
        for column, text in columns:
            values, which = np.unique(column[first : first + ROWS_AT_ONCE], return_inverse=True)
            cells.append(np.array([*map(text, values.tolist())], object)[which])
        yield "".join(np.column_stack(cells).ravel().tolist())


def print_sizing(study: Study, sizing: Sizing, advice: Advice, report: Path) -> None:
    flags = study.scenario.flags
    if flags.output.as_json:
        print_json(_sizing_json(study, sizing, advice) | {"report": report})
        return
    limits = proposal.yardsticks(advice)
    if sizing.capacity_kw != advice.best_case_kw:
        limits.append(("Exactly as the flags say (schedule.csv)", sizing.capacity_kw))
    _print_paragraphs(proposal.answer(advice))
    _print_table(Table("", ["Limit", "kW"], [(name, f"{kw:,.1f}") for name, kw in limits]))
    print()
    for part in (proposal.assumptions, proposal.certainty, proposal.money):
        _print_paragraphs(part(advice))
    if flags.live:
        print(f"Live, {sizing.capacity_kw:g} kW served {percent(study.ours.served_share)}.\n")
    print(f"Report: {report}")


def _print_paragraphs(paragraphs: Iterable[str]) -> None:
    if lines := [textwrap.fill(paragraph, LINE_WIDTH) for paragraph in paragraphs]:
        print(*lines, "", sep="\n")


def print_replay(study: Study, report: Path) -> None:
    if study.scenario.flags.output.as_json:
        print_json(_json(study) | {"report": report})
        return
    ours = study.ours
    print(
        f"Under {limit_text(study)}, {ours.served.sum():,} of "
        f"{counted(len(ours.served), 'driver')} ({percent(ours.served_share)}) are fully served."
    )
    if foresight := foresight_text(study):
        print(textwrap.fill(foresight, LINE_WIDTH))
    print()
    _print_table(comparison(study))
    if table := costs(study):
        print()
        _print_table(table)
    print(f"\nReport: {report}")


def _print_table(table: Table) -> None:
    rows = [[str(cell) for cell in row] for row in (table.header, *table.rows)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for name, *figures in rows:
        print(name.ljust(widths[0]), *map(str.rjust, figures, widths[1:]), sep="  ")


def _figures(study: Study, outcome: Outcome) -> dict[str, object]:
    bill = study.bill(outcome)._asdict()
    return {
        "delivered_kwh": round(outcome.delivered_kwh, 9),
        "peak_kw": outcome.peak_kw,
        "served_share": outcome.served_share,
        "stranded": int(outcome.stranded.sum()),
        "pauses_per_session": float(outcome.pauses.mean()),
        "most_pauses": int(outcome.pauses.max()),
        **{name: figure and round(figure, 9) for name, figure in bill.items()},
    }


def _json(study: Study) -> dict[str, object]:
    log = study.scenario.log
    others = study.baselines | {"no_control": study.no_control}
    if study.at_once:
        others["at_once"] = study.at_once
    result: dict[str, object] = {
        "sessions": len(log.sessions),
        "skipped": len(log.skipped),
        "invented": bool(log.origin),
        "plan_on": study.scenario.flags.plan_on,
        "first_arrival": log.first_arrival.isoformat(),
        "mean_stay_h": round(fmean(log.stays_h), 6),
        "demand_kwh": round(study.demand_kwh, 9),
        **_figures(study, study.ours),
        "hindsight_kwh": study.hindsight_kwh and round(study.hindsight_kwh, 9),
        "hindsight_cost": study.hindsight_cost and round(study.hindsight_cost, 9),
        "baselines": {name: _figures(study, outcome) for name, outcome in others.items()},
        "columns": log.columns,
    }
    if study.problem.site.circuits:
        result["limits"] = study.use.figures()
    return result


def _scaled_roots(study: Study, capacity_kw: float) -> dict[str, object]:
    site = study.problem.site
    if not site.circuits:
        return {}
    return {
        "scale": round(capacity_kw / roots_kw(study.scenario.flags.site), 6),
        "roots": {root.name: {"amps": root.amps, "kw": root.kw} for root in roots(site)},
    }


def _sizing_json(study: Study, sizing: Sizing, advice: Advice) -> dict[str, object]:
    lived, worst = advice.study, proposal.worst_period(advice.study)
    return {
        "recommended_kw": advice.recommended_kw,
        "equal_split_kw": advice.equal_split_kw,
        "no_control_kw": lived.no_control.peak_kw,
        "best_case_kw": advice.best_case_kw,
        "no_waiting_kw": advice.no_waiting_kw,
        "capacity_kw": sizing.capacity_kw,
        **_json(study),
        **_scaled_roots(study, sizing.capacity_kw),
        "curve": [point._asdict() for point in sizing.curve],
        "recommended": {
            "plan_on": lived.scenario.flags.plan_on,
            "min_rate_kw": lived.scenario.flags.min_rate,
            **_figures(lived, lived.ours),
            **_scaled_roots(lived, advice.recommended_kw),
            "fuses": [fuse._asdict() | {"kw": fuse.kw} for fuse in proposal.fuses_of(advice)],
            "worst": worst._asdict() | {"first_day": worst.first_day.isoformat()},
            "spread": advice.spread._asdict(),
        },
    }
