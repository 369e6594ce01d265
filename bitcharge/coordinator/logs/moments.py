"""Which columns say when a car came and when it left, by their names or else by their values."""

import math
import re
from collections.abc import Callable
from functools import cached_property
from itertools import permutations
from typing import NamedTuple

from bitcharge.coordinator.logs import vocabulary
from bitcharge.coordinator.logs.choices import Chooser
from bitcharge.coordinator.logs.sample import (
    ODD_STAY_S,
    Columns,
    Values,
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


class _ChosenStay(NamedTuple):
    """The columns chosen for how long cars stayed, and how far their name can be trusted."""

    arrival: Columns
    departure: Columns
    duration: Columns
    lengths_s: Values
    is_named_moment: bool
    """The departure has a name that the vocabulary knows."""
    is_named_unplugging: bool
    """It has, and that name is not one for the end of charging."""
    is_named_whole: bool
    """The name is one for the length of the whole stay."""

    @property
    def columns(self) -> Columns:
        return self.departure or self.duration


class MomentFinder(Chooser):
    """Finds dates with their times, which may stand in two columns."""

    def moment(self, role: str) -> Columns:
        if role in self.named:
            given = self.named[role]
            if len(given) > 1:
                return tuple(sorted(given, key=self.looks_like_time))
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
        if vocabulary.is_amount(self.table.columns[column], Kind.NUMBER in self.kinds[column]):
            return False
        return self.looks_like_time(column)

    def looks_like_time(self, column: int) -> bool:
        if Kind.TIME in self.kinds[column]:
            return True
        cells = [cell for cell in self.table.cells(column)[:50] if cell]
        is_fraction = all(day_fraction(cell) is not None for cell in cells)
        return is_fraction and any(len(cell) > 6 for cell in cells)

    def is_date(self, column: int) -> bool:
        if Kind.MOMENT not in self.kinds[column]:
            return Kind.DATE in self.kinds[column]
        # In XML, 2024-03-14-07:00 is a date with its offset.
        midnight = re.compile(r"[T ](00:00(:00(\.0+)?)?|12:00(:00)? AM)$|-\d\d-\d\d:00$")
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
        # As many dates as times belong together in their order, however they are arranged.
        own_kind = self.plain(self.is_time if self.is_time(column) else self.is_date)
        if column in own_kind and len(own_kind) == len(plain) > 1:
            return plain[own_kind.index(column)]
        beside = column + (-1 if self.is_time(column) else 1)
        if beside in plain and (role == "arrival" or not self.is_time(column) or self.named):
            return beside
        # One date for the whole session is the day that it began.
        return plain[0] if role == "arrival" and self.is_time(column) and len(plain) == 1 else None

    def plain(self, is_of_kind: Callable[[int], bool]) -> list[int]:
        return [i for i, _ in self.free() if is_of_kind(i) and self.is_unlabelled(i)]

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
        departure = () if "duration" in self.named else self.moment("departure")
        arrival = arrival or self.unlabelled_arrival(departure) or self.bare_date("arrival")
        if not arrival:
            raise self.missing("arrival", "date and time of arrival")
        if "departure" not in self.named and self.stay_outlasts(departure, arrival):
            departure = ()
        elif not departure and "duration" not in self.named:
            departure = self.unlabelled_departure(arrival)
        if len(departure) == len(arrival) == 2 and departure[0] == arrival[0]:
            departure = departure[1:]
        if len(departure) == 1 and self.is_time(departure[0]):
            dated = [(i, *departure) for i in self.plain(self.is_date) if i not in arrival]
            if not (dated := [each for each in dated if self.sample.is_stay(arrival, each)]):
                return arrival, departure, self.days(arrival, departure)
            departure = self.best("departure", dict.fromkeys(dated, -1))
        duration = () if departure else self.duration(arrival)
        if not departure and not duration:
            departure = self.stand_in("departure", estimated) or self.bare_date("departure")
            if not departure:
                fix = ", or the time plugged in with --column duration=NAME"
                raise self.missing("departure", "departure", fix)
        else:
            self.check_longest(arrival, departure, duration, estimated)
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

    def unlabelled_departure(self, arrival: Columns) -> Columns:
        later = [each for each in self.unlabelled_moments if self.sample.is_stay(arrival, each)]
        # A bare time is the departure if a duration leads to it. Durations look like times too,
        # and only their place after both times tells them apart.
        later = later or [
            (column,)
            for column in self.plain(self.is_time)[:_MOST_MOMENTS]
            if column > max(arrival) and self.whole_stays(arrival, (column,), column + 1)
        ]
        return self.best("departure", dict.fromkeys(later, -1))

    def check_longest(
        self, arrival: Columns, departure: Columns, duration: Columns, estimated: Columns
    ) -> None:
        """No other column may tell of a longer stay: refuse, or note it where a name is clear."""
        stay = self.chosen_stay(arrival, departure, duration)
        used = arrival + stay.columns + estimated
        others = [column for column, _ in self.free() if column not in used]
        self.check_other_moments(stay, others)
        self.check_other_durations(stay, others)

    def chosen_stay(self, arrival: Columns, departure: Columns, duration: Columns) -> _ChosenStay:
        label = join_names(self.table, departure or duration)
        is_named_moment = bool(departure) and vocabulary.time_meaning(label) is not None
        lengths_s = (
            self.sample.gaps_s(arrival, departure) if departure else self.lengths_s(*duration)
        )
        return _ChosenStay(
            arrival,
            departure,
            duration,
            lengths_s,
            is_named_moment=is_named_moment,
            is_named_unplugging=is_named_moment and not self.is_charge_end(departure),
            is_named_whole=(vocabulary.duration_rank(label) or 0) >= vocabulary.WHOLE_STAY_RANK,
        )

    def check_other_moments(self, stay: _ChosenStay, others: list[int]) -> None:
        """Look for a later departure, or an earlier arrival."""
        sample = self.sample
        stamped = [(i,) for i in others if stay.duration and Kind.MOMENT in self.kinds[i]]
        is_settled = stay.is_named_unplugging or stay.is_named_whole
        most_s = DAY_S if stay.departure else ODD_STAY_S
        for each in dict.fromkeys([*self.unlabelled_moments, *stamped[:_MOST_MOMENTS]]):
            if each != stay.departure and sample.is_stay(stay.arrival, each):
                extra_s = minus(sample.gaps_s(stay.arrival, each), stay.lengths_s)
                self.dispute(stay, each, extra_s, is_settled, most_s)
            elif share(sample.gaps_s(each, stay.arrival), _LONGER_S, DAY_S) > _FAIR_SHARE and (
                sample.is_stay(each, stay.arrival)
            ):
                self.notices.append(
                    f"{self.table.name}: {self.quoted(each)} lies before the arrival. If it is "
                    "the time of plugging in, name it with --column arrival=NAME."
                )

    def check_other_durations(self, stay: _ChosenStay, others: list[int]) -> None:
        """Look for a longer duration, or for idle time that the chosen one may leave out."""
        starts_s = self.sample.times_s(stay.arrival, self.sample.order(stay.arrival))
        for column in others:
            name = self.table.columns[column]
            rank = vocabulary.duration_rank(name)
            if stay.duration and vocabulary.is_idle(name) and typical(self.lengths_s(column)) > 0:
                self.notices.append(
                    f"{self.table.name}: if {quote(name)} is not part of "
                    f"{self.quoted(stay.columns)}, add the two with --column duration=NAME+NAME."
                )
            is_length = Kind.DURATION in self.kinds[column] and self.is_unlabelled(column)
            if not (is_length or rank is not None or vocabulary.has_unit_of_time(name)):
                continue
            lengths_s = self.lengths_s(column)
            extra_s = minus(lengths_s, stay.lengths_s)
            says_stay = (rank or 0) >= vocabulary.WHOLE_STAY_RANK
            if says_stay and stay.departure and not stay.is_named_moment:
                extra_s = list(map(abs, extra_s))
            # Minutes and seconds that were taken for hours and minutes are no rival.
            is_rival = says_stay and typical(lengths_s) < 20 * typical(stay.lengths_s)
            is_outranked = bool(stay.duration) and rank is not None
            is_settled = (stay.is_named_unplugging and not is_rival) or is_outranked
            if not any(same_time_of_day(each, starts_s) for each in (lengths_s, extra_s)):
                self.dispute(stay, (column,), extra_s, is_settled, math.inf)

    def dispute(
        self, stay: _ChosenStay, rival: Columns, extra_s: Values, is_settled: bool, most_s: float
    ) -> None:
        """Refuse a rival that often adds to the stay, or only note it if names settle the doubt."""
        # The same moment in another zone is always as far away.
        is_copy = len({round(each / _LONGER_S) for each in known(extra_s)}) == 1
        if share(extra_s, _LONGER_S, most_s) <= _FAIR_SHARE or (is_settled and is_copy):
            return
        chosen = self.quoted(stay.columns)
        doubt = (
            f"{self.table.name}: {chosen} and {self.quoted(rival)} disagree on "
            "how long cars stayed. Name the time of unplugging with --column departure=NAME, "
            "or else the time plugged in with --column duration=NAME."
        )
        is_flagged = bool(self.named.keys() & {"departure", "duration"})
        if not is_settled and not is_flagged:
            raise InputError(doubt)
        self.notices.append(f"{doubt} {chosen} was used.")

    def lengths_s(self, *columns: int) -> Values:
        parts = (
            self.sample.lengths_s(i, None if Kind.DURATION in self.kinds[i] else unit)
            for i in columns
            for unit in [vocabulary.unit_of_duration(self.table.columns[i])]
        )
        return list(map(sum, zip(*parts, strict=True)))

    def whole_stays(
        self, arrival: Columns, departure: Columns, first: int = 0
    ) -> list[tuple[float, int, str | None]]:
        """The durations that end at a departure's time of day: the longest, column and unit."""
        gaps_s = self.sample.gaps_s(arrival, departure)
        return [
            (max(known(lengths_s)), column, unit)
            for column, _ in self.free()
            if column >= first and column not in arrival + departure
            if self.kinds[column] & {Kind.DURATION, Kind.NUMBER}
            for unit in (None, "h", "min", "s", "ms", "d")
            if same_time_of_day(lengths_s := self.sample.lengths_s(column, unit), gaps_s)
            if 0 < typical(lengths_s) < ODD_STAY_S
        ]

    def days(self, arrival: Columns, departure: Columns) -> Columns:
        """The duration that gives its days to a departure with no date."""
        if not (found := self.whole_stays(arrival, departure)):
            self.notices.append(
                f"{self.table.name}: {self.quoted(departure)} has no dates, so a stay of over a "
                "day may be read too short. If a column has the time plugged in, give --column "
                "duration=NAME."
            )
            # A time of charging is at least a floor.
            found = [
                (max(known(self.lengths_s(column))), column, None)
                for column, name in self.free()
                if column not in arrival + departure and vocabulary.duration_rank(name) is not None
                if typical(self.lengths_s(column)) > 0
            ]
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
            return self.named["duration"]
        ranks: dict[Columns, int] = {}
        for column, name in self.free():
            rank = None if column in arrival else vocabulary.duration_rank(name)
            if rank is not None and self.kinds[column] & {Kind.DURATION, Kind.NUMBER}:
                ranks[column,] = rank
        return self.best("duration", ranks)
