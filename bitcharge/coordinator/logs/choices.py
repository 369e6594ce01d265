"""Choose among the columns that could play a role, or refuse and name the flag."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from bitcharge.coordinator.logs.sample import Columns, Sample
from bitcharge.errors import InputError
from bitcharge.tables.columns import Kind, column_kinds, join_cells, join_names
from bitcharge.tables.table import Table
from bitcharge.tables.text import quote, words


@dataclass
class Chooser:
    table: Table
    named: Mapping[str, Columns]
    """By --column."""
    notices: list[str] = field(default_factory=list)

    @cached_property
    def sample(self) -> Sample:
        return Sample(self.table)

    @cached_property
    def kinds(self) -> list[set[Kind]]:
        return [column_kinds(self.table, column) for column in range(len(self.table.columns))]

    def free(self) -> list[tuple[int, str]]:
        """The columns that no flag has claimed."""
        claimed = {column for columns in self.named.values() for column in columns}
        return [(i, name) for i, name in enumerate(self.table.columns) if i not in claimed]

    def best(self, role: str, ranks: Mapping[Columns, int]) -> Columns:
        if not ranks:
            return ()
        tied = [columns for columns in ranks if ranks[columns] == max(ranks.values())]
        names = {columns: words(join_names(self.table, columns)) for columns in tied}
        first, *rivals = sorted(tied, key=lambda columns: len(names[columns].split()))
        # Beside "Energy", "Eco energy" is something more special.
        rivals = [each for each in rivals if not {*names[first].split()} < {*names[each].split()}]
        rivals = [each for each in rivals if role != "estimated" and not self.agree(first, each)]
        if rivals:
            raise self.doubt(role, first, *rivals)
        return self.stand_in(role, first) if ranks[first] < 0 else first

    def doubt(self, role: str, *rivals: Columns) -> InputError:
        *others, last = map(self.quoted, rivals[:8])
        return InputError(
            f"{self.table.name}: {'each of' if others[1:] else 'both'} {', '.join(others)} and "
            f"{last} could be the {role}. Choose with --column {role}=NAME."
        )

    def quoted(self, columns: Columns) -> str:
        return quote(join_names(self.table, columns))

    def agree(self, one: Columns, other: Columns) -> bool:
        """Whether two candidates hold the same, or are named alike but for their unit."""
        names = [words(join_names(self.table, columns)) for columns in (one, other)]
        bare = {re.sub(r"\b([km]?wh|h|min|s|hh|mm|ss)\b", "", name).strip() for name in names}
        return (names[0] != names[1] and len(bare) == 1) or all(
            join_cells(row, one) == join_cells(row, other) for row in self.table.rows
        )

    def stand_in(self, role: str, columns: Columns) -> Columns:
        if columns:
            self.notices.append(
                f"{self.table.name} has no clear column for the {role}, so {self.quoted(columns)} "
                f"stands in. Name another with --column {role}=NAME."
            )
        return columns

    def missing(self, role: str, what: str, other_fix: str = "") -> InputError:
        is_garbled = any("not UTF-8" in notice for notice in self.table.notices)
        return InputError(
            f"{self.table.name}: no column was recognised as the {what}. Name it with "
            f"--column {role}=NAME{other_fix}. The columns are {self.table.list_columns()}."
            + (" If they look garbled, give --encoding." if is_garbled else "")
            + "".join(f"\n{notice}" for notice in (*self.table.notices, *self.notices))
        )
