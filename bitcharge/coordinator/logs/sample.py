"""What a log's first rows show about its columns, whatever those are called."""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cache, cached_property
from itertools import islice, pairwise
from statistics import median

from bitcharge.tables.columns import read_stamp
from bitcharge.tables.numbers import NumberReader, marks_shown
from bitcharge.tables.table import Table
from bitcharge.tables.times import DATE_ORDERS, DAY_S, SECONDS_IN, Stamp, parse_duration_s

Columns = tuple[int, ...]
"""One column, or a date's and a time's, or a meter's readings at the start and the end."""
Values = list[float]
"""One for each row. NaN, which fails every comparison, where there is none."""

ODD_STAY_S = 20 * DAY_S
"""Swapping day and month turns a stay over midnight into one of a month, or a negative one."""
_ROWS = 200
_SAME_S = 360
_MOST_GROUPINGS = 12


def known(values: Sequence[float]) -> Values:
    return [value for value in values if not math.isnan(value)]


def typical(values: Sequence[float]) -> float:
    return median(known(values) or [math.nan])


def minus(values: Values, others: Values) -> Values:
    return [value - other for value, other in zip(values, others, strict=True)]


def share(values: Sequence[float], low: float, high: float) -> float:
    return sum(low <= value <= high for value in values) / max(1, len(known(values)))


def same_time_of_day(values_s: Values, others_s: Values) -> bool:
    apart_s = [(gap_s + _SAME_S) % DAY_S for gap_s in minus(values_s, others_s)]
    return share(apart_s, 0, 2 * _SAME_S) >= 0.75


def counts_thousands(cells: Sequence[str], unit: str | None) -> NumberReader | None:
    """For durations such as `1.910` among whole minutes: no stay is timed to a thousandth."""
    proven, doubtful = marks_shown(cells)
    is_whole = unit in ("s", "ms") or (unit == "min" and any(map(str.isdigit, cells)))
    if doubtful and is_whole and not proven:
        return NumberReader("." if "," in doubtful else ",")
    return None


class Sample:
    def __init__(self, table: Table) -> None:
        self.rows = list(islice((row for row in table.rows if not row.fault), _ROWS))
        self.numbers, self._stamps = cache(self._numbers), cache(self._read_stamps)

    def _numbers(self, column: int, time_unit: str | None = None) -> Values:
        cells = [row.cells[column] for row in self.rows]
        proven, doubtful = marks_shown(cells)
        mark = min(proven, default="," if "," in (doubtful or "") else ".")
        reader = counts_thousands(cells, time_unit) or NumberReader(mark)

        def read(cell: str) -> float:
            try:
                value, unit = reader.quantity(cell)
            except ValueError:
                return math.nan
            return value if unit in ("", "wh", "kwh") else math.nan

        return list(map(read, cells))

    def _read_stamps(self, columns: Columns) -> list[Stamp | None]:
        return [read_stamp(row, columns) for row in self.rows]

    def times_s(self, columns: Columns, order: str) -> Values:
        """As written. A time with no date counts from midnight."""
        found = (s and (s.wall_s(order) if s.days else s.time_s) for s in self._stamps(columns))
        return [math.nan if at_s is None else at_s for at_s in found]

    def order(self, columns: Columns) -> str:
        """The date order under which most rows have a date, and those lie closest together."""

        def fit(order: str) -> tuple[int, float]:
            times_s = known(self.times_s(columns, order)) or [0]
            return len(times_s), min(times_s) - max(times_s)

        return max(DATE_ORDERS, key=fit)

    def gaps_s(self, start: Columns, end: Columns) -> Values:
        order = self.order(start)
        return minus(self.times_s(end, order), self.times_s(start, order))

    def is_stay(self, start: Columns, end: Columns) -> bool:
        gaps_s = self.gaps_s(start, end)
        # The same moment in another zone is always the same quarters of an hour away.
        is_copy = len(known(gaps_s)) > 2 and len({*known(gaps_s)}) <= 2
        is_copy = is_copy and self._differ_in_spelling(start, end)
        # Dates and times that were paired wrongly show only in the few stays over midnight.
        is_ordered = share(gaps_s, 0, math.inf) >= (0.8 if len(start + end) == 2 else 1)
        return is_ordered and _SAME_S < typical(gaps_s) < ODD_STAY_S / 4 and not is_copy

    def _differ_in_spelling(self, one: Columns, other: Columns) -> bool:
        offsets = [{s.offset_s for s in self._stamps(each) if s} for each in (one, other)]
        return offsets[0] != offsets[1]

    def lengths_s(self, column: int, unit: str | None = None) -> Values:
        """Of durations, which are bare numbers if there is a unit."""
        if unit:
            return [number * SECONDS_IN[unit] for number in self.numbers(column, unit)]
        found = (parse_duration_s(row.cells[column]) for row in self.rows)
        return [math.nan if length_s is None else length_s for length_s in found]


class Meters:
    """Finds the columns that count on from one session to the next, at each charger."""

    def __init__(self, sample: Sample, arrival: Columns) -> None:
        self.sample, self._arrival = sample, arrival

    @cached_property
    def _groupings(self) -> list[list[list[int]]]:
        """The rows in order of arrival: all together, and split by each column that repeats."""
        rows = self.sample.rows
        times_s = self.sample.times_s(self._arrival, self.sample.order(self._arrival))
        dated = [index for index, at_s in enumerate(times_s) if not math.isnan(at_s)]
        dated.sort(key=times_s.__getitem__)
        groupings = [[dated]]
        for cells in zip(*(row.cells for row in rows), strict=True):
            if 1 < len(set(cells)) <= len(cells) / 2 and len(groupings) < _MOST_GROUPINGS:
                groups = defaultdict(list)
                for index in dated:
                    groups[cells[index]].append(index)
                groupings.append(list(groups.values()))
        return groupings

    def steps(self, start: int, end: int, odds: float = 2) -> Values | None:
        """From each session's `end` reading to the next one's `start`, if they only rise.

        Chance must be less likely than one in `odds` to have put them in that order.
        """
        starts, ends = self.sample.numbers(start), self.sample.numbers(end)
        for grouping in self._groupings:
            groups = [[i for i in group if ends[i] > 0] for group in grouping]
            steps = [math.nan] * len(ends)
            for group in groups:
                for earlier, later in pairwise(group):
                    steps[later] = starts[later] - ends[earlier]
            # There are many ways to split the rows, so a split must be that much clearer.
            is_clear = sum(math.lgamma(len(group) + 1) for group in groups) >= (
                math.log(odds) * min(2, len(groups)) - 1e-9
            )
            # Readings are rounded, and now and then a meter is replaced.
            if is_clear and share(steps, -0.011, math.inf) >= 0.95:
                return steps
        return None

    def only_rises(self, column: int) -> bool:
        """By uneven steps, unlike a row's number."""
        steps = known(self.steps(column, column, odds=500) or [])
        return len({round(step, 3) for step in steps}) > max(3, len(steps) / 10)

    def match(self, column: int, amounts: Values) -> float:
        """The share of rows in which the column holds these amounts, in kWh or in Wh."""
        rows = zip(self.sample.numbers(column), amounts, strict=True)
        pairs = [(own, amount) for own, amount in rows if own > 0 and amount >= 0]
        hits = max(
            sum(abs(own - amount * scale) <= 0.005 * own + 0.02 for own, amount in pairs)
            for scale in (1, 1000, 0.001)
        )
        return hits / len(pairs) if len({own for own, _ in pairs}) > 1 else 0

    def adds_up(self, column: int, total: int) -> bool:
        """Whether the total, less the column, is mostly the total of another row."""
        totals, amounts = self.sample.numbers(total), self.sample.numbers(column)
        seen = {round(each * 100) + slip for each in known(totals) for slip in (-1, 0, 1)}
        rows = [
            (each, amount)
            for each, amount in zip(totals, amounts, strict=True)
            if each > amount > 0.1
        ]
        hits = len({amount for each, amount in rows if round((each - amount) * 100) in seen})
        # Small whole numbers, and tenths that lie close together, would meet by chance.
        per_unit = 100 if any(round(each * 100) % 10 for each in known(totals)) else 30
        is_sparse = len(seen) * 5 < per_unit * (max(known(totals)) - min(known(totals)))
        is_fine = any(each % 1 or each > 1000 for each, _ in rows)
        return is_sparse and is_fine and hits >= max(2, len(known(totals)) / 3)
