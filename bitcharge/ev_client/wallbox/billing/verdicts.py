"""Whether a card may charge: the back end's word, or failing that its last. Each no is logged."""

from bitcharge.common.process.notices import quote
from bitcharge.ev_client.wallbox.billing.backlog import Backlog
from bitcharge.ev_client.wallbox.box.wallbox import Wallbox
from bitcharge.ev_client.wallbox.commands import OUR_CARD
from bitcharge.ev_client.wallbox.conversation.calls import Payload

ACCEPTED = "Accepted"
INVALID = "Invalid"
IN_USE = "ConcurrentTx"
STATUSES = (ACCEPTED, "Blocked", "Expired", INVALID, IN_USE)


def status_in(reply: Payload | None) -> str | None:
    """The back end's verdict on the card, if its reply has one."""
    info = (reply or {}).get("idTagInfo")
    status = info.get("status") if isinstance(info, dict) else None
    return status if isinstance(status, str) and status else None


def is_refusal(reply: Payload | None) -> bool:
    return status_in(reply) not in (None, ACCEPTED)


class Verdicts:
    def __init__(self, box: Wallbox, backlog: Backlog, known_only: bool) -> None:
        """`known_only` refuses a card that the back end has never judged at this box."""
        self._box = box
        self._backlog = backlog
        self._known_only = known_only

    def judge(self, card: str, reply: Payload | None, now_s: float) -> Payload:
        """Return the `idTagInfo` for the box."""
        status = status_in(reply)
        if reply is None or status is None:
            return {"status": ACCEPTED if self._admits_unasked(card, now_s) else INVALID}
        # A card that is in use elsewhere is still a good one.
        self._backlog.notes.note_card(card, status in (ACCEPTED, IN_USE))
        self._backlog.save_notes(now_s)
        if status != ACCEPTED:
            self._tell_refusal(card, status, now_s)
        return dict(reply["idTagInfo"]) if status in STATUSES else {"status": INVALID}

    def _admits_unasked(self, card: str, now_s: float) -> bool:
        notices = self._box.notices
        admitted = self._backlog.notes.last_verdict(card)
        if admitted is None:
            admitted = not self._known_only and self._box.authorize(card, now_s)
        if not admitted:
            self._box.note_refusal(card, now_s)
            notices.warn(now_s, "Refused %s while the back end is down.", quote(card))
        elif self._backlog.is_full:
            notices.warn(now_s, "Refused %s, as the queue for the back end is full.", quote(card))
        return admitted and not self._backlog.is_full

    def _tell_refusal(self, card: str, status: str, now_s: float) -> None:
        self._box.note_refusal(card, now_s)
        is_ours = card.lower() == OUR_CARD
        if is_ours and status == IN_USE:
            advice = (
                " --remote-start gives every car this card, so allow it any number of concurrent "
                "sessions there. In SteVe, set its Max. Active Transaction Count to -1."
            )
        elif is_ours:
            advice = " --remote-start gives every car this card, so register it there."
        elif status == IN_USE:
            advice = " The card has as many sessions open there as it is allowed."
        else:
            advice = ""
        self._box.notices.warn(
            now_s,
            "The back end has refused the card %s with %s, so its car gets no power.%s",
            quote(card),
            quote(status),
            advice,
        )
