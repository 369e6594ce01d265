"""Read what an inverter or a meter recorded of solar generation."""

from collections import Counter
from itertools import pairwise
from pathlib import Path

from bitcharge.errors import InputError
from bitcharge.tables.numbers import DECIMAL_FIX
from bitcharge.tables.series import (
    UNITS_PER_KW,
    Point,
    Series,
    SeriesHints,
    SeriesTable,
    header_score,
    in_order,
    is_daily,
    stamp_wall_s,
)
from bitcharge.tables.table import Row, read_table
from bitcharge.tables.text import quote
from bitcharge.tables.times import HOUR_S

# A site's panels hardly peak above 1,000 kW, nor below 200 W.
_MOST_IF_KW = 200
_LEAST_IF_W = 1000
_MAX_PLANT_KW = 1_000_000
_UNIT_FIX = "Give --solar-unit kW or --solar-unit W."
_UNIT_NAMES = {"w": "W", "kw": "kW", "wh": "Wh", "kwh": "kWh", "mw": "MW", "mwh": "MWh"}


def read_solar_series(path: Path | str, hints: SeriesHints) -> Series:
    """A reading that is lost or unusable counts as no sun, which errs on the safe side."""
    table = read_table(path, header_score)
    found = SeriesTable.find(table, "solar", hints)
    notices = list(table.notices)
    points, daily, cell_unit = _read_points(found, notices)
    unit = hints.unit or cell_unit or found.stated_unit or _guess_unit(found, points, notices)
    scale = _kw_per_unit(found, unit, points, notices)
    if -min(point.power_kw for point in points) > 2 * max(point.power_kw for point in points):
        raise InputError(
            f"{table.name}: {quote(found.power_name)} is mostly negative. "
            "Write generation as positive numbers."
        )
    points = [
        Point(wall_s, offset_s, max(0.0, value * scale)) for wall_s, offset_s, value in points
    ]
    # Loggers mark "no value" with a figure such as 4294967295.
    if any(point.power_kw > _MAX_PLANT_KW for point in points):
        notices.append(f"{table.name}: readings over {_MAX_PLANT_KW:,} kW count as no sun.")
        points = [p._replace(power_kw=0.0) if p.power_kw > _MAX_PLANT_KW else p for p in points]
    return Series(table.name, _with_dark_gaps(points, daily), daily, tuple(notices))


def _read_points(found: SeriesTable, notices: list[str]) -> tuple[list[Point], bool, str | None]:
    """The readings in the file's own unit, and that unit if the cells give it."""
    table, stamps = found.table, found.stamps()
    order, daily = found.order(stamps), is_daily(stamps)
    numbers = found.numbers(DECIMAL_FIX)
    points: list[Point] = []
    unusable: list[Row] = []
    first_unit = None
    for row, stamp in zip(table.rows, stamps, strict=True):
        wall_s = stamp_wall_s(stamp, order, daily)
        try:
            value, unit = numbers.quantity(row.cells[found.power])
            first_unit = first_unit or unit or None
            if unit and first_unit and unit != first_unit:
                value *= UNITS_PER_KW[first_unit] / UNITS_PER_KW[unit]
        except (ValueError, KeyError):
            value = None
        if value is None or wall_s is None or row.fault:
            unusable.append(row)
            value = 0.0
        if stamp and wall_s is not None:
            points.append(Point(wall_s, stamp.offset_s, value))
    if len(unusable) == len(table.rows):
        raise InputError(
            f"{table.where(table.rows[0])}: no row has both a time and a power. "
            "Write rows like 2024-06-30 12:00,4.2 under a header like time,kW."
        )
    ordered = list(in_order(points, daily))
    if len(ordered) * 1.5 < len(points):
        raise InputError(
            f"{table.name} gives most times more than once. Keep one series, with each row's "
            "whole date in one column."
        )
    if unusable:
        notices.append(
            f"{table.where(unusable[0])} has no usable time or power, and counts as no sun "
            f"({len(unusable)} in all)."
        )
    return ordered, daily, first_unit


def _guess_unit(found: SeriesTable, points: list[Point], notices: list[str]) -> str:
    # Not the very highest of a long series, which may be a glitch.
    peak = sorted(abs(point.power_kw) for point in points)[-1 - len(points) // 200]
    label = f"{found.table.name}: {quote(found.power_name)} names no unit and peaks near {peak:g}"
    if _MOST_IF_KW < peak < _LEAST_IF_W:
        raise InputError(f"{label}, which could be kW or W. {_UNIT_FIX}")
    unit = "kw" if peak <= _MOST_IF_KW else "w"
    notices.append(f"{label}, so it was read as {_UNIT_NAMES[unit]} (see --solar-unit).")
    return unit


def _kw_per_unit(found: SeriesTable, unit: str, points: list[Point], notices: list[str]) -> float:
    if unit in UNITS_PER_KW:
        return 1 / UNITS_PER_KW[unit]
    label = f"{found.table.name}: {quote(found.power_name)}"
    if unit not in _UNIT_NAMES:
        raise InputError(
            f"{label} is not a power in kW or W. Name another with --column solar=NAME."
        )
    step_s = _regular_step_s(points)
    changes = [b.power_kw - a.power_kw for a, b in pairwise(points) if a.power_kw and b.power_kw]
    rises, falls = sum(change > 0 for change in changes), sum(change < 0 for change in changes)
    is_counter = rises > 3 and falls * 5 < rises
    if step_s is None or step_s > HOUR_S or is_counter:
        raise InputError(
            f"{label} is an energy, but not that of equal steps of up to an hour. "
            "Export the power instead, or name its column with --column solar=NAME."
        )
    notices.append(f"{label} was read as {_UNIT_NAMES[unit]} in each {step_s / 60:g} minutes.")
    return HOUR_S / step_s / UNITS_PER_KW[unit.removesuffix("h")]


def _regular_step_s(points: list[Point]) -> float | None:
    steps_s = Counter(round(b.wall_s - a.wall_s, -1) for a, b in pairwise(points))
    for step_s, count in steps_s.most_common(1):
        if step_s > 0 and count >= 0.75 * (len(points) - 1):
            return step_s
    return None


def _with_dark_gaps(points: list[Point], daily: bool) -> tuple[Point, ...]:
    """Loggers leave out nights and outages, and their last reading does not hold through those."""
    step_s = _regular_step_s(points) if len(points) > 4 else None
    if step_s is None:
        return tuple(points)
    ends = [
        point._replace(wall_s=point.wall_s + step_s, power_kw=0.0)
        for point, later in zip(points, [*points[1:], None], strict=True)
        if later is None or later.wall_s - point.wall_s > max(2 * step_s, HOUR_S + step_s)
    ]
    if daily:
        ends = [end for end in ends if end.wall_s < points[0].wall_s + 24 * HOUR_S]
    return in_order([*points, *ends], daily)
