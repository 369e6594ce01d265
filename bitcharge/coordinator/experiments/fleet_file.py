"""Reads a fleet file: a table with one EV in each row."""

import logging
import math
import re
from pathlib import Path

from bitcharge.coordinator.experiments.fleet import Fleet
from bitcharge.errors import InputError
from bitcharge.ev_client.bidding.preferences import range_problem
from bitcharge.ev_client.bidding.utilities import PARAMETERS, SHAPE, utility_parameters
from bitcharge.tables.numbers import NumberReader, is_missing
from bitcharge.tables.table import Row, Table, names, read_table
from bitcharge.tables.text import fold, quote

COLUMNS = ("id", "utility", "eta", "chi", "psi", "price", "weight", "max_rate")
PLACE = ("bay", "phases")
"""Optional, and of use only on a site."""
DEFAULTS = {"price": 0.0, "weight": 1.0}
IN_KW = ("chi", "psi", "max_rate")
HEADER_HINT = f"A fleet file starts with the line {','.join(COLUMNS)}"

log = logging.getLogger(__name__)


def read_fleet(path: Path | str, utility: str | None = None) -> Fleet:
    """A `utility` is every EV's, whatever the file says."""
    table = read_table(path, names(*COLUMNS, *PLACE))
    reader = _RowReader(table, utility)
    if not table.rows:
        raise InputError(f"{table.name} has no EVs. Add one row for each below the header.")
    lines: dict[str, int] = {}
    kinds, numbers, places = [], [], []
    for row in table.rows:
        ev_id, kind, values = reader.read(row)
        if ev_id in lines:
            raise InputError(
                f"{table.where(row)}: duplicate id {quote(ev_id)}, first used on "
                f"{table.line_word} {lines[ev_id]}. Give each EV an id of its own."
            )
        lines[ev_id] = row.line
        kinds.append(kind)
        numbers.append(values)
        places.append(reader.place(row))
    for notice in (*table.notices, *reader.notices.values()):
        log.warning("%s", notice)
    eta, chi, psi, price, weight, max_rate_kw = zip(*numbers, strict=True)
    bays, phases = zip(*places, strict=True)
    return Fleet(
        kinds,
        max_rate_kw,
        eta=eta,
        chi=chi,
        psi=psi,
        price=price,
        weight=weight,
        ids=list(lines),
        bays=bays,
        phases=phases,
    )


class _RowReader:
    def __init__(self, table: Table, utility: str | None) -> None:
        self._table = table
        self._utility = utility
        # A table never names a module: reading data must not run code.
        self._parameters = PARAMETERS if utility is None else {utility: utility_parameters(utility)}
        self._columns = {
            name: at for name in COLUMNS + PLACE if (at := table.find(name)) is not None
        }
        self.notices: dict[str, str] = {}
        unknown = [
            name
            for at, name in enumerate(table.columns)
            if at not in self._columns.values() and any(table.cells(at))
        ]
        # Beside a column that we do not know, a missing one is more likely misspelt than meant.
        required = ("id", "max_rate") if utility else ("id", "utility", "max_rate")
        for name in (*required, *(DEFAULTS if unknown else ())):
            self._require(name)
        if unknown:
            ignored = ", ".join(map(quote, unknown[:10]))
            self.notices["unknown"] = f"{table.name}: ignored the columns {ignored}."
        numeric = [at for name, at in self._columns.items() if name in COLUMNS[2:]]
        self._numbers = NumberReader.for_columns(table, numeric)

    def read(self, row: Row) -> tuple[str, str, list[float]]:
        where = self._table.where(row)
        if row.fault:
            raise InputError(f"{where}: {row.fault}.")
        ev_id = self._cell(row, "id")
        kind = self._utility or fold(self._cell(row, "utility"))
        if not ev_id:
            raise InputError(f"{where}: the id is empty. Give each EV an id of its own.")
        if kind not in self._parameters:
            raise InputError(
                f"{where}: the utility {quote(self._cell(row, 'utility'))} is not known. "
                f"Use one of {', '.join(PARAMETERS)}, or give your own with --utility."
            )
        return ev_id, kind, [self._number(row, name, kind) for name in COLUMNS[2:]]

    def place(self, row: Row) -> tuple[str, int]:
        cell = self._cell(row, "phases")
        if not (is_missing(cell) or re.fullmatch("[123]([.,]0*)?", cell)):
            where = self._table.where(row)
            raise InputError(f"{where}: phases must be 1, 2 or 3, or empty, not {quote(cell)}.")
        return self._cell(row, "bay"), 0 if is_missing(cell) else int(cell[0])

    def _number(self, row: Row, name: str, kind: str) -> float:
        cell, where = self._cell(row, name), self._table.where(row)
        if name in SHAPE and name not in self._parameters[kind]:
            if not is_missing(cell):
                self.notices.setdefault(name, f"{where}: a {kind} utility has no {name}; ignored.")
            return math.nan
        if name in DEFAULTS and not cell:
            return DEFAULTS[name]
        self._require(name)
        try:
            value = self._numbers.read(cell, "kw" if name in IN_KW else "")
        except ValueError as error:
            raise InputError(f"{where}: {name} needs a number, but {error}.") from None
        if problem := range_problem("max_rate_kw" if name == "max_rate" else name, value):
            raise InputError(f"{where}: {name} {problem}.")
        return value

    def _cell(self, row: Row, name: str) -> str:
        return str(row.cells[self._columns[name]]) if name in self._columns else ""

    def _require(self, name: str) -> None:
        if name not in self._columns:
            raise InputError(
                f"{self._table.name}: the column {quote(name)} is missing (found "
                f"{self._table.list_columns()}). {HEADER_HINT}"
            )
