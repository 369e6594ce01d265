"""A site in virtual time: the real station, EVs and central systems, with simulated wallboxes.

Everything is judged by what the simulated cars draw, never by what the EVs believe.
"""

import json
import math
import random
from collections import deque

from bitcharge.common.process.notices import ignore
from bitcharge.common.site.wiring import CAPACITY
from bitcharge.common.wire.messages import RUN_BYTES
from bitcharge.coordinator.wallbox_simulator.box import Box
from bitcharge.coordinator.wallbox_simulator.habits import Habits
from bitcharge.ev_client.bidding.bidder import Bidder
from bitcharge.ev_client.bidding.preferences import Preferences
from bitcharge.ev_client.protocol.demand import Demand
from bitcharge.ev_client.protocol.ev import Ev
from bitcharge.ev_client.wallbox import WallboxSettings
from bitcharge.ev_client.wallbox.box.wallbox import Wallbox
from bitcharge.ev_client.wallbox.connector.control import Control
from bitcharge.ev_client.wallbox.notices import Notices
from bitcharge.ev_client.wallbox.server.served import BayCharger, ServedBox
from bitcharge.station.limits.capacity import FixedCapacity
from bitcharge.station.limits.meter import MeterSettings
from bitcharge.station.limits.meter.source import MeterCapacity
from bitcharge.station.limits.meter.values import BadReading, from_payload
from bitcharge.station.protocol.settings import ProtocolSettings
from bitcharge.station.protocol.station import Station
from bitcharge.station.protocol.status import drawn_w, granted_w

EPOCH_S = 1_800_000_000.3
STEP_S = 0.25
ROUNDS_PER_STEP = 60
FOLLOW_S = 12


def kw(amps, phases=3):
    return round(amps * phases * 0.23, 3)


class SimulatedBox(Box):
    """Speaks for its first connector."""

    car = property(lambda self: self.connectors[1].car)
    offered_amps = property(lambda self: self.connectors[1].offered_amps)


class Bay:
    """One wallbox and its ev-client, which serves the first connector."""

    def __init__(self, site, habits, max_amps, wishes, flags):
        self.site, self.habits = site, habits
        self.box = SimulatedBox(habits, EPOCH_S)
        self.settings = WallboxSettings(
            9000, phases=habits.phases, max_rate_kw=kw(max_amps, habits.phases), **flags
        )
        self.preferences = Preferences(
            max_rate_kw=self.settings.max_rate_kw,
            min_rate_kw=self.settings.min_rate_kw,
            seed=site.random.randrange(1000),
            **wishes,
        )
        self.frames, self.writes = [], []
        self.starts = self.stops = 0
        self.most_amps = 0.0
        self.linked = False
        self.start_client()

    @property
    def amps(self):
        return self.box.car.amps if self.box.car else 0.0

    @property
    def state(self):
        return self.charger.state(self.site.now_s)

    def start_client(self):
        site = self.site
        served = ServedBox(Wallbox({1: Control(self.settings.rating, Notices())}, EPOCH_S))
        self.central, self.charger = served.central, BayCharger(served, 1)
        demand = Demand(
            lambda clock_s: Bidder(self.preferences, clock_s), lambda s: s + EPOCH_S, site.now_s
        )
        self.ev = Ev(demand, self.charger, 1, site.random.randbytes, ignore)
        self.connect()

    def kill_client(self):
        self.disconnect()
        self.ev = None

    def connect(self):
        self.linked = True
        self.central.connect("box", self.site.now_s)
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
        received = self.central.poll(now_s)
        for frame in received:
            self.frames.append(("in", frame))
            self.box.receive(frame, now_s)
            if "SetChargingProfile" in frame:
                self.writes.append((now_s, json.loads(frame)[3]["csChargingProfiles"]))
        return sent or received


class VirtualSite:
    def __init__(self, limit_kw, lease_s=10.0, meter=None, min_peers=1, seed=1):
        """`meter` holds the keywords of `MeterSettings`, for a site that has one."""
        self.now_s = 1000.0
        self.limit_kw = limit_kw
        self.building_kw = self.noise_kw = self.wall_jump_s = self.meter_lag_s = 0.0
        self.meter_says = lambda grid_w: str(grid_w)
        self.meter_every_s = 1.0
        self.bays, self.history, self._under_way = [], [], []
        self.random = random.Random(seed)
        self._lease_s, self._min_peers = lease_s, min_peers
        self._meter = None if meter is None else MeterSettings("mqtt://localhost/site", **meter)
        self._grid_w, self._metered_s = deque(), -math.inf
        self.start_station(first_run=True)

    def start_station(self, first_run=False):
        config = ProtocolSettings(self._lease_s, self._min_peers, first_run=first_run)
        station = self.station = Station(
            config, self.random.randbytes(RUN_BYTES), self.now_s, ignore
        )
        self.source = self._meter and MeterCapacity(
            self._meter,
            self,
            lambda: drawn_w(station),
            lambda: granted_w(station),
        )

    def read(self, now_s):
        return FixedCapacity(round(self.limit_kw * 1000)).read(now_s)

    def bay(self, max_amps=16, wishes=None, flags=None, **habits):
        """Add a wallbox, and give it time to be set up. `max_amps` is its ev-client's limit."""
        habits["max_amps"] = habits.pop("box_amps", max_amps)
        self.bays.append(Bay(self, Habits(**habits), max_amps, wishes or {}, flags or {}))
        self.run(2 + 8 * self.bays[-1].habits.reply_delay_s)
        return self.bays[-1]

    @property
    def grid_kw(self):
        return round(self.building_kw + sum(bay.box.draw_w for bay in self.bays) / 1000, 3)

    @property
    def granted_kw(self):
        return sum(bay.ev.lease.grant_w for bay in self.bays if bay.ev) / 1000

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
        replies = [reply for bay in self.bays if bay.ev for reply in bay.ev.tick(now_s)]
        if self.station:
            self._read_meter(now_s)
            self.capacity = (self.source or self).read(now_s)
            self.station.set_limits({CAPACITY: self.capacity.power_w}, now_s)
            self._hold_rounds(replies, now_s)
        for bay in self.bays:
            bay.step(now_s)
        self.history.append((now_s, self.grid_kw, self.capacity.power_w / 1000))

    def _hold_rounds(self, replies, now_s):
        evs = [bay.ev for bay in self.bays if bay.ev]
        replies += self._under_way
        for _ in range(ROUNDS_PER_STEP):
            out = [call for reply in replies for call in self.station.receive(reply, None, now_s)]
            out += self.station.tick(now_s)
            replies = [reply for call in out for ev in evs for reply in ev.receive(call, now_s)]
            if not replies:
                break
        self._under_way = replies

    def _read_meter(self, now_s):
        if not self.source:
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
                self.source.deliver(from_payload(text.encode(), self._meter.address))
            except BadReading as error:
                self.source.complain(str(error))
