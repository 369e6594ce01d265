"""The flags that choose from a log, or settle what its content leaves open."""

from dataclasses import dataclass
from datetime import tzinfo
from typing import Annotated

from bitcharge.common.process.flags import Flag, Group, Text, Use
from bitcharge.errors import InputError
from bitcharge.tables.text import fold, quote
from bitcharge.tables.times import DATE_ORDERS, DAY_S, duration_unit, parse_stamp
from bitcharge.tables.zones import find_zone

LOG = Group("The log")
READING = Group("How the files are read, if a message asks", Use.OCCASIONAL)

LOG_ROLES = (
    "arrival",
    "departure",
    "duration",
    "estimated",
    "energy",
    "requested",
    "claimed",
    "bay",
)
ROLES = (*LOG_ROLES, "capacity", "solar", "price")
_OTHER_SPELLINGS = {
    **dict.fromkeys(["estimated_departure", "stated_departure"], "estimated"),
    **dict.fromkeys(["requested_energy", "stated_energy"], "requested"),
}
_DECIMAL_MARKS = {"point": ".", "comma": ",", ".": ".", ",": ","}


@dataclass(frozen=True)
class LogOptions:
    """Each field holds its flag as it was typed. None leaves the matter to the file."""

    columns: Annotated[
        tuple[str, ...],
        Flag(
            READING,
            "--column ROLE=NAME",
            "Name the column for arrival, departure, energy, duration, bay, requested, "
            "estimated, claimed, capacity, solar or price. May be repeated.",
        ),
    ] = ()
    first_day: Annotated[Text, Flag(LOG, "--from DATE", "Only arrivals from this day on.")] = None
    last_day: Annotated[Text, Flag(LOG, "--to DATE", "Only arrivals up to this day's end.")] = None
    date_order: Annotated[Text, Flag(READING, "--date-order dmy|mdy|ymd", "How dates read.")] = None
    swapped: Annotated[
        Text, Flag(READING, "--swapped yes|no", "Whether day and month are swapped up to the 12th.")
    ] = None
    decimal: Annotated[Text, Flag(READING, "--decimal point|comma", "The decimal mark.")] = None
    energy_unit: Annotated[Text, Flag(READING, "--energy-unit kWh|Wh", "Of the energy column.")] = (
        None
    )
    duration_unit: Annotated[
        Text, Flag(READING, "--duration-unit h|min|s", "Of a stay column.")
    ] = None
    solar_unit: Annotated[
        Text, Flag(READING, "--solar-unit kW|W|kWh|Wh", "Of the solar table.")
    ] = None
    encoding: Annotated[Text, Flag(READING, "--encoding NAME", "Of the log, such as cp1252.")] = (
        None
    )
    timezone: Annotated[Text, Flag(READING, "--timezone ZONE", "The site's, like Europe/Oslo.")] = (
        None
    )
    sheet: Annotated[Text, Flag(READING, "--sheet NAME", "The log's sheet, or JSON list.")] = None

    def __post_init__(self) -> None:
        self._choose("date_order", *DATE_ORDERS)
        self._choose("swapped", "yes", "no")
        self._choose("energy_unit", "kWh", "Wh", "MWh")
        self._choose("solar_unit", "kW", "W", "MW", "kWh", "Wh")
        if self.decimal not in (".", ","):
            self._choose("decimal", "point", "comma")
        if self.duration_unit is not None:
            object.__setattr__(
                self, "duration_unit", duration_unit(fold(self.duration_unit)) or self.duration_unit
            )
            self._choose("duration_unit", "h", "min", "s", "ms", "d")
        if self.timezone is not None and self.zone is None:
            raise InputError(
                f"--timezone: {quote(self.timezone)} is unknown. "
                "Give a name like Europe/Oslo, or an offset like +01:00."
            )
        try:
            b"a".decode(self.encoding or "utf-8", "ignore")
        except (LookupError, ValueError):
            raise InputError(
                f"--encoding: {self.encoding!r} is unknown. Give one like utf-8 or cp1252."
            ) from None
        self.named_columns()
        first_s, end_s = self.window_s()
        if first_s >= end_s:
            raise InputError(f"--from {self.first_day} is after --to {self.last_day}. Swap them.")

    def _choose(self, field: str, *choices: str) -> None:
        value = getattr(self, field)
        if value is not None:
            if fold(value) not in map(fold, choices):
                flag = "--" + field.replace("_", "-")
                raise InputError(f"{flag}: {quote(value)} is not one of {', '.join(choices)}.")
            object.__setattr__(self, field, fold(value))

    @property
    def decimal_mark(self) -> str | None:
        return _DECIMAL_MARKS[self.decimal] if self.decimal else None

    @property
    def zone(self) -> tzinfo | None:
        return find_zone(self.timezone) if self.timezone else None

    def named_columns(self) -> dict[str, str]:
        named: dict[str, str] = {}
        for text in self.columns:
            role, _, name = text.partition("=")
            role = _OTHER_SPELLINGS.get(fold(role), fold(role))
            if role not in ROLES or not name.strip():
                raise InputError(
                    f"--column: {quote(text)} is not ROLE=NAME with a role from {', '.join(ROLES)}."
                )
            if named.setdefault(role, name) != name:
                raise InputError(f"--column names two columns for {role}. Give only one.")
        return named

    def window_s(self) -> tuple[float, float]:
        """The local times from the start of --from to the end of --to."""
        return (
            -float("inf") if self.first_day is None else self._day_s("--from", self.first_day),
            float("inf") if self.last_day is None else self._day_s("--to", self.last_day) + DAY_S,
        )

    def _day_s(self, flag: str, text: str) -> float:
        stamp = parse_stamp(text)
        if stamp and stamp.time_s is None:
            order = self.date_order or ("dmy" if "." in text else "")
            if (day_s := stamp.wall_s(order)) is not None:
                return day_s
            if len(days := set(stamp.days.values())) == 1:
                return days.pop() * DAY_S
        raise InputError(f"{flag}: {quote(text)} is not a clear date. Write it like 2024-06-30.")
