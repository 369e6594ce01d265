"""What one box has said of its transactions and the back end has yet to get, in order."""

import json
import logging
from collections import deque
from collections.abc import Mapping
from typing import NamedTuple

from bitcharge.ev_client.stored import schema
from bitcharge.ev_client.stored.reader import BadRecord, read, salvage
from bitcharge.ev_client.wallbox.billing.journal import Journal, digest
from bitcharge.ev_client.wallbox.billing.notes import Notes
from bitcharge.ev_client.wallbox.conversation.calls import Payload, Request

logger = logging.getLogger(__name__)

START = "StartTransaction"
STOP = "StopTransaction"
READINGS = "MeterValues"
# Past the first, plain readings are dropped. Past the second, the box has to keep what it has.
READINGS_BYTES = 2_000_000
MAX_BYTES = 4_000_000
# A reading's format or context starts with one of these if a bill may depend on it.
NOT_PLAIN = ("SignedData", "Sample.Clock", "Transaction.", "Interruption.", "Trigger", "Other")


class QueuedMessage(NamedTuple):
    key: str
    """The name of its record. Later messages have greater keys."""
    action: str
    text: str
    """Its payload, which takes less memory this way."""
    session: str
    """The `start` of its session, or empty if that is not known."""
    inherited: bool = False
    """Whether an earlier process queued it, and so may have sent it already."""

    @property
    def payload(self) -> Payload:
        payload: Payload = json.loads(self.text)
        return payload


def is_plain(request: Request) -> bool:
    """Whether it is an unsigned, periodic reading, of which a bill does not need each one."""
    if request.action != READINGS:
        return False
    text = json.dumps(request.payload)
    return not any(f'"{mark}' in text for mark in NOT_PLAIN)


class Backlog:
    """Every change to the queue goes to the journal, together with the notes where they matter."""

    def __init__(self, box_id: str, journal: Journal) -> None:
        self.box_id = box_id
        self.notes = Notes()
        self.messages: deque[QueuedMessage] = deque()
        self.bytes = 0
        self.is_whole = False
        """Whether what an earlier process left has been taken up."""
        self._journal = journal
        self._last_number = 0
        self._unwritten: dict[str, Payload | None] = {}
        """Changes that go with the next write, so that a record is copied before it is replaced."""

    @property
    def is_full(self) -> bool:
        return self.bytes >= MAX_BYTES

    @property
    def has_room_for_plain_readings(self) -> bool:
        return self.bytes < READINGS_BYTES

    def next_message(self) -> QueuedMessage | None:
        return next((each for each in self.messages if not self.is_held(each)), None)

    def is_held(self, message: QueuedMessage) -> bool:
        """Whether it has to wait for the journal, which may have the back end's id for it."""
        return not self.is_whole and not message.session and "transactionId" in message.payload

    def request_for(self, message: QueuedMessage) -> Request:
        """As the box sent it, but under the back end's id."""
        payload = message.payload
        session = self.notes.sessions.get(message.session)
        if session and message.action != START:
            payload["transactionId"] = session.id_at_backend
        return Request(message.action, payload)

    def find(self, request: Request) -> QueuedMessage | None:
        """The same message, if it waits already."""
        alike = (each for each in self.messages if each.action == request.action)
        return next((each for each in alike if each.payload == request.payload), None)

    def add(self, request: Request, now_s: float) -> QueuedMessage:
        """A start's session must be in the notes already."""
        message = self._append(request, self._join_session(request))
        self._write(message, now_s)
        return message

    def remove(self, message: QueuedMessage, reply: Payload, now_s: float) -> None:
        """It has been delivered, or will never be."""
        self.messages.remove(message)
        self.bytes -= len(message.text)
        if message.action == START and self.notes.sessions.get(message.session):
            self.notes.sessions.note_answer(message.session, reply)
        self._unwritten[message.key] = None
        self._write(message, now_s)

    def set_aside(self, message: QueuedMessage, now_s: float) -> None:
        """Remove it, and keep a copy for a person to see."""
        key = self._key(schema.REFUSED_NAME.format(digest=digest(message.text)))
        self._unwritten[key] = _stored_message(message)
        self.remove(message, {}, now_s)

    def save_notes(self, now_s: float) -> None:
        self._unwritten[self._key(schema.NOTES_NAME)] = dict(self.notes.stored())
        self._keep(now_s)

    def take_up(self, found: Mapping[str, Payload], now_s: float) -> None:
        """Put what an earlier process left ahead of anything that has been queued since."""
        had_news = bool(self.messages) or self.notes.stored() != Notes().stored()
        since = self.messages
        self.messages = deque()
        for name, record in found.items():
            if name == schema.NOTES_NAME:
                self._take_up_notes(record)
            elif name.isdecimal():
                self._take_up_message(name, record)
        self.bytes = sum(len(each.text) for each in self.messages)
        self._last_number = max((int(name) for name in found if name.isdecimal()), default=0)
        self.is_whole = True
        for message in since:
            request = Request(message.action, message.payload)
            # The box repeats what the earlier process had stored and not yet answered.
            if self.find(request) is None:
                self._append(request, message.session or self._join_session(request))
        if had_news:
            self.save_notes(now_s)

    def _key(self, name: str) -> str:
        return f"{self.box_id}/{name}"

    def _append(self, request: Request, session: str) -> QueuedMessage:
        self._last_number += 1
        key = self._key(schema.MESSAGE_NAME.format(number=self._last_number))
        message = QueuedMessage(key, request.action, json.dumps(request.payload), session)
        self.messages.append(message)
        self.bytes += len(message.text)
        self._unwritten[key] = _stored_message(message)
        return message

    def _join_session(self, request: Request) -> str:
        """Return the `start` of the message's session, and have a stop end that."""
        if request.action == START:
            return digest(request.payload)
        session = self.notes.sessions.named_in(request.payload)
        if session is None:
            return ""
        if request.action == STOP:
            self.notes.sessions.note_stop(session.start, digest(request.payload))
        return session.start

    def _write(self, changed: QueuedMessage, now_s: float) -> None:
        if changed.action == READINGS:
            self._keep(now_s)
        else:
            self.save_notes(now_s)

    def _keep(self, now_s: float) -> None:
        if self.is_whole:
            self._journal.keep(self._unwritten, now_s)
        self._unwritten = {}

    def _take_up_notes(self, record: Payload) -> None:
        stored, problems = salvage(schema.Notes, record, Notes().stored())
        self.notes.take_up(stored)
        if problems:
            logger.error(
                "The saved billing notes %a cannot all be read (%s), so a copy is set aside as %a. "
                "Check at the back end that this box's sessions are billed.",
                self._key(schema.NOTES_NAME),
                "; ".join(map(str, problems)),
                self._copy_unreadable(schema.NOTES_NAME, record),
            )

    def _take_up_message(self, name: str, record: Payload) -> None:
        key = self._key(name)
        try:
            self.messages.append(_message(key, read(schema.Message, record)))
        except BadRecord as problem:
            self._unwritten[key] = None
            logger.error(
                "The saved billing message %a cannot be read (%s), so it is set aside as %a. "
                "Bill it by hand: %a",
                key,
                problem,
                self._copy_unreadable(name, record),
                record,
            )

    def _copy_unreadable(self, name: str, record: Payload) -> str:
        """Return the key of the copy."""
        copy: schema.Unreadable = {"name": name, "record": record}
        key = self._key(schema.UNREADABLE_NAME.format(digest=digest(copy)))
        self._unwritten[key] = dict(copy)
        return key


def _stored_message(message: QueuedMessage) -> Payload:
    stored: schema.Message = {
        "key": message.key,
        "action": message.action,
        "text": message.text,
        "session": message.session,
    }
    return dict(stored)


def _message(key: str, stored: schema.Message) -> QueuedMessage:
    """`key` is the name that it was found under, by which it has to be deleted."""
    try:
        payload = json.loads(stored["text"])
    except (ValueError, RecursionError):
        payload = None
    if not isinstance(payload, dict):
        raise BadRecord("text", "is not a JSON object")
    return QueuedMessage(key, stored["action"], stored["text"], stored["session"], inherited=True)
