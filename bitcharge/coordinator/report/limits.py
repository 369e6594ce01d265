"""How much of each limit of a site was used, for a report and for JSON."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from itertools import groupby

import numpy as np
from numpy.typing import ArrayLike

from bitcharge.common.site.loads import LINES, TOTAL, UNEVEN
from bitcharge.common.site.wiring import Limit, Site
from bitcharge.coordinator.report.chart import Chart, Colour, Floats, Series
from bitcharge.coordinator.report.page import Block, Table

MOST_CHARTS = 12
LINE_COLOURS: dict[str, Colour] = {"L1": "blue", "L2": "orange", "L3": "green"}


@dataclass(frozen=True)
class LimitUse:
    """All in watts, as limits are counted, with a row for each `x` and a column for each limit."""

    site: Site
    limits: Mapping[Limit, ArrayLike]
    """Each limit's watts: one number, or one for each `x`."""
    x: ArrayLike
    used_w: Floats

    def columns(self) -> dict[str, Floats]:
        """For a CSV file."""
        return {f"{limit} {_unit(limit)}": self._used(limit) for limit in self.limits}

    def figures(self) -> list[dict[str, object]]:
        """For JSON."""
        return [
            {
                "circuit": limit.circuit or None,
                "part": limit.part,
                "unit": _unit(limit),
                "limit": round(float(self._most(limit).max()), 3),
                "peak": round(float(self._used(limit).max()), 3),
                "last": round(float(self._used(limit)[-1]), 3),
            }
            for limit in self.limits
        ]

    def blocks(self, x_label: str, x_origin: datetime | None = None) -> list[Block]:
        """A chart for each circuit's lines, total and imbalance, and a table of all limits."""
        kinds = [list(alike) for _, alike in groupby(self.limits, _title)]
        fullest = sorted(kinds, key=lambda alike: -max(map(self._peak_share, alike)))[:MOST_CHARTS]
        charts = [self._chart(alike, x_label, x_origin) for alike in kinds if alike in fullest]
        rows = [
            [
                limit.circuit or "All bays",
                limit.part,
                f"{self._most(limit).max():,.1f} {_unit(limit)}",
                f"{self._used(limit).max():,.1f} {_unit(limit)}",
                f"{self._peak_share(limit):.1%}",
            ]
            for limit in self.limits
        ]
        note = f"Only the {MOST_CHARTS} fullest have a chart." if len(charts) < len(kinds) else ""
        return [*charts, Table("Limits", ["Circuit", "Of", "Limit", "Peak", "Used"], rows, note)]

    def _chart(self, limits: list[Limit], x_label: str, x_origin: datetime | None) -> Chart:
        alike = all(np.array_equal(self._most(each), self._most(limits[0])) for each in limits)
        series = []
        for limit in limits:
            line = limit.part.split()[-1]
            name, colour = (line, LINE_COLOURS[line]) if line in LINES else ("Granted", None)
            series.append(Series(name, self.x, self._used(limit), colour=colour, steps=True))
            if not alike:
                series.append(Series(name, self.x, self._most(limit), "dashed", colour, True))
        if alike:
            series.append(Series("Limit", self.x, self._most(limits[0]), "dashed", "red", True))
        note = "" if alike else "Each dashed line is that line's limit."
        if limits[0].part in UNEVEN:
            note = "What each line carries beyond the least loaded one."
        return Chart(_title(limits[0]), x_label, _unit(limits[0]), series, note, x_origin=x_origin)

    def _in_unit(self, limit: Limit, power_w: ArrayLike) -> Floats:
        per_unit = 1000 if limit.part == TOTAL else self.site.voltage_v
        in_unit: Floats = np.atleast_1d(np.asarray(power_w, float) / per_unit)
        return in_unit

    def _most(self, limit: Limit) -> Floats:
        return self._in_unit(limit, self.limits[limit])

    def _used(self, limit: Limit) -> Floats:
        return self._in_unit(limit, self.used_w[:, list(self.limits).index(limit)])

    def _peak_share(self, limit: Limit) -> float:
        return float((self._used(limit) / np.maximum(self._most(limit), 1e-9)).max())


def _unit(limit: Limit) -> str:
    return "kW" if limit.part == TOTAL else "A"


def _title(limit: Limit) -> str:
    what = "total" if limit.part == TOTAL else "imbalance" if limit.part in UNEVEN else "lines"
    return f"{limit.circuit or 'All bays'}: {what}"
