"""The ids of a box's transactions: handing them out, and finding the connector that one means.

An id of ours is the Unix time at which its transaction began. So a restart does not hand out the
same ids again, and can tell from an id how long a car has been there.
"""

from collections.abc import Mapping

from bitcharge.ev_client.wallbox.connector.control import Control
from bitcharge.ev_client.wallbox.connector.presence import Presence
from bitcharge.ev_client.wallbox.events import Stamp

MAX_TRANSACTION_ID = 2**31 - 1
LONGEST_TRANSACTION_S = 7 * 86_400


class TransactionIds:
    def __init__(self) -> None:
        self.names: dict[int, str] = {}
        """Each connector's transaction, where the box names them itself."""
        self._last_id = 0
        self._starts: dict[int, Stamp] = {}

    def hand_out(self, unix_s: float) -> int:
        self._last_id = max(self._last_id + 1, int(unix_s) % MAX_TRANSACTION_ID)
        return self._last_id

    def note_name(self, number: int, name: str) -> None:
        self.names[number] = name

    def note_start(self, number: int, stamp: Stamp) -> None:
        self._starts[number] = stamp

    def is_repeated(self, number: int, stamp: Stamp | None) -> bool:
        """A box sends a start again if our answer was lost."""
        return stamp is not None and stamp == self._starts.get(number)


def start_of(transaction_id: int, epoch_s: float, now_s: float) -> float | None:
    """When the transaction began, in elapsed time, if its id can be one of ours."""
    # The id is cut to the second, and too early a start would make a profile too long.
    age_s = now_s + epoch_s - transaction_id - 1
    return now_s - age_s if 0 <= age_s < LONGEST_TRANSACTION_S else None


def connector_of(transaction_id: int, controls: Mapping[int, Control]) -> int | None:
    """The connector whose transaction a stop is for, if that can be told."""
    presences = {number: control.presence for number, control in controls.items()}
    for number, presence in presences.items():
        if _is_known_by(presence, transaction_id):
            return number
    if transaction_id > 0:
        [(number, presence), *others] = presences.items()
        runs_unnamed = presence.running and not presence.transaction_id
        return number if runs_unnamed and not others else None
    # One that began offline has no id on the box. Its stop follows its start, so it is the newest.
    unconfirmed = {
        number: presence.transaction_id
        for number, presence in presences.items()
        if presence.transaction_id and not presence.transaction.confirmed
    }
    return max(unconfirmed, key=lambda number: unconfirmed[number], default=None)


def _is_known_by(presence: Presence, transaction_id: int) -> bool:
    if presence.transaction_id:
        return transaction_id == presence.transaction_id
    # A status may have shown the end before the stop came.
    return not presence.running and transaction_id == presence.transaction.ended_id
