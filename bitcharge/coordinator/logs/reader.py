"""Read a log: every row becomes a session, or is skipped with its reason."""

import re
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

from bitcharge.coordinator.logs import vocabulary
from bitcharge.coordinator.logs.amounts import EnergyReader
from bitcharge.coordinator.logs.bays import BayReader
from bitcharge.coordinator.logs.layout import Layout, find_layout
from bitcharge.coordinator.logs.log import INVENTED, ORIGIN, Log, Session, Skipped
from bitcharge.coordinator.logs.options import LogOptions
from bitcharge.coordinator.logs.stays import StayReader
from bitcharge.errors import InputError
from bitcharge.tables.numbers import is_missing
from bitcharge.tables.table import Row, Table, names, read_table
from bitcharge.tables.text import fold, words
from bitcharge.tables.times import DAY_S
from bitcharge.tables.zones import wall_datetime

_STRAY_GAP_S = 366 * DAY_S
_NO = re.compile(r"fa(l|ux).*|f|n|no|non|ne[ij]n?|nee|onwaar|0([.,]0+)?")


def read_log(
    path: Path | str,
    options: LogOptions | None = None,
    *,
    bays: Collection[str] = (),
    stated: bool = False,
) -> Log:
    """With a site's `bays`, every session is at one of them. `stated` reads what drivers said."""
    options = options or LogOptions()
    named = options.named_columns()
    named = {role: name for role, name in named.items() if role not in ("capacity", "solar")}
    by_flag = names(*named.values())
    table = read_table(
        path,
        lambda cells: vocabulary.header_score(cells) + 2 * by_flag(cells),
        encoding=options.encoding,
        sheet=options.sheet,
    )
    if not table.rows:
        raise InputError(f"{table.name} has a header but no sessions. Export it again.")
    # Columns cannot be recognised by their cells if most cells are out of place.
    faulty = [row for row in table.rows if row.fault]
    if len(faulty) * 2 > len(table.rows):
        raise InputError(f"{table.where(faulty[0])}, like most rows: {faulty[0].fault}.")
    layout = find_layout(table, named, stated)
    rows = _RowReader(table, layout, options, bays, stated)
    results = list(rows.read())
    sessions = sorted(
        (result for result in results if isinstance(result, Session)),
        key=lambda session: session.arrival_s,
    )
    skipped = [result for result in results if isinstance(result, Skipped)]
    strays = _strays(sessions)
    for row in strays:
        reason = "its date is over a year from the rest (to replay it, give --from and --to)"
        skipped.append(Skipped(row, table.where(table.rows[row - 1]), reason))
    if not sessions:
        raise rows.nothing_usable(skipped)
    return Log(
        name=table.name,
        sessions=tuple(session for session in sessions if session.row not in strays),
        skipped=tuple(sorted(skipped, key=lambda skip: skip.row)),
        columns=rows.layout.describe(table),
        notices=(*table.notices, *layout.notices, *rows.notices()),
        clock=rows.stays.clock,
        origin=_origin(table),
    )


def _origin(table: Table) -> str:
    columns = [column for column, name in enumerate(table.columns) if fold(name) == ORIGIN]
    cells = (row.cells[column] for column in columns for row in table.rows if not row.fault)
    return next((cell[:60] for cell in cells if cell.startswith(INVENTED)), "")


class _RowReader:
    def __init__(
        self, table: Table, layout: Layout, options: LogOptions, bays: Collection[str], stated: bool
    ) -> None:
        used = {*layout.arrival, *layout.departure, *layout.energy, *layout.requested}
        free = [column for column in range(len(table.columns)) if column not in used]
        self.bays = BayReader(table, layout.bay, free, bays)
        self.table = table
        self.layout = replace(layout, bay=self.bays.columns if bays else layout.bay)
        self.stated = stated
        # What a system filled in for silent drivers must not even settle a unit.
        spoken = replace(table, rows=tuple(filter(self._has_spoken, table.rows)))
        self.requests = (
            EnergyReader(spoken, layout.requested, options) if layout.requested else None
        )
        self.stays = StayReader(table, layout, options)
        self.energies = EnergyReader(table, layout.energy, options)
        self.window_s = options.window_s()
        self.outside_s: list[float] = []
        self.unread: dict[str, list[Row]] = {}

    def read(self) -> Iterator[Session | Skipped]:
        for index, row in enumerate(self.table.rows):
            try:
                if session := self._session(index, row):
                    yield session
            except ValueError as error:
                first = next((cell for cell in row.cells if cell), "")
                is_total = vocabulary.TOTAL_ROW.search(words(first[:40]))
                reason = "it is a row of totals" if is_total else row.fault or str(error)
                yield Skipped(index + 1, self.table.where(row), reason)

    def _session(self, index: int, row: Row) -> Session | None:
        arrival = self.stays.arrival(index)
        if not self.window_s[0] <= arrival.local_s < self.window_s[1]:
            self.outside_s.append(arrival.local_s)
            return None
        if row.fault:
            raise ValueError(row.fault)
        departure_s = self.stays.departure_s(index, arrival)
        energy_kwh = self.energies.energy_kwh(row)
        # Times in whole minutes give a few seconds of charging no length at all.
        if departure_s == arrival.unix_s and energy_kwh > 1:
            raise ValueError(f"the car took {energy_kwh:g} kWh but left when it arrived")
        try:
            estimate_s = self.stays.estimate_s(index, arrival)
        except ValueError:
            estimate_s = None
            self.unread.setdefault("estimated departure", []).append(row)
        said = (self._request_kwh(row), estimate_s) if self._has_spoken(row) else (None, None)
        bay = self.bays.bay(row)
        return Session(index + 1, arrival.unix_s, departure_s, energy_kwh, estimate_s, bay, *said)

    def _has_spoken(self, row: Row) -> bool:
        return self.stated and not any(
            _NO.fullmatch(fold(row.cells[column])) for column in self.layout.claimed
        )

    def _request_kwh(self, row: Row) -> float | None:
        if self.requests is None or is_missing(row.cells[self.layout.requested[0]]):
            return None
        try:
            # Forms that were left empty are often stored as 0.
            return self.requests.energy_kwh(row) or None
        except ValueError:
            self.unread.setdefault("requested energy", []).append(row)
            return None

    def notices(self) -> Iterator[str]:
        yield from self.stays.notices
        yield from self.energies.notices
        yield from self.requests.notices if self.requests else ()
        for what, rows in self.unread.items():
            yield (
                f"{self.table.where(rows[0])}: the {what} cannot be "
                f"read and was left out ({len(rows)} in all)."
            )
        seen: set[tuple[str, ...]] = set()
        repeats = []
        for row in self.table.rows:
            if row.cells in seen:
                repeats.append(row)
            seen.add(row.cells)
        if repeats:
            yield (
                f"{self.table.where(repeats[0])} repeats an earlier row ({len(repeats)} in all). "
                "Each was kept as a session; delete them if they are copies."
            )

    def nothing_usable(self, skipped: list[Skipped]) -> InputError:
        if (self.outside_s and not skipped) or len(self.outside_s) > len(skipped):
            first, last = (wall_datetime(edge(self.outside_s)).date() for edge in (min, max))
            return InputError(
                f"{self.table.name} has no usable session between --from and --to. "
                f"Others arrive from {first} to {last}."
            )
        taken = ", ".join(f"{r}={name!r}" for r, name in self.layout.describe(self.table).items())
        return InputError(
            f"{self.table.name} has no usable session. For example, {skipped[0]}. "
            f"The columns taken were {taken}; name others with --column ROLE=NAME."
        )


def _strays(sessions: list[Session]) -> set[int]:
    """The rows of the few sessions, if any, that a mistyped year has put far from the rest."""
    group_of, group = {session.row: 0 for session in sessions[:1]}, 0
    for earlier, later in pairwise(sessions):
        group += later.arrival_s - earlier.arrival_s > _STRAY_GAP_S
        group_of[later.row] = group
    sizes = Counter(group_of.values())
    few = max(1, len(sessions) // 100)
    if max(sizes.values(), default=0) <= few:
        return set()
    return {row for row, group in group_of.items() if sizes[group] <= few}
