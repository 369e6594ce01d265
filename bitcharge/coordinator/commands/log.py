"""`coordinator log`."""

import shlex
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Annotated

from bitcharge.common.process.flags import Flag, Group, Number
from bitcharge.common.units import MAX_RATE_KW
from bitcharge.coordinator.logs.draws import MOST_SESSIONS
from bitcharge.coordinator.logs.invented import BATTERY_KWH, HEADER, KINDS, CarPark, invented_rows
from bitcharge.coordinator.replay.flags import DEFAULT_RATE_KW
from bitcharge.coordinator.report.output import RESULTS, OutputFolder, print_json
from bitcharge.errors import InputError
from bitcharge.words import counted

PARK = Group("The car park")
HABITS = Group("Its drivers. The defaults are for flats, work and public")


def _defaults(figures: list[float]) -> str:
    return f"Default {', '.join(f'{figure:g}' for figure in figures)}."


_VISITS = _defaults([kind.visits for kind in KINDS.values()])
_ENERGIES = _defaults([kind.energy_kwh for kind in KINDS.values()])
_ARRIVALS = _defaults([kind.drivers[0].arrival_h for kind in KINDS.values()])
_STAYS = _defaults([kind.drivers[0].stay_h for kind in KINDS.values()])


@dataclass(frozen=True)
class LogFlags:
    kind: Annotated[str, Flag(PARK, "--kind flats|work|public", "Who parks there.", keyword=True)]
    bays: Annotated[int, Flag(PARK, "--bays N", "How many have a charger.", (1, 10_000, ""))]
    out: Annotated[Path, Flag(RESULTS, "--out FILE", "The CSV file to write.")]
    days: Annotated[int, Flag(PARK, "--days D", "How long a log. Default 28.", (1, 731, ""))] = 28
    start: Annotated[
        str, Flag(PARK, "--start DATE", "Its first day. Default 2025-03-03, a Monday.")
    ] = "2025-03-03"
    max_rate: Annotated[
        float,
        Flag(
            PARK,
            "--max-rate KW",
            f"The most that a charger gives. Default {DEFAULT_RATE_KW}.",
            (1, MAX_RATE_KW, "kW"),
        ),
    ] = DEFAULT_RATE_KW
    visits: Annotated[
        Number, Flag(HABITS, "--visits N", f"Sessions a bay a week. {_VISITS}", (0.01, 500, ""))
    ] = None
    sessions: Annotated[
        int | None,
        Flag(HABITS, "--sessions N", "In all, in place of --visits.", (1, MOST_SESSIONS, "")),
    ] = None
    energy: Annotated[
        Number,
        Flag(HABITS, "--energy KWH", f"A session's mean. {_ENERGIES}", (0.1, BATTERY_KWH, "kWh")),
    ] = None
    arrive: Annotated[
        Number, Flag(HABITS, "--arrive HOUR", f"When most come. {_ARRIVALS}", (0, 24, ""))
    ] = None
    stay: Annotated[
        Number, Flag(HABITS, "--stay HOURS", f"How long those stay. {_STAYS}", (0.25, 100, "hours"))
    ] = None
    seed: Annotated[
        int, Flag(HABITS, "--seed N", "Another gives another log. Default 0.", (0, 2**32, ""))
    ] = 0
    as_json: Annotated[
        bool, Flag(RESULTS, "--json", "Print the result as JSON, and only that.")
    ] = False

    def __post_init__(self) -> None:
        if self.kind.lower() not in KINDS:
            raise InputError(f"--kind {self.kind!r} is not known. Use {', '.join(KINDS)}.")
        if self.visits and self.sessions:
            raise InputError("--visits and --sessions each say how many come. Use only one.")
        if self.out.is_dir():
            raise InputError(f"--out {self.out} is a folder. Give a file, such as log.csv.")

    def car_park(self) -> CarPark:
        kind = KINDS[self.kind.lower()]
        visits = self.visits or kind.visits
        sessions = self.sessions or max(round(visits * self.bays * self.days / 7), 1)
        if sessions > MOST_SESSIONS:
            raise InputError(
                f"That makes {sessions:,} sessions, and the most is {MOST_SESSIONS:,}. "
                "Give fewer --days."
            )
        return CarPark(
            kind=kind,
            bays=self.bays,
            first_day=self._first_day(),
            days=self.days,
            sessions=sessions,
            energy_kwh=self.energy or kind.energy_kwh,
            max_rate_kw=self.max_rate,
            arrival_h=kind.drivers[0].arrival_h if self.arrive is None else self.arrive,
            stay_h=self.stay or kind.drivers[0].stay_h,
        )

    def _first_day(self) -> datetime:
        try:
            day = datetime.strptime(self.start, "%Y-%m-%d")
        except ValueError:
            day = datetime.min
        if not 2000 <= day.year < 2090:
            raise InputError(f"--start {self.start!r} is no date of our time. Write 2025-03-03.")
        return day


def command(flags: LogFlags) -> None:
    """Invent a log of charging sessions for a car park that has none.

    Its shape is that of real logs of the same kind. Each row is marked as invented, and so is a
    report that is made from it.

    Example: coordinator log --kind flats --bays 30 --days 28 --out flats.csv
    """
    park = flags.car_park()
    with OutputFolder(flags.out.parent, "log") as folder:
        path = folder.write_csv(flags.out.name, HEADER, invented_rows(park, flags.seed))
    visits = park.sessions / park.bays / park.days * 7
    if flags.as_json:
        figures = {"sessions": park.sessions, "visits": visits, "energy_kwh": park.energy_kwh}
        print_json({"file": path, "invented": True, **figures})
        return
    rate = "" if flags.max_rate == DEFAULT_RATE_KW else f" --max-rate {flags.max_rate:g}"
    print(
        f"Invented {counted(park.sessions, 'session')} for {park.kind.title}: "
        f"{counted(park.bays, 'bay')}, {counted(park.days, 'day')}. Change what you know better:\n"
        f"  --visits {visits:.3g}: sessions a bay a week\n"
        f"  --energy {park.energy_kwh:g}: the mean kWh of a session\n"
        f"  --arrive {park.arrival_h:g}: the hour at which most come\n"
        f"  --stay {park.stay_h:g}: the hours that those stay\n"
        f"Next: coordinator size {shlex.quote(str(path))}{rate}"
    )
