"""A record for each bay, and the billing messages that are still unsent, in memory and on disk.

With `--keep-sessions` it has those too, which are in memory only until they have been written.

A write reaches the operating system before it returns, and so outlives a crash. It never waits
for the disk: another thread does that, so a power cut loses the last few seconds at most. No
failure of the disk is raised: every record stays in memory, and is written once that works again.
"""

import contextlib
import fcntl
import heapq
import json
import logging
import math
import os
import threading
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Self

from bitcharge.common.process.background import keep_thread_going
from bitcharge.errors import InputError
from bitcharge.ev_client.state.database import (
    BAYS,
    BILLING,
    FAILURES,
    SESSIONS,
    Database,
    is_damage,
)

logger = logging.getLogger("bitcharge")

Record = dict[str, Any]

FILE_NAME = "state.sqlite"
# While this file names the system's present boot, no write has been lost.
PROOF_NAME = "complete"
BOOT_ID = Path("/proc/sys/kernel/random/boot_id")
CHECKPOINT_S = 10.0
RETRY_S = 10.0


class Store:
    def __init__(self, folder: Path) -> None:
        self._folder_lock = _lock(folder)
        self._database = Database(folder / FILE_NAME)
        self._checkpoints = _Checkpoints(self._database)
        self._proof = folder / PROOF_NAME
        self._writing = threading.Lock()
        self._texts: dict[str, dict[str, str]] = {BAYS: {}}
        """What the file should hold. Billing is absent until the file has been read."""
        self._unwritten_sessions: dict[str, str | None] = {}
        self._billing_is_behind = True
        """Until billing has been given its records, it would write over them."""
        self._retry_s: float | None = None
        """After a failure: when to try writing everything."""
        self._damage: str | None = None
        """What is wrong with a file that has yet to be set aside."""
        self.found: dict[str, Record] = {}
        """What the last process left, by bay. It has yet to be checked against the schema."""
        self.complete = bool(_read(BOOT_ID)) and _read(self._proof) == _read(BOOT_ID)
        """Whether that is all that it wrote, and elapsed time still counts from the same moment."""
        try:
            bays = self._load()
            self._proof.unlink(missing_ok=True)
            if self._damage is None:
                self._database.open()
            self.found = _parsed(bays)
        except FAILURES as error:
            self._fail(error, -math.inf)
        except InputError:
            os.close(self._folder_lock)
            raise

    def __enter__(self) -> Self:
        self._checkpoints.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._checkpoints.stop()
        with self._writing:
            self._database.close()
        os.close(self._folder_lock)

    @property
    def is_failing(self) -> bool:
        """Whether a restart would forget something."""
        return self._retry_s is not None

    def write(self, records: Mapping[str, Record], now_s: float, erases: bool = False) -> None:
        """The first write replaces all that was found. `erases` also wipes older copies at once."""
        self._change(BAYS, records, now_s)
        if erases:
            self.tidy_soon()

    def read_billing(self) -> dict[str, Record] | None:
        """Billing's records, or None if the file cannot be read. Each call then tries it again."""
        with self._writing:
            if BILLING not in self._texts:
                with contextlib.suppress(*FAILURES, InputError):
                    self._load()
            self._billing_is_behind = BILLING not in self._texts
            return None if self._billing_is_behind else _parsed(self._texts[BILLING])

    def keep(self, records: Mapping[str, Record | None], now_s: float) -> None:
        """Billing's records, which stay until None deletes them. From any thread.

        Nothing is kept until `read_billing` has given the records that are there.
        """
        if not self._billing_is_behind:
            self._change(BILLING, records, now_s)

    def keep_sessions(self, records: Mapping[str, object], now_s: float) -> None:
        """They stay until None deletes them. From any thread."""
        with self._writing:
            self._unwritten_sessions |= _as_texts(records)
            self._write({}, is_whole=False, now_s=now_s)

    def read_sessions(self, after: str, before: str) -> Iterator[tuple[str, object]]:
        """The records between these names, with None for one that is damaged. From any thread.

        Raises one of `FAILURES` if the file cannot be read.
        """
        with self._writing:
            unwritten = dict(self._unwritten_sessions)
        written = (row for row in self._database.scan(after, before) if row[0] not in unwritten)
        newer = sorted(row for row in unwritten.items() if after < row[0] < before and row[1])
        for name, text in heapq.merge(written, newer):
            yield name, text and _record(text)

    def tidy_soon(self) -> None:
        """Get all that was written onto the disk, and wipe older copies."""
        self._checkpoints.hurry()

    def flush(self) -> bool:
        """Wait for the disk, and return whether all that was written is on it."""
        try:
            self._database.sync()
            os.fsync(self._folder_lock)
        except OSError:
            return False
        return self._retry_s is None and not self._billing_is_behind

    def _load(self) -> dict[str, str]:
        """Take up billing's texts, and return those of the bays if they can be trusted."""
        tables, damage = self._database.read(was_written=self._proof.exists())
        self._texts[BILLING] = tables[BILLING]
        if damage:
            self._note_damage(damage)
            self._retry_s = -math.inf
            return {}
        return tables[BAYS]

    def _change(self, table: str, records: Mapping[str, Record | None], now_s: float) -> None:
        texts = _as_texts(records)
        with self._writing:
            known = self._texts[table]
            is_first = table == BAYS and not known
            changed = {name: text for name, text in texts.items() if text != known.get(name)}
            for name, text in changed.items():
                if text is None:
                    del known[name]
                else:
                    known[name] = text
            self._write({table: changed} if changed else {}, is_first, now_s)

    def _write(
        self, changes: Mapping[str, Mapping[str, str | None]], is_whole: bool, now_s: float
    ) -> None:
        """The caller holds the lock."""
        if self._retry_s is not None and now_s < self._retry_s:
            return
        try:
            if is_whole or self._retry_s is not None:
                self._write_everything()
            elif changes or self._unwritten_sessions:
                self._database.write({**changes, SESSIONS: self._unwritten_sessions}, replace=False)
            self._unwritten_sessions = {}
        except (*FAILURES, InputError) as error:
            self._fail(error, now_s)

    def _write_everything(self) -> None:
        if BILLING not in self._texts:
            self._load()
        self._set_aside_if_damaged()
        self._database.write({**self._texts, SESSIONS: self._unwritten_sessions}, replace=True)
        self._proof.touch(0o600)
        self._proof.write_bytes(_read(BOOT_ID))
        if self._retry_s is not None:
            self._retry_s = None
            logger.info("%s is being written again.", self._database.path)

    def _fail(self, error: Exception, now_s: float) -> None:
        with contextlib.suppress(OSError):
            self._proof.unlink()
        if is_damage(error):
            self._note_damage(str(error))
        elif self._retry_s is None:
            logger.warning(
                "Cannot write %s: %s. Charging goes on, but a restart would forget it. "
                "Check that the disk has room, and that this user may write there.",
                self._database.path,
                error,
            )
        self._database.close()
        self._retry_s = now_s + RETRY_S

    def _note_damage(self, damage: str) -> None:
        logger.error(
            "%s is damaged (%s), so it is begun again. Charging goes on, but any bills that "
            "waited in it for the back end may be lost. Compare the back end's last sessions "
            "with the wallboxes' meters.",
            self._database.path,
            damage,
        )
        self._damage = damage
        # On a read-only disk this has to wait, and so does every write.
        with contextlib.suppress(OSError):
            self._set_aside_if_damaged()

    def _set_aside_if_damaged(self) -> None:
        if self._damage is None:
            return
        self._unwritten_sessions = self._database.salvage_sessions() | self._unwritten_sessions
        aside = self._database.set_aside()
        self._damage = None
        logger.warning(
            "The damaged file is set aside as %s, and its write-ahead log, if any, as %s-wal. "
            "Keep them until the bills are checked.",
            aside,
            aside.name,
        )


class _Checkpoints:
    """The thread that waits for the disk, so that no write has to."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._due = threading.Event()
        self._stopped = threading.Event()
        self._thread = threading.Thread(
            target=keep_thread_going,
            args=("Tidying the --state file", self._run, self._stopped),
            name="state",
            daemon=True,
        )

    def start(self) -> None:
        self._thread.start()

    def hurry(self) -> None:
        self._due.set()

    def stop(self) -> None:
        self._stopped.set()
        self._due.set()
        self._thread.join()

    def _run(self) -> None:
        while not self._stopped.is_set():
            self._due.wait(CHECKPOINT_S)
            self._due.clear()
            # The next write meets the same failure, and reports it.
            with contextlib.suppress(*FAILURES):
                self._database.checkpoint()


def _lock(folder: Path) -> int:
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


def _as_texts(records: Mapping[str, object]) -> dict[str, str | None]:
    return {name: None if each is None else json.dumps(each) for name, each in records.items()}


def _parsed(texts: Mapping[str, str]) -> dict[str, Any]:
    return {name: _record(text) for name, text in texts.items()}


def _record(text: str) -> Any:
    """What is no JSON is handed on as it is, so that its reader sets just that record aside."""
    try:
        return json.loads(text)
    except (ValueError, TypeError, RecursionError):
        return str(text)
