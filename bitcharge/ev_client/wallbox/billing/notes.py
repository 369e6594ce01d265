"""What billing remembers of one box, beside the messages that wait."""

from bitcharge.ev_client.stored import schema
from bitcharge.ev_client.wallbox.billing.journal import digest
from bitcharge.ev_client.wallbox.billing.sessions import BilledSession, Sessions
from bitcharge.ev_client.wallbox.conversation.calls import Payload

MAX_CARDS = 500


class Notes:
    def __init__(self) -> None:
        self.sessions = Sessions()
        self.boot: Payload | None = None
        """The box's last BootNotification."""
        self.boot_due = False
        """Whether the back end has yet to accept that."""
        self.sample_interval_s = 0.0
        """How often the back end wants a reading, if it has said so."""
        self._cards: dict[str, bool] = {}
        """Whether the back end last accepted each, by digest, oldest first."""

    def note_boot(self, boot: Payload) -> None:
        self.boot = boot
        self.boot_due = True

    def note_boot_accepted(self) -> None:
        self.boot_due = False

    def note_sample_interval(self, interval_s: float) -> None:
        self.sample_interval_s = interval_s

    def note_card(self, card: str, is_accepted: bool) -> None:
        key = digest(card.lower())
        self._cards.pop(key, None)
        self._cards[key] = is_accepted
        if len(self._cards) > MAX_CARDS:
            del self._cards[next(iter(self._cards))]

    def last_verdict(self, card: str) -> bool | None:
        return self._cards.get(digest(card.lower()))

    def stored(self) -> schema.Notes:
        return {
            "sessions": [_stored_session(session) for session in self.sessions],
            "boot": self.boot,
            "boot_due": self.boot_due,
            "cards": self._cards,
            "sample_interval_s": self.sample_interval_s,
        }

    def take_up(self, stored: schema.Notes) -> None:
        """Add what an earlier process knew. What this one has learnt is newer, and holds."""
        self.sessions = Sessions([*map(_session, stored["sessions"]), *self.sessions])
        self._cards = stored["cards"] | self._cards
        self.sample_interval_s = self.sample_interval_s or stored["sample_interval_s"]
        if self.boot is None:
            self.boot = stored["boot"]
            self.boot_due = stored["boot_due"]


def _stored_session(session: BilledSession) -> schema.Session:
    return {
        "start": session.start,
        "connector": session.connector,
        "box_id": session.id_at_box,
        "answer": session.answer,
        "stop": session.stop,
    }


def _session(stored: schema.Session) -> BilledSession:
    return BilledSession(
        start=stored["start"],
        connector=stored["connector"],
        id_at_box=stored["box_id"],
        answer=stored["answer"],
        stop=stored["stop"],
    )
