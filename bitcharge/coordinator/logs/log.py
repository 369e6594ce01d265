"""A site's charging sessions, once read."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime

from bitcharge.tables.zones import Clock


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

    @property
    def first_arrival(self) -> datetime:
        return self.clock.local(self.sessions[0].arrival_s)

    @property
    def stays_h(self) -> list[float]:
        return [(each.departure_s - each.arrival_s) / 3600 for each in self.sessions]
