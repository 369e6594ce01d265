"""Decide which of a log's columns plays which role, from their names and their cells."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from bitcharge.coordinator.logs import vocabulary
from bitcharge.coordinator.logs.options import LOG_ROLES
from bitcharge.coordinator.logs.vocabulary import Meaning
from bitcharge.errors import InputError
from bitcharge.tables.columns import (
    Kind,
    column_kinds,
    day_fraction,
    join_cells,
    join_names,
    named_columns,
)
from bitcharge.tables.table import Table
from bitcharge.tables.text import quote, words

Columns = tuple[int, ...]
"""One column, or a date's and a time's, or a meter's readings at the start and the end."""

_SPARE_DATE_NAMES = re.compile(r"dat[eoau]|\bday\b|\btag\b|jour|fecha|\bdia\b|\bdag\b|paiva|pvm")


@dataclass(frozen=True)
class Layout:
    arrival: Columns
    departure: Columns
    """Empty if the log gives a duration instead."""
    duration: Columns
    estimated: Columns
    energy: Columns
    requested: Columns
    claimed: Columns
    bay: Columns
    zones: Mapping[str, int]
    """The column that gives the time zone of a role."""
    notices: tuple[str, ...]

    def describe(self, table: Table) -> dict[str, str]:
        taken = {role: join_names(table, getattr(self, role)) for role in LOG_ROLES}
        taken["energy"] = " - ".join(table.columns[column] for column in reversed(self.energy))
        return {role: name for role, name in taken.items() if name}


def find_layout(table: Table, named: Mapping[str, str], stated: bool) -> Layout:
    finder = _Finder(table, {role: named_columns(table, role, named[role]) for role in named})
    arrival = finder.moment("arrival") or finder.unlabelled_moment()
    arrival = arrival or finder.bare_date("arrival")
    if not arrival:
        raise finder.missing("arrival", "date and time of arrival")
    departure = () if "duration" in named else finder.moment("departure")
    if "departure" not in named and finder.stay_outlasts(departure, arrival):
        departure = ()
    estimated = finder.moment("estimated")
    duration = () if departure else finder.duration(arrival)
    if not departure and not duration:
        departure = (
            finder.stand_in("departure", estimated) if estimated else finder.bare_date("departure")
        )
        if not departure:
            raise finder.missing("departure", "departure", " or --column duration=NAME")
    energy = finder.energy()
    if not energy:
        raise finder.missing("energy", "energy delivered")
    used = [*arrival, *departure, *duration, *estimated, *energy]
    if arrival == departure or used.count(energy[0]) > 1:
        raise InputError(f"{table.name}: one column is taken for two roles. Check --column.")
    requested, claimed = (finder.requested(used), finder.claimed()) if stated else ((), ())
    if stated and not requested and not estimated:
        fix = " and --column estimated=NAME, or leave out --plan-on stated"
        raise finder.missing("requested", "energy or departure that a driver gave", fix)
    found = (arrival, departure, duration, estimated, energy, requested, claimed)
    return Layout(*found, finder.named.get("bay", ()), finder.zones(), tuple(finder.notices))


@dataclass
class _Finder:
    table: Table
    named: Mapping[str, Columns]
    notices: list[str] = field(default_factory=list)

    @cached_property
    def kinds(self) -> list[set[Kind]]:
        return [column_kinds(self.table, column) for column in range(len(self.table.columns))]

    def free(self) -> list[tuple[int, str]]:
        """The columns that no flag has claimed."""
        claimed = {column for columns in self.named.values() for column in columns}
        return [(i, name) for i, name in enumerate(self.table.columns) if i not in claimed]

    def moment(self, role: str) -> Columns:
        if role in self.named:
            given = self.named[role]
            if len(given) > 1:
                return tuple(sorted(given, key=self.is_time))
            return self.completed(given[0], role) or given
        ranks: dict[Columns, int] = {}
        for column, name in self.free():
            meaning = vocabulary.time_meaning(name)
            if meaning and meaning.role == role and (columns := self.completed(column, role)):
                # Numbers pass for times more easily than text does, and a bare time says less.
                is_weak = Kind.NUMBER in self.kinds[columns[0]] or self.is_time(columns[0])
                rank = meaning.rank if meaning.rank < 0 or is_weak else meaning.rank + 10
                # "Connection time" without a date may as well be a duration.
                if self.is_time(column) and vocabulary.duration_rank(name) is not None:
                    rank = min(rank, 0)
                ranks[columns] = max(rank, ranks.get(columns, rank))
        # A full date and time makes a copy of its time of day in another column needless.
        whole = [rank for columns, rank in ranks.items() if Kind.MOMENT in self.kinds[columns[0]]]
        if whole and max(whole) == max(ranks.values()):
            ranks = {c: rank for c, rank in ranks.items() if Kind.MOMENT in self.kinds[c[0]]}
        return self.best(role, ranks)

    def is_time(self, column: int) -> bool:
        if Kind.TIME in self.kinds[column]:
            return True
        cells = [cell for cell in self.table.cells(column)[:50] if cell]
        is_fraction = all(day_fraction(cell) is not None for cell in cells)
        return is_fraction and any(len(cell) > 6 for cell in cells)

    def is_date(self, column: int) -> bool:
        if Kind.MOMENT not in self.kinds[column]:
            return Kind.DATE in self.kinds[column]
        midnight = re.compile(r"[T ](00:00(:00(\.0+)?)?|12:00(:00)? AM)$")
        return all(midnight.search(cell) for cell in self.table.cells(column) if cell)

    def completed(self, column: int, role: str) -> Columns:
        """The column, with the one that holds the other half of its date and time if need be."""
        if self.is_date(column):
            time = self.partner(column, role, [i for i, _ in self.free() if self.is_time(i)])
            if time is not None:
                return (column, time)
        if Kind.MOMENT in self.kinds[column]:
            return (column,)
        if not self.is_time(column):
            return ()
        date = self.partner(column, role, [i for i, _ in self.free() if self.is_date(i)])
        if date is not None:
            return (date, column)
        # A departure with no date of its own is the first such time after the arrival.
        return () if role == "arrival" else (column,)

    def partner(self, column: int, role: str, others: list[int]) -> int | None:
        own = vocabulary.time_meaning(self.table.columns[column]) or Meaning(role, 0)
        meanings = {other: vocabulary.time_meaning(self.table.columns[other]) for other in others}
        alike = [
            (abs(meaning.rank - own.rank), abs(other - column), other)
            for other, meaning in meanings.items()
            if meaning and meaning.role == own.role
        ]
        if alike:
            return min(alike)[2]
        plain = [other for other in others if self.is_unlabelled(other)]
        beside = column + (-1 if self.is_time(column) else 1)
        if beside in plain and (role == "arrival" or not self.is_time(column) or self.named):
            return beside
        # One date for the whole session is the day that it began.
        return plain[0] if role == "arrival" and self.is_time(column) and len(plain) == 1 else None

    def is_unlabelled(self, column: int) -> bool:
        name = self.table.columns[column]
        return not (
            vocabulary.time_meaning(name)
            or vocabulary.is_bookkeeping(name)
            or vocabulary.duration_rank(name) is not None
            or (Kind.NUMBER in self.kinds[column] and not _SPARE_DATE_NAMES.search(words(name)))
        )

    def unlabelled_moment(self) -> Columns:
        """A log's only date and time, under a name such as `Date`, is taken as the arrival."""
        found = {
            self.completed(column, "arrival")
            for column, _ in self.free()
            if self.is_unlabelled(column) and not self.is_time(column)
        } - {()}
        return self.stand_in("arrival", found.pop()) if len(found) == 1 else ()

    def bare_date(self, role: str) -> Columns:
        """Unusable, but taking it leads to a message that says so."""
        for column, name in self.free():
            meaning = vocabulary.time_meaning(name)
            if meaning and meaning.role == role and self.is_date(column):
                return (column,)
        return ()

    def stay_outlasts(self, departure: Columns, arrival: Columns) -> bool:
        """Whether the departure is only the end of charging, and the time plugged in is given."""
        return vocabulary.is_end_of_charging(join_names(self.table, departure)) and any(
            vocabulary.duration_rank(name) == vocabulary.PLUGGED_IN_RANK
            and self.kinds[column] & {Kind.DURATION, Kind.NUMBER}
            for column, name in self.free()
            if column not in arrival
        )

    def duration(self, arrival: Columns) -> Columns:
        if "duration" in self.named:
            return self.named["duration"][:1]
        ranks: dict[Columns, int] = {}
        for column, name in self.free():
            rank = None if column in arrival else vocabulary.duration_rank(name)
            if rank is not None and self.kinds[column] & {Kind.DURATION, Kind.NUMBER}:
                ranks[column,] = rank
        return self.best("duration", ranks)

    def energy(self) -> Columns:
        if "energy" in self.named:
            return self.named["energy"][:1]
        ranks: dict[Columns, int] = {}
        readings: dict[str, int] = {}
        for column, name in self.free():
            meaning = vocabulary.energy_meaning(name)
            if meaning is None and re.search(r"\d ?k?Wh$", self.table.rows[0].cells[column]):
                meaning = Meaning("energy", -1)
            # A column of broken figures is still the one, and its rows are skipped with reasons.
            if meaning and (Kind.NUMBER in self.kinds[column] or meaning.rank >= 2):
                if meaning.role != "energy":
                    readings.setdefault(meaning.role, column)
                else:
                    ranks[column,] = meaning.rank if Kind.NUMBER in self.kinds[column] else 0
        if len(readings) == 2 and max(ranks.values(), default=-1) < 0:
            return (readings["meter start"], readings["meter end"])
        return self.best("energy", {columns: rank for columns, rank in ranks.items() if rank > -2})

    def requested(self, used: list[int]) -> Columns:
        found: dict[Columns, int] = {
            (column,): 0
            for column, name in self.free()
            if column not in used and vocabulary.is_requested(name)
        }
        return self.named.get("requested", ())[:1] or self.best("requested", found)

    def claimed(self) -> Columns:
        found = tuple(column for column, name in self.free() if "claimed" in words(name).split())
        return self.named.get("claimed", found)[:1]

    def best(self, role: str, ranks: Mapping[Columns, int]) -> Columns:
        if not ranks:
            return ()
        tied = [columns for columns in ranks if ranks[columns] == max(ranks.values())]
        terms = {columns: set(words(join_names(self.table, columns)).split()) for columns in tied}
        first, *rivals = sorted(tied, key=lambda columns: len(terms[columns]))
        for rival in rivals:
            # Beside "Energy", "Eco energy" is something more special.
            is_special = terms[first] < terms[rival]
            if role != "estimated" and not is_special and not self.agree(first, rival):
                one, other = (quote(join_names(self.table, columns)) for columns in (first, rival))
                raise InputError(
                    f"{self.table.name}: both {one} and {other} could be the {role}. "
                    f"Choose with --column {role}=NAME."
                )
        return self.stand_in(role, first) if ranks[first] < 0 else first

    def agree(self, one: Columns, other: Columns) -> bool:
        """Whether two candidates hold the same, or are named alike but for their unit."""
        names = [words(join_names(self.table, columns)) for columns in (one, other)]
        bare = {re.sub(r"\b([km]?wh|h|min|s|hh|mm|ss)\b", "", name).strip() for name in names}
        return (names[0] != names[1] and len(bare) == 1) or all(
            join_cells(row, one) == join_cells(row, other) for row in self.table.rows
        )

    def stand_in(self, role: str, columns: Columns) -> Columns:
        self.notices.append(
            f"{self.table.name} has no clear column for the {role}, so "
            f"{quote(join_names(self.table, columns))} stands in. "
            f"Name another with --column {role}=NAME."
        )
        return columns

    def zones(self) -> dict[str, int]:
        found: dict[str, int] = {}
        for column, name in enumerate(self.table.columns):
            if vocabulary.ZONE.search(text := words(name)):
                meaning = vocabulary.time_meaning(vocabulary.ZONE.sub("", text))
                found.setdefault(meaning.role if meaning else "arrival", column)
        if "arrival" not in found:
            return found
        return dict.fromkeys(("departure", "estimated"), found["arrival"]) | found

    def missing(self, role: str, what: str, other_fix: str = "") -> InputError:
        is_garbled = any("not UTF-8" in notice for notice in self.table.notices)
        return InputError(
            f"{self.table.name}: no column was recognised as the {what}. Name it with "
            f"--column {role}=NAME{other_fix}. The columns are {self.table.list_columns()}."
            + (" If they look garbled, give --encoding." if is_garbled else "")
        )
