"""The folder of --state, on disks that are full, damaged or shared."""

import resource
import sqlite3
import stat
from contextlib import closing, contextmanager

import pytest

from bitcharge.errors import InputError
from bitcharge.ev_client.state.store import BOOT_ID, FILE_NAME, FORMAT, RETRY_S, Store

RECORDS = {"A1": {"energy_kwh": 12.5}, "A2": {}}


def filled(folder):
    with Store(folder) as store:
        store.write(RECORDS, 0)
    return folder / FILE_NAME


def test_records_come_back_and_only_their_owner_can_read_them(tmp_path):
    folder = tmp_path / "new" / "a ?#% folder"
    filled(folder)
    with Store(folder) as store:
        assert store.found == RECORDS and store.complete == BOOT_ID.exists()
        store.write({"A2": {}}, 0)
        modes = {stat.S_IMODE(path.stat().st_mode) for path in (folder, *folder.iterdir())}
    assert modes == {0o700, 0o600}
    with Store(folder) as store:
        assert store.found == {"A2": {}}


def test_a_second_process_and_a_file_are_refused(tmp_path):
    with Store(tmp_path), pytest.raises(InputError, match="in use by another ev-client"):
        Store(tmp_path)
    with pytest.raises(InputError, match="it is a file"):
        Store(tmp_path / FILE_NAME)


def test_a_later_format_is_refused_and_left_alone(tmp_path):
    path = filled(tmp_path)
    with closing(sqlite3.connect(path)) as db:
        db.execute(f"PRAGMA user_version = {FORMAT + 1}")
    before = path.read_bytes()
    with pytest.raises(InputError, match=f"format {FORMAT + 1}"):
        Store(tmp_path)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"not a database" * 99,
        lambda data: data[:5000],
        lambda data: data[:4096] + b"\xff" * (len(data) - 4096),
        lambda data: data.replace(b"12.5", b"92.5"),
        lambda data: data.replace(b"crc INTEGER", b"xyz INTEGER"),
        lambda data: data.replace(b"A1", b"\xff1"),
    ],
)
def test_a_damaged_store_is_reported_set_aside_and_begun_again(damage, tmp_path, caplog):
    path = filled(tmp_path)
    path.write_bytes(damage(path.read_bytes()))
    with Store(tmp_path) as store:
        assert store.found == {} and "is damaged" in caplog.text
        store.write(RECORDS, 0)
    with Store(tmp_path) as store:
        assert store.found == RECORDS and path.with_suffix(".damaged").exists()


@contextmanager
def full_disk():
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("mended", [False, True])
def test_a_full_disk_is_reported_once_and_leaves_no_lease_to_be_trusted(mended, tmp_path, caplog):
    with Store(tmp_path) as store:
        store.write(RECORDS, 0)
        with full_disk():
            for now_s in range(30):
                store.write({"A1": {"energy_kwh": now_s}}, now_s)
        if mended:
            store.write({}, 30 + RETRY_S)
    assert caplog.text.count("Cannot write") == 1
    with Store(tmp_path) as store:
        assert store.complete == (mended and BOOT_ID.exists())
        assert store.found["A1"] == {"energy_kwh": 29 if mended else 12.5}
