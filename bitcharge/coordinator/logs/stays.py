"""When each car came and left: date order, time zones and clock changes."""

import math
from datetime import tzinfo
from typing import NamedTuple

from bitcharge.coordinator.logs.amounts import duration_reader
from bitcharge.coordinator.logs.layout import Layout
from bitcharge.coordinator.logs.options import LogOptions
from bitcharge.coordinator.logs.sample import ODD_STAY_S
from bitcharge.coordinator.logs.swaps import looks_swapped, swapped
from bitcharge.errors import InputError
from bitcharge.tables.columns import join_cells, join_names, read_stamp
from bitcharge.tables.numbers import is_missing
from bitcharge.tables.table import Table
from bitcharge.tables.text import quote
from bitcharge.tables.times import (
    DAY_S,
    AmbiguousDates,
    Stamp,
    choose_order,
    looks_half_converted,
    offset_in_name,
    parse_offset,
)
from bitcharge.tables.zones import Clock, find_zone

MAX_STAY_DAYS = 60
_FIRST_YEAR, _LAST_YEAR = 1990, 2099
_PLAUSIBLE_S = range((_FIRST_YEAR - 1970) * 31_557_600, (_LAST_YEAR - 1969) * 31_557_600)
# Clocks change, and durations are rounded.
_DURATION_SLACK_S = 2 * 3600
# Fewer cars than this may all arrive at midnight by chance.
_FEWEST_DAYS = 3


class Moment(NamedTuple):
    unix_s: float
    local_s: float
    """The site's local time, counted like Unix time."""


class StayReader:
    """Methods take a row's index, and raise ValueError with the reason if it cannot be used."""

    def __init__(self, table: Table, layout: Layout, options: LogOptions) -> None:
        self.notices: list[str] = []
        self._table, self._layout = table, layout
        roles = [role for role in ("arrival", "departure", "estimated") if getattr(layout, role)]
        self._stamps = {role: self._read_stamps(role) for role in roles}
        if looks_half_converted(filter(None, self._stamps["arrival"])):
            raise InputError(
                f"{table.name}: only the dates up to the 12th were converted by a spreadsheet, "
                "which has probably swapped their day and month. Use the original export."
            )
        if "arrival" not in options.named_columns():
            self._refuse_daily_totals()
        self._order = options.date_order or self._find_order()
        self._mend_swaps(options)
        self._durations = [
            duration_reader(table, column, options, layout.duration_unit)
            for column in layout.duration
        ]
        self._site_zone = options.zone or self._named_zone()
        self.clock = Clock(self._site_zone) if self._site_zone else self._clock_from_offsets()
        self._add_notices()

    def arrival(self, index: int) -> Moment:
        return self._moment("arrival", index, None)

    def departure_s(self, index: int, arrival: Moment) -> float:
        if not self._layout.departure:
            departure_s = arrival.unix_s + sum(
                read(self._table.rows[index]) for read in self._durations
            )
        else:
            departure_s = self._moment("departure", index, arrival).unix_s
        stay_s = departure_s - arrival.unix_s
        if stay_s < 0:
            clocks_went_back = stay_s > -3600 and not self.clock.has_zone
            hint = " (if clocks went back then, give --timezone)" if clocks_went_back else ""
            raise ValueError(f"the departure is before the arrival{hint}")
        if stay_s > MAX_STAY_DAYS * DAY_S:
            raise ValueError(f"the stay of {stay_s / DAY_S:,.0f} days is over {MAX_STAY_DAYS} days")
        return departure_s

    def estimate_s(self, index: int, arrival: Moment) -> float | None:
        columns = self._layout.estimated
        if not columns or is_missing(self._table.rows[index].cells[columns[-1]]):
            return None
        return self._moment("estimated", index, arrival).unix_s

    def _moment(self, role: str, index: int, arrival: Moment | None) -> Moment:
        stamp = self._stamps[role][index]
        wall_s = stamp.wall_s(self._order) if stamp else None
        if stamp and not stamp.days and arrival:
            wall_s = self._next_wall_s(role, stamp, index)
        if stamp is None or wall_s is None or int(wall_s) not in _PLAUSIBLE_S:
            raise ValueError(self._why_unusable(role, index, stamp, wall_s))
        if stamp.offset_s is not None:
            unix_s = wall_s - stamp.offset_s
        else:
            unix_s = self.clock.unix_s(wall_s)
            if arrival and unix_s < arrival.unix_s:
                unix_s = self.clock.unix_s(wall_s, second_time=True)
        return Moment(unix_s, self.clock.wall_s(unix_s) if self._site_zone else wall_s)

    def _next_wall_s(self, role: str, time: Stamp, index: int) -> float:
        arrival = self._stamps["arrival"][index]
        start_s = (arrival.wall_s(self._order) if arrival else None) or 0.0
        stay_s = ((time.time_s or 0.0) - start_s) % DAY_S
        row = self._table.rows[index]
        if role == "departure" and self._durations and row.cells[self._layout.duration[0]]:
            lacking_s = self._durations[0](row) - _DURATION_SLACK_S - stay_s
            stay_s += max(0, math.ceil(min(lacking_s / DAY_S, 1000))) * DAY_S
        return start_s + stay_s

    def _refuse_daily_totals(self) -> None:
        arrivals = [stamp for stamp in self._stamps["arrival"] if stamp]
        if len(arrivals) >= _FEWEST_DAYS and not any(stamp.time_s for stamp in arrivals):
            name = quote(join_names(self._table, self._layout.arrival))
            raise InputError(
                f"{self._table.name}: {name} is midnight in every row, as in a table of daily "
                "totals. Export the single sessions, or name the arrival with --column "
                "arrival=NAME."
            )

    def _mend_swaps(self, options: LogOptions) -> None:
        name, stamps = self._table.name, self._stamps
        verdict = looks_swapped(stamps["arrival"], stamps.get("departure", []), self._order)
        doubt = f"{name}: day and month look swapped in the dates up to the 12th."
        if verdict == "faintly" and not options.swapped:
            self.notices.append(f"{doubt} They were left so. To mend them, give --swapped yes.")
            return
        if verdict and not options.swapped and (verdict == "perhaps" or options.date_order):
            raise InputError(f"{doubt} Give --swapped yes to swap them back, or --swapped no.")
        if options.swapped == "yes" or (verdict and not options.swapped):
            for each in stamps.values():
                each[:] = [
                    stamp and stamp._replace(days={o: swapped(d) for o, d in stamp.days.items()})
                    for stamp in each
                ]
            self.notices.append(f"{doubt} They were swapped back (see --swapped).")
        elif verdict:
            self.notices.append(f"{doubt} They were read as written (see --swapped).")

    def _why_unusable(
        self, role: str, index: int, stamp: Stamp | None, wall_s: float | None
    ) -> str:
        row, columns = self._table.rows[index], getattr(self._layout, role)
        if all(is_missing(row.cells[column]) for column in columns):
            return f"the {role} is missing"
        shown = f"the {role} {quote(join_cells(row, columns))}"
        if wall_s is not None:
            return f"{shown} is not in the years {_FIRST_YEAR} to {_LAST_YEAR}"
        if stamp and stamp.days:
            return f"{shown} is not a date in the order {self._order} (see --date-order)"
        return f"{shown} is not a date and time"

    def _read_stamps(self, role: str) -> list[Stamp | None]:
        columns = getattr(self._layout, role)
        stamps = [read_stamp(row, columns) for row in self._table.rows]
        name = join_names(self._table, columns)
        if any(stamps) and not any(stamp and stamp.time_s is not None for stamp in stamps):
            raise InputError(
                f"{self._table.name}: {quote(name)} holds dates with no time of day. "
                f"Name both columns with --column {role}=DATE+TIME."
            )
        stated_s = offset_in_name(name)
        for index, stamp in enumerate(stamps):
            if stamp and stamp.offset_s is None:
                offset_s = self._offset_beside(role, index) if stated_s is None else stated_s
                if offset_s is not None:
                    stamps[index] = stamp._replace(offset_s=offset_s)
        return stamps

    def _offset_beside(self, role: str, index: int) -> int | None:
        column = self._layout.zones.get(role)
        return None if column is None else parse_offset(self._table.rows[index].cells[column])

    def _named_zone(self) -> tzinfo | None:
        column = self._layout.zones.get("arrival")
        names = set() if column is None else {c for c in self._table.cells(column) if "/" in c}
        zones = {zone for name in sorted(names)[:50] if (zone := find_zone(name))}
        if len(zones) > 1:
            raise InputError(
                f"{self._table.name} has sessions in several time zones, so it is not one site. "
                "Split it, or give --timezone."
            )
        return zones.pop() if zones else None

    def _find_order(self) -> str:
        columns = {role: getattr(self._layout, role) for role in self._stamps}
        cells = (
            (row.cells[columns[role][0]], stamp)
            for role, stamps in self._stamps.items()
            for row, stamp in zip(self._table.rows, stamps, strict=True)
            if stamp
        )
        try:
            return choose_order(
                cells, join_names(self._table, self._layout.arrival), self._odd_stays
            )
        except AmbiguousDates as error:
            raise InputError(
                f"{self._table.name}: the dates {error}. Give --date-order dmy if the day comes "
                "first, mdy if the month does, or ymd."
            ) from None

    def _odd_stays(self, order: str) -> int:
        count = 0
        for start, end in zip(
            self._stamps["arrival"], self._stamps.get("departure", ()), strict=False
        ):
            start_s, end_s = (stamp.wall_s(order) if stamp else None for stamp in (start, end))
            if start_s is not None and end_s is not None:
                count += not 0 <= end_s - start_s < ODD_STAY_S
        return count

    def _clock_from_offsets(self) -> Clock:
        return Clock.from_offsets(
            (wall_s - stamp.offset_s, stamp.offset_s)
            for role in ("arrival", "departure")
            for stamp in self._stamps.get(role, ())
            if stamp and stamp.offset_s is not None
            if (wall_s := stamp.wall_s(self._order)) is not None and int(wall_s) in _PLAUSIBLE_S
        )

    def _add_notices(self) -> None:
        name = self._table.name
        stamps = [stamp for stamps in self._stamps.values() for stamp in stamps if stamp]
        if any(len(stamp.days) > 1 and len(set(stamp.days.values())) > 1 for stamp in stamps):
            first = {"dmy": "day", "mdy": "month", "ymd": "year"}[self._order]
            self.notices.append(f"{name}: dates were read {first} first (see --date-order).")
        if any(stamp.short_year for stamp in stamps):
            self.notices.append(f"{name}: years written like 0014 were read like 2014.")
        # Only in a sheet is it usual for midnight to be left out.
        if self._table.separator and any(stamp.time_s is None for stamp in stamps):
            self.notices.append(f"{name}: dates with no time of day were read as midnight.")
        offsets = {stamp.offset_s for stamp in stamps}
        if self._site_zone is None and None in offsets and len(offsets) > 1:
            self.notices.append(
                f"{name}: times with no offset were given that of the times around them. "
                "If they are in another zone, give --timezone."
            )
        if self._site_zone is None and offsets == {0}:
            self.notices.append(
                f"{name}: times are in UTC. For days and hours in local time, give --timezone."
            )
