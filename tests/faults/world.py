"""A station and its EVs in virtual time: the real protocol classes, codec and masks.

Everything random comes from one seeded generator, so a run repeats exactly.

    world = World(seed=1, capacity_kw=22)
    world.start_station(first_run=True)
    car = world.add_car(Preferences(max_rate_kw=11))
    world.run_for(5)
"""

import heapq
import itertools
import math
import random
from dataclasses import replace
from functools import partial

from bitcharge.common.process.notices import ignore
from bitcharge.common.site.wiring import CAPACITY, ONE_TOTAL
from bitcharge.common.units import watts_down
from bitcharge.common.wire.codec import codec_for
from bitcharge.common.wire.messages import Call, Roster
from bitcharge.ev_client.bidding.bidder import Bidder
from bitcharge.ev_client.protocol.charger import ChargerState, Pins
from bitcharge.ev_client.protocol.demand import Demand
from bitcharge.ev_client.protocol.ev import Ev
from bitcharge.ev_client.protocol.footprint import Footprint
from bitcharge.station.protocol.settings import ProtocolSettings
from bitcharge.station.protocol.station import Station


class SlowCharger:
    """Follows a lowering after `follow_s`, and obeys its last offer if the EV process dies."""

    amp_w = 0.0

    def __init__(self, follow_s=0.0, tail_s=0.0):
        self.follow_s, self.tail_s = follow_s, tail_s
        self.grant_w, self.until_s = 0, -math.inf
        self._lingering = []

    def offer(self, grant_w, until_s, now_s, phases=None):
        if self.follow_s and self.grant_w and (grant_w < self.grant_w or now_s > self.until_s):
            end_s = min(now_s + self.follow_s, self.until_s + self.tail_s)
            self._lingering = [old for old in self._lingering if old[0] > now_s]
            self._lingering.append((end_s, self.grant_w))
        self.grant_w, self.until_s = grant_w, until_s

    def plan_fallback(self, *_):
        """It holds none by itself."""

    def draw_w(self, now_s):
        draw_w = self.grant_w if now_s < self.until_s + self.tail_s else 0
        for end_s, power_w in self._lingering:
            if end_s > now_s and power_w > draw_w:
                draw_w = power_w
        return draw_w

    def pins_w(self, now_s):
        return [self.draw_w(now_s)]

    def advance(self, now_s):
        draw_w = self.draw_w(now_s)
        self.state = ChargerState(True, draw_w, draw_w)


class MeasuringCharger:
    """A box on a site with circuits, which finds out how many pins its car uses once it draws."""

    amp_w = 0.0

    def __init__(self, pins, car_phases, follow_s, tail_s, measure_s):
        self.tail_s, self.car_phases, self._measure_s = tail_s, car_phases, measure_s
        self._pins = [SlowCharger(follow_s, tail_s) for _ in range(pins)]
        self._started_s = math.inf

    def offer(self, grant_w, until_s, now_s, phases):
        self._started_s = min(self._started_s, now_s) if grant_w else math.inf
        for number, pin in enumerate(self._pins):
            pin.offer(grant_w // phases if number < phases else 0, until_s, now_s)

    def plan_fallback(self, *_):
        """It holds none by itself."""

    def pins_w(self, now_s):
        return [pin.draw_w(now_s) for pin in self._pins[: self.car_phases]]

    def advance(self, now_s):
        known = now_s > self._started_s + self._measure_s
        none = (0,) * len(self._pins)
        drawn = (*self.pins_w(now_s), *none[self.car_phases :])
        held = drawn if known else tuple(pin.draw_w(now_s) for pin in self._pins)
        pins = Pins(self.car_phases if known else None, held, drawn, none)
        self.state = ChargerState(True, sum(held), sum(drawn), pins=pins)


class Process:
    """Has a clock of its own, and can be frozen or killed."""

    def __init__(self, world, drift):
        self.world, self.alive, self.frozen = world, True, False
        self._rate, self._origin_s = 1 + drift, world.random.uniform(0, 1e5)
        self._queue = []

    @property
    def now_s(self):
        return self._origin_s + self.world.now_s * self._rate

    def world_s(self, local_s):
        return (local_s - self._origin_s) / self._rate

    def deliver(self, data):
        if self.frozen:
            self._queue.append(data)
        elif self.alive:
            self.handle(data)

    def thaw(self):
        self.frozen, queue, self._queue = False, self._queue, []
        for data in queue:
            self.deliver(data)


class Car(Process):
    def __init__(self, world, preferences, charger, min_peers, drift, footprint, trust):
        super().__init__(world, drift)
        self.preferences, self.charger, self.bay = preferences, charger, footprint.bay
        self.deaf = self.mute = False
        self.delay_s, self.stalled_until_s = 0.0, -math.inf
        self.loss_up = self.loss_down = 0.0
        self.heard_s = self.spoke_s = -math.inf
        self.notices = []
        self._grant = (0, -math.inf)
        self.grant_phases = 1
        demand = Demand(lambda clock_s: Bidder(preferences, clock_s), self.world_s, self.now_s)
        self.ev = Ev(
            demand, charger, min_peers, world.random.randbytes, self._note, footprint, trust
        )
        world.at(0, self._tick)

    def _note(self, topic, text):
        self.notices.append(text)

    @property
    def grant_w(self):
        """The grant in force, which outlives the process until its lease ends."""
        grant_w, until_s = self._grant
        return grant_w if self.world.now_s < until_s else 0

    def handle(self, data):
        self.heard_s = self.world.now_s
        self._send(self.ev.receive(self.world.codec.decode_broadcast(data), self.now_s))

    def _tick(self):
        if self.alive and not self.frozen:
            self._send(self.ev.tick(self.now_s))
            self.alive = not self.ev.gone
        if self.alive:
            self.world.at(self.world.tick_s, self._tick)

    def _send(self, replies):
        self._grant = (self.ev.lease.grant_w, self.world_s(self.ev.lease.until_s))
        self.grant_phases = self.ev.footprint.shape.phases
        for reply in replies:
            if not self.mute:
                self.spoke_s = self.world.now_s
                self.carry(self.world.send_up, self.world.codec.encode(reply), self.loss_up)

    def carry(self, onward, data, loss):
        """Over the car's own link, which holds what it is given during a stall."""
        world = self.world
        if loss and world.random.random() < loss:
            return
        if wait_s := max(self.delay_s, self.stalled_until_s - world.now_s):
            world.at(wait_s, onward, data)
        else:
            onward(data)


class StationProcess(Process):
    def __init__(self, world, config, drift):
        super().__init__(world, drift)
        run = world.random.randbytes(8)
        self.station = Station(config, run, self.now_s, ignore, world.site)
        self._due_s = math.inf
        self.wake()

    def handle(self, data):
        self.station.set_limits(self.world.limits, self.now_s)
        self._send(self.station.receive(self.world.codec.decode_reply(data), None, self.now_s))

    def thaw(self):
        super().thaw()
        self.wake()

    def wake(self):
        if self.alive and not self.frozen:
            self.station.set_limits(self.world.limits, self.now_s)
            self._send(self.station.tick(self.now_s))

    def _alarm(self, due_s):
        if due_s == self._due_s:
            self._due_s = math.inf
            self.wake()

    def _send(self, broadcasts):
        for broadcast in broadcasts:
            self.world.send_down(broadcast)
        due_s = max(self.world.now_s, self.world_s(self.station.due_s(self.now_s))) + 1e-6
        if due_s < self._due_s:
            self._due_s = due_s
            self.world.at(due_s - self.world.now_s, self._alarm, due_s)


class World:
    def __init__(self, seed=0, capacity_kw=22.0, tick_s=0.25, **config):
        self.random = random.Random(seed)
        self.config = ProtocolSettings(**config)
        self.wire(ONE_TOTAL)
        self.limits = {CAPACITY: watts_down(capacity_kw)}
        self.now_s, self.tick_s = 0.0, tick_s
        self.cars = []
        self.host = None
        self.delay_s, self.jitter_s, self.loss, self.duplication = 0.002, 0.0, 0.0, 0.0
        self.received = None
        """Set it to a list to keep every message that is sent to the station."""
        self.after_each_event = lambda: None
        self._events, self._order = [], itertools.count()

    def wire(self, site):
        """Give the site circuits, before anything is started."""
        self.site, self.codec, self.limits = site, codec_for(site), site.limits

    @property
    def station(self):
        return self.host.station

    @property
    def granted_w(self):
        return sum(car.grant_w for car in self.cars)

    def start_station(self, drift=0.0, **changes):
        """Kill the running station, if there is one, and start another."""
        if self.host:
            self.host.alive = False
        self.host = StationProcess(self, replace(self.config, **changes), drift)

    def add_car(
        self, preferences, charger=None, min_peers=1, drift=0.0, footprint=None, trust=None
    ):
        if preferences.seed is None:
            preferences = replace(preferences, seed=self.random.getrandbits(32))
        charger, footprint = charger or SlowCharger(), footprint or Footprint()
        car = Car(self, preferences, charger, min_peers, drift, footprint, trust)
        self.cars.append(car)
        return car

    def set_capacity(self, capacity_w):
        self.set_limits({CAPACITY: capacity_w})

    def set_limits(self, changes):
        if (limits := self.limits | changes) != self.limits:
            self.limits = limits
            self.host.wake()

    def at(self, delay_s, action, *arguments):
        heapq.heappush(self._events, (self.now_s + delay_s, next(self._order), action, arguments))

    def every(self, interval_s, action):
        action()
        self.at(interval_s, self.every, interval_s, action)

    def run_for(self, duration_s):
        end_s = self.now_s + duration_s
        while self._events and self._events[0][0] <= end_s:
            self.now_s, _, action, arguments = heapq.heappop(self._events)
            action(*arguments)
            self.after_each_event()
        self.now_s = end_s

    def send_up(self, data):
        if self.received is not None:
            self.received.append(data)
        self._transmit(lambda data: self.host and self.host.deliver(data), data)

    def send_down(self, broadcast):
        data, for_all = self.codec.encode(broadcast), not isinstance(broadcast, Call | Roster)
        for car in self.cars:
            subscribed = for_all or broadcast.circuit == car.ev.footprint.circuit
            if subscribed and car.alive and not car.deaf:
                car.carry(partial(self._transmit, car.deliver), data, car.loss_down)

    def _transmit(self, deliver, data):
        chance = self.random.random
        if self.loss and chance() < self.loss:
            return
        # Most messages are quick and a few very late, which also reorders them.
        self.at(self.delay_s + (self.jitter_s and self.jitter_s * chance() ** 8), deliver, data)
        if self.duplication and chance() < self.duplication:
            self.at(self.delay_s + 2 * self.config.lease_s * chance() ** 2, deliver, data)
