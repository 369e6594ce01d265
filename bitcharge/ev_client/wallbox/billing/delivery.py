"""What becomes of a queued message once it has been sent: it is done, tried again or given up."""

import logging
import math
from collections.abc import Callable

from bitcharge.common.process.notices import Notices, quote
from bitcharge.ev_client.wallbox.billing.backlog import (
    START,
    STOP,
    Backlog,
    QueuedMessage,
    is_plain,
)
from bitcharge.ev_client.wallbox.billing.sessions import BilledSession, id_in
from bitcharge.ev_client.wallbox.billing.verdicts import ACCEPTED, IN_USE, is_refusal, status_in
from bitcharge.ev_client.wallbox.conversation.calls import Failure, Payload

logger = logging.getLogger(__name__)

# A message that the back end calls an error holds up all that follow it. So it is given up:
# a plain reading at the third try, and any other after about an hour.
PLAIN_TRIES = 3
TRIES = 65
LONGEST_GAP_S = 60.0

OnDelivery = Callable[[QueuedMessage, Payload, float], None]
"""Gets a message and the back end's reply to it."""


class Delivery:
    def __init__(self, backlog: Backlog, notices: Notices, on_delivery: OnDelivery) -> None:
        self._backlog = backlog
        self._notices = notices
        self._on_delivery = on_delivery
        self._failed: set[str] = set()
        """The texts of the messages that were sent in vain, and may have arrived all the same."""
        self._errors = 0
        self._retry_s = -math.inf

    def due(self, now_s: float) -> QueuedMessage | None:
        return self._backlog.next_message() if now_s >= self._retry_s else None

    def hurry(self) -> None:
        """The cause of the last error may be gone."""
        self._retry_s = -math.inf

    def unanswered(self, message: QueuedMessage) -> None:
        """It is sent again for as long as it takes, since a back end may be away for days."""
        self._failed.add(message.text)

    def answered(self, message: QueuedMessage, reply: Payload, now_s: float) -> None:
        if isinstance(reply, Failure):
            self._try_again(message, quote(reply.code), now_s)
        elif message.action == START and id_in(reply) is None and not is_refusal(reply):
            self._try_again(message, "with no transaction id", now_s)
        else:
            self._finish(message, reply, now_s)

    def _finish(self, message: QueuedMessage, reply: Payload, now_s: float) -> None:
        was_repeated = message.inherited or message.text in self._failed
        if message.action == START and was_repeated and status_in(reply) == IN_USE:
            # A back end may count the card's sessions before it sees that this is one of them.
            reply = reply | {"idTagInfo": reply["idTagInfo"] | {"status": ACCEPTED}}
            logger.warning(
                "The back end answered %s to a start of %a that may have reached it before, so "
                "the car goes on. Check there that session %s is billed just once.",
                IN_USE,
                self._backlog.box_id,
                quote(id_in(reply)),
            )
        elif message.action == STOP:
            self._tell_if_unmatched(message)
        if message.action == START and not is_refusal(reply):
            self._tell_if_shared(message, id_in(reply))
        self._forget(message)
        self._backlog.remove(message, reply, now_s)
        self._on_delivery(message, reply, now_s)

    def _tell_if_unmatched(self, stop: QueuedMessage) -> None:
        session = self._backlog.notes.sessions.get(stop.session)
        if session is None or id_in(session.answer) is None:
            logger.warning(
                "The back end's id for a session of %a is not known, so its stop went out under "
                "the wallbox's. If the back end does not list it, bill it by hand: %a",
                self._backlog.box_id,
                stop.text,
            )

    def _tell_if_shared(self, start: QueuedMessage, named: int | float | str | None) -> None:
        """A stop names only an id, so the back end cannot tell which of the two has ended."""
        session = self._backlog.notes.sessions.get(start.session)
        if session is None:
            return
        others = [each for each in self._open_at_backend() if each.connector != session.connector]
        if any(id_in(each.answer) == named for each in others):
            logger.warning(
                "The back end has given the id %s to sessions on two sockets of %a, so it may mix "
                "up their bills. Check both by hand. The later one began with %a",
                quote(named),
                self._backlog.box_id,
                start.text,
            )

    def _open_at_backend(self) -> list[BilledSession]:
        """The latest session of each connector that it knows, unless it has had the stop."""
        answered = [each for each in self._backlog.notes.sessions if each.answer is not None]
        latest = {each.connector: each for each in answered}
        waiting = {each.session for each in self._backlog.messages if each.action == STOP}
        return [each for each in latest.values() if not each.stop or each.start in waiting]

    def _try_again(self, message: QueuedMessage, answer: str, now_s: float) -> None:
        self._notices.warn(now_s, "The back end answered %s to a %s.", answer, message.action)
        self._failed.add(message.text)
        self._errors += 1
        plain = is_plain(self._backlog.request_for(message))
        if self._errors < (PLAIN_TRIES if plain else TRIES):
            self._retry_s = now_s + min(2.0 ** (self._errors - 1), LONGEST_GAP_S)
            return
        self._forget(message)
        if plain:
            self._backlog.remove(message, {}, now_s)
            self._notices.warn(now_s, "Dropped a plain reading that the back end will not take.")
        else:
            self._backlog.set_aside(message, now_s)
            logger.error(
                "The back end will not take this %s of %a. Bill it by hand: %a",
                message.action,
                self._backlog.box_id,
                message.text,
            )

    def _forget(self, message: QueuedMessage) -> None:
        self._failed.discard(message.text)
        self._errors = 0
