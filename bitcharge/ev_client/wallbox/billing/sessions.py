"""A box's recent sessions, each with the two ids that it goes by: the box's and the back end's."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

from bitcharge.ev_client.wallbox.conversation.calls import Payload

# How many are remembered for each connector. A stop may come after the next start, or come again.
PAST_SESSIONS = 4


def id_in(answer: Payload | None) -> int | float | str | None:
    """The back end's id in its answer to a start. It should be an integer, and need not be."""
    named = (answer or {}).get("transactionId")
    if isinstance(named, bool) or named == "":
        return None
    if isinstance(named, float):
        return named if named.is_integer() else None
    return named if isinstance(named, int | str) else None


@dataclass(frozen=True)
class BilledSession:
    start: str
    """The digest of its start."""
    connector: int
    id_at_box: int
    """The back end's id where that came in time and is unique, and otherwise one of ours."""
    answer: Payload | None = None
    """The back end's, to its start. Empty if the start was given up."""
    stop: str = ""
    """The digest of its stop, once that has come."""
    began_online: bool = False
    """Whether this process saw its car come, so that the box had an id for it from the start."""

    @property
    def id_at_backend(self) -> int | float | str:
        named = id_in(self.answer)
        return self.id_at_box if named is None else named


class Sessions:
    """Oldest first. Each is known by its `start`."""

    def __init__(self, sessions: Iterable[BilledSession] = ()) -> None:
        self._by_start = {session.start: session for session in sessions}

    def __iter__(self) -> Iterator[BilledSession]:
        return iter(self._by_start.values())

    def get(self, start: str) -> BilledSession | None:
        return self._by_start.get(start)

    def running(self) -> list[BilledSession]:
        """A session whose stop never came ends with the next start on its connector."""
        latest = {session.connector: session for session in self}
        return [session for session in latest.values() if not session.stop]

    def named_in(self, payload: Payload) -> BilledSession | None:
        """That which a reading or a stop belongs to, unless it began before our time."""
        return next(iter(self.meant_by(payload)), None)

    def meant_by(self, payload: Payload) -> list[BilledSession]:
        """Those that a reading or a stop may belong to, newest first."""
        named = payload.get("transactionId")
        if not isinstance(named, int):
            return []
        if named > 0:
            return [each for each in self if each.id_at_box == named][-1:]
        # One that began while the box was offline may never get an id there.
        running = [
            each
            for each in reversed(self._by_start.values())
            if not each.stop and payload.get("connectorId", each.connector) == each.connector
        ]
        return [each for each in running if not each.began_online] or running

    def is_taken(self, transaction_id: int, start: str) -> bool:
        """Whether any session but that of `start` goes by this id, at either end."""
        others = (session for session in self if session.start != start)
        return any(transaction_id in (each.id_at_box, each.id_at_backend) for each in others)

    def add(self, session: BilledSession) -> None:
        self._by_start[session.start] = session

    def note_id_at_box(self, start: str, transaction_id: int) -> None:
        self.add(replace(self._by_start[start], id_at_box=transaction_id))

    def note_stop(self, start: str, stop: str) -> None:
        self.add(replace(self._by_start[start], stop=stop))

    def note_answer(self, start: str, answer: Payload) -> None:
        """All that came before its start has been delivered too, so old sessions can go."""
        session = replace(self._by_start[start], answer=answer)
        self.add(session)
        on_connector = [each.start for each in self if each.connector == session.connector]
        earlier = on_connector[: on_connector.index(start)]
        for past in earlier[:-PAST_SESSIONS]:
            del self._by_start[past]
