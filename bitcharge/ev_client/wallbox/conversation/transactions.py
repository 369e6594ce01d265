"""Follows a box that names its own transactions, as under OCPP 2.0.1, and tells the `Wallbox`.

Such a box reports only what has changed, and its transaction is not the same as a charge: it may
open before the card or the cable, and stay open after the driver has stopped. Its sockets say no
more than Occupied. So a connector's status and its charges are pieced together here.
"""

import math
from collections.abc import Callable

from bitcharge.ev_client.wallbox.box.wallbox import Wallbox
from bitcharge.ev_client.wallbox.connector.control import Control
from bitcharge.ev_client.wallbox.connector.status import EMPTY, IN_TRANSACTION, Status
from bitcharge.ev_client.wallbox.conversation.named import Life, NamedTransaction
from bitcharge.ev_client.wallbox.conversation.placement import Placement
from bitcharge.ev_client.wallbox.conversation.promise import Promise
from bitcharge.ev_client.wallbox.conversation.samples import OutletMeters
from bitcharge.ev_client.wallbox.events import (
    POWER,
    Sample,
    SocketReported,
    Stage,
    Stamp,
    StopReason,
    TransactionReported,
)

OCCUPIED = "Occupied"
# Of a connector's sockets, the one whose status comes first here speaks for it.
SOCKET_STATUSES = (OCCUPIED, "Available", "Reserved", "Faulted", "Unavailable")
MAX_SOCKETS = 8
NO_CABLE = "Idle"
MAX_REMEMBERED = 64


class NamedTransactions:
    def __init__(
        self,
        box: Wallbox,
        meters: OutletMeters,
        promise: Promise,
        ask_for_report: Callable[[int], None],
    ) -> None:
        self._box = box
        self._meters = meters
        self._ask_for_report = ask_for_report
        self._by_name: dict[str, NamedTransaction] = {}
        self._sockets: dict[int, dict[int, str]] = {}
        """The status of each socket of each connector."""
        self.placement = Placement(box, self._by_name, promise)

    def restart_sequences(self) -> None:
        """After a boot, a box may count its reports from 0 again."""
        for transaction in self._by_name.values():
            transaction.restart_sequence()

    def receive_socket(self, report: SocketReported, now_s: float) -> None:
        control = self._box.find_or_add_control(report.connector, now_s)
        if control is None or report.status not in SOCKET_STATUSES:
            return
        sockets = self._sockets.setdefault(report.connector, {})
        sockets[report.socket % MAX_SOCKETS] = report.status
        word = min(sockets.values(), key=SOCKET_STATUSES.index)
        status: Status | None = Status(word)
        if word == OCCUPIED:
            presence = control.presence
            has_just_come = presence.heard and presence.status in EMPTY
            if not has_just_come:
                self._ask_for_report(report.connector)
            status = self._status_when_occupied(report.connector, control)
        elif word == "Available":
            self.placement.note_empty(report.connector, now_s)
        if status is not None:
            self._box.status(report.connector, status, report.stamp, now_s)

    def _status_when_occupied(self, connector: int, control: Control) -> Status | None:
        """None leaves the status as it is."""
        if not control.presence.transaction_id:
            return Status.PREPARING
        transaction = self._by_name.get(self._box.names.get(connector, ""))
        if transaction and transaction.status:
            return transaction.status
        # A box need not say a transaction's state.
        if control.presence.status in (*EMPTY, Status.FINISHING):
            return Status.CHARGING
        return None

    def receive(self, report: TransactionReported, now_s: float) -> bool:
        """Return whether its card, if it has one, is accepted. Any card may stop a charge."""
        transaction = self._find_or_add(report)
        admitted = True
        if report.card is not None and report.stop is None:
            admitted = self._box.authorize(report.card, now_s)
        if not transaction.is_news(report):
            return admitted
        transaction.note(report)
        if report.offline:
            self._box.time.note_backlog()
        self.placement.place(transaction, report, now_s)
        if report.stop is not None:
            self._stop(transaction, report.stop, report.stamp, now_s)
            transaction.stop(report.stage)
        else:
            if report.card is not None:
                transaction.show_card(report.card, admitted)
            self._go_on(transaction, report, now_s)
        is_placed = not transaction.is_guess or len(self._box.controls) == 1
        connector = transaction.connector if is_placed else 0
        self._box.logbook.follow(report, connector, transaction.card, now_s)
        return admitted

    def _find_or_add(self, report: TransactionReported) -> NamedTransaction:
        if report.name in self._by_name:
            return self._by_name[report.name]
        if len(self._by_name) >= MAX_REMEMBERED:
            idle = [name for name, each in self._by_name.items() if each.life is not Life.RUNNING]
            del self._by_name[next(iter(idle or self._by_name))]
        transaction = NamedTransaction(found=report.stage is not Stage.STARTED)
        self._by_name[report.name] = transaction
        # An earlier process may have known it.
        for connector, name in self._box.names.items():
            if name == report.name:
                transaction.guess_place(connector)
                transaction.confirm_place()
                known_id = self._box.controls[connector].presence.transaction_id
                if known_id:
                    transaction.run(known_id)
        return transaction

    def _go_on(
        self, transaction: NamedTransaction, report: TransactionReported, now_s: float
    ) -> None:
        box = self._box
        control = box.find_or_add_control(transaction.connector, now_s)
        if control is None:
            self._look_for(transaction)
            return
        presence = control.presence
        was_dropped = not presence.transaction_id and presence.status not in EMPTY
        if transaction.life is Life.RUNNING and was_dropped:
            transaction.reopen()
        if transaction.life is not Life.RUNNING:
            if not self._is_charge(transaction, report, control):
                return
            self._start(transaction, report, control, now_s)
        elif report.card is not None:
            box.admit(transaction.id, transaction.admitted is not False)
        if box.names.get(transaction.connector) != report.name:
            return
        if transaction.status and (report.state or not presence.heard):
            box.status(transaction.connector, transaction.status, report.stamp, now_s)
        self._meter(transaction, report, control, now_s)

    def _look_for(self, transaction: NamedTransaction) -> None:
        possible = self.placement.possible_connectors(transaction)
        if not (possible and transaction.found):
            self._box.doubt_statuses()
            return
        for connector in possible:
            self._ask_for_report(connector)

    def _is_charge(
        self, transaction: NamedTransaction, report: TransactionReported, control: Control
    ) -> bool:
        if report.state in IN_TRANSACTION:
            return True
        if transaction.life is Life.STOPPED or report.state == NO_CABLE:
            return False
        needs_card = control.rating.remote_start or self._box.has_list_of_cards
        return not (needs_card and transaction.awaits_card)

    def _start(
        self,
        transaction: NamedTransaction,
        report: TransactionReported,
        control: Control,
        now_s: float,
    ) -> None:
        box = self._box
        if transaction.awaits_card:
            admitted = not box.has_list_of_cards
        else:
            admitted = transaction.admitted is not False
        transaction_id = box.start(
            transaction.connector,
            box.new_id(now_s),
            admitted,
            report.stamp,
            now_s,
            found=transaction.found,
            offline=report.offline,
            cardless=transaction.awaits_card,
        )
        transaction.run(transaction_id)
        if control.presence.transaction_id == transaction_id:
            box.name_transaction(transaction.connector, report.name)

    def _meter(
        self,
        transaction: NamedTransaction,
        report: TransactionReported,
        control: Control,
        now_s: float,
    ) -> None:
        samples = self._meters.sift(transaction.connector, report.samples)
        if samples and report.offline:
            if transaction.began_offline:
                # It has had no order, so what it drew shows whether the hold held.
                for sample in samples:
                    power_w = max(sample.values.get(POWER, {}).values(), default=0.0)
                    self._box.judge_hold(control, power_w, -math.inf, now_s)
            # Stored values say nothing of the present, except that the transaction is known.
            samples = (Sample(None, {}),)
        self._box.samples(transaction.connector, transaction.id, samples, now_s)

    def _stop(
        self, transaction: NamedTransaction, reason: StopReason, stamp: Stamp | None, now_s: float
    ) -> None:
        box = self._box
        control = box.controls.get(transaction.connector)
        if control is None or control.presence.transaction_id != transaction.id:
            box.note_past_stop(transaction.connector, transaction.id)
            return
        box.stop(transaction.id, reason, now_s)
        # The socket stays Occupied, so the box has no change of status to report.
        if control.presence.status in IN_TRANSACTION:
            status = Status.PREPARING if control.presence.paused else Status.FINISHING
            box.status(transaction.connector, status, stamp, now_s)
