"""Finds the connector of a transaction that the box has named.

Only a transaction's first report has to say it, and an earlier process may have received that one.
Then we guess: it is the connector whose report we have just triggered, or the only one that is
left. The guess stands until the box accepts or refuses a limit for that transaction there.
"""

from collections.abc import Mapping

from bitcharge.ev_client.wallbox.box.wallbox import Wallbox
from bitcharge.ev_client.wallbox.commands import Wanted
from bitcharge.ev_client.wallbox.connector.status import EMPTY, Status
from bitcharge.ev_client.wallbox.conversation.named import Life, NamedTransaction
from bitcharge.ev_client.wallbox.conversation.promise import Promise
from bitcharge.ev_client.wallbox.events import StopReason, TransactionReported


class Placement:
    def __init__(
        self, box: Wallbox, by_name: Mapping[str, NamedTransaction], promise: Promise
    ) -> None:
        self._box = box
        self._by_name = by_name
        self._promise = promise

    def place(
        self, transaction: NamedTransaction, report: TransactionReported, now_s: float
    ) -> None:
        asked = self._promise.sampled_connector(now_s) if report.triggered else None
        if report.connector:
            self._move(transaction, report.connector, now_s)
            transaction.confirm_place()
        elif asked and self._may_move(transaction, asked):
            self._move(transaction, asked, now_s)
        elif not transaction.connector and report.stop is None:
            possible = self.possible_connectors(transaction)
            if len(possible) == 1:
                self._move(transaction, possible[0], now_s)
        if report.triggered:
            self._promise.arrived(Wanted.SAMPLE, transaction.connector)

    def possible_connectors(self, transaction: NamedTransaction) -> list[int]:
        connectors = list(self._box.controls)
        if not transaction.found:
            # It began with a card, and the box will name the connector once a cable is in.
            return connectors
        ruled_out = transaction.refused_at if self._has_choice(transaction) else set()
        return [each for each in connectors if each not in ruled_out and self._is_vacant(each)]

    def note_empty(self, connector: int, now_s: float) -> None:
        """The box says that no cable is in."""
        holder = self._holder(connector)
        if holder and holder.is_guess and holder.found:
            self._undo(holder, now_s)

    def note_accepted(self, name: str) -> None:
        """The box has accepted a limit for this transaction, where we took it to be."""
        if name in self._by_name:
            self._by_name[name].confirm_place()

    def undo_refused(self, name: str, connector: int, now_s: float) -> bool:
        """The box has refused such a limit. Return whether that is put down to a wrong guess.

        It may dislike the profile's form instead, so each guess is given up only once.
        """
        transaction = self._by_name.get(name)
        if transaction is None or not transaction.is_guess:
            return False
        if transaction.connector != connector:
            return True  # It was undone while the limit was on its way.
        if connector in transaction.refused_at or not self._has_choice(transaction):
            return False
        transaction.note_refusal()
        self._undo(transaction, now_s)
        return True

    def _holder(self, connector: int) -> NamedTransaction | None:
        """The transaction that runs there, unless only an earlier process has heard of it."""
        holder = self._by_name.get(self._box.names.get(connector, ""))
        if holder and holder.connector == connector and holder.life is Life.RUNNING:
            return holder
        return None

    def _may_move(self, transaction: NamedTransaction, connector: int) -> bool:
        """A report that comes late, or for every connector, must not upset what is known."""
        if transaction.connector and not transaction.is_guess:
            return False
        holder = self._holder(connector)
        if holder is None or holder.is_guess:
            return True
        return self._box.controls[connector].pacing.failures > 0

    def _is_vacant(self, connector: int) -> bool:
        """Whether it may have a car, and has no transaction that we know of."""
        control = self._box.controls[connector]
        if control.presence.transaction_id:
            # What an earlier process knew is out of date if the box refuses limits for it.
            return self._holder(connector) is None and control.pacing.failures > 0
        return not (control.presence.heard and control.presence.status in EMPTY)

    def _has_choice(self, transaction: NamedTransaction) -> bool:
        """Whether the box has shown more than one connector, or a transaction without any."""
        others = [each for each in self._by_name.values() if each is not transaction]
        has_stray = any(each.life is Life.OPEN and not each.connector for each in others)
        return has_stray or len(self._box.controls) > 1

    def _move(self, transaction: NamedTransaction, connector: int, now_s: float) -> None:
        if transaction.connector == connector:
            return
        holder = self._holder(connector)
        for each in (holder, transaction):
            if each and each.is_guess:
                self._undo(each, now_s)
        transaction.guess_place(connector)

    def _undo(self, transaction: NamedTransaction, now_s: float) -> None:
        box = self._box
        control = box.controls.get(transaction.connector)
        if control and control.presence.transaction_id == transaction.id:
            control.notices.info(
                now_s, "The session that was found may be another socket's. The wallbox is asked."
            )
            box.stop(transaction.id, StopReason.UNPLUGGED, now_s)
            # The last status was the transaction's, and says nothing of this connector.
            box.status(transaction.connector, Status.PREPARING, None, now_s)
        transaction.unplace()
