"""An owner's side of the virtual site: an ev-client, its wallboxes and the links between them."""

import json
import logging
from collections import deque
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

from bitcharge.common.wire.messages import Call, Roster
from bitcharge.coordinator.wallbox_simulator.box import Box
from bitcharge.coordinator.wallbox_simulator.dialect import _profile
from bitcharge.ev_client.bidding.bidder import Bidder
from bitcharge.ev_client.cars import car_in
from bitcharge.ev_client.protocol.demand import Demand
from bitcharge.ev_client.protocol.ev import Ev
from bitcharge.ev_client.state.archive import Archive
from bitcharge.ev_client.state.keeper import Keeper
from bitcharge.ev_client.state.store import Store
from bitcharge.ev_client.wallbox.server.cards import admitted_by
from bitcharge.ev_client.wallbox.server.served import BayCharger, served_boxes
from tests.whole_site.record import Session

EPOCH_S = 1_800_000_000.3


@contextmanager
def muted_log():
    before = logging.root.manager.disable
    logging.disable()
    yield
    logging.disable(before)


class SimulatedBox(Box):
    """Speaks for its first connector."""

    car = property(lambda self: self.connectors[1].car)
    offered_amps = property(lambda self: self.connectors[1].offered_amps)

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.boots_when_asked = False
        self.sessions = []
        self.unanswered = 0
        """How many of its starts and stops have had no answer yet."""
        self._running = {}
        """The place in `sessions` of each transaction that has not ended, by its identity."""

    def post(self, action, payload, of=None):
        if action == "StartTransaction":
            self._running[id(of)] = len(self.sessions)
            self.sessions.append(Session(payload))
        elif action == "StopTransaction" and id(of) in self._running:
            place = self._running.pop(id(of))
            self.sessions[place] = self.sessions[place]._replace(stop=payload)
        self.unanswered += action in ("StartTransaction", "StopTransaction")
        super().post(action, payload, of)

    def _answered(self, message, reply, now_s):
        if reply is not None:
            self.unanswered -= message.action in ("StartTransaction", "StopTransaction")
        super()._answered(message, reply, now_s)

    def _trigger(self, payload, now_s):
        if not (self.boots_when_asked and payload["requestedMessage"] == "BootNotification"):
            return super()._trigger(payload, now_s)
        self.post("BootNotification", {"chargePointVendor": "v", "chargePointModel": "m"})
        return {"status": "Accepted"}

    def _call_next(self, calls, now_s):
        if self.boots_when_asked:
            # A boot does not wait behind a start that the back end takes only after a boot.
            self._queue = deque(sorted(self._queue, key=lambda m: m.action != "BootNotification"))
        super()._call_next(calls, now_s)

    @property
    def has_frames_to_handle(self):
        return bool(self._unread or self._queue)


@dataclass
class Link:
    """Between an ev-client and the station."""

    up: bool = True
    down: bool = True
    delay_s: float = 0.0
    loss: float = 0.0


class Client:
    """One ev-client process. It may be killed and started again, or frozen for a while."""

    def __init__(self, site, settings, state=None, trust=None):
        self.site = site
        self.settings = settings
        self.boxes = []
        self.link = Link()
        self.frozen = False
        self.evs = []
        self.store = None
        self.keeper = None
        self.archive = None
        self.kept_days = 0
        self.rules = {}
        """By bay, from its next start on."""
        self._folder = state
        self._trust = trust
        self._to_client = deque()
        self._to_station = deque()

    def start(self):
        self.store = self._folder and Store(self._folder).__enter__()
        self.keeper = self.store and Keeper(self.store)
        if self.store and self.kept_days:
            self.archive = Archive(self.store, self.kept_days, lambda: self.site.now_s + EPOCH_S)
        self.evs = [ev for box in self.boxes for ev in self._serve(box)]
        if self.keeper:
            self.keeper.save_all(self.site.now_s)
        for box in self.boxes:
            if box.billing:
                box.billing.start(box.central, self.store, self.site.now_s)
            if box.reachable:
                box.connect()

    def _serve(self, box):
        site = self.site
        wallbox = self.settings.wallbox
        (served,) = served_boxes(wallbox, box.bays, EPOCH_S, admitted_by(wallbox.cards)).values()
        box.central = served.central
        box.chargers = []
        box.evs = []
        for bay in box.bays or [None]:
            wishes, footprint = car_in(self.settings, bay)
            # Live, each car draws its own lots.
            wishes = replace(wishes, seed=wishes.seed + 1000 * box.place(bay))
            charger = BayCharger(served, bay.connector if bay else 1)
            demand = Demand(partial(Bidder, wishes), lambda s: s + EPOCH_S, site.now_s)
            min_peers = self.settings.link.min_peers
            randomness = site.random.randbytes
            ev = Ev(demand, charger, min_peers, randomness, site.notify, footprint, self._trust)
            box.chargers.append(charger)
            box.evs.append(ev)
            if ev.footprint.bay_name in self.rules:
                demand.set_rules(self.rules[ev.footprint.bay_name])
            if self.keeper:
                self.keeper.add(ev, charger, wishes, site.now_s)
            if self.archive:
                charger.keep_sessions(ev.footprint.bay_name, self.archive, ev.prices.price_at)
            yield ev

    def kill(self):
        for box in self.boxes:
            if box.billing:
                box.billing.kill()
            with muted_log():
                box.disconnect()
            box.evs = []
        if self.store:
            self.store.__exit__()
        self.evs = []
        self.store = None
        self.keeper = None
        self.archive = None
        self.frozen = False
        self._to_client.clear()

    def tick(self, now_s):
        if self.frozen:
            return
        self._send([reply for ev in self.evs for reply in ev.tick(now_s)], now_s)
        if self.keeper:
            self.keeper.tick(now_s)

    def hear(self, broadcasts, now_s):
        """Take these onto the link, and act on whatever has come through it."""
        if self.evs and self.link.down:
            due_s = now_s + self.link.delay_s
            self._to_client.extend((due_s, each) for each in broadcasts if self._gets_through())
        while self._to_client and self._to_client[0][0] <= now_s and not self.frozen:
            _, message = self._to_client.popleft()
            evs = self.evs
            if isinstance(message, Call | Roster):
                evs = [ev for ev in evs if ev.footprint.circuit == message.circuit]
            self._send([reply for ev in evs for reply in ev.receive(message, now_s)], now_s)

    def has_arrivals(self, now_s):
        return bool(self._to_station) and self._to_station[0][0] <= now_s

    def arrivals(self, now_s):
        """The messages that have reached the station's end of the link, as bytes."""
        arrived = []
        while self.has_arrivals(now_s):
            arrived.append(self._to_station.popleft()[1])
        return arrived

    def _send(self, replies, now_s):
        if self.keeper:
            self.keeper.see(now_s)
        for reply in replies:
            if self.link.up and self._gets_through():
                self._to_station.append((now_s + self.link.delay_s, self.site.codec.encode(reply)))

    def _gets_through(self):
        return not self.link.loss or self.site.random.random() >= self.link.loss


class Bay:
    """One wallbox of a client, which serves `bays`, or without any the first connector."""

    def __init__(self, client, box, bays):
        self.client = client
        self.site = client.site
        self.box = box
        self.habits = box.habits
        self.bays = bays
        self.central = None
        self.chargers = []
        self.evs = []
        self.frames = []
        self.writes = []
        self.starts = 0
        self.stops = 0
        self.most_amps = 0.0
        self.linked = False
        self.reachable = True
        """Whether it would dial in to a client that starts."""
        self.between = lambda now_s: None
        """What else its ev-client does between frames."""
        self.billing = None
        """Its link to a back end, if it has one."""
        self._unread = []
        client.boxes.append(self)

    ev = property(lambda self: self.evs[0] if self.evs else None)
    charger = property(lambda self: self.chargers[0])
    store = property(lambda self: self.client.store)

    @property
    def is_served(self):
        return bool(self.evs) and not self.client.frozen

    @property
    def is_in_conversation(self):
        is_heard = self.linked and self.is_served
        return is_heard and (self.central.calls.busy or self.box.has_frames_to_handle)

    @property
    def amps(self):
        return self.box.car.amps if self.box.car else 0.0

    @property
    def state(self):
        self.charger.advance(self.site.now_s)
        return self.charger.state

    def place(self, bay):
        """A number that no other bay of its client has."""
        return 10 * self.client.boxes.index(self) + (bay.connector - 1 if bay else 0)

    def start_client(self):
        self.client.start()

    def kill_client(self):
        self.client.kill()

    def reboot(self):
        """A power cut at the box, which stays offline."""
        if self.linked:
            self.disconnect()
        self.box.reboot(self.site.now_s)

    def connect(self):
        self.linked = True
        self.central.connect("box", self.site.now_s, f"ocpp{self.habits.ocpp}")
        if self.billing:
            self.billing.attach_box()
        self.box.connect(self.site.now_s)

    def disconnect(self):
        self.linked = False
        self._unread = []
        if self.billing:
            self.billing.detach_box()
        self.central.disconnect(self.site.now_s)
        self.box.disconnect(self.site.now_s)

    def plug_in(self, connector=1):
        self.box.connectors[connector].plug_in(self.site.now_s)
        return self

    def unplug(self, connector=1):
        self.box.connectors[connector].unplug(self.site.now_s)

    def step(self, now_s):
        was_on = self.amps > 0
        self.central.set_time(EPOCH_S + self.site.wall_jump_s, now_s)
        while self._exchange(now_s):
            pass
        if self.linked and self.is_served and (not self.box.online or self.central.is_dead(now_s)):
            # One side has hung up, and the box dials again.
            self.disconnect()
            self.connect()
        self.starts += self.amps > 0 and not was_on
        self.stops += was_on and not self.amps
        self.most_amps = max(self.most_amps, self.box.offered_amps)

    def _exchange(self, now_s):
        self._unread += self.box.poll(now_s)
        if self.client.frozen:
            return False
        sent = self._unread
        self._unread = []
        for frame in sent:
            self.frames.append(("out", frame))
            self.central.receive(frame, now_s)
        self.between(now_s)
        if self.billing:
            self.billing.exchange(now_s)
        received = self.central.poll(now_s)
        for frame in received:
            self.frames.append(("in", frame))
            self.box.receive(frame, now_s)
            if "SetChargingProfile" in frame:
                payload = json.loads(frame)[3]
                profile = payload.get("csChargingProfiles") or _profile(payload["chargingProfile"])
                self.writes.append((now_s, profile))
        return sent or received
