"""Joins the real relay to the simulated back end, as the ev-client's server does with sockets."""

import logging
import math
from contextlib import contextmanager

from bitcharge.ev_client.wallbox.billing.backlog import Backlog
from bitcharge.ev_client.wallbox.billing.journal import NoJournal, read_by_box
from bitcharge.ev_client.wallbox.billing.relay import Relay
from tests.whole_site.back_end import Connection

REDIAL_S = 5.0


class BillingLink:
    """For one box. It outlives the ev-client's processes, each of which has a relay of its own."""

    def __init__(self, back_end, box_name):
        self.relay = None
        self._back_end = back_end
        self._box_name = box_name
        self._journal = None
        self._connection = None
        self._redial_s = -math.inf

    @property
    def is_delivering(self):
        return bool(self.relay and self.relay.backlog.messages) and not self._back_end.is_down

    def start(self, central, store, now_s):
        self._journal = store or NoJournal()
        self.relay = Relay(central, Backlog(self._box_name, self._journal), known_only=False)
        self.relay.take_up(read_by_box(self._journal).get(self._box_name, {}), now_s)

    def kill(self):
        self.relay = None
        self._connection = None

    def attach_box(self):
        self.relay.attach()
        self._redial_s = -math.inf

    def detach_box(self):
        if self.relay:
            self.relay.detach()

    def exchange(self, now_s):
        if self.relay is None:
            return
        if self.relay.unsafe:
            self.relay.unsafe.note_flush(self._journal.flush())
        uplink = self.relay.uplink
        if self._connection is None and uplink.is_needed and now_s >= self._redial_s:
            self._connection = Connection(self._back_end, self._box_name)
            if self._connection.is_open:
                uplink.connect(now_s)
        if self._connection:
            self._converse(uplink, now_s)
        self.relay.advance(now_s)

    def _converse(self, uplink, now_s):
        connection = self._connection
        while connection.is_open and uplink.is_needed:
            answers = connection.take_frames()
            for frame in answers:
                uplink.receive(frame, now_s)
            calls = uplink.poll(now_s)
            for frame in calls:
                connection.receive(frame)
            if not (answers or calls):
                return
        self._connection = None
        self._redial_s = now_s + REDIAL_S
        uplink.disconnect(now_s)


class _Collector(logging.Handler):
    def __init__(self, lines):
        super().__init__(logging.WARNING)
        self._lines = lines

    def emit(self, record):
        self._lines.append(record.getMessage())


@contextmanager
def warnings_kept_in(lines):
    """Also in a sweep, which has switched the log off."""
    logger = logging.getLogger("bitcharge")
    collector = _Collector(lines)
    disabled = logging.root.manager.disable
    logging.disable(min(disabled, logging.INFO))
    logger.addHandler(collector)
    try:
        yield
    finally:
        logger.removeHandler(collector)
        logging.disable(disabled)
