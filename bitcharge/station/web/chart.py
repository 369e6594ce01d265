"""Lay out load, capacity and prices over time as SVG paths."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime

from bitcharge.common.wire.outlook import QUARTER_S
from bitcharge.station.protocol.status import TariffStatus
from bitcharge.station.web.history import PowerMeans
from bitcharge.station.web.snapshot import STALE_AFTER_S
from bitcharge.station.web.wording import Wording

# The page stretches this square to fit, and sets the labels as text so that they stay legible.
SIZE = 1000
# A young station's few points would be a sliver, so the time axis grows through these lengths.
WINDOWS_S = (60, 120, 240, 600, 1200, 3600, 4 * 3600, 12 * 3600, 24 * 3600)
TIME_STEPS = 4

Corner = tuple[float, float]


@dataclass(frozen=True)
class ChartLayout:
    capacity_line: str
    granted_line: str
    granted_area: str
    draw_line: str
    power_labels: list[str]
    """From the top down, evenly spaced."""
    time_labels: list[str]


@dataclass(frozen=True)
class PriceLayout:
    line: str
    area: str
    price_labels: list[str]
    """From the top down, evenly spaced."""
    time_labels: list[str]


def lay_out_prices(tariff: TariffStatus, say: Wording) -> PriceLayout:
    """The axis always holds 0, and prices may lie below it."""
    prices = tariff.prices
    lowest = min(0.0, *prices)
    highest = max(0.0, *prices)
    step = _round_step(max(highest - lowest, 0.01))
    bottom = math.floor(lowest / step)
    top = max(math.ceil(highest / step), bottom + 1)
    # Whole hours between the labels.
    quarters = 4 * TIME_STEPS * math.ceil(len(prices) / (4 * TIME_STEPS))

    def place(quarter: int, price: float) -> Corner:
        y = (top - price / step) / (top - bottom)
        return round(SIZE * quarter / quarters, 1), round(SIZE * y, 1)

    run = [place(at + end, price) for at, price in enumerate(prices) for end in (0, 1)]
    times_s = (
        tariff.start_unix_s + QUARTER_S * quarters * at / TIME_STEPS for at in range(TIME_STEPS + 1)
    )
    decimals = max(0, -math.floor(math.log10(step)))
    return PriceLayout(
        line=_path([run]),
        area=_path([[place(0, 0), *run, place(len(prices), 0)]]),
        price_labels=[say.price(step * at, decimals) for at in range(top, bottom - 1, -1)],
        time_labels=[say.day_and_time(datetime.fromtimestamp(at_s)) for at_s in times_s],
    )


def lay_out(points: Sequence[PowerMeans], span_s: float, now_s: float, say: Wording) -> ChartLayout:
    age_s = min(now_s - points[0].start_s, span_s) if points else 0
    window_s = next(window_s for window_s in WINDOWS_S if window_s >= age_s)
    shown = [point for point in points if point.end_s >= now_s - window_s]
    highest_w = max((max(p.capacity_w, p.granted_w or 0, p.draw_w or 0) for p in shown), default=0)
    step_w, steps = _power_axis(highest_w)

    def place(time_s: float, power_w: float) -> Corner:
        x = max(0.0, 1 - (now_s - time_s) / window_s)
        return round(SIZE * x, 1), round(SIZE * (1 - power_w / (step_w * steps)), 1)

    def runs(power_of: Callable[[PowerMeans], float | None]) -> list[list[Corner]]:
        return [[place(*corner) for corner in run] for run in _staircases(shown, power_of)]

    granted = runs(lambda point: point.granted_w)
    return ChartLayout(
        capacity_line=_path(runs(lambda point: point.capacity_w)),
        granted_line=_path(granted),
        granted_area=_path([[(run[0][0], SIZE), *run, (run[-1][0], SIZE)] for run in granted]),
        draw_line=_path(runs(lambda point: point.draw_w)),
        power_labels=[say.tenths(step_w * step / 1000) for step in range(steps, -1, -1)],
        time_labels=[_ago(window_s * step / TIME_STEPS, say) for step in range(TIME_STEPS, -1, -1)],
    )


def _power_axis(highest_w: float) -> tuple[float, int]:
    """A round step, and how many of them leave a little room above the highest value."""
    top_w = max(highest_w * 1.04, 1000)
    step_w = _round_step(top_w)
    return step_w, math.ceil(top_w / step_w)


def _round_step(span: float) -> float:
    """Six of them cover the span."""
    decade: float = 10 ** math.floor(math.log10(span / 6))
    return next(decade * factor for factor in (1, 2, 5, 10, 20) if decade * factor * 6 >= span)


def _staircases(
    points: Sequence[PowerMeans], power_of: Callable[[PowerMeans], float | None]
) -> Iterator[list[Corner]]:
    """Each value holds until the next. The line breaks where nothing is known."""
    run: list[Corner] = []
    for point in points:
        power_w = power_of(point)
        if run and (power_w is None or point.start_s - run[-1][0] > STALE_AFTER_S):
            yield run
            run = []
        if power_w is None:
            continue
        if run and run[-1][1] == power_w:
            run[-1] = point.end_s, power_w
            continue
        if run:
            run[-1] = point.start_s, run[-1][1]
        run += [(point.start_s, power_w), (point.end_s, power_w)]
    if run:
        yield run


def _path(runs: list[list[Corner]]) -> str:
    return "".join("M" + "L".join(f"{x:g} {y:g}" for x, y in run) for run in runs)


def _ago(seconds: float, say: Wording) -> str:
    if not seconds:
        return say("now")
    size_s, unit = (3600, "h") if seconds >= 3600 else (60, "min") if seconds >= 60 else (1, "s")
    return f"\N{MINUS SIGN}{say.tenths(seconds / size_s)} {unit}"
