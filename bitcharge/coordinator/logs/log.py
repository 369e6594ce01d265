"""A site's charging sessions, once read."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from statistics import median

from bitcharge.tables.zones import Clock

ORIGIN, INVENTED = "origin", "invented"
"""A column, and the word with which its cells begin in a log that is made up."""


@dataclass(frozen=True, slots=True)
class Session:
    row: int
    """Counts the data rows from 1, skipped ones too."""
    arrival_s: float
    """Unix time. A log with no zone is counted as if it were in UTC."""
    departure_s: float
    energy_kwh: float
    estimated_departure_s: float | None = None
    """The driver's own guess, which may even lie before the arrival."""
    bay: str = ""
    """As the site file spells it, or in the log's words if there is no site file."""
    stated_kwh: float | None = None
    """What the driver asked for, in a log read with `stated`. None if the driver did not say."""
    stated_departure_s: float | None = None
    """Likewise. It is the estimate, unless the log says that no driver stands behind that."""


@dataclass(frozen=True, slots=True)
class Skipped:
    row: int
    line: str
    """Where to look, such as `site.csv, line 12`."""
    reason: str

    def __str__(self) -> str:
        return f"{self.line} (data row {self.row}): {self.reason}"


@dataclass(frozen=True)
class Log:
    name: str
    sessions: tuple[Session, ...]
    """In order of arrival."""
    skipped: tuple[Skipped, ...] = ()
    columns: Mapping[str, str] = field(default_factory=dict)
    """The column that was taken for each role."""
    notices: tuple[str, ...] = ()
    """Whatever was assumed, for the user to check."""
    clock: Clock = field(default_factory=Clock)
    origin: str = ""
    """Such as `invented for flats`. Empty for a real log."""

    @property
    def statements(self) -> int:
        """How many drivers gave both an energy and a departure."""
        return sum(bool(each.stated_kwh and each.stated_departure_s) for each in self.sessions)

    @property
    def first_arrival(self) -> datetime:
        return self.clock.local(self.sessions[0].arrival_s)

    @property
    def stays_h(self) -> list[float]:
        return [(each.departure_s - each.arrival_s) / 3600 for each in self.sessions]

    @property
    def typical_kwh(self) -> float:
        return median(each.energy_kwh for each in self.sessions)

    def understood(self) -> list[str]:
        """Enough for a user to spot a misreading at a glance."""
        last = self.clock.local(self.sessions[-1].arrival_s)
        return [
            "Columns: "
            + "; ".join(f"{role} = {name}" for role, name in self.columns.items())
            + ".",
            f"First arrival {self.first_arrival:%Y-%m-%d %H:%M}, last {last:%Y-%m-%d %H:%M}. "
            f"Median stay {median(self.stays_h):,.1f} h, "
            f"median energy {self.typical_kwh:,.1f} kWh.",
        ]

    def warnings(self) -> Iterator[str]:
        """What is implausible in the log as a whole."""
        stays_h, count = self.stays_h, len(self.sessions)
        long = sum(stay_h > 14 * 24 for stay_h in stays_h)
        if long > max(1, count / 500) or long * 10 >= count:
            yield (
                f"{long:,} of {count:,} stays last over two weeks, which suggests "
                "misread dates. Check the columns, --date-order and --swapped."
            )
        elif not 0.1 <= median(stays_h) <= 72:
            yield (
                f"A median stay of {median(stays_h):,.2f} h is unusual. "
                "Check the columns and --duration-unit."
            )
        if not 0.2 <= self.typical_kwh <= 120:
            yield (
                f"A median energy of {self.typical_kwh:,.2f} kWh is unusual for a car. "
                "Check that the column is no meter's reading, and --energy-unit."
            )
        if len(self.skipped) * 4 > count:
            yield (
                f"{len(self.skipped):,} of {len(self.skipped) + count:,} rows were skipped, so the "
                "site was busier than this. Check their reasons."
            )
