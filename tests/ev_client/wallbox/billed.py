"""A wallbox in virtual time, with the relay's edge and a back end."""

import json

from bitcharge.ev_client.wallbox.billing.backlog import Backlog
from bitcharge.ev_client.wallbox.billing.journal import read_by_box
from bitcharge.ev_client.wallbox.billing.relay import Relay
from tests.ev_client.wallbox.backend import Books
from tests.ev_client.wallbox.virtual import VirtualSite, kw

TWO_SOCKETS = """
[circuits]
main = { amps = 20 }
[bays]
A = { circuit = "main", wiring = "L1 L2 L3", box = "box", connector = 1 }
B = { circuit = "main", wiring = "L1 L2 L3", box = "box", connector = 2 }
"""


class Disk:
    """A journal in memory."""

    def __init__(self):
        self.kept = {}
        self.works = True
        self.readable = True

    def read_billing(self):
        return json.loads(json.dumps(self.kept)) if self.readable else None

    def keep(self, records, now_s):
        self.kept = json.loads(json.dumps({k: v for k, v in (self.kept | records).items() if v}))

    def flush(self):
        return self.works and self.readable


class Billed(Books):
    """One bay, or those of `wiring`. Without `boots`, the box came on before the ev-client did."""

    def __init__(self, up=True, known_only=False, wiring=None, boots=True, **habits):
        super().__init__()
        self.site = VirtualSite(None if wiring else kw(16), lease_s=60, wiring=wiring)
        self.disk = Disk()
        self.known_only = known_only
        self.up = up
        self.deaf = False
        self.unanswered = set()
        self.replies = []
        self.bay = self.site.box("box", **habits) if wiring else self.site.bay(**habits)
        self.box = self.bay.box
        self.connector = self.box.connectors[1]
        self.bay.between = self._exchange
        if boots:
            self.bay.reboot()
        self.restart()

    def restart(self):
        self.bay.kill_client()
        self.bay.start_client()
        self.relay = Relay(self.bay.central, Backlog("box", self.disk), self.known_only)
        self._read_disk(self.site.now_s)
        self.relay.attach()
        self.site.run(3)

    def _read_disk(self, now_s):
        found = None if self.relay.backlog.is_whole else read_by_box(self.disk)
        if found is not None:
            self.relay.take_up(found.get("box", {}), now_s)

    def _exchange(self, now_s):
        uplink = self.relay.uplink
        self._read_disk(now_s)
        if not self.up:
            uplink.disconnect(now_s)
        elif not uplink.online:
            uplink.connect(now_s)
        while frames := uplink.poll(now_s):
            for kind, *rest in map(json.loads, frames):
                if kind != 2:
                    self.replies.append(rest[1])
                elif not self.deaf and rest[1] not in self.unanswered:
                    uplink.receive(self.answer(*rest), now_s)
        if self.relay.unsafe:
            self.relay.unsafe.note_flush(self.disk.flush())
        self.relay.advance(now_s)

    def send(self, action, **payload):
        self.relay.uplink.receive(json.dumps([2, "1", action, payload]), self.site.now_s)

    def call(self, action, **payload):
        self.send(action, **payload)
        self.site.until(lambda: self.replies, 40)
        return self.replies.pop()

    def charges(self, card="Ann"):
        self.connector.unplug(self.site.now_s)
        self.connector.plug_in(self.site.now_s, card)
        self.site.run(25)
        return self.bay.amps > 0

    def ids(self):
        return [
            payload.get("transactionId", "start")
            for action, payload in self.calls
            if action.endswith("Transaction")
        ]
