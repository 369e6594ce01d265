"""The chargers' keys that the station admits, kept in step with the folder."""

import math
from contextlib import suppress
from pathlib import Path

from bitcharge.common.process.notices import Notify
from bitcharge.common.wire.keys import read_enrolled_key
from bitcharge.errors import InputError
from bitcharge.words import counted

REFRESH_INTERVAL_S = 0.5
# Enrolling and revoking change the folder's own time. Only an edit in place waits for this.
FULL_SCAN_INTERVAL_S = 5.0


class Enrolled:
    def __init__(self, folder: Path, notify: Notify) -> None:
        self.keys: frozenset[str] = frozenset()
        self._folder = folder / "chargers"
        self._notify = notify
        self._files: dict[tuple[Path, int, int], str | None] = {}
        self._due_s = self._scanned_s = -math.inf
        self._folder_ns = 0
        self._turned_away = False
        self._scan()

    def admits(self, key: str) -> bool:
        """Called from ZeroMQ's handshake thread, so it only leaves a note for `refresh`."""
        if key not in self.keys:
            self._turned_away = True
        return key in self.keys

    def refresh(self, now_s: float) -> bool:
        """Return whether a key has been revoked."""
        if now_s < self._due_s:
            return False
        self._due_s = now_s + REFRESH_INTERVAL_S
        if self._turned_away:
            self._turned_away = False
            self._notify("unknown key", "turned away a charger whose key is not enrolled")
        before, folder_ns = self.keys, 0
        with suppress(OSError):
            folder_ns = self._folder.stat().st_mtime_ns
        if folder_ns == self._folder_ns and now_s < self._scanned_s + FULL_SCAN_INTERVAL_S:
            return False
        self._folder_ns, self._scanned_s = folder_ns, now_s
        self._scan()
        if self.keys != before:
            self._notify("keys", f"{counted(len(self.keys), 'charger key')} enrolled")
        return not before <= self.keys

    def _scan(self) -> None:
        files: dict[tuple[Path, int, int], str | None] = {}
        for path in self._folder.glob("*.public"):
            try:
                facts = path.stat()
            except OSError:
                continue
            version = (path, facts.st_ino, facts.st_ctime_ns)
            files[version] = self._files[version] if version in self._files else self._read(path)
        self._files = files
        self.keys = frozenset(key for key in files.values() if key)

    def _read(self, path: Path) -> str | None:
        try:
            return read_enrolled_key(path)
        except InputError as error:
            self._notify("bad key", f"not admitting {error}")
            return None
