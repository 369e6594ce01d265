"""What one box has said of its transactions and the back end has yet to get, in order.

`stored/schema.py` declares its records and their names.
"""

import hashlib
import json
import logging
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from bitcharge.ev_client.stored import schema
from bitcharge.ev_client.stored.reader import BadRecord, read, salvage
from bitcharge.ev_client.wallbox.conversation.calls import Payload, Request

logger = logging.getLogger(__name__)

START, STOP, READINGS = "StartTransaction", "StopTransaction", "MeterValues"
# Past the first, plain readings are dropped. Past the second, the box has to keep what it has.
READINGS_BYTES = 2_000_000
MAX_BYTES = 4_000_000
# A stop may come after the next start, or be sent again.
PAST_SESSIONS = 4
MAX_CARDS = 500


class Journal(Protocol):
    """Where records outlive the process."""

    kept: dict[str, Payload]
    """What the last process left."""

    def keep(self, records: Mapping[str, Payload | None], now_s: float) -> None:
        """All or none. None deletes."""

    def flush(self) -> bool:
        """Wait for the disk, and return whether all is on it."""


class NoJournal:
    def __init__(self) -> None:
        self.kept: dict[str, Payload] = {}

    def keep(self, records: Mapping[str, Payload | None], now_s: float) -> None:
        pass

    def flush(self) -> bool:
        return False


@dataclass
class Session:
    start: str
    """The digest of its start."""
    connector: int
    box_id: int
    """The id by which the box knows it: ours, if the back end did not answer in time."""
    answer: Payload | None = None
    """The back end's, to its start."""
    stop: str = ""

    @property
    def backend_id(self) -> object:
        return (self.answer or {}).get("transactionId", self.box_id)


@dataclass
class Notes:
    sessions: list[Session] = field(default_factory=list)
    boot: Payload | None = None
    boot_due: bool = False
    """Whether the back end has yet to accept that."""
    cards: dict[str, bool] = field(default_factory=dict)
    """Whether the back end last accepted each, by digest."""
    sample_interval_s: float = 0.0
    """How often the back end wants a reading, if it has said so."""


class Message(NamedTuple):
    key: str
    action: str
    text: str
    """Its payload, which takes less memory this way."""
    session: str


def _stored_notes(notes: Notes) -> schema.Notes:
    return {
        "sessions": [_stored_session(session) for session in notes.sessions],
        "boot": notes.boot,
        "boot_due": notes.boot_due,
        "cards": notes.cards,
        "sample_interval_s": notes.sample_interval_s,
    }


def _notes(stored: schema.Notes) -> Notes:
    return Notes(
        sessions=[_session(each) for each in stored["sessions"]],
        boot=stored["boot"],
        boot_due=stored["boot_due"],
        cards=stored["cards"],
        sample_interval_s=stored["sample_interval_s"],
    )


def _stored_session(session: Session) -> schema.Session:
    return {
        "start": session.start,
        "connector": session.connector,
        "box_id": session.box_id,
        "answer": session.answer,
        "stop": session.stop,
    }


def _session(stored: schema.Session) -> Session:
    return Session(
        start=stored["start"],
        connector=stored["connector"],
        box_id=stored["box_id"],
        answer=stored["answer"],
        stop=stored["stop"],
    )


def _stored_message(message: Message) -> schema.Message:
    return {
        "key": message.key,
        "action": message.action,
        "text": message.text,
        "session": message.session,
    }


def _message(key: str, stored: schema.Message) -> Message:
    """`key` is the name that it was found under, by which it has to be deleted."""
    try:
        payload = json.loads(stored["text"])
    except (ValueError, RecursionError):
        payload = None
    if not isinstance(payload, dict):
        raise BadRecord("text", "is not a JSON object")
    return Message(key=key, action=stored["action"], text=stored["text"], session=stored["session"])


def digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:20]


def is_plain(request: Request) -> bool:
    """Whether it is an unsigned, periodic reading, of which a bill does not need each one."""
    if request.action != READINGS:
        return False
    text = json.dumps(request.payload)
    marks = ("SignedData", "Sample.Clock", "Transaction.", "Interruption.", "Trigger", "Other")
    return not any(f'"{mark}' in text for mark in marks)


def boxes_in(journal: Journal) -> dict[str, dict[str, Payload]]:
    """Each box's records, by name."""
    boxes: dict[str, dict[str, Payload]] = {}
    for key, record in sorted(journal.kept.items()):
        box_id, _, name = key.rpartition("/")
        boxes.setdefault(box_id, {})[name] = record
    return boxes


class Backlog:
    def __init__(self, box_id: str, journal: Journal, found: Mapping[str, Payload]) -> None:
        self._prefix = f"{box_id}/"
        self._journal = journal
        self._setting_aside: dict[str, Payload | None] = {}
        """Changes that go with the next write, so that a record is copied before it is replaced."""
        self.notes = Notes()
        self.messages: deque[Message] = deque()
        for name, record in found.items():
            if name == schema.NOTES_NAME:
                self._take_up_notes(record)
            elif name.isdecimal():
                self._take_up_message(name, record)
        self.bytes = sum(len(each.text) for each in self.messages)
        self._number = max((int(name) for name in found if name.isdecimal()), default=0)

    def _take_up_notes(self, record: Payload) -> None:
        stored, problems = salvage(schema.Notes, record, _stored_notes(Notes()))
        self.notes = _notes(stored)
        if problems:
            logger.error(
                "The saved billing notes %a cannot all be read (%s), so a copy is set aside as %a. "
                "Check at the back end that this box's sessions are billed.",
                self._prefix + schema.NOTES_NAME,
                "; ".join(map(str, problems)),
                self._set_aside(schema.NOTES_NAME, record),
            )

    def _take_up_message(self, name: str, record: Payload) -> None:
        key = self._prefix + name
        try:
            self.messages.append(_message(key, read(schema.Message, record)))
        except BadRecord as problem:
            self._setting_aside[key] = None
            logger.error(
                "The saved billing message %a cannot be read (%s), so it is set aside as %a. "
                "Bill it by hand: %a",
                key,
                problem,
                self._set_aside(name, record),
                record,
            )

    def _set_aside(self, name: str, record: Payload) -> str:
        """Return the key of the copy."""
        copy: schema.Unreadable = {"name": name, "record": record}
        key = self._prefix + schema.UNREADABLE_NAME.format(digest=digest(copy))
        self._setting_aside[key] = dict(copy)
        return key

    def _keep(self, changes: Mapping[str, Payload | None], now_s: float) -> None:
        self._journal.keep({**self._setting_aside, **changes}, now_s)
        self._setting_aside.clear()

    def save(self, now_s: float, changes: Mapping[str, Payload | None] | None = None) -> None:
        """The notes, together with other changes."""
        notes = dict(_stored_notes(self.notes))
        self._keep({self._prefix + schema.NOTES_NAME: notes, **(changes or {})}, now_s)

    def add(self, request: Request, session: Session | None, now_s: float) -> Message:
        self._number += 1
        key = self._prefix + schema.MESSAGE_NAME.format(number=self._number)
        text = json.dumps(request.payload)
        message = Message(key, request.action, text, session.start if session else "")
        self.messages.append(message)
        self.bytes += len(text)
        self._write(message, {key: dict(_stored_message(message))}, now_s)
        return message

    def next_request(self) -> Request:
        """As the box sent it, but under the back end's id."""
        message = self.messages[0]
        payload, session = json.loads(message.text), self.session(message.session)
        if session and message.action != START:
            payload["transactionId"] = session.backend_id
        return Request(message.action, payload)

    def remove(self, reply: Payload | None, now_s: float) -> None:
        """The first has been delivered. Or with no reply, it is put aside for a person to see."""
        message, sessions = self.messages.popleft(), self.notes.sessions
        self.bytes -= len(message.text)
        changes: dict[str, Payload | None] = {message.key: None}
        if reply is None:
            name = schema.REFUSED_NAME.format(digest=digest(message.text))
            changes[self._prefix + name] = dict(_stored_message(message))
        if message.action == START and (session := self.session(message.session)):
            session.answer = reply or {}
            earlier = sessions[: sessions.index(session)]
            for past in [s for s in earlier if s.connector == session.connector][:-PAST_SESSIONS]:
                sessions.remove(past)
        self._write(message, changes, now_s)

    def _write(self, message: Message, changes: Mapping[str, Payload | None], now_s: float) -> None:
        if message.action == READINGS:
            self._keep(changes, now_s)
        else:
            self.save(now_s, changes)

    def session(self, start: str) -> Session | None:
        return next((each for each in self.notes.sessions if each.start == start), None)

    def session_of(self, payload: Payload) -> Session | None:
        """That which a reading or a stop belongs to, unless it began before our time."""
        if not isinstance(named := payload.get("transactionId"), int):
            return None
        for each in reversed(self.notes.sessions):
            # One that began while the box was offline may never get an id there.
            unnamed = named <= 0 and not each.stop
            if named == each.box_id or (
                unnamed and payload.get("connectorId", each.connector) == each.connector
            ):
                return each
        return None

    def note_card(self, card: str, is_accepted: bool) -> None:
        cards, key = self.notes.cards, digest(card.lower())
        cards.pop(key, None)
        cards[key] = is_accepted
        if len(cards) > MAX_CARDS:
            del cards[next(iter(cards))]

    def last_verdict(self, card: str) -> bool | None:
        return self.notes.cards.get(digest(card.lower()))
