"""Which experiments to run, and the tables that their results go into."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

Row: TypeAlias = dict[str, Any]
Results: TypeAlias = dict[str, list[Row]]
"""Rows for each of several tables, by the table's name."""
Task: TypeAlias = Callable[[], Results]
"""One piece of work that depends on no other, and can be sent to another process."""

PLAYERS = EVS = 50
PAPER_PRICES = tuple(tenths / 10 for tenths in range(11))


@dataclass(frozen=True)
class Plan:
    seeds: range
    rounds: int
    prices: tuple[float, ...] = (*PAPER_PRICES, 1.5, 2.0, 3.0)
    """The paper stops at 1, where the capacity still binds."""
    capacity_shares: tuple[float, ...] = tuple(quarters / 4 for quarters in range(2, 13))
    gammas: tuple[float, ...] = (0.01, 0.1, 1.0, 10.0)
    player_counts: tuple[int, ...] = (2, 5, 10, 20, PLAYERS)
    exponents: tuple[int, ...] = (1, 2, 4, 8)
    exaggerations: tuple[int, ...] = (2, 5)


class Rows(list[Row]):
    """A table with the few queries that figures and claims need."""

    def where(self, **values: object) -> "Rows":
        return Rows(row for row in self if all(row[name] == v for name, v in values.items()))

    def column(self, name: str) -> Any:
        return np.array([row[name] for row in self])

    def mean(self, name: str) -> float:
        return float(self.column(name).mean())

    def by(self, name: str) -> dict[Any, "Rows"]:
        """The rows with each value of a column, in order of first appearance."""
        groups: dict[Any, Rows] = {}
        for row in self:
            groups.setdefault(row[name], Rows()).append(row)
        return groups

    def means(self, key: str, name: str) -> dict[Any, float]:
        return {value: rows.mean(name) for value, rows in self.by(key).items()}

    def span(self, name: str, style: str = ".3f") -> str:
        """The lowest and highest value, for a sentence."""
        values = self.column(name)
        return " to ".join(dict.fromkeys(format(v, style) for v in (values.min(), values.max())))


Tables: TypeAlias = dict[str, Rows]


def collect(results: Iterable[Results]) -> Tables:
    tables: Tables = {}
    for result in results:
        for name, rows in result.items():
            tables.setdefault(name, Rows()).extend(rows)
    return tables
