"""Decide which of a log's columns plays which role, from their names and their cells."""

from collections.abc import Mapping
from dataclasses import dataclass

from bitcharge.coordinator.logs import vocabulary
from bitcharge.coordinator.logs.choices import Chooser
from bitcharge.coordinator.logs.energy import find_energy
from bitcharge.coordinator.logs.moments import StayFinder
from bitcharge.coordinator.logs.options import LOG_ROLES
from bitcharge.coordinator.logs.sample import Columns
from bitcharge.errors import InputError
from bitcharge.tables.columns import join_names, named_columns
from bitcharge.tables.table import Table
from bitcharge.tables.text import words


@dataclass(frozen=True)
class Layout:
    arrival: Columns
    departure: Columns
    """Empty if the log gives a duration instead."""
    duration: Columns
    """Beside a departure with no date, it gives the days."""
    estimated: Columns
    energy: Columns
    requested: Columns
    claimed: Columns
    bay: Columns
    zones: Mapping[str, int]
    """The column that gives the time zone of a role."""
    duration_unit: str | None
    """Where the values show it."""
    notices: tuple[str, ...]

    def describe(self, table: Table) -> dict[str, str]:
        taken = {role: join_names(table, getattr(self, role)) for role in LOG_ROLES}
        taken["energy"] = " - ".join(table.columns[column] for column in reversed(self.energy))
        return {role: name for role, name in taken.items() if name}


def find_layout(table: Table, named: Mapping[str, str], stated: bool) -> Layout:
    finder = StayFinder(table, {role: named_columns(table, role, named[role]) for role in named})
    estimated = finder.moment("estimated")
    arrival, departure, duration = finder.stay(estimated)
    energy = find_energy(finder, arrival, [*arrival, *departure, *duration, *estimated])
    used = [*arrival, *departure, *duration, *estimated, *energy]
    if arrival == departure or used.count(energy[0]) > 1:
        raise InputError(f"{table.name}: one column is taken for two roles. Check --column.")
    requested, claimed = (_requested(finder, used), _claimed(finder)) if stated else ((), ())
    if stated and not requested and not estimated:
        fix = " and --column estimated=NAME, or leave out --plan-on stated"
        raise finder.missing("requested", "energy or departure that a driver gave", fix)
    found = (arrival, departure, duration, estimated, energy, requested, claimed)
    bay, notices = finder.named.get("bay", ()), tuple(finder.notices)
    return Layout(*found, bay, _zones(table), finder.duration_unit, notices)


def _requested(finder: Chooser, used: list[int]) -> Columns:
    found: dict[Columns, int] = {
        (column,): 0
        for column, name in finder.free()
        if column not in used and vocabulary.is_requested(name)
    }
    return finder.named.get("requested", ())[:1] or finder.best("requested", found)


def _claimed(finder: Chooser) -> Columns:
    found = tuple(column for column, name in finder.free() if "claimed" in words(name).split())
    return finder.named.get("claimed", found)[:1]


def _zones(table: Table) -> dict[str, int]:
    found: dict[str, int] = {}
    for column, name in enumerate(table.columns):
        if vocabulary.ZONE.search(text := words(name)):
            meaning = vocabulary.time_meaning(vocabulary.ZONE.sub("", text))
            found.setdefault(meaning.role if meaning else "arrival", column)
    if "arrival" not in found:
        return found
    return dict.fromkeys(("departure", "estimated"), found["arrival"]) | found
