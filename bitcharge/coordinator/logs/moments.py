"""Which columns say when a car came and when it left, by their names or else by their values."""

import re
from functools import cached_property
from itertools import permutations

from bitcharge.coordinator.logs import vocabulary
from bitcharge.coordinator.logs.choices import Chooser
from bitcharge.coordinator.logs.sample import (
    ODD_STAY_S,
    Columns,
    known,
    minus,
    same_time_of_day,
    share,
    typical,
)
from bitcharge.coordinator.logs.vocabulary import Meaning
from bitcharge.errors import InputError
from bitcharge.tables.columns import Kind, day_fraction, join_cells, join_names
from bitcharge.tables.text import quote, words
from bitcharge.tables.times import DAY_S

_MOST_MOMENTS = 12
_LONGER_S, _FAIR_SHARE = 900, 0.15
"""A stay is in doubt if another column makes it this much longer in this share of the rows."""
_SPARE_DATE_NAMES = re.compile(r"dat[eoau]|\bday\b|\btag\b|jour|fecha|\bdia\b|\bdag\b|paiva|pvm")


class MomentFinder(Chooser):
    """Finds dates with their times, which may stand in two columns."""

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
            or (
                vocabulary.duration_rank(name) is not None and Kind.MOMENT not in self.kinds[column]
            )
            or (Kind.NUMBER in self.kinds[column] and not _SPARE_DATE_NAMES.search(words(name)))
        )

    @cached_property
    def unlabelled_moments(self) -> list[Columns]:
        found: list[Columns] = []
        for column, name in self.free():
            is_unix = Kind.MOMENT in self.kinds[column] and not vocabulary.time_meaning(name)
            is_unix = is_unix and typical(self.sample.numbers(column)) > 1.2e9
            if (is_unix or self.is_unlabelled(column)) and not self.is_time(column):
                columns = self.completed(column, "arrival") if len(found) < _MOST_MOMENTS else ()
                # Not the time of the export, and no copy.
                cells = {join_cells(row, columns) for row in self.sample.rows}
                if columns and len(cells) >= min(2, len(self.sample.rows)):
                    found += [] if any(self.agree(columns, seen) for seen in found) else [columns]
        return [c for c in found if Kind.NUMBER not in self.kinds[c[0]]] or found

    def bare_date(self, role: str) -> Columns:
        """Unusable, but taking it leads to a message that says so."""
        for column, name in self.free():
            meaning = vocabulary.time_meaning(name)
            if meaning and meaning.role == role and self.is_date(column):
                return (column,)
        return ()


class StayFinder(MomentFinder):
    duration_unit: str | None = None

    def stay(self, estimated: Columns) -> tuple[Columns, Columns, Columns]:
        """The arrival, the departure and the duration: by their names, or else by their values."""
        arrival = self.moment("arrival")
        departure = by_name = () if "duration" in self.named else self.moment("departure")
        arrival = arrival or self.unlabelled_arrival(departure) or self.bare_date("arrival")
        if not arrival:
            raise self.missing("arrival", "date and time of arrival")
        if "departure" not in self.named and self.stay_outlasts(departure, arrival):
            return arrival, (), self.duration(arrival)
        if len(departure) == len(arrival) == 2 and departure[0] == arrival[0]:
            departure = departure[1:]
        if len(departure) == 1 and self.is_time(departure[0]):
            return arrival, departure, self.days(arrival, departure)
        if "departure" not in self.named and (not departure or self.is_charge_end(departure)):
            departure = self.unlabelled_departure(arrival, departure)
        duration = () if departure else self.duration(arrival)
        if not departure and not duration:
            departure = self.stand_in("departure", estimated) or self.bare_date("departure")
            if not departure:
                fix = ", or the time plugged in with --column duration=NAME"
                raise self.missing("departure", "departure", fix)
        elif not by_name and "duration" not in self.named:
            self.check_longest(arrival, departure, duration)
        return arrival, departure, duration

    def unlabelled_arrival(self, departure: Columns) -> Columns:
        """The moment that a stay follows, or a log's only one, under a name such as `Date`."""
        moments = self.unlabelled_moments
        pairs = [(each, departure) for each in moments] if departure else permutations(moments, 2)
        starts = {start: -1 for start, end in pairs if self.sample.is_stay(start, end)}
        if len(moments) == 1 and (
            Kind.NUMBER not in self.kinds[moments[0][0]] or self.is_unlabelled(moments[0][0])
        ):
            starts = {moments[0]: -1}
        return self.best("arrival", starts)

    def unlabelled_departure(self, arrival: Columns, charge_end: Columns) -> Columns:
        later = [each for each in self.unlabelled_moments if self.sample.is_stay(arrival, each)]
        if "duration" in self.named:
            self.notices += [
                f"{self.table.name}: {self.quoted(each)} looks like the departure, and was not "
                "used. If it is, give --column departure=NAME in place of the duration."
                for each in later
            ]
            return ()
        if not charge_end:
            return self.best("departure", dict.fromkeys(later, -1))
        for each in later:
            if share(self.sample.gaps_s(charge_end, each), _LONGER_S, DAY_S) > _FAIR_SHARE:
                raise self.doubt("departure", charge_end, each)
        return charge_end

    def check_longest(self, arrival: Columns, departure: Columns, duration: Columns) -> None:
        """With no departure by name, no other column may tell of a longer stay."""
        sample, taken = self.sample, departure or duration
        stays_s = sample.gaps_s(arrival, departure) if departure else self.lengths_s(duration[0])
        starts_s = sample.times_s(arrival, sample.order(arrival))
        for column, name in self.free():
            rank = vocabulary.duration_rank(name)
            is_length = Kind.DURATION in self.kinds[column] and self.is_unlabelled(column)
            if column in arrival + taken or not (is_length or (departure and rank is not None)):
                continue
            lengths_s = self.lengths_s(column)
            extra_s = minus(lengths_s, stays_s)
            if departure and (rank or 0) >= vocabulary.WHOLE_STAY_RANK:
                extra_s = list(map(abs, extra_s))
            is_copy = same_time_of_day(lengths_s, starts_s) or same_time_of_day(extra_s, starts_s)
            if share(extra_s, _LONGER_S, float("inf")) > _FAIR_SHARE and not is_copy:
                raise InputError(
                    f"{self.table.name}: {self.quoted(taken)} and {quote(name)} disagree on how "
                    "long cars stayed. Name the time of unplugging with --column departure=NAME, "
                    "or else the time plugged in with --column duration=NAME."
                )

    def lengths_s(self, column: int) -> list[float]:
        unit = vocabulary.unit_of_duration(self.table.columns[column])
        return self.sample.lengths_s(column, None if Kind.DURATION in self.kinds[column] else unit)

    def days(self, arrival: Columns, departure: Columns) -> Columns:
        """The duration that gives its days to a departure with no date."""
        gaps_s = self.sample.gaps_s(arrival, departure)
        others = [column for column, _ in self.free() if column not in arrival + departure]
        found = [
            (max(known(lengths_s)), column, unit)
            for column in others
            if self.kinds[column] & {Kind.DURATION, Kind.NUMBER}
            for unit in (None, "h", "min", "s", "ms", "d")
            if same_time_of_day(lengths_s := self.sample.lengths_s(column, unit), gaps_s)
            if 0 < typical(lengths_s) < ODD_STAY_S
        ] or [
            # A time of charging is at least a floor.
            (max(known(self.lengths_s(column))), column, None)
            for column in others
            if vocabulary.duration_rank(self.table.columns[column]) is not None
            if typical(self.lengths_s(column)) > 0
        ]
        if not found or not same_time_of_day(self.sample.lengths_s(*found[0][1:]), gaps_s):
            self.notices.append(
                f"{self.table.name}: {self.quoted(departure)} has no dates, so a stay of over a "
                "day may be read too short. If a column has the time plugged in, give --column "
                "duration=NAME."
            )
        if not found:
            return ()
        _, column, self.duration_unit = max(found, key=lambda each: each[0])
        return (column,)

    def is_charge_end(self, departure: Columns) -> bool:
        return vocabulary.is_end_of_charging(join_names(self.table, departure))

    def stay_outlasts(self, departure: Columns, arrival: Columns) -> bool:
        """Whether the departure is only the end of charging, and the time plugged in is given."""
        return self.is_charge_end(departure) and any(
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
