"""A capacity that the operator changes by writing a file.

Any read may catch the file half-written, and half a table can allow more than the whole one.
So a lowering applies at once, a raise only once the content has stood still, and while the file
is bad the capacity can only fall.
"""

import os
import re
import stat
import time
from bisect import bisect_right
from collections.abc import Callable
from datetime import datetime
from pathlib import Path

from bitcharge.common.site.capacities import parse_capacity
from bitcharge.common.units import watts_down
from bitcharge.errors import InputError
from bitcharge.station.limits.capacity import Capacity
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


class _Schedule:
    """One version of the file."""

    def __init__(self, data: bytes, name: str) -> None:
        series = parse_capacity(data, name, max_rows=MAX_ROWS)
        self.text = "" if is_workbook(data) else decode(data, name).content
        self.is_number = series.daily and len(series.points) == 1 and ":" not in self.text
        self._has_end_line = re.search(r"# ?end\s*$", self.text[-200:], re.IGNORECASE) is not None
        self._daily = series.daily
        self._offset_s = series.points[0].offset_s
        shift = not series.daily and self._offset_s is not None
        self._times_s = [p.wall_s - ((p.offset_s or 0) if shift else 0) for p in series.points]
        self._powers_w = [watts_down(point.power_kw) for point in series.points]

    def power_w(self, unix_s: float) -> int | None:
        """None before the first row of a dated table."""
        if self._offset_s is None:
            offset = datetime.fromtimestamp(unix_s).astimezone().utcoffset()
            at_s = unix_s + (offset.total_seconds() if offset else 0)
        else:
            at_s = unix_s + (self._offset_s if self._daily else 0)
        index = bisect_right(self._times_s, at_s % DAY_S if self._daily else at_s) - 1
        # Before a day's first row, -1 is yesterday's last.
        return self._powers_w[index] if self._daily or index >= 0 else None

    def looks_cut_from(self, whole: "_Schedule") -> bool:
        """Catches a writer that died part-way, which no wait would."""
        if not self.text or self._has_end_line:
            return False
        if self.is_number and whole.is_number:
            return False
        if whole.text.startswith(self.text) and whole.text[len(self.text) :].strip():
            return True
        if self.is_number:
            return _START_OF_A_TIME.fullmatch(self.text) is not None
        lost_line_end = whole.text.endswith("\n") and not self.text.endswith("\n")
        return whole._has_end_line or (lost_line_end and len(self._times_s) < len(whole._times_s))


class CapacityFile:
    def __init__(
        self,
        path: Path | str,
        ceiling_w: int | None = None,
        unix_s: Callable[[], float] = time.time,
    ) -> None:
        """Raises InputError if the file is bad now. Later faults only show in `read`."""
        self._name, self._ceiling_w, self._unix_s = str(path), ceiling_w, unix_s
        self._data: bytes | None = _read_now(self._name)
        # Only the trusted version may raise the capacity. Any other can lower it.
        self._trusted = _Schedule(self._data, self._name)
        self._last_whole = self._trusted
        self._latest: _Schedule | None = self._trusted
        self._fault: str | None = None
        self._power_w = self._trusted.power_w(unix_s()) or 0
        # The version to trust next, and since when it has waited.
        self._waiting: _Schedule | None = None
        self._waiting_since_s = 0.0

    def read(self, now_s: float) -> Capacity:
        unix_s = self._unix_s()
        if self._refresh():
            self._queue_latest(now_s, unix_s)
        may_raise = self._latest is self._trusted
        if self._waiting and now_s - self._waiting_since_s >= SETTLE_S:
            self._trusted, may_raise = self._waiting, True
            self._waiting = None if self._latest is self._trusted else self._latest
            self._waiting_since_s = now_s
        fault = self._fault
        latest_w = self._latest.power_w(unix_s) if self._latest else None
        if self._latest and latest_w is None:
            may_raise = False
            fault = f"{self._name} gives no capacity until its first row. Add a row for now."
        # Even while the file is bad, the trusted table's own lowerings come on time.
        limits_w = (latest_w, self._trusted.power_w(unix_s), None if may_raise else self._power_w)
        self._power_w = min(limit_w for limit_w in limits_w if limit_w is not None)
        ceiling_w = self._power_w if self._ceiling_w is None else self._ceiling_w
        return Capacity(min(self._power_w, ceiling_w), fault)

    def _refresh(self) -> bool:
        """Whether the file changed. Size and time of change can both survive a rewrite."""
        data = None
        try:
            data = _read_now(self._name)
            if data == self._data:
                return False
            self._latest, self._fault = _Schedule(data, self._name), None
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
        if latest and waiting and latest.is_number and waiting.is_number:
            # A controller may write a new number many times a second, so that none stands
            # still. The lowest of them is safe.
            self._waiting = min(latest, waiting, key=lambda number: number.power_w(unix_s) or 0)
        else:
            self._waiting, self._waiting_since_s = latest, now_s


def _read_now(name: str) -> bytes:
    try:
        if not stat.S_ISREG(os.stat(name).st_mode):
            raise InputError(f"{name} is not a regular file. Give a file that holds the capacity.")
        # Should a pipe take the file's place just now, opening it must not wait for a writer.
        flags = os.O_RDONLY | getattr(os, "O_NONBLOCK", 0) | getattr(os, "O_BINARY", 0)
        with open(os.open(name, flags), "rb", buffering=0) as file:
            size = os.fstat(file.fileno()).st_size
            if size > MAX_BYTES:
                raise too_large(name, MAX_BYTES)
            return file.read(size + 1) or b""
    except OSError as error:
        raise unreadable(name, error) from None
