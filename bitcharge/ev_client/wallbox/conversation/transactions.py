"""Follows a box that names its own transactions, as under OCPP 2.0.1, and tells the `Wallbox`.

Such a box reports only what has changed, and its transaction is not the same as a charge: it may
open before the card or the cable, and stay open after the driver has stopped. Its sockets say no
more than Occupied. So a connector's status and its charges are pieced together here.
"""

import math
from collections import deque
from collections.abc import Callable
from enum import Enum, auto

from bitcharge.ev_client.wallbox.box.wallbox import Wallbox
from bitcharge.ev_client.wallbox.connector.control import Control
from bitcharge.ev_client.wallbox.connector.status import EMPTY, IN_TRANSACTION, Status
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
# A report that a box has agreed to send, and has not sent by then, is not coming.
PROMISE_LASTS_S = 15.0


class _Life(Enum):
    """Where a transaction stands. Only while it is RUNNING does the `Wallbox` count a charge.

    From      On                                          To
    OPEN      power is offered, or cable and card are in  RUNNING
    RUNNING   the `Wallbox` took it for one of the past   OPEN
    STOPPED   a card is shown                             OPEN
    STOPPED   power is offered                            RUNNING
    any       the charge is stopped                       STOPPED
    any       the box ends the transaction                ENDED, for good
    """

    OPEN = auto()
    RUNNING = auto()
    STOPPED = auto()
    ENDED = auto()


class _NamedTransaction:
    """What the reports of one transaction add up to."""

    def __init__(self, found: bool) -> None:
        self.life = _Life.OPEN
        self.found = found
        """Whether it began before we were listening."""
        self.connector = 0
        """0 while it is not known."""
        self.id = 0
        """Ours, while it is RUNNING."""
        self.status: Status | None = None
        self.admitted: bool | None = None
        """None until a card is shown."""
        self.began_offline = False
        self._sequence = -1

    def is_news(self, report: TransactionReported) -> bool:
        """A box sends a report again if our answer was lost."""
        return report.sequence > self._sequence and self.life is not _Life.ENDED

    def restart_sequence(self) -> None:
        self._sequence = -1

    def place(self, connector: int) -> None:
        self.connector = connector

    def note(self, report: TransactionReported) -> None:
        self._sequence = report.sequence
        if report.stage is Stage.STARTED and report.offline:
            self.began_offline = True
        if report.state is not None and report.stop is None:
            status = Status(report.state)
            self.status = status if status in IN_TRANSACTION else Status.BOX_WITHHOLDS

    def show_card(self, admitted: bool) -> None:
        self.admitted = admitted
        if self.life is _Life.STOPPED:
            self.life = _Life.OPEN

    def run(self, transaction_id: int) -> None:
        self.life = _Life.RUNNING
        self.id = transaction_id

    def reopen(self) -> None:
        self.life = _Life.OPEN
        self.id = 0
        self.found = True

    def stop(self, stage: Stage) -> None:
        self.life = _Life.ENDED if stage is Stage.ENDED else _Life.STOPPED
        self.id = 0

    @property
    def awaits_card(self) -> bool:
        return self.admitted is None and not self.found


class NamedTransactions:
    def __init__(
        self, box: Wallbox, meters: OutletMeters, ask_for_report: Callable[[int], None]
    ) -> None:
        self._box = box
        self._meters = meters
        self._ask_for_report = ask_for_report
        self._by_name: dict[str, _NamedTransaction] = {}
        self._sockets: dict[int, dict[int, str]] = {}
        """The status of each socket of each connector."""
        self._promised: deque[tuple[int, float]] = deque(maxlen=MAX_REMEMBERED)
        """The connectors of which the box has agreed to send a report, in order, and when."""

    def restart_sequences(self) -> None:
        """After a boot, a box may count its reports from 0 again."""
        for transaction in self._by_name.values():
            transaction.restart_sequence()

    def report_promised(self, connector: int, now_s: float) -> None:
        self._promised.append((connector, now_s))

    def receive_socket(self, report: SocketReported, now_s: float) -> None:
        control = self._box.control(report.connector, now_s)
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
        self._place(transaction, report, now_s)
        if report.stop is not None:
            self._stop(transaction, report.stop, report.stamp, now_s)
            transaction.stop(report.stage)
            return admitted
        if report.card is not None:
            transaction.show_card(admitted)
        self._go_on(transaction, report, now_s)
        return admitted

    def _find_or_add(self, report: TransactionReported) -> _NamedTransaction:
        if report.name in self._by_name:
            return self._by_name[report.name]
        if len(self._by_name) >= MAX_REMEMBERED:
            idle = [name for name, each in self._by_name.items() if each.life is not _Life.RUNNING]
            del self._by_name[next(iter(idle or self._by_name))]
        transaction = _NamedTransaction(found=report.stage is not Stage.STARTED)
        self._by_name[report.name] = transaction
        # An earlier process may have known it.
        for connector, name in self._box.names.items():
            if name == report.name:
                transaction.place(connector)
                known_id = self._box.controls[connector].presence.transaction_id
                if known_id:
                    transaction.run(known_id)
        return transaction

    def _place(
        self, transaction: _NamedTransaction, report: TransactionReported, now_s: float
    ) -> None:
        """Only a transaction's first report has to name its connector, so we may have to guess."""
        guess = self._take_promised(now_s) if report.triggered else 0
        if len(self._box.controls) == 1:
            guess = min(self._box.controls)
        transaction.place(report.connector or transaction.connector or guess)

    def _take_promised(self, now_s: float) -> int:
        """The connector that a triggered report is about, or 0."""
        while self._promised:
            connector, promised_s = self._promised.popleft()
            if now_s < promised_s + PROMISE_LASTS_S:
                return connector
        return 0

    def _go_on(
        self, transaction: _NamedTransaction, report: TransactionReported, now_s: float
    ) -> None:
        box = self._box
        control = box.control(transaction.connector, now_s)
        if control is None:
            box.doubt_statuses()
            return
        presence = control.presence
        was_dropped = not presence.transaction_id and presence.status not in EMPTY
        if transaction.life is _Life.RUNNING and was_dropped:
            transaction.reopen()
        if transaction.life is not _Life.RUNNING:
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

    def _is_charge(
        self, transaction: _NamedTransaction, report: TransactionReported, control: Control
    ) -> bool:
        if report.state in IN_TRANSACTION:
            return True
        if transaction.life is _Life.STOPPED or report.state == NO_CABLE:
            return False
        needs_card = control.rating.remote_start or not self._box.admits("")
        return not (needs_card and transaction.awaits_card)

    def _start(
        self,
        transaction: _NamedTransaction,
        report: TransactionReported,
        control: Control,
        now_s: float,
    ) -> None:
        box = self._box
        admitted = box.admits("") if transaction.awaits_card else transaction.admitted is not False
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
        transaction: _NamedTransaction,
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
        self, transaction: _NamedTransaction, reason: StopReason, stamp: Stamp | None, now_s: float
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
