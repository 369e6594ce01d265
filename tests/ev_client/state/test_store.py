"""The folder of --state, on disks that are full, damaged or shared."""

import os
import resource
import shutil
import sqlite3
import stat
import tempfile
from contextlib import closing, contextmanager
from pathlib import Path

import pytest

from bitcharge.common.process import background
from bitcharge.errors import InputError
from bitcharge.ev_client.state.database import FORMAT, Database
from bitcharge.ev_client.state.signs import read_signs
from bitcharge.ev_client.state.store import BOOT_ID, FILE_NAME, RETRY_S, Store
from tests.support import wait_for

RECORDS = {"A1": {"energy_kwh": 12.5}, "A2": {}}
BILLS = {"box/000000000001": {"meterStop": 7531}}
NOBODY = 65534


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


@pytest.fixture
def folder():
    """One that an ordinary user can reach, unlike pytest's own."""
    with tempfile.TemporaryDirectory() as name:
        yield Path(name)


def leave_bills(folder, crash):
    """After a crash they are only in the write-ahead log."""
    with tempfile.TemporaryDirectory() as name:
        with Store(Path(name)) as store:
            store.write(RECORDS, 0)
            Database(Path(name) / FILE_NAME).checkpoint()
            store.read_billing()
            store.keep(BILLS, 0)
            if crash:
                shutil.copytree(name, folder, dirs_exist_ok=True)
        if not crash:
            shutil.copytree(name, folder, dirs_exist_ok=True)
    return folder / FILE_NAME


@contextmanager
def read_only_disk(folder):
    for path in (folder, *folder.iterdir()):
        path.chmod(0o555)
    user = os.geteuid()
    # No mode binds root.
    os.seteuid(user or NOBODY)
    try:
        yield
    finally:
        os.seteuid(user)
        for path in (folder, *folder.iterdir()):
            path.chmod(0o700)


@pytest.mark.parametrize("crash", [False, True])
@pytest.mark.parametrize("trouble", [lambda folder: full_disk(), read_only_disk])
def test_bills_are_read_from_a_disk_that_takes_no_write_and_kept_once_it_is_mended(
    trouble, crash, folder
):
    leave_bills(folder, crash)
    later = {"box/000000000002": {"meterStop": 8000}}
    with trouble(folder):
        store = Store(folder)
        store.write(RECORDS, 0)
        assert store.read_billing() == BILLS
        store.keep(later, 1)
        assert not store.flush()
    with store:
        store.write(RECORDS, RETRY_S)
        assert store.flush()
    with Store(folder) as store:
        assert store.read_billing() == BILLS | later


def test_bills_that_cannot_be_read_at_first_are_not_written_over_and_are_read_later(folder):
    path = leave_bills(folder, crash=False)
    with read_only_disk(folder):
        user = os.geteuid()
        os.seteuid(os.getuid())
        path.chmod(0)
        os.seteuid(user)
        store = Store(folder)
        assert store.read_billing() is None
    with store:
        store.write(RECORDS, 0)
        store.keep({key: {"meterStop": 1} for key in BILLS}, 0)
        assert not store.flush()
        assert store.read_billing() == BILLS and store.flush()


@pytest.mark.parametrize(
    ("ending", "crash", "damage"),
    [
        ("", False, lambda data: b"\0" * 100 + data[100:]),
        ("", False, lambda data: b""),
        ("", False, lambda data: data.replace(b"7531", b"7532")),
        ("", True, lambda data: b"\0" * 100 + data[100:]),
        ("", True, lambda data: b""),
        ("-wal", True, lambda data: data[:16] + b"\0" * 8 + data[24:]),
        ("-wal", True, lambda data: b"\0" * 32 + data[32:]),
    ],
)
def test_damage_that_may_cost_a_bill_is_named_and_the_files_are_kept(
    ending, crash, damage, tmp_path, caplog
):
    earlier = tmp_path / "state.damaged"
    earlier.write_bytes(b"an earlier one")
    path = Path(f"{leave_bills(tmp_path, crash)}{ending}")
    path.write_bytes(damage(path.read_bytes()))
    files = [tmp_path / FILE_NAME, *tmp_path.glob("*-wal")]
    before = [each.read_bytes() for each in files]
    with Store(tmp_path) as store:
        store.write(RECORDS, 0)
    assert "bills that waited in it for the back end may be lost" in caplog.text
    assert [each.read_bytes() for each in sorted(tmp_path.glob("state.damaged2*"))] == before
    assert earlier.read_bytes() == b"an earlier one"


def test_erased_figures_leave_the_disk_even_after_the_thread_that_wipes_them_has_died(
    tmp_path, caplog, monkeypatch
):
    def die_once(database):
        monkeypatch.setattr(Database, "checkpoint", checkpoint)
        raise TypeError("a fault of ours")

    def is_on_disk():
        return any(b"12.5" in path.read_bytes() for path in tmp_path.iterdir())

    checkpoint = Database.checkpoint
    monkeypatch.setattr(Database, "checkpoint", die_once)
    monkeypatch.setattr(background, "RESTART_S", 0.01)
    with Store(tmp_path) as store:
        store.write(RECORDS, 0, erases=True)
        wait_for(lambda: "is started again" in caplog.text, "the thread's death")
        assert is_on_disk()
        store.write({"A1": {}}, 1, erases=True)
        wait_for(lambda: not is_on_disk(), "the wipe")


@pytest.mark.parametrize(
    "text",
    [
        "[" * 200_000,
        '{"format": 1, "bays": {"A": ' + "[" * 900 + "]" * 900 + "}}",
        '{"format": 1, "bays": {"A": null}}',
        '{"format": 1, "bays": []}',
        '{"format": ' + "1" * 5000 + "}",
    ],
    ids=["deep", "deep secret", "no secret", "no bays", "long number"],
)
def test_a_file_of_signs_that_makes_no_sense_is_refused(text, tmp_path):
    (tmp_path / "signs.json").write_text(text)
    with pytest.raises(InputError, match="is damaged"):
        read_signs(tmp_path)
