"""The chargers' keys that the station admits, kept in step with the folder."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from bitcharge.common.process.notices import Notify
from bitcharge.common.wire.keys import read_enrolled_key
from bitcharge.errors import InputError
from bitcharge.words import counted

REFRESH_INTERVAL_S = 0.5
# Enrolling and revoking change the folder's own time. Only an edit in place waits for this.
FULL_SCAN_INTERVAL_S = 5.0
# A disk that falters revokes nobody. But while it does, a revocation may go unseen.
UNCHECKED_FOR_S = 60.0


class _KeyFile(NamedTuple):
    key: str
    version: tuple[int, int]
    """Its inode and time of change, when the key was read."""


class _Failure(NamedTuple):
    why: str
    since_s: float


class Enrolled:
    """Whatever cannot be listed or read is tried again at each refresh."""

    def __init__(self, folder: Path, notify: Notify) -> None:
        self.keys: frozenset[str] = frozenset()
        self._folder = folder / "chargers"
        self._notify = notify
        self._files: dict[Path, _KeyFile] = {}
        self._failures: dict[Path, _Failure] = {}
        self._due_s = -math.inf
        self._scanned_s = -math.inf
        self._folder_ns = 0
        self._turned_away = False
        self._check(self._listed(-math.inf), -math.inf)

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
        before = self.keys
        folder_ns = self._changed_ns()
        is_due = now_s >= self._scanned_s + FULL_SCAN_INTERVAL_S
        if is_due or folder_ns != self._folder_ns or self._folder in self._failures:
            self._folder_ns = folder_ns
            self._scanned_s = now_s
            self._check({*self._listed(now_s), *self._files, *self._failures}, now_s)
        elif self._failures:
            self._check(list(self._failures), now_s)
        if self.keys != before:
            self._notify("keys", f"{counted(len(self.keys), 'charger key')} enrolled")
        return not before <= self.keys

    def _changed_ns(self) -> int:
        try:
            return self._folder.stat().st_mtime_ns
        except OSError:
            return 0

    def _listed(self, now_s: float) -> list[Path]:
        try:
            paths = [path for path in self._folder.iterdir() if path.name.endswith(".public")]
        except FileNotFoundError:
            paths = []
        except OSError as error:
            self._fail(self._folder, f"cannot list {self._folder}: {error.strerror}", now_s)
            return []
        self._failures.pop(self._folder, None)
        return paths

    def _check(self, paths: Iterable[Path], now_s: float) -> None:
        for path in paths:
            if path != self._folder:
                self._check_file(path, now_s)
        self.keys = frozenset(file.key for file in self._files.values())

    def _check_file(self, path: Path, now_s: float) -> None:
        try:
            facts = path.stat()
            version = (facts.st_ino, facts.st_ctime_ns)
            if path not in self._files or self._files[path].version != version:
                # A file that has changed may hold another key, so the old one ends here.
                self._files.pop(path, None)
                self._files[path] = _KeyFile(read_enrolled_key(path), version)
        except (FileNotFoundError, NotADirectoryError):
            self._files.pop(path, None)
        except InputError as error:
            self._fail(path, f"not admitting {error}", now_s)
            return
        except OSError as error:
            self._fail(path, f"cannot check {path}: {error.strerror}", now_s)
            if now_s > self._failures[path].since_s + UNCHECKED_FOR_S:
                self._files.pop(path, None)
            return
        self._failures.pop(path, None)

    def _fail(self, path: Path, why: str, now_s: float) -> None:
        """A failure that lasts is logged once."""
        known = self._failures.get(path)
        if known is None or known.why != why:
            self._notify("bad key", why)
        self._failures[path] = _Failure(why, known.since_s if known else now_s)
