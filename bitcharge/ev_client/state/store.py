"""One SQLite file with a record for each bay, and the billing messages that are still unsent.

A write reaches the operating system before it returns, and so outlives a crash. It never waits
for the disk: another thread does that, so a power cut loses the last few seconds at most. No
failure of the disk is raised: every record stays in memory, and is written once that works again.
"""

import contextlib
import fcntl
import json
import logging
import os
import sqlite3
import threading
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

from bitcharge.errors import InputError

logger = logging.getLogger("bitcharge")

Record = dict[str, Any]

FORMAT = 1
FILE_NAME = "state.sqlite"
BAYS, BILLING = "bays", "billing"
# While this file names the system's present boot, no write has been lost.
PROOF_NAME = "complete"
BOOT_ID = Path("/proc/sys/kernel/random/boot_id")
SYNC_S = 10.0
RETRY_S = 10.0


class Store:
    def __init__(self, folder: Path) -> None:
        self._path, self._proof = folder / FILE_NAME, folder / PROOF_NAME
        self._lock = _take(folder)
        self._texts: dict[str, dict[str, str]] = {BAYS: {}, BILLING: {}}
        self._writing = threading.Lock()
        self._db: sqlite3.Connection | None = None
        self._retry_s: float | None = None
        self._sync_now, self._closed = threading.Event(), False
        self._syncer = threading.Thread(target=self._sync, name="state", daemon=True)
        self.found: dict[str, Record] = {}
        """What the last process left, by bay. It has yet to be checked against the schema."""
        self.kept: dict[str, Record] = {}
        """The same of billing."""
        self.complete = bool(_read(BOOT_ID)) and _read(self._proof) == _read(BOOT_ID)
        """Whether that is all that it wrote, and elapsed time still counts from the same moment."""
        try:
            self._proof.unlink(missing_ok=True)
            self._load()
        except (OSError, sqlite3.Error, UnicodeError) as error:
            self.found = {}
            self._fail(error, -RETRY_S)
            if not self.kept and self._path.exists():
                # It may hold billing messages that we could not read, and must not write over.
                del self._texts[BILLING]
        except InputError:
            os.close(self._lock)
            raise

    def __enter__(self) -> Self:
        self._syncer.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closed = True
        self._sync_now.set()
        self._syncer.join()
        with self._writing:
            self._disconnect()
        os.close(self._lock)

    def write(self, records: Mapping[str, Record], now_s: float, erases: bool = False) -> None:
        """The first write replaces all that was found. `erases` also wipes older copies at once."""
        self._commit(BAYS, records, now_s)
        if erases:
            self._sync_now.set()

    def keep(self, records: Mapping[str, Record | None], now_s: float) -> None:
        """Billing's records, which stay until None deletes them. From any thread."""
        if BILLING in self._texts:
            self._commit(BILLING, records, now_s)

    def flush(self) -> bool:
        """Wait for the disk, and return whether all that was written is on it."""
        try:
            # SQLite holds no lock on this file, which closing it would drop.
            with open(f"{self._path}-wal", "rb") as log:
                os.fsync(log.fileno())
            os.fsync(self._lock)
        except OSError:
            return False
        return self._retry_s is None and BILLING in self._texts

    def _commit(self, table: str, records: Mapping[str, Record | None], now_s: float) -> None:
        texts = {key: "" if each is None else json.dumps(each) for key, each in records.items()}
        with self._writing:
            known = self._texts[table]
            changed = {key: text for key, text in texts.items() if text != known.get(key, "")}
            anew = self._retry_s is not None or (table == BAYS and not known)
            known |= changed
            for key in [key for key, text in changed.items() if not text]:
                del known[key]
            if (changed or anew) and now_s >= (self._retry_s or 0):
                self._put(self._texts if anew else {table: changed}, anew, now_s)

    def _put(self, tables: Mapping[str, Mapping[str, str]], anew: bool, now_s: float) -> None:
        try:
            with self._db or self._connect() as db:
                for table, texts in tables.items():
                    if anew:
                        db.execute(f"DELETE FROM {table}")
                    for key, text in texts.items():
                        if text:
                            row = (key, text, _check(key, text))
                            db.execute(f"REPLACE INTO {table} VALUES (?, ?, ?)", row)
                        else:
                            db.execute(f"DELETE FROM {table} WHERE name = ?", (key,))
            if anew:
                self._proof.touch(0o600)
                self._proof.write_bytes(_read(BOOT_ID))
        except (OSError, sqlite3.Error) as error:
            self._fail(error, now_s)
            return
        if self._retry_s is not None:
            self._retry_s = None
            logger.info("%s is being written again.", self._path)

    def _load(self) -> None:
        db = self._connect()
        altered = []
        db.text_factory = lambda data: data.decode(errors="replace")
        # Billing comes first: what can still be read of a damaged file goes into the new one.
        for table, found in ((BILLING, self.kept), (BAYS, self.found)):
            for key, text, check in db.execute(f"SELECT name, record, crc FROM {table}"):
                if check != _check(key, text):
                    altered.append(key)
                    continue
                found[key] = _parsed(text)
                if table == BILLING:
                    self._texts[table][key] = text
        if altered:
            raise sqlite3.DatabaseError(f"these records have been altered: {altered!a}")
        if db.execute("PRAGMA quick_check").fetchone() != ("ok",):
            raise sqlite3.DatabaseError("it fails its check")

    def _connect(self) -> sqlite3.Connection:
        # SQLite gives its side files the mode of this one.
        self._path.touch(0o600)
        self._path.chmod(0o600)
        db = self._db = sqlite3.connect(self._path, timeout=0.5, check_same_thread=False)
        if (version := db.execute("PRAGMA user_version").fetchone()[0]) > FORMAT:
            self._disconnect()
            raise InputError(
                f"{self._path} has format {version}, and this bitcharge reads format {FORMAT}. "
                "Upgrade it, or give another --state."
            )
        db.executescript(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA secure_delete = ON;"
            f"PRAGMA wal_autocheckpoint = 0; PRAGMA user_version = {FORMAT};"
        )
        for table in self._texts:
            db.execute(
                f"CREATE TABLE IF NOT EXISTS {table} "
                "(name TEXT PRIMARY KEY, record TEXT, crc INTEGER)"
            )
        return db

    def _disconnect(self) -> None:
        db, self._db = self._db, None
        if db:
            db.close()

    def _fail(self, error: Exception, now_s: float) -> None:
        with contextlib.suppress(OSError):
            self._proof.unlink()
        self._disconnect()
        # A full or failing disk is an OperationalError. So is a table that is not ours.
        unknown_table = getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_ERROR
        if type(error) in (sqlite3.DatabaseError, UnicodeDecodeError) or unknown_table:
            aside = self._path.with_suffix(".damaged")
            logger.warning(
                "%s is damaged (%s), so it is set aside as %s and begun again. Charging goes on.",
                *(self._path, error, aside.name),
            )
            with contextlib.suppress(OSError):
                self._path.replace(aside)
                for ending in ("-wal", "-shm"):
                    Path(f"{self._path}{ending}").unlink(missing_ok=True)
        elif self._retry_s is None:
            logger.warning(
                "Cannot write %s: %s. Charging goes on, but a restart would forget it. "
                "Check that the disk has room.",
                *(self._path, error),
            )
        self._retry_s = now_s + RETRY_S

    def _sync(self) -> None:
        while not self._closed:
            self._sync_now.wait(SYNC_S)
            self._sync_now.clear()
            # The next write meets the same failure, and reports it.
            with (
                contextlib.suppress(sqlite3.Error, UnicodeError),
                contextlib.closing(
                    sqlite3.connect(f"{self._path.absolute().as_uri()}?mode=rw", 0.1, uri=True)
                ) as db,
            ):
                # The first waits for the disk without holding up a write, and leaves little to do.
                db.execute("PRAGMA wal_checkpoint(PASSIVE)")
                db.execute("PRAGMA wal_checkpoint(TRUNCATE)")


def _take(folder: Path) -> int:
    """Lock the folder until the descriptor is closed, or the process dies."""
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
        descriptor = os.open(folder, os.O_RDONLY)
    except OSError as error:
        reason = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(
            f"cannot use --state {folder}: {reason}. Give a folder of yours."
        ) from None
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        os.close(descriptor)
        raise InputError(
            f"--state {folder} is in use by another ev-client. Give each a folder of its own."
        ) from None
    return descriptor


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError:
        return b""


def _parsed(text: str) -> Any:
    """What is no JSON is handed on as it is, so that its reader sets just that record aside."""
    try:
        return json.loads(text)
    except (ValueError, TypeError, RecursionError):
        return str(text)


def _check(key: str, text: str) -> int:
    return zlib.crc32(ascii((key, text)).encode())
