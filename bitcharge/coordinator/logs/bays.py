"""Which of a site's bays each of a log's rows is about."""

import re
from collections import Counter
from collections.abc import Collection

from bitcharge.coordinator.logs import vocabulary
from bitcharge.errors import InputError
from bitcharge.tables.columns import join_cells
from bitcharge.tables.numbers import is_missing
from bitcharge.tables.table import Row, Table
from bitcharge.tables.text import fold, quote


def _key(name: str) -> tuple[str, ...]:
    """What is left of a name after a spreadsheet: `07` and `7.0` are 7, and `a 1` is A-1."""
    text = re.sub(r"^(\d+)[.,]0+$", r"\1", fold(name))
    text = re.sub(r"(?<=\D)[\W_]+(?=\D)", "", text)
    return tuple(part.lstrip("0") for part in re.findall(r"\d+|[^\W\d_]+", text))


class BayReader:
    """With no `bays`, it passes on what the log says."""

    def __init__(
        self, table: Table, named: tuple[int, ...], free: list[int], bays: Collection[str]
    ) -> None:
        self._table, self._bays = table, bays
        keys = Counter(map(_key, bays))
        self._by_key = {key: bay for bay in bays if (key := _key(bay)) and keys[key] == 1}
        self._seen = {bay: bay for bay in bays}
        places = [column for column in free if vocabulary.is_place(table.columns[column])]
        self.columns = named or (self._choose(free, places) if bays else tuple(places[:1]))

    def bay(self, row: Row) -> str:
        """Raises ValueError with the reason."""
        cell = join_cells(row, self.columns)
        if not self._bays:
            return cell
        if bay := self._match(cell):
            return bay
        if is_missing(cell):
            raise ValueError("the bay is missing")
        raise ValueError(f"the site file has no bay {quote(cell)}")

    def _match(self, cell: str) -> str:
        if cell not in self._seen:
            self._seen[cell] = self._by_key.get(_key(cell[:200]), "")
        return self._seen[cell]

    def _choose(self, free: list[int], places: list[int]) -> tuple[int]:
        table = self._table
        rows = table.rows[:: len(table.rows) // 2000 + 1]
        found = {column: [self._match(row.cells[column]) for row in rows] for column in free}
        hits = {column: sum(map(bool, bays)) for column, bays in found.items()}
        # Any column of small numbers hits a few bays that are named by numbers.
        variety = {
            column: len(set(found[column]) - {""})
            for column, count in hits.items()
            if count * 2 > (max(hits.values()) if column in places else len(rows))
        }
        if not variety:
            raise InputError(
                f"{table.name}: no column holds the site file's bays, such as "
                f"{quote(next(iter(self._bays)))}. Name the bays as the log does, or give "
                f"--column bay=NAME. The columns are {table.list_columns()}."
            )
        best = max(variety, key=lambda column: (variety[column], column in places))
        for rival in variety:
            is_close = variety[rival] == variety[best] and (rival in places) == (best in places)
            is_better_named = rival in places and best not in places and variety[rival] > 1
            if (is_close or is_better_named) and found[rival] != found[best]:
                raise InputError(
                    f"{table.name}: both {quote(table.columns[best])} and "
                    f"{quote(table.columns[rival])} could be the bay. "
                    "Choose with --column bay=NAME."
                )
        return (best,)
