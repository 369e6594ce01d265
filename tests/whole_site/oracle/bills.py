"""Invariant 9: each session is billed exactly once, or the log says to bill it by hand.

The excuses are those of `wallbox/billing`.
"""

from tests.whole_site.oracle.verdict import Check
from tests.whole_site.plan import Kind

JUST_THEN_S = 2.0
"""An answer may be on its way to a slow box for this long."""


def check(history, verdict):
    record = history.record
    for box in history.plan.billed_boxes:
        account = Account(history, box)
        for session in record.sessions[box.name]:
            verdict.tried(Check.BILLED)
            if fault := account.fault_in(session):
                text = f"the session at {box.name} from {session.start['timestamp']} {fault}"
                verdict.breach(Check.BILLED, history.plan.end_s, text)
        for entry in account.made_up_entries():
            text = f"{box.name} never had this {entry.action}: {entry.payload}"
            verdict.breach(Check.BILLED, entry.at_s, text)


def _says(entry, message):
    """Whether it is the box's own message. "Only its transaction id is changed"."""
    return {key: value for key, value in entry.payload.items() if key != "transactionId"} == message


class Account:
    """What one box really did, beside what the back end and the log have of it."""

    def __init__(self, history, box):
        record = history.record
        self._history = history
        self._box = box
        self._sessions = record.sessions[box.name]
        self._entries = [entry for entry in record.books if entry.box == box.name]
        self._lines = [
            line for line in record.warnings if "by hand" in line and repr(box.name) in line
        ]

    def made_up_entries(self):
        messages = [message for session in self._sessions for message in session]
        return [
            entry
            for entry in self._entries
            if not any(_says(entry, message) for message in messages)
        ]

    def fault_in(self, session):
        starts = self._copies(session.start)
        if not starts:
            return None if self._is_named(session.start) else "has not reached the back end"
        if self._count(starts) > 1:
            return "was started twice"
        if session.stop is None or self._is_named(session.stop):
            return None
        session_id = self._id_of(session)
        stops = [each for each in self._copies(session.stop) if each.session_id == session_id]
        # Two sockets can stop in one second with one reading, and under one id.
        alike = sum(
            each.stop == session.stop and self._id_of(each) == session_id for each in self._sessions
        )
        if len(stops) < alike:
            return f"has no stop under its id {session_id}"
        return "was stopped twice" if self._count(stops) > alike else None

    def _copies(self, message):
        return [entry for entry in self._entries if _says(entry, message)]

    def _id_of(self, session):
        """If its start came again, only the last answer can have got through."""
        starts = self._copies(session.start)
        return starts[-1].session_id if starts else None

    def _count(self, copies):
        """A message "is sent again if its answer was lost", and such a repeat does not count."""
        return 1 + sum(not self._has_lost_its_answer(each) for each in copies[:-1])

    def _has_lost_its_answer(self, entry):
        return not entry.is_answered or self._has_crashed_just_then(entry.at_s)

    def _has_crashed_just_then(self, at_s):
        ends = self._history.during(at_s, at_s + JUST_THEN_S, {Kind.CRASH, Kind.POWER_CUT})
        return any(each.target in ("", self._box.owner.name) for each in ends)

    def _is_named(self, message):
        """With its time and its reading, which a bill by hand needs."""
        reading = "meterStart" if "meterStart" in message else "meterStop"
        words = (message["timestamp"], f'"{reading}": {message[reading]},')
        return any(all(word in line for word in words) for line in self._lines)
