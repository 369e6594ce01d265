"""The circuits as the page's table: a row for each, and a cell for each of its limits."""

from collections.abc import Iterator
from typing import NamedTuple

from bitcharge.common.site.loads import LINES, TOTAL, UNEVEN
from bitcharge.common.site.wiring import WHOLE
from bitcharge.station.protocol.status import LimitStatus, Status
from bitcharge.station.web.wording import Wording


class CircuitRow(NamedTuple):
    name: str
    depth: int
    cells: list[LimitStatus | None]
    """For the three lines, and the total if any circuit limits its own."""
    is_imbalance: bool = False


def rows(status: Status, say: Wording) -> Iterator[CircuitRow]:
    limits = {(each.circuit, each.part): each for each in status.limits}
    total = [TOTAL] if any(each.part == TOTAL for each in status.limits) else []
    depths = {WHOLE: 0 if (WHOLE, TOTAL) in limits else -1}
    if status.parents and (WHOLE, TOTAL) in limits:
        yield CircuitRow(say("all_bays"), 0, [None, None, None, limits[WHOLE, TOTAL]])
    for name, parent in status.parents.items():
        depth = depths[name] = depths[parent] + 1
        yield CircuitRow(name, depth, [limits.get((name, part)) for part in (*LINES, *total)])
        if (name, UNEVEN[0]) in limits:
            cells = [limits[name, part] for part in UNEVEN]
            yield CircuitRow(
                say("imbalance"), depth, [*cells, *(None for _ in total)], is_imbalance=True
            )
