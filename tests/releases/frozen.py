"""The files of a past release, and a store as plain JSON, with no help from the product."""

import json
import shutil
import sqlite3
import zlib
from contextlib import closing
from pathlib import Path

RELEASE = Path(__file__).parent / "e4eb15a"
BOOT_ID = Path("/proc/sys/kernel/random/boot_id")


def copy_state(name, folder):
    """Fill a `--state` folder, as if its ev-client had crashed since this computer last booted."""
    shutil.rmtree(folder, ignore_errors=True)
    shutil.copytree(RELEASE / "state" / name, folder)
    (folder / "complete").write_bytes(BOOT_ID.read_bytes())
    return folder


def records_in(folder, table="bays"):
    with closing(sqlite3.connect(folder / "state.sqlite")) as db:
        rows = db.execute(f"SELECT name, record FROM {table} ORDER BY name").fetchall()
    return {name: json.loads(text) for name, text in rows}


def put_record(folder, table, name, record):
    """Write one with a right checksum, as another release might have."""
    text = json.dumps(record)
    checksum = zlib.crc32(ascii((name, text)).encode())
    with closing(sqlite3.connect(folder / "state.sqlite")) as db, db:
        db.execute(f"REPLACE INTO {table} VALUES (?, ?, ?)", (name, text, checksum))
