"""Limits that the operator changes by writing a file: a capacity file, or the site file.

Any read may catch the file half-written, and half a file can allow more than the whole one.
So a lowering applies at once, a raise only once the content has stood still, and while the file
is bad the limits can only fall.

A table looks cut short if it is only the beginning of the last version, or has lost both rows and
its final line end. To delete the last rows on purpose, end the file with the line `# end`. After
that, the next table needs the line too.

Without `# end`, a different table whose writer stalls for over a second can pass for a whole one.
"""

import os
import re
import stat
import time
from bisect import bisect_right
from collections.abc import Callable
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Self

from bitcharge.common.site.capacities import parse_capacity
from bitcharge.common.site.site_file import parse_site
from bitcharge.common.site.wiring import CAPACITY, Limits, Site
from bitcharge.common.units import watts_down
from bitcharge.errors import InputError
from bitcharge.station.limits.present import PresentLimits, lowest
from bitcharge.tables.text import MEGABYTE, decode, too_large, unreadable
from bitcharge.tables.times import DAY_S
from bitcharge.tables.workbooks import is_workbook

SETTLE_S = 1.0

# Rounds wait while a changed file is parsed, and these bound that wait.
MAX_BYTES = MEGABYTE // 2
MAX_ROWS = 10_000

_CUT_SHORT = "{} looks cut short. If it is complete, end it with the line '# end'."
# All that is left of "08:00,30" or "2026-12-21 08:00,30" can be a number.
_START_OF_A_TIME = re.compile(r"0\d|20[2-9]\d")


class _Version:
    """What a file says at one time. This kind holds for ever."""

    is_constant = True

    def __init__(self, limits: Limits, text: str = "") -> None:
        self._limits, self.text = limits, text
        self.has_end_line = re.search(r"# ?end\s*$", text[-200:], re.IGNORECASE) is not None

    def limits(self, unix_s: float) -> Limits:
        return self._limits

    def looks_cut_from(self, whole: Self) -> bool:
        """Catches a writer that died part-way, which no wait would."""
        lost_a_limit = self._limits.keys() < whole._limits.keys()
        return lost_a_limit and whole.text.startswith(self.text) and not self.has_end_line


class _Schedule(_Version):
    """One version of a capacity file."""

    def __init__(self, data: bytes, name: str) -> None:
        series = parse_capacity(data, name, max_rows=MAX_ROWS)
        super().__init__({}, "" if is_workbook(data) else decode(data, name).content)
        self.is_constant = series.daily and len(series.points) == 1 and ":" not in self.text
        self._daily = series.daily
        self._offset_s = series.points[0].offset_s
        shift = not series.daily and self._offset_s is not None
        self._times_s = [p.wall_s - ((p.offset_s or 0) if shift else 0) for p in series.points]
        self._powers_w = [watts_down(point.power_kw) for point in series.points]

    def limits(self, unix_s: float) -> Limits:
        """There is none before the first row of a dated table."""
        if self._offset_s is None:
            offset = datetime.fromtimestamp(unix_s).astimezone().utcoffset()
            at_s = unix_s + (offset.total_seconds() if offset else 0)
        else:
            at_s = unix_s + (self._offset_s if self._daily else 0)
        index = bisect_right(self._times_s, at_s % DAY_S if self._daily else at_s) - 1
        # Before a day's first row, -1 is yesterday's last.
        return {CAPACITY: self._powers_w[index]} if self._daily or index >= 0 else {}

    def looks_cut_from(self, whole: Self) -> bool:
        if not self.text or self.has_end_line or (self.is_constant and whole.is_constant):
            return False
        if whole.text.startswith(self.text) and whole.text[len(self.text) :].strip():
            return True
        if self.is_constant:
            return _START_OF_A_TIME.fullmatch(self.text) is not None
        lost_line_end = whole.text.endswith("\n") and not self.text.endswith("\n")
        return whole.has_end_line or (lost_line_end and len(self._times_s) < len(whole._times_s))


class _Wiring(_Version):
    """One version of a site file."""

    def __init__(self, site: Site, text: str) -> None:
        super().__init__(site.limits, text)
        self.bays = site.bays

    def looks_cut_from(self, whole: Self) -> bool:
        # With a new bay in it, what is left of the text no longer starts as the last one did.
        has_new_bay = self.bays.keys() > whole.bays.keys()
        lost_a_limit = self._limits.keys() < whole._limits.keys()
        is_cut = has_new_bay and lost_a_limit and not self.has_end_line
        return is_cut or super().looks_cut_from(whole)


class LimitFile:
    def __init__(
        self, path: Path, parse: Callable[[bytes, str], _Version], unix_s: Callable[[], float]
    ) -> None:
        """Raises InputError if the file is bad now. Later faults only show in `read`."""
        self._name, self._parse, self._unix_s = str(path), parse, unix_s
        self._data: bytes | None = _read_now(self._name)
        # Only the trusted version may raise a limit. Any other can lower one.
        self._trusted = self._last_whole = parse(self._data, self._name)
        self._latest: _Version | None = self._trusted
        self._fault: str | None = None
        self._limits = self._trusted.limits(unix_s()) or {CAPACITY: 0}
        # The version to trust next, and since when it has waited.
        self._waiting: _Version | None = None
        self._waiting_since_s = 0.0

    def read(self, now_s: float) -> PresentLimits:
        unix_s = self._unix_s()
        if self._refresh():
            self._queue_latest(now_s, unix_s)
        may_raise = self._latest is self._trusted
        if self._waiting and now_s - self._waiting_since_s >= SETTLE_S:
            self._trusted, may_raise = self._waiting, True
            self._waiting = None if self._latest is self._trusted else self._latest
            self._waiting_since_s = now_s
        fault = self._fault
        latest = self._latest.limits(unix_s) if self._latest else {}
        if self._latest and not latest:
            may_raise = False
            fault = f"{self._name} gives no capacity until its first row. Add a row for now."
        # Even while the file is bad, the trusted table's own lowerings come on time.
        before = {} if may_raise else self._limits
        self._limits = lowest(latest, self._trusted.limits(unix_s), before)
        return PresentLimits(self._limits, (fault,) if fault else ())

    def _refresh(self) -> bool:
        """Whether the file changed. Size and time of change can both survive a rewrite."""
        data = None
        try:
            data = _read_now(self._name)
            if data == self._data:
                return False
            self._latest, self._fault = self._parse(data, self._name), None
        except InputError as error:
            self._latest, self._fault = None, str(error)
        except Exception as error:  # A fault in a parser must not take the station down.
            self._latest, self._fault = None, f"{self._name} cannot be read: {error!r}"
        self._data = data
        if self._latest and self._latest.looks_cut_from(self._last_whole):
            self._fault = _CUT_SHORT.format(self._name)
        elif self._latest:
            self._last_whole = self._latest
        return True

    def _queue_latest(self, now_s: float, unix_s: float) -> None:
        latest, waiting = None if self._fault else self._latest, self._waiting
        if latest and waiting and latest.is_constant and waiting.is_constant:
            # A controller may write a new number many times a second, so that none stands
            # still. The lowest of them is safe.
            self._waiting = _Version(lowest(latest.limits(unix_s), waiting.limits(unix_s)))
        else:
            self._waiting, self._waiting_since_s = latest, now_s


def capacity_file(path: Path, unix_s: Callable[[], float] = time.time) -> LimitFile:
    return LimitFile(path, _Schedule, unix_s)


class SiteFile(LimitFile):
    """Like a raise, a new bay counts only once the file has stood still."""

    def __init__(self, path: Path, running: Site) -> None:
        self.site = running
        """As it runs: the circuits of the start, and the bays of the trusted version."""
        super().__init__(path, self._parse_edit, time.time)
        self._take_up_bays()

    def read(self, now_s: float) -> PresentLimits:
        trusted = self._trusted
        present = super().read(now_s)
        if self._trusted is not trusted:
            self._take_up_bays()
        return present

    def _take_up_bays(self) -> None:
        if isinstance(self._trusted, _Wiring) and self._trusted.bays != self.site.bays:
            self.site = replace(self.site, bays=self._trusted.bays)

    def _parse_edit(self, data: bytes, name: str) -> _Version:
        edited = parse_site(data, name)
        if change := _rewiring(self.site, edited):
            raise InputError(
                f"{name}: the change to {change} needs a restart of the station, so no part of "
                "this edit applies. While it runs, amps and kw can change and bays can be added, "
                "but no bay can be removed or get another circuit, wiring or fallback."
            )
        return _Wiring(edited, decode(data, name).content)


def site_file(path: Path, running: Site) -> SiteFile:
    return SiteFile(path, running)


def _rewiring(running: Site, edited: Site) -> str | None:
    """The first thing that differs, of those that the station's books rest on."""
    before, after = (
        {"the voltage": (site.voltage_v, site.neutral)}
        | {f"circuit {name}": replace(c, amps=None, kw=None) for name, c in site.circuits.items()}
        | {f"bay {name}": b.description for name, b in site.bays.items() if name in running.bays}
        for site in (running, edited)
    )
    return next((what for what in before | after if before.get(what) != after.get(what)), None)


def _read_now(name: str) -> bytes:
    try:
        if not stat.S_ISREG(os.stat(name).st_mode):
            raise InputError(f"{name} is not a regular file. Give one that can be read again.")
        # Should a pipe take the file's place just now, opening it must not wait for a writer.
        flags = os.O_RDONLY | getattr(os, "O_NONBLOCK", 0) | getattr(os, "O_BINARY", 0)
        with open(os.open(name, flags), "rb", buffering=0) as file:
            size = os.fstat(file.fileno()).st_size
            if size > MAX_BYTES:
                raise too_large(name, MAX_BYTES)
            return file.read(size + 1) or b""
    except OSError as error:
        raise unreadable(name, error) from None
