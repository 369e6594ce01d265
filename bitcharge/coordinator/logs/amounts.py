"""A log's energies and durations: their decimal marks and their units."""

from collections.abc import Callable
from statistics import median

from bitcharge.coordinator.logs import vocabulary
from bitcharge.coordinator.logs.options import LogOptions
from bitcharge.coordinator.logs.sample import Columns, counts_thousands
from bitcharge.errors import InputError
from bitcharge.tables.columns import join_names
from bitcharge.tables.numbers import (
    DECIMAL_FIX,
    NumberReader,
    is_missing,
    marks_shown,
    parse_quantity,
)
from bitcharge.tables.table import Row, Table
from bitcharge.tables.text import quote, words
from bitcharge.tables.times import SECONDS_IN, parse_duration_s

MAX_ENERGY_KWH = 2000
_UNITS_PER_KWH = {"kwh": 1.0, "wh": 1000.0, "mwh": 0.001}
_UNIT_NAMES = {"kwh": "kWh", "wh": "Wh", "mwh": "MWh"}

# A log's middle session is hardly above 200 kWh, and hardly below 1,000 Wh.
_MOST_IF_KWH = 200
_LEAST_IF_WH = 1000


class EnergyReader:
    def __init__(self, table: Table, columns: Columns, options: LogOptions) -> None:
        self.notices: list[str] = []
        self._table, self._columns = table, columns
        self._label = f"{table.name}: {quote(join_names(table, columns))}"
        stated = options.energy_unit or vocabulary.energy_unit(table.columns[columns[-1]])
        self._numbers = self._number_reader(options.decimal_mark, stated)
        self._unit = options.energy_unit or self._find_unit(stated)

    def energy_kwh(self, row: Row) -> float:
        """Raises ValueError with the reason."""
        value, unit = self._amount(row)
        energy_kwh = value / _UNITS_PER_KWH[unit or self._unit]
        if energy_kwh < 0:
            raise ValueError(f"the energy is negative ({energy_kwh:g} kWh)")
        if energy_kwh > MAX_ENERGY_KWH:
            raise ValueError(f"the energy, {energy_kwh:g} kWh, is over {MAX_ENERGY_KWH:,} kWh")
        return energy_kwh

    def _amount(self, row: Row) -> tuple[float, str]:
        values = []
        for column in self._columns:
            cell = row.cells[column]
            try:
                value, unit = self._numbers.quantity(cell)
            except ValueError as error:
                reason = "is missing" if is_missing(cell) else error
                raise ValueError(f"the energy {reason}") from None
            if unit and unit not in _UNITS_PER_KWH:
                raise ValueError(f"the energy {quote(cell)} is not in kWh or Wh")
            values.append(value)
        return (values[0] if len(values) == 1 else round(values[1] - values[0], 6)), unit

    def _number_reader(self, given: str | None, unit: str | None) -> NumberReader:
        if given:
            return NumberReader(given)
        cells = [cell for column in self._columns for cell in self._table.cells(column)]
        proven, doubtful = marks_shown(cells)
        if doubtful is None:
            return NumberReader(min(proven, default="."))
        mark, other = (",", ".") if "," in doubtful else (".", ",")
        # One stray 7,5 must not turn a whole column of 3.868 into thousands.
        is_rare = sum(mark in cell for cell in cells) * 5 < len(cells)
        if proven == {mark} or (proven == {other} and is_rare):
            return NumberReader(min(proven))
        # Sessions of 7,400 kWh or of 7.4 Wh do not happen, so the unit settles it.
        quantity = parse_quantity(doubtful)
        unit = (quantity.unit if quantity else None) or unit
        if unit is None:
            sizes = [min(found.readings.values()) for c in cells if (found := parse_quantity(c))]
            unit = "wh" if sum(size > _MOST_IF_KWH for size in sizes) * 50 > len(sizes) else None
        numbers = NumberReader(other if unit == "wh" else mark)
        if mark == "," or unit == "wh" or proven:
            self.notices.append(
                f"{self._label}: {quote(doubtful)} was read as {numbers.quantity(doubtful)[0]:g}. "
                "If that is wrong, give --decimal point or --decimal comma."
            )
        return numbers

    def _find_unit(self, stated: str | None) -> str:
        bare = []
        for row in self._table.rows[:: len(self._table.rows) // 1000 + 1]:
            try:
                value, unit = self._amount(row)
            except ValueError:
                continue
            if value > 0 and not unit:
                bare.append(value)
        if not bare:
            return stated or "kwh"
        typical = median(bare)
        if stated is None and not _MOST_IF_KWH < typical < _LEAST_IF_WH:
            unit = "kwh" if typical <= _MOST_IF_KWH else "wh"
            self.notices.append(
                f"{self._label} names no unit. A typical session has {typical:g}, so it was read "
                f"as {_UNIT_NAMES[unit]}. If that is wrong, give --energy-unit."
            )
            return unit
        # With few rows, the middle one may itself be a slip, which is skipped later.
        if (
            stated is None
            or (stated == "wh" and max(bare) < _MOST_IF_KWH)
            or (min(bare) if len(bare) < 10 else typical) / _UNITS_PER_KWH[stated] > _LEAST_IF_WH
        ):
            doubt = f"is unlikely in {_UNIT_NAMES[stated]}" if stated else "could be kWh or Wh"
            raise InputError(
                f"{self._label}: a typical session has {typical:g}, which {doubt}. "
                "Give --energy-unit kWh or --energy-unit Wh."
            )
        return stated


def duration_reader(
    table: Table, column: int, options: LogOptions, unit: str | None
) -> Callable[[Row], float]:
    """Gives a row's duration in seconds, or raises ValueError with the reason."""
    name = words(table.columns[column])
    unit = options.duration_unit or unit or vocabulary.unit_of_duration(table.columns[column])
    cells = table.cells(column)
    bare = [cell for cell in cells if (found := parse_quantity(cell)) and not found.unit]
    if unit is None and len(bare) * 2 > len(cells):
        raise InputError(
            f"{table.name}: the durations in {quote(table.columns[column])}, such as {bare[0]}, "
            "have no unit. Give --duration-unit h, min or s."
        )
    numbers = NumberReader(options.decimal_mark) if options.decimal_mark else None
    numbers = numbers or counts_thousands(cells, unit)
    numbers = numbers or NumberReader.for_columns(table, [column], fix=DECIMAL_FIX)
    minutes_first = "mm ss" in name and "hh" not in name and " h " not in name

    def duration_s(row: Row) -> float:
        cell = row.cells[column]
        seconds = parse_duration_s(cell)
        if seconds is not None:
            return seconds / 60 if minutes_first and cell.count(":") == 1 else seconds
        if is_missing(cell):
            raise ValueError("the duration is missing")
        quantity = parse_quantity(cell)
        if unit is None or quantity is None or quantity.unit:
            raise ValueError(f"the duration {quote(cell)} is not a length of time")
        return numbers.read(cell) * SECONDS_IN[unit]

    return duration_s
