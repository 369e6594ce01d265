"""The sessions that `--keep-sessions` keeps: their names in the store, reading them, their end."""

import itertools
import logging
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple, TypeVar

from bitcharge.common.process.clock import elapsed_s
from bitcharge.common.process.notices import Notices
from bitcharge.ev_client.state.database import FAILURES
from bitcharge.ev_client.state.store import Store
from bitcharge.ev_client.stored import schema
from bitcharge.ev_client.stored.reader import BadRecord, read

logger = logging.getLogger("bitcharge")

DAY_S = 86_400
EXPIRY_EVERY_S = 10.0
# Deleting holds up the protocol's loop, so a long history goes a little at a time.
EXPIRED_AT_ONCE = 300
LAST_UNIX_S = 10**11 - 1

Stored = TypeVar("Stored", schema.Finished, schema.Recent)

_RECENT = (schema.RECENT_NAME.format(transaction=""), schema.RECENT_NAME.format(transaction="~"))


class KeptSession(NamedTuple):
    """One car's stay. Its times are Unix times."""

    bay: str
    card: str
    arrived_s: float
    left_s: float
    energy_wh: float
    is_estimate: bool
    cost: float | None = None
    """None where no price was known."""


class Archive:
    """A watcher, which deletes what has grown old. All else may be called from any thread."""

    def __init__(self, store: Store, days: float, unix_s: Callable[[], float]) -> None:
        self.days = days
        self.version = 0
        """Changes whenever the sessions do."""
        self._store = store
        self._unix_s = unix_s
        self._notices = Notices()
        self._expiry_due_s = -math.inf
        self._recent: dict[str, list[schema.Recent]] = {}
        try:
            for _, recent in self._read(schema.Recent, *_RECENT):
                self._recent.setdefault(recent["bay"], []).append(recent)
        except FAILURES as error:
            logger.warning(
                "The sessions in --state cannot be read (%s). Those that are under way will be "
                "kept as estimates.",
                error,
            )

    @property
    def holds_costs(self) -> bool:
        """Going by the last few transactions of each bay, so that no long history is read."""
        with suppress(*FAILURES):
            return any("costing" in recent for _, recent in self._read(schema.Recent, *_RECENT))
        return False

    def left_over(self, bay: str) -> list[schema.Recent]:
        """The bay's last transactions, as the last process knew them."""
        return self._recent.get(bay, [])

    def keep(self, recent: schema.Recent, finished: schema.Finished | None, now_s: float) -> None:
        """`finished` takes the place of whatever was kept of this transaction before."""
        key = recent["key"]
        records: dict[str, object] = {schema.RECENT_NAME.format(transaction=key): recent}
        if finished:
            records[schema.FINISHED_NAME.format(transaction=key, **finished)] = finished
        self._store.keep_sessions(records, now_s)
        if finished:
            self.version += 1
            self._store.tidy_soon()

    def forget_recent(self, key: str, now_s: float) -> None:
        self._store.keep_sessions({schema.RECENT_NAME.format(transaction=key): None}, now_s)

    def sessions(self, from_s: float = 0, until_s: float = LAST_UNIX_S) -> Iterator[KeptSession]:
        """Those that began in this time, oldest first. Raises one of the store's `FAILURES`."""
        oldest_s = self._oldest_s
        rows = (row for _, row in self._read(schema.Finished, _name_at(from_s), _name_at(until_s)))
        for _, transactions in itertools.groupby(rows, lambda row: row["session"]):
            session = _joined(list(transactions))
            if session.left_s >= oldest_s:
                yield session

    def see(self, now_s: float) -> None:
        pass

    def tick(self, now_s: float) -> None:
        if now_s < self._expiry_due_s:
            return
        self._expiry_due_s = now_s + EXPIRY_EVERY_S
        # The next write meets the same failure, and reports it.
        with suppress(*FAILURES):
            names = list(itertools.islice(self._expired(), EXPIRED_AT_ONCE))
            if names:
                self._store.keep_sessions(dict.fromkeys(names), now_s)
                self._store.tidy_soon()
                self.version += 1

    @property
    def _oldest_s(self) -> float:
        return self._unix_s() - DAY_S * self.days

    def _expired(self) -> Iterator[str]:
        oldest_s = self._oldest_s
        begun_before = self._store.read_sessions(_name_at(0), _name_at(oldest_s))
        for name, record in itertools.chain(begun_before, self._store.read_sessions(*_RECENT)):
            left_s = record.get("left_s") if isinstance(record, dict) else None
            if not isinstance(left_s, int | float) or left_s < oldest_s:
                yield name

    def _read(self, kind: type[Stored], after: str, before: str) -> Iterator[tuple[str, Stored]]:
        for name, record in self._store.read_sessions(after, before):
            try:
                yield name, read(kind, record)
            except BadRecord as problem:
                template = "The kept session %a is damaged (%s), so it is left out."
                self._notices.warn(elapsed_s(), template, name, problem)


def holds_sessions(store: Store) -> bool:
    with suppress(*FAILURES):
        return any(store.read_sessions(_name_at(0), _name_at(LAST_UNIX_S)))
    return False


def _name_at(unix_s: float) -> str:
    """It comes just before the names of all sessions that began at this time or later."""
    return schema.FINISHED_NAME.format(arrived_s=max(unix_s, 0), session="", transaction="")


def _joined(transactions: list[schema.Finished]) -> KeptSession:
    first = transactions[0]
    costs = [each["cost"] for each in transactions if "cost" in each]
    is_priced = all("cost" in each for each in transactions if each["energy_wh"])
    return KeptSession(
        bay=first["bay"],
        card=max(each["card"] for each in transactions),
        arrived_s=first["arrived_s"],
        left_s=max(each["left_s"] for each in transactions),
        energy_wh=sum(each["energy_wh"] for each in transactions),
        is_estimate=any(each["is_estimate"] for each in transactions),
        cost=sum(costs) if costs and is_priced else None,
    )
