"""A billing back end that speaks OCPP 1.6J and has habits. It shares no code with the product."""

import json
from collections import Counter

from tests.whole_site.plan import Trouble
from tests.whole_site.record import Entry

CALL = 2
RESULT = 3
ERROR = 4
START = "StartTransaction"
STOP = "StopTransaction"
BOOT = "BootNotification"
FIRST_ID = 4711
TIME = "2030-01-01T00:00:00Z"
ACCEPTED = {"status": "Accepted"}
PLAIN_REPLIES = {
    BOOT: {"status": "Accepted", "currentTime": TIME, "interval": 300},
    "Heartbeat": {"currentTime": TIME},
    "Authorize": {"idTagInfo": ACCEPTED},
}


class BackEnd:
    def __init__(self, habits, books, clock):
        """Each start and stop that it takes is added to `books`."""
        self.habits = habits
        self._books = books
        self._clock = clock
        self._troubles = []
        self._tries = Counter()
        """How often each start has come."""
        self._ids = {}
        """Of each start that it has taken."""
        self._next_id = FIRST_ID
        self._unanswered = set()
        """The messages that have lost an answer. None loses two."""

    @property
    def is_down(self):
        return Trouble.DOWN in self._troubles

    def begin(self, trouble):
        self._troubles.append(trouble)

    def end(self, trouble):
        self._troubles.remove(trouble)

    def book(self, box, action, payload):
        """Return the reply to a start or a stop, and the trouble that befalls it, if any."""
        message = (box, json.dumps(payload, sort_keys=True))
        if action == STOP:
            reply = {}
            session_id = payload["transactionId"]
        else:
            self._tries[message] += 1
            if self._tries[message] <= self.habits.null_answers:
                return None, None
            reply = self._open_session(message)
            session_id = reply["transactionId"]
        trouble = None
        if self._troubles and message not in self._unanswered:
            self._unanswered.add(message)
            trouble = self._troubles[0]
        entry = Entry(self._clock(), box, action, payload, session_id, is_answered=trouble is None)
        self._books.append(entry)
        return reply, trouble

    def _open_session(self, start):
        if self.habits.calls_a_repeat_concurrent and start in self._ids:
            return {"transactionId": self._ids[start], "idTagInfo": {"status": "ConcurrentTx"}}
        self._ids[start] = 1 if self.habits.has_one_id else self._next_id
        self._next_id += 1
        return {"transactionId": self._ids[start], "idTagInfo": ACCEPTED}


class Connection:
    """The back end's side of one connection, which is for one box."""

    def __init__(self, back_end, box):
        self._back_end = back_end
        self._box = box
        self._is_broken = False
        self._awaits_boot = back_end.habits.wants_a_boot
        self._outbox = []
        if self._awaits_boot:
            self._outbox.append([CALL, "boot", "TriggerMessage", {"requestedMessage": BOOT}])

    @property
    def is_open(self):
        return not (self._is_broken or self._back_end.is_down)

    def take_frames(self):
        frames = [json.dumps(each) for each in self._outbox]
        self._outbox = []
        return frames

    def receive(self, frame):
        kind, *rest = json.loads(frame)
        if kind == CALL and self.is_open:
            self._answer(*rest)

    def _answer(self, call_id, action, payload):
        if action == BOOT:
            self._awaits_boot = False
        if self._awaits_boot:
            self._outbox.append([ERROR, call_id, "SecurityError", "Boot first", {}])
        elif action in (START, STOP):
            reply, trouble = self._back_end.book(self._box, action, payload)
            self._is_broken = trouble is Trouble.HANGS_UP
            if trouble is None:
                self._outbox.append([RESULT, call_id, reply])
        else:
            self._outbox.append([RESULT, call_id, PLAIN_REPLIES.get(action, {})])
