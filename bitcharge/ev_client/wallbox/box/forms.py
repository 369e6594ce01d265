"""Finds the form in which a box takes one connector's orders, by trying the safest first."""

from enum import Enum, auto

from bitcharge.ev_client.wallbox.box.wallbox import Wallbox
from bitcharge.ev_client.wallbox.commands import TRANSACTION, Form
from bitcharge.ev_client.wallbox.connector.control import Control
from bitcharge.ev_client.wallbox.connector.transaction import Origin

# A first refusal may just mean that the box had not yet filed its transaction.
FILING_S = 0.5
SECOND_CHANCE_S = 2.0


class Leniency(Enum):
    """Which refusals are still put down to a box that is slow to file its transaction."""

    FIRST_REFUSAL = auto()
    FIRST_ROUND = auto()
    """The forms for a transaction get a second round, before we fall back on a default."""
    NONE = auto()


class FormSearch:
    def __init__(self, box: Wallbox, control: Control) -> None:
        self.forms: list[Form] = []
        """Safest first."""
        self._box = box
        self._control = control
        self._leniency = Leniency.FIRST_REFUSAL
        # A transaction from before this connection may be over. What the box refuses for it says
        # nothing of the box, so it is kept apart, and only for as long as that transaction.
        self._doubted_id: int | None = None
        self._refused_in_doubt: set[Form] = set()

    def reconsider(self) -> None:
        single = len(self._box.controls) == 1
        self.forms = self._box.traits.order_forms(single, self._control.rating.fallback_amps > 0)

    def for_new_transaction(self) -> Form | None:
        return next((form for form in self.forms if form not in self._box.traits.refused), None)

    def choose(self) -> Form | None:
        """The safest that has not been refused. When all have, each gets another try."""
        self._follow_transaction()
        control = self._control
        can_name_transaction = control.presence.transaction_id is not None and not control.lasting
        usable = [
            form for form in self.forms if form.purpose != TRANSACTION or can_name_transaction
        ]
        if self._refused.issuperset(usable):
            self._forget_refusals()
        return next((form for form in usable if form not in self._refused), None)

    def try_next(self, form: Form, now_s: float) -> bool:
        """Take in that `form` was refused. Return whether to try again at no cost in patience."""
        self._follow_transaction()
        pacing = self._control.pacing
        if self._leniency is Leniency.FIRST_REFUSAL:
            self._leniency = Leniency.FIRST_ROUND
            pacing.wait(now_s + FILING_S)
            return True
        self._refuse(form)
        following = next((each for each in self.forms if each not in self._refused), None)
        if following is None:
            return False
        ends_round = form.purpose == TRANSACTION and following.purpose != TRANSACTION
        if ends_round and self._leniency is Leniency.FIRST_ROUND:
            self._leniency = Leniency.NONE
            self._forget_refusals()
            pacing.wait(now_s + SECOND_CHANCE_S)
            return True
        return not pacing.failures

    @property
    def _in_doubt(self) -> bool:
        return self._control.presence.transaction.origin is not Origin.FRESH

    @property
    def _refused(self) -> set[Form]:
        return self._refused_in_doubt if self._in_doubt else self._box.traits.refused

    def _follow_transaction(self) -> None:
        transaction_id = self._control.presence.transaction_id or 0
        if self._in_doubt and transaction_id != self._doubted_id:
            self._doubted_id = transaction_id
            self._refused_in_doubt = set(self._box.traits.refused)

    def _refuse(self, form: Form) -> None:
        if self._in_doubt:
            self._refused_in_doubt.add(form)
        else:
            self._box.traits.note_refused(form)

    def _forget_refusals(self) -> None:
        if self._in_doubt:
            self._refused_in_doubt.clear()
        else:
            self._box.traits.forget_refusals()
