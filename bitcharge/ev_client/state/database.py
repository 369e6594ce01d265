"""The SQLite file itself: tables of named texts, each with a checksum."""

import contextlib
import itertools
import os
import sqlite3
import struct
import zlib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from bitcharge.errors import InputError

FIRST_FORMAT = 1
FORMAT = 2
"""A file keeps the first format until it holds a session, so that an older release can open it."""
BAYS = "bays"
BILLING = "billing"
# Billing is read first, so that damage further on costs no bill.
TABLES = (BILLING, BAYS)
SESSIONS = "sessions"
"""Too large to be held in memory, so it is read with `scan`."""
SCAN_ROWS = 500
FAILURES = (OSError, sqlite3.Error, UnicodeError)
"""What a method here raises when the disk or the file is not in order."""
# The header of a write-ahead log: https://sqlite.org/fileformat2.html#walformat
WAL_HEADER_BYTES = 32
WAL_BYTE_ORDERS = {b"\x37\x7f\x06\x82": "<", b"\x37\x7f\x06\x83": ">"}


class Contents(NamedTuple):
    tables: dict[str, dict[str, str]]
    """All that could be read."""
    damage: str | None
    """What is wrong with the rest."""


def is_damage(error: Exception) -> bool:
    """Whether the file is at fault. Otherwise the disk is, and may be mended."""
    # A table that is not ours is an OperationalError, just as a full disk is.
    is_foreign = getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_ERROR
    return is_foreign or type(error) in (sqlite3.DatabaseError, UnicodeDecodeError)


class Database:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._wal = Path(f"{path}-wal")
        self._connection: sqlite3.Connection | None = None

    def read(self, was_written: bool) -> Contents:
        """It changes nothing on the disk, and so works on one that is full or read-only.

        `was_written` is whether the file is known to have held something.
        """
        # Closing any descriptor of the file would drop the locks of our other connection.
        self.close()
        tables: dict[str, dict[str, str]] = {table: {} for table in TABLES}
        wal_header = _start_of(self._wal)
        has_wal = len(wal_header) == WAL_HEADER_BYTES
        can_read_wal = has_wal and _is_sound(wal_header)
        if not _start_of(self.path):
            is_emptied = has_wal or (was_written and self.path.exists())
            return Contents(tables, "it has lost its contents" if is_emptied else None)
        try:
            with contextlib.closing(self._connect_to_read(can_read_wal)) as connection:
                self._check_format(connection)
                _read_into(tables, connection)
        except FAILURES as error:
            if not is_damage(error):
                raise
            return Contents(tables, str(error))
        if has_wal and not can_read_wal:
            # SQLite would delete such a log in silence.
            return Contents(tables, "its write-ahead log cannot be read")
        return Contents(tables, None)

    def check_format(self) -> None:
        """Raises `InputError` for a later release's file. Another process may be writing it."""
        with contextlib.suppress(*FAILURES), contextlib.ExitStack() as stack:
            connection = self._connect_to_read(with_wal=False)
            stack.callback(connection.close)
            self._check_format(connection)

    def scan(self, after: str, before: str) -> Iterator[tuple[str, str | None]]:
        """The sessions' rows between these names, in order. From any thread.

        The text of a row that has been altered is None.
        """
        if not self.path.exists():
            return
        with contextlib.closing(sqlite3.connect(self._uri("mode=ro"), uri=True)) as connection:
            yield from _scan(connection, after, before)

    def salvage_sessions(self) -> dict[str, str]:
        """As many as can be read from a damaged file."""
        found = {}
        with contextlib.suppress(*FAILURES), contextlib.ExitStack() as stack:
            if not self.path.stat().st_size:
                return {}  # SQLite would delete the log of an empty file.
            wal_header = _start_of(self._wal)
            with_wal = len(wal_header) == WAL_HEADER_BYTES and _is_sound(wal_header)
            connection = stack.enter_context(contextlib.closing(self._connect_to_read(with_wal)))
            for name, text in _scan(connection, "", "~"):
                if text is not None:
                    found[name] = text
        return found

    def open(self) -> None:
        """For writing. A write does this by itself, when it has to."""
        self._connect_to_write()

    def write(self, tables: Mapping[str, Mapping[str, str | None]], replace: bool) -> None:
        """All or nothing. None deletes a row, and `replace` deletes all others but sessions."""
        connection = self._connection or self._connect_to_write()
        if tables.get(SESSIONS) and _format_of(connection) < FORMAT:
            _create(connection, [SESSIONS], FORMAT)
        with connection:
            for table, texts in tables.items():
                if replace and table != SESSIONS:
                    connection.execute(f"DELETE FROM {table}")
                for name, text in texts.items():
                    if text is None:
                        connection.execute(f"DELETE FROM {table} WHERE name = ?", (name,))
                    else:
                        row = (name, text, _checksum(name, text))
                        connection.execute(f"REPLACE INTO {table} VALUES (?, ?, ?)", row)

    def sync(self) -> None:
        """Wait until all that was written is on the disk. From any thread."""
        # SQLite holds no lock on this file, which closing it would drop.
        with self._wal.open("rb") as wal:
            os.fsync(wal.fileno())

    def checkpoint(self) -> None:
        """Empty the write-ahead log into the file, which wipes older copies. From any thread."""
        connection = sqlite3.connect(self._uri("mode=rw"), timeout=0.1, uri=True)
        with contextlib.closing(connection):
            # The first waits for the disk without holding up a write, and leaves little to do.
            connection.execute("PRAGMA wal_checkpoint(PASSIVE)")
            connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")

    def set_aside(self) -> Path:
        """Rename the file and its write-ahead log, never over an earlier one. Return the name."""
        endings = itertools.chain([".damaged"], (f".damaged{n}" for n in itertools.count(2)))
        names = (self.path.with_suffix(ending) for ending in endings)
        aside = next(name for name in names if not (name.exists() or Path(f"{name}-wal").exists()))
        # Before the connection is closed, since that deletes the log.
        with contextlib.suppress(FileNotFoundError):
            self._wal.replace(f"{aside}-wal")
        with contextlib.suppress(FileNotFoundError):
            self.path.replace(aside)
        self.close()
        Path(f"{self.path}-shm").unlink(missing_ok=True)
        return aside

    def close(self) -> None:
        if self._connection:
            self._connection.close()
            self._connection = None

    def _uri(self, query: str) -> str:
        return f"{self.path.absolute().as_uri()}?{query}"

    def _connect_to_read(self, with_wal: bool) -> sqlite3.Connection:
        """Without SQLite's locks, which need side files. The folder's own lock stands in.

        In exclusive mode the log's index is kept in memory: https://sqlite.org/wal.html#noshm
        """
        query = "mode=ro&vfs=unix-none" if with_wal else "mode=ro&immutable=1"
        connection = sqlite3.connect(self._uri(query), uri=True)
        connection.text_factory = lambda data: data.decode(errors="replace")
        connection.execute("PRAGMA locking_mode = EXCLUSIVE")
        return connection

    def _connect_to_write(self) -> sqlite3.Connection:
        # SQLite gives its side files the mode of this one.
        self.path.touch(0o600)
        self.path.chmod(0o600)
        connection = sqlite3.connect(self.path, timeout=0.5, check_same_thread=False)
        self._connection = connection
        connection.executescript(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA secure_delete = ON;"
            "PRAGMA wal_autocheckpoint = 0;"
        )
        _create(connection, TABLES, max(FIRST_FORMAT, _format_of(connection)))
        return connection

    def _check_format(self, connection: sqlite3.Connection) -> None:
        version = _format_of(connection)
        if version > FORMAT:
            raise InputError(
                f"{self.path} has format {version}, and this bitcharge reads format {FORMAT}. "
                "Upgrade it, or give another --state."
            )


def _format_of(connection: sqlite3.Connection) -> int:
    version: int = connection.execute("PRAGMA user_version").fetchone()[0]
    return version


def _create(connection: sqlite3.Connection, tables: Iterable[str], version: int) -> None:
    for table in tables:
        connection.execute(
            f"CREATE TABLE IF NOT EXISTS {table} (name TEXT PRIMARY KEY, record TEXT, crc INTEGER)"
        )
    connection.execute(f"PRAGMA user_version = {version}")


def _scan(
    connection: sqlite3.Connection, after: str, before: str
) -> Iterator[tuple[str, str | None]]:
    if _format_of(connection) < FORMAT:
        return
    # A few rows at a time, since a read that lasts holds up the checkpoint, and that a write.
    query = f"SELECT * FROM {SESSIONS} WHERE name > ? AND name < ? ORDER BY name LIMIT {SCAN_ROWS}"
    while rows := connection.execute(query, (after, before)).fetchall():
        for name, text, checksum in rows:
            yield name, text if checksum == _checksum(name, text) else None
        after = rows[-1][0]


def _read_into(tables: dict[str, dict[str, str]], connection: sqlite3.Connection) -> None:
    """It raises at damage, and leaves in `tables` what it had read by then."""
    # The disk may have filled up before a table was made.
    present = {name for (name,) in connection.execute("SELECT name FROM sqlite_master")}
    altered = []
    for table in TABLES:
        if table not in present:
            continue
        for name, text, checksum in connection.execute(f"SELECT name, record, crc FROM {table}"):
            if checksum == _checksum(name, text):
                tables[table][name] = text
            else:
                altered.append(name)
    if altered:
        raise sqlite3.DatabaseError(f"these records have been altered: {altered!a}")
    if connection.execute("PRAGMA quick_check").fetchone() != ("ok",):
        raise sqlite3.DatabaseError("it fails its check")


def _start_of(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(WAL_HEADER_BYTES)
    except FileNotFoundError:
        return b""


def _is_sound(wal_header: bytes) -> bool:
    """Its last two words are a running sum of the six before them."""
    order = WAL_BYTE_ORDERS.get(wal_header[:4])
    if order is None:
        return False
    first_sum = 0
    second_sum = 0
    for first, second in struct.iter_unpack(f"{order}II", wal_header[:24]):
        first_sum = (first_sum + first + second_sum) % 2**32
        second_sum = (second_sum + second + first_sum) % 2**32
    return wal_header[24:] == struct.pack(">II", first_sum, second_sum)


def _checksum(name: str, text: str) -> int:
    return zlib.crc32(ascii((name, text)).encode())
