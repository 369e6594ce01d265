"""One transaction that the box has named itself."""

from enum import Enum, auto

from bitcharge.ev_client.wallbox.connector.status import IN_TRANSACTION, Status
from bitcharge.ev_client.wallbox.events import Stage, TransactionReported


class Life(Enum):
    """Where a transaction stands. Only while it is RUNNING does the `Wallbox` count a charge.

    From      On                                          To
    OPEN      power is offered, or cable and card are in  RUNNING
    RUNNING   the `Wallbox` found its start out of date   OPEN
    RUNNING   its connector was guessed wrongly           OPEN
    STOPPED   a card is shown                             OPEN
    STOPPED   power is offered                            RUNNING
    any       the charge is stopped                       STOPPED
    any       the box ends the transaction                ENDED, for good
    """

    OPEN = auto()
    RUNNING = auto()
    STOPPED = auto()
    ENDED = auto()


class NamedTransaction:
    """What the reports of one transaction add up to."""

    def __init__(self, found: bool) -> None:
        self.life = Life.OPEN
        self.found = found
        """Whether it began before we were listening."""
        self.connector = 0
        """0 while it is not known."""
        self.is_guess = False
        """Whether the box has yet to bear out the connector."""
        self.refused_at: set[int] = set()
        """The guesses that the box has refused."""
        self.id = 0
        """Ours, while it is RUNNING."""
        self.status: Status | None = None
        self.admitted: bool | None = None
        """None until a card is shown."""
        self.card = ""
        """The last that was admitted."""
        self.began_offline = False
        self._sequence = -1

    def is_news(self, report: TransactionReported) -> bool:
        """A box sends a report again if our answer was lost."""
        return report.sequence > self._sequence and self.life is not Life.ENDED

    def restart_sequence(self) -> None:
        self._sequence = -1

    def guess_place(self, connector: int) -> None:
        self.connector = connector
        self.is_guess = True

    def confirm_place(self) -> None:
        self.is_guess = False

    def note_refusal(self) -> None:
        self.refused_at.add(self.connector)

    def unplace(self) -> None:
        self.connector = 0
        self.is_guess = False
        self.id = 0
        if self.life is Life.RUNNING:
            self.life = Life.OPEN

    def note(self, report: TransactionReported) -> None:
        self._sequence = report.sequence
        if report.stage is Stage.STARTED and report.offline:
            self.began_offline = True
        if report.state is not None and report.stop is None:
            status = Status(report.state)
            self.status = status if status in IN_TRANSACTION else Status.BOX_WITHHOLDS

    def show_card(self, card: str, admitted: bool) -> None:
        if admitted:
            self.card = card
        self.admitted = admitted
        if self.life is Life.STOPPED:
            self.life = Life.OPEN

    def run(self, transaction_id: int) -> None:
        self.life = Life.RUNNING
        self.id = transaction_id

    def reopen(self) -> None:
        self.life = Life.OPEN
        self.id = 0
        self.found = True

    def stop(self, stage: Stage) -> None:
        self.life = Life.ENDED if stage is Stage.ENDED else Life.STOPPED
        self.id = 0

    @property
    def awaits_card(self) -> bool:
        return self.admitted is None and not self.found
