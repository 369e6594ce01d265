"""Acts on what a wallbox reports, and decides our reply."""

from collections.abc import Iterable
from typing import assert_never

from bitcharge.common.process.notices import quote
from bitcharge.ev_client.wallbox import events
from bitcharge.ev_client.wallbox.box.wallbox import Wallbox
from bitcharge.ev_client.wallbox.commands import WHOLE_BOX, Reply, Wanted
from bitcharge.ev_client.wallbox.connector.status import Status
from bitcharge.ev_client.wallbox.conversation.promise import Promise
from bitcharge.ev_client.wallbox.conversation.samples import OutletMeters, register_in
from bitcharge.ev_client.wallbox.conversation.transactions import NamedTransactions

MAX_DETAILED_TOPICS = 20
MAX_FAULT_TOPICS = 40


class Reception:
    def __init__(
        self, box: Wallbox, transactions: NamedTransactions, meters: OutletMeters, promise: Promise
    ) -> None:
        self.serial_number = ""
        self._box = box
        self._transactions = transactions
        self._meters = meters
        self._promise = promise
        self._fault_topics: set[str] = set()

    def receive(self, report: events.Report, now_s: float) -> Reply:
        """Act on any report. Those whose reply says nothing go on to `_take_note`."""
        box = self._box
        match report:
            case events.Booted():
                self._note_serial_number(report.serial_number, now_s)
                self._transactions.restart_sequences()
                box.boot(report.model, now_s)
                return Reply(unix_s=box.time.tell_time(now_s))
            case events.Heartbeat():
                return Reply(unix_s=box.time.tell_time(now_s))
            case events.CardShown():
                admitted = box.authorize(report.card, now_s)
                box.note_card(admitted)
                return Reply(accepted=admitted)
            case events.TransactionStarted():
                return self._start(report, now_s)
            case events.TransactionReported():
                return Reply(accepted=self._transactions.receive(report, now_s))
            case events.NeedStated():
                return self._need(report, now_s)
            case _:
                self._take_note(report, now_s)
                return Reply()

    def _take_note(self, news: events.News, now_s: float) -> None:
        box = self._box
        match news:
            case events.StatusReported():
                self._promise.arrived(Wanted.STATUS, news.connector)
                self._log_faults([news.fault] if news.fault else [], now_s)
                box.status(news.connector, Status(news.status), news.stamp, now_s)
            case events.SocketReported():
                self._promise.arrived(Wanted.STATUS, news.connector)
                self._transactions.receive_socket(news, now_s)
            case events.FaultsReported():
                self._log_faults(news.faults, now_s)
            case events.TransactionEnded():
                box.stop(news.transaction_id, news.reason, now_s)
                box.logbook.stop(news, now_s)
            case events.Metered():
                self._meter(news, now_s)
            case _:
                assert_never(news)

    def _note_serial_number(self, serial_number: str, now_s: float) -> None:
        if self.serial_number not in ("", serial_number):
            self._box.notices.warn(
                now_s,
                "The wallbox's serial number has changed from %s to %s. Unless it was replaced, "
                "two wallboxes have this id. Give each its own.",
                quote(self.serial_number),
                quote(serial_number),
            )
            self._box.suspect_other_box(now_s)
        self.serial_number = serial_number

    def _start(self, report: events.TransactionStarted, now_s: float) -> Reply:
        box = self._box
        admitted = box.authorize(report.card, now_s)
        new_id = box.new_id(now_s)
        transaction_id = box.start(report.connector, new_id, admitted, report.stamp, now_s)
        box.logbook.start(report, transaction_id, now_s)
        return Reply(accepted=admitted, transaction_id=transaction_id)

    def _need(self, need: events.NeedStated, now_s: float) -> Reply:
        if need.phases is None:
            return Reply(accepted=False)
        self._box.need(need.connector, need.energy_kwh, need.departure, need.phases, now_s)
        return Reply(accepted=True)

    def _meter(self, report: events.Metered, now_s: float) -> None:
        box = self._box
        if report.transaction_id is not None:
            self._promise.arrived(Wanted.SAMPLE, report.connector)
        if report.connector == WHOLE_BOX or box.find_or_add_control(report.connector, now_s):
            samples = self._meters.sift(report.connector, report.samples)
            box.samples(report.connector, report.transaction_id, samples, now_s)
            box.logbook.reading(report, register_in(samples[-1]) if samples else None, now_s)

    def _log_faults(self, faults: Iterable[str], now_s: float) -> None:
        """Each fault is a topic of its own in the log, so that a frequent one hides no other."""
        for fault in faults:
            quoted = quote(fault)
            topic = self._choose_topic(quoted)
            template = f"The wallbox reports {topic.replace('%', '%%')}%s."
            self._box.notices.warn(now_s, template, quoted.removeprefix(topic))

    def _choose_topic(self, fault: str) -> str:
        """The whole fault. As the topics run out, only its code, and in the end nothing of it."""
        code = fault.partition(" ")[0]
        for topic, most in ((fault, MAX_DETAILED_TOPICS), (code, MAX_FAULT_TOPICS)):
            if topic in self._fault_topics or len(self._fault_topics) < most:
                self._fault_topics.add(topic)
                return topic
        return ""
