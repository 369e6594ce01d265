"""The key folder on a disk that falters."""

import errno
import os
from pathlib import Path

import pytest

from bitcharge.common.wire import keys
from bitcharge.station.runtime.enrolled import (
    FULL_SCAN_INTERVAL_S,
    REFRESH_INTERVAL_S,
    UNCHECKED_FOR_S,
    Enrolled,
)


class Folder:
    def __init__(self, tmp_path, monkeypatch):
        self.path = tmp_path / "keys"
        self.log = []
        self.failing = set()
        """Names of methods of `Path` that fail in the chargers' folder."""
        self.now_s = 0.0
        keys.create_station_keys(self.path)
        for method in ("open", "stat", "iterdir"):
            monkeypatch.setattr(Path, method, self._faltering(method, getattr(Path, method)))

    def _faltering(self, method, real):
        def call(path, *arguments, **options):
            if method in self.failing and "chargers" in path.parts:
                raise OSError(errno.EIO, os.strerror(errno.EIO))
            return real(path, *arguments, **options)

        return call

    def enrol(self, name):
        keys.enrol(self.path, name, self.path.parent / f"{name}.key")
        return keys.read_enrolled_key(self.path / "chargers" / f"{name}.public")

    def start(self):
        self.enrolled = Enrolled(self.path, lambda _, text: self.log.append(text))
        self.run_for(REFRESH_INTERVAL_S)

    def run_for(self, seconds):
        """Return whether any key was revoked."""
        revoked = False
        for _ in range(round(seconds / REFRESH_INTERVAL_S)):
            self.now_s += REFRESH_INTERVAL_S
            revoked |= self.enrolled.refresh(self.now_s)
        return revoked


@pytest.fixture
def folder(tmp_path, monkeypatch):
    return Folder(tmp_path, monkeypatch)


@pytest.mark.parametrize("method", ["open", "stat", "iterdir"])
@pytest.mark.parametrize("at_the_start", [True, False])
def test_a_key_that_could_not_be_read_is_admitted_at_the_next_refresh(folder, method, at_the_start):
    if not at_the_start:
        folder.start()
    key = folder.enrol("a")
    folder.failing = {method}
    if at_the_start:
        folder.start()
    folder.run_for(2 * FULL_SCAN_INTERVAL_S)
    assert not folder.enrolled.keys
    assert len(folder.log) == 1 and os.strerror(errno.EIO) in folder.log[0]
    folder.failing = set()
    folder.run_for(REFRESH_INTERVAL_S)
    assert folder.enrolled.admits(key)


@pytest.mark.parametrize("method", ["open", "stat", "iterdir"])
def test_a_disk_that_falters_revokes_nobody(folder, method):
    key = folder.enrol("a")
    folder.start()
    folder.failing = {method}
    assert not folder.run_for(UNCHECKED_FOR_S)
    assert folder.enrolled.admits(key)


def test_a_key_that_cannot_be_checked_for_long_is_not_admitted(folder):
    folder.enrol("a")
    folder.start()
    folder.failing = {"stat"}
    assert folder.run_for(UNCHECKED_FOR_S + FULL_SCAN_INTERVAL_S)
    assert not folder.enrolled.keys


def test_a_key_is_revoked_though_the_folder_cannot_be_listed(folder):
    kept = folder.enrol("a")
    folder.enrol("b")
    folder.start()
    keys.revoke(folder.path, "b")
    folder.failing = {"iterdir"}
    assert folder.run_for(FULL_SCAN_INTERVAL_S)
    assert folder.enrolled.keys == {kept}


def test_a_file_that_is_damaged_admits_nobody_and_is_logged_once(folder):
    folder.enrol("a")
    folder.start()
    listed = folder.path / "chargers" / "a.public"
    listed.with_suffix(".new").write_text("{")
    listed.with_suffix(".new").replace(listed)
    assert folder.run_for(3 * FULL_SCAN_INTERVAL_S)
    assert not folder.enrolled.keys
    assert sum("damaged" in line for line in folder.log) == 1
