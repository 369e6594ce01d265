"""A site in virtual time: the real station, EVs and central systems, with simulated wallboxes.

Everything is judged by what the simulated cars draw, never by what the EVs believe.
"""

import cmath
import json
import logging
import math
import os
import random
from collections import Counter, deque, namedtuple
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

from bitcharge.common.process.notices import ignore
from bitcharge.common.site.site_file import parse_site
from bitcharge.common.site.wiring import CAPACITY, ONE_TOTAL
from bitcharge.common.wire.messages import RUN_BYTES
from bitcharge.coordinator.wallbox_simulator.box import Box
from bitcharge.coordinator.wallbox_simulator.dialect import _profile
from bitcharge.coordinator.wallbox_simulator.habits import Habits, Ocpp
from bitcharge.ev_client.bidding.bidder import Bidder
from bitcharge.ev_client.bidding.preferences import Preferences
from bitcharge.ev_client.protocol.demand import Demand
from bitcharge.ev_client.protocol.ev import Ev
from bitcharge.ev_client.runtime.settings import BaySettings, LinkSettings, ProcessSettings
from bitcharge.ev_client.start import Settings, _car
from bitcharge.ev_client.state.keeper import Keeper, KeptBay
from bitcharge.ev_client.state.store import Store
from bitcharge.ev_client.wallbox import WallboxSettings
from bitcharge.ev_client.wallbox.server.served import BayCharger, served_boxes
from bitcharge.station.limits.meter import MeterSettings, metered_circuits
from bitcharge.station.limits.meter.values import BadReading, from_payload
from bitcharge.station.limits.present import PresentLimits
from bitcharge.station.limits.source import LimitSource
from bitcharge.station.protocol.settings import ProtocolSettings
from bitcharge.station.protocol.station import Station
from bitcharge.station.protocol.status import use_of

EPOCH_S = 1_800_000_000.3
METER_URL = "mqtt://localhost/site"
STEP_S = 0.25
ROUNDS_PER_STEP = 60
FOLLOW_S = 12
VOLTAGES = {"": 0} | {f"L{n + 1}": cmath.rect(1, -n * math.tau / 3) for n in range(3)}

Capacity = namedtuple("Capacity", "power_w fault")


def kw(amps, phases=3):
    return round(amps * phases * 0.23, 3)


@contextmanager
def muted_log():
    logging.disable()
    yield
    logging.disable(logging.NOTSET)


class SimulatedBox(Box):
    """Speaks for its first connector."""

    car = property(lambda self: self.connectors[1].car)
    offered_amps = property(lambda self: self.connectors[1].offered_amps)


class Bay:
    """One wallbox and its ev-client, which serves `bays`, or without any the first connector."""

    def __init__(self, site, box, bays, settings, state=None):
        self.site, self.box, self.habits = site, box, box.habits
        self.bays, self.settings, self._folder = bays, settings, state
        self.frames, self.writes = [], []
        self.starts = self.stops = 0
        self.most_amps = 0.0
        self.linked = False
        self.between = lambda now_s: None
        """What else its ev-client does between frames."""
        self.start_client()

    ev = property(lambda self: self.evs[0] if self.evs else None)
    charger = property(lambda self: self.chargers[0])

    @property
    def amps(self):
        return self.box.car.amps if self.box.car else 0.0

    @property
    def state(self):
        return self.charger.state(self.site.now_s)

    def start_client(self):
        site, wallbox = self.site, self.settings.wallbox
        (served,) = served_boxes(wallbox, self.bays, EPOCH_S).values()
        self.central, self.chargers, self.evs, kept = served.central, [], [], []
        for bay in self.bays or [None]:
            wishes, footprint = _car(self.settings, bay)
            charger = BayCharger(served, bay.connector if bay else 1)
            demand = Demand(partial(Bidder, wishes), lambda s: s + EPOCH_S, site.now_s)
            self.chargers.append(charger)
            self.evs.append(Ev(demand, charger, 1, site.random.randbytes, ignore, footprint))
            kept.append(KeptBay(self.evs[-1], charger, wishes))
        self.store = self._folder and Store(self._folder).__enter__()
        self.keeper = self.store and Keeper(self.store, kept, site.now_s)
        self.connect()

    def kill_client(self):
        with muted_log():
            self.disconnect()
        if self.store:
            self.store.__exit__()
        self.evs, self.keeper = [], None

    def reboot(self):
        """A power cut at the box, which stays offline."""
        if self.linked:
            self.disconnect()
        self.box.reboot(self.site.now_s)

    def connect(self):
        self.linked = True
        self.central.connect("box", self.site.now_s, f"ocpp{self.habits.ocpp}")
        self.box.connect(self.site.now_s)

    def disconnect(self):
        self.linked = False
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
        self.starts += self.amps > 0 and not was_on
        self.stops += was_on and not self.amps
        self.most_amps = max(self.most_amps, self.box.offered_amps)

    def _exchange(self, now_s):
        sent = self.box.poll(now_s)
        for frame in sent:
            self.frames.append(("out", frame))
            self.central.receive(frame, now_s)
        self.between(now_s)
        received = self.central.poll(now_s)
        for frame in received:
            self.frames.append(("in", frame))
            self.box.receive(frame, now_s)
            if "SetChargingProfile" in frame:
                payload = json.loads(frame)[3]
                profile = payload.get("csChargingProfiles") or _profile(payload["chargingProfile"])
                self.writes.append((now_s, profile))
        return sent or received


class VirtualSite:
    ocpp = Ocpp(os.environ.get("TEST_OCPP", "1.6"))
    """What its boxes speak, unless a test says otherwise."""

    def __init__(self, limit_kw, lease_s=10.0, meter=None, min_peers=1, seed=1, wiring=None):
        """`meter` holds the keywords of `MeterSettings`, and `wiring` the text of a site file."""
        self.wiring = parse_site(wiring.encode(), "site.toml") if wiring else ONE_TOTAL
        self.now_s = 1000.0
        self.limit_kw, self.fullest = limit_kw, 0.0
        self.building_kw = self.noise_kw = self.wall_jump_s = self.meter_lag_s = 0.0
        self.meter_says = lambda grid_w: str(grid_w)
        self.meter_every_s = 1.0
        self.bays, self.history, self._under_way = [], [], []
        self.random = random.Random(seed)
        self._lease_s, self._min_peers = lease_s, min_peers
        self._meter = MeterSettings(**{} if meter is None else {"url": METER_URL} | meter)
        self._grid_w, self._metered_s = deque(), -math.inf
        self.start_station(first_run=True)

    def start_station(self, first_run=False):
        config = ProtocolSettings(self._lease_s, self._min_peers, first_run=first_run)
        station = self.station = Station(
            config, self.random.randbytes(RUN_BYTES), self.now_s, ignore, self.wiring
        )
        metered = metered_circuits(
            self._meter, station.site, lambda limit: use_of(station, limit, self.now_s)
        )
        self.source = LimitSource(self.wiring.limits, [self], metered)
        self.meter = metered[0].meters[0] if metered else None

    def read(self, now_s):
        return PresentLimits({CAPACITY: round(self.limit_kw * 1000)})

    def bay(self, max_amps=16, wishes=None, flags=None, state=None, **habits):
        """Add a wallbox, and give it time to be set up. `max_amps` is its ev-client's limit."""
        habits = Habits(habits.pop("box_amps", max_amps), **{"ocpp": self.ocpp} | habits)
        rate = {"max_rate_kw": kw(max_amps, habits.phases)}
        wishes = {"utility": "log", **rate, **(wishes or {})}
        if "energy_kwh" in wishes:
            del wishes["utility"]
        flags = {"phases": habits.phases, **rate, **(flags or {})}
        return self._add(SimulatedBox(habits, EPOCH_S), None, wishes, flags, state)

    def box(self, box_id, wishes=None, flags=None, state=None, **habits):
        """Add a wallbox that the site file names."""
        bays = [bay for bay in self.wiring.bays.values() if bay.box == box_id]
        habits = {"ocpp": self.ocpp} | habits
        own = {
            bay.connector: Habits(bay.max_amps, bay.phases, bay.voltage_v, **habits) for bay in bays
        }
        connectors = max(habits.get("connectors", 1), *own)
        box = SimulatedBox(replace(own[min(own)], connectors=connectors), EPOCH_S, own)
        return self._add(box, bays, wishes or {}, flags or {}, state)

    def _add(self, box, bays, wishes, flags, state):
        preferences = Preferences(seed=self.random.randrange(1000), **wishes)
        wallbox = WallboxSettings(9000, **flags)
        settings = Settings(preferences, LinkSettings(), BaySettings(), wallbox, ProcessSettings())
        self.bays.append(Bay(self, box, bays, settings, state))
        self.run(2 + (8 if box.habits.ocpp == Ocpp.V16 else 14) * box.habits.reply_delay_s)
        return self.bays[-1]

    @property
    def evs(self):
        return [ev for bay in self.bays for ev in bay.evs]

    def fullest_now(self):
        """The largest share of its limit that a line carries, as the sum of the cars' phasors."""
        currents = Counter()
        for served in self.bays:
            for number, connector in served.box.connectors.items():
                bay = next((b for b in served.bays if b.connector == number), served.bays[0])
                pins_a = connector.car.pins_a if connector.car else ()
                for leg, amps in zip(bay.wiring, pins_a, strict=False):
                    line, _, other = leg.partition("-")
                    direction = VOLTAGES[line] - VOLTAGES[other]
                    for circuit in self.wiring.paths[bay.circuit][:-1]:
                        currents[circuit, line] += amps * direction / abs(direction)
                        currents[circuit, other] -= amps * direction / abs(direction)
        limits = self.wiring.circuits
        shares = (abs(a) / limits[name].amps[0] for (name, line), a in currents.items() if line)
        return round(max(shares, default=0.0), 6)

    @property
    def grid_kw(self):
        return round(self.building_kw + sum(bay.box.draw_w for bay in self.bays) / 1000, 3)

    @property
    def granted_kw(self):
        return sum(ev.lease.grant_w for ev in self.evs) / 1000

    def peak_kw(self, since_s=0.0):
        return max(grid_kw for at_s, grid_kw, _ in self.history if at_s >= since_s)

    def capacities_kw(self, since_s=0.0):
        """Each value that the capacity has taken, in order."""
        values = [capacity_kw for at_s, _, capacity_kw in self.history if at_s >= since_s]
        return [value for i, value in enumerate(values) if i == 0 or value != values[i - 1]]

    def run(self, duration_s, step_s=None):
        """Long runs take longer steps, to keep the tests quick."""
        step_s = step_s or (STEP_S if duration_s < 60 else 1.0)
        for _ in range(round(duration_s / step_s)):
            self._step(step_s)

    def until(self, condition, within_s):
        """Return how long it took for the condition to hold."""
        start_s = self.now_s
        while not condition():
            assert self.now_s - start_s < within_s, [(b.amps, b.state) for b in self.bays]
            self._step(STEP_S if within_s < 100 else 1.0)
        return self.now_s - start_s

    def _step(self, step_s=STEP_S):
        now_s = self.now_s = self.now_s + step_s
        replies = [reply for ev in self.evs for reply in ev.tick(now_s)]
        for bay in self.bays:
            if bay.keeper:
                bay.keeper.see(now_s)
                bay.keeper.tick(now_s)
        if self.station:
            self._read_meter(now_s)
            limits, faults = self.source.read(now_s)
            self.capacity = Capacity(limits[CAPACITY], "; ".join(faults) or None)
            self.station.set_limits(limits, now_s)
            self._hold_rounds(replies, now_s)
        for bay in self.bays:
            bay.step(now_s)
        if self.wiring.circuits:
            self.fullest = max(self.fullest, self.fullest_now())
        self.history.append((now_s, self.grid_kw, self.capacity.power_w / 1000))

    def _hold_rounds(self, replies, now_s):
        evs, keepers = self.evs, [bay.keeper for bay in self.bays if bay.keeper]
        replies += self._under_way
        for _ in range(ROUNDS_PER_STEP):
            out = [call for reply in replies for call in self.station.receive(reply, None, now_s)]
            out += self.station.tick(now_s)
            replies = [
                reply
                for call in out
                for ev in evs
                if getattr(call, "circuit", ev.footprint.circuit) == ev.footprint.circuit
                for reply in ev.receive(call, now_s)
            ]
            for keeper in keepers:
                keeper.see(now_s)
            if not replies:
                break
        self._under_way = replies

    def _read_meter(self, now_s):
        if not self.meter:
            return
        self._grid_w.append((now_s, 1000 * self.grid_kw))
        while len(self._grid_w) > 1 and self._grid_w[1][0] <= now_s - self.meter_lag_s:
            self._grid_w.popleft()
        if now_s < self._metered_s + self.meter_every_s:
            return
        self._metered_s = now_s
        noise_w = 1000 * self.random.uniform(-self.noise_kw, self.noise_kw)
        if (text := self.meter_says(self._grid_w[0][1] + noise_w)) is not None:
            try:
                self.meter.deliver(from_payload(text.encode(), self.meter.address))
            except BadReading as error:
                self.meter.complain(str(error))
