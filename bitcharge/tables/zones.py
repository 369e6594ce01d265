"""The local time of a site, as far as its files or its user tell it."""

import time
from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from itertools import groupby
from zoneinfo import ZoneInfo, available_timezones

from bitcharge.tables.times import parse_offset

_EPOCH = datetime(1970, 1, 1)

# One for each common pattern of clock changes.
_USUAL_ZONES = (
    *("Europe/London", "Europe/Berlin", "Europe/Helsinki", "Australia/Sydney", "Pacific/Auckland"),
    *("America/New_York", "America/Chicago", "America/Denver", "America/Los_Angeles"),
)


@lru_cache(maxsize=1)
def _zone_names() -> dict[str, str]:
    return {name.lower(): name for name in available_timezones()}


@lru_cache(maxsize=64)
def find_zone(name: str) -> tzinfo | None:
    """A zone such as Europe/Oslo or CET in any letter case, or else a fixed offset."""
    if known := _zone_names().get(name.strip().lower()):
        return ZoneInfo(known)
    offset_s = parse_offset(name)
    return None if offset_s is None else timezone(timedelta(seconds=offset_s))


def wall_datetime(wall_s: float) -> datetime:
    return _EPOCH + timedelta(seconds=wall_s)


def zone_offset_s(zone: tzinfo, wall_s: float, second_time: bool = False) -> int:
    """The offset at a local time. When clocks go back, an hour passes a second time."""
    offset = zone.utcoffset(wall_datetime(wall_s).replace(fold=int(second_time)))
    return round(offset.total_seconds()) if offset else 0


@dataclass(frozen=True)
class Clock:
    """Between Unix time and local time. With no zone and no offsets, the two are the same."""

    zone: tzinfo | None = None
    changes_s: tuple[float, ...] = ()
    offsets_s: tuple[int, ...] = ()
    """Each holds from its entry in `changes_s` on. Used where the zone is unknown."""

    @classmethod
    def from_offsets(cls, seen: Iterable[tuple[float, int]]) -> "Clock":
        """From pairs of a Unix time and the offset that it was written with."""
        runs = [list(run) for _, run in groupby(sorted(seen), key=lambda pair: pair[1])]
        if len(runs) > 1:
            # The rows show only that clocks changed between two of them. A zone knows when.
            for name in _USUAL_ZONES:
                clock = cls(ZoneInfo(name))
                if all(clock.offset_s(at_s) == offset_s for run in runs for at_s, offset_s in run):
                    return clock
        return cls(None, tuple(run[0][0] for run in runs), tuple(run[0][1] for run in runs))

    @property
    def has_zone(self) -> bool:
        return self.zone is not None or bool(self.offsets_s)

    def offset_s(self, unix_s: float) -> int:
        if self.zone is not None:
            offset = wall_datetime(unix_s).replace(tzinfo=UTC).astimezone(self.zone).utcoffset()
            return round(offset.total_seconds()) if offset else 0
        if not self.offsets_s:
            return 0
        return self.offsets_s[max(0, bisect_right(self.changes_s, unix_s) - 1)]

    def wall_s(self, unix_s: float) -> float:
        return unix_s + self.offset_s(unix_s)

    def unix_s(self, wall_s: float, second_time: bool = False) -> float:
        if self.zone is not None:
            return wall_s - zone_offset_s(self.zone, wall_s, second_time)
        return wall_s - self.offset_s(wall_s - self.offset_s(wall_s)) if self.offsets_s else wall_s

    def local(self, unix_s: float) -> datetime:
        """With an offset if the site's zone is known, and without one if it is not."""
        offset_s = self.offset_s(unix_s)
        wall = wall_datetime(unix_s + offset_s)
        return wall.replace(tzinfo=timezone(timedelta(seconds=offset_s))) if self.has_zone else wall


@dataclass(frozen=True)
class MachineClock(Clock):
    """This machine's local time, with its clock changes."""

    @property
    def has_zone(self) -> bool:
        return True

    def offset_s(self, unix_s: float) -> int:
        return time.localtime(unix_s).tm_gmtoff

    def unix_s(self, wall_s: float, second_time: bool = False) -> float:
        return wall_datetime(wall_s).replace(fold=int(second_time)).timestamp()
