"""A site in virtual time: the real station, EVs and central systems, with simulated wallboxes.

Everything is judged by what the simulated cars draw, never by what the EVs believe.
"""

import cmath
import logging
import math
import os
import random
from collections import Counter, deque, namedtuple
from dataclasses import replace

from bitcharge.common.site.loads import LINES, TOTAL
from bitcharge.common.site.site_file import parse_site
from bitcharge.common.site.wiring import CAPACITY, ONE_TOTAL
from bitcharge.common.wire.codec import codec_for
from bitcharge.common.wire.messages import RUN_BYTES
from bitcharge.coordinator.wallbox_simulator.habits import Habits, Ocpp
from bitcharge.ev_client.runtime.settings import BaySettings, LinkSettings, ProcessSettings
from bitcharge.ev_client.start import Settings
from bitcharge.station.limits.meter import MeterSettings, metered_circuits
from bitcharge.station.limits.meter.values import BadReading, from_payload
from bitcharge.station.limits.present import PresentLimits
from bitcharge.station.limits.source import LimitSource, grid_limit, tariff_watch
from bitcharge.station.limits.tariff.feed import Reading
from bitcharge.station.protocol.settings import ProtocolSettings
from bitcharge.station.protocol.station import Station
from bitcharge.station.protocol.status import use_of
from bitcharge.station.runtime.loop import LIMITS_INTERVAL_S
from tests.settings import preferences_with, wallbox_with
from tests.whole_site.clients import EPOCH_S, Bay, Client, SimulatedBox

METER_URL = "mqtt://localhost/site"
GRID_URL = "mqtt://localhost/grid"
STEP_S = 0.25
MOST_ROUNDS_PER_STEP = 250
# Within a step, the station's timers are followed for this long while it has to cut or admit.
HASTE_S = 0.8
FOLLOW_S = 12
VOLTAGES = {"": 0} | {f"L{n + 1}": cmath.rect(1, -n * math.tau / 3) for n in range(3)}

Capacity = namedtuple("Capacity", "power_w fault")
logger = logging.getLogger("bitcharge.protocol")


def kw(amps, phases=3):
    return round(amps * phases * 0.23, 3)


def _legs(bay, car):
    """With no neutral, a car on fewer than three phases returns through the bay's last line."""
    if bay.neutral or car.phases == bay.phases:
        return bay.wiring
    return [f"{line}-{bay.wiring[-1]}" for line in bay.wiring[:-1]]


def _hand_over(text, listener):
    """As the reader of MQTT does."""
    if text is None:
        listener.complain("lost the broker")
        return
    try:
        listener.deliver(from_payload(text.encode(), listener.address))
    except BadReading as error:
        listener.complain(str(error))


class VirtualSite:
    ocpp = Ocpp(os.environ.get("TEST_OCPP", "1.6"))
    """What its boxes speak, unless a test says otherwise."""

    def __init__(
        self,
        limit_kw,
        lease_s=10.0,
        meter=None,
        min_peers=1,
        seed=1,
        wiring=None,
        grid=None,
        tariff=None,
        feed_in=0.0,
    ):
        """`meter` holds the keywords of `MeterSettings`, and `wiring` the text of a site file.

        On circuits, `limit_kw` may be None. Meters that the site file names see all the bays.
        `grid` holds the options of `--grid-limit`: "dim=8.4" for a relay, or "" for a value.
        `tariff` is a `Tariff`, on the clock `unix_s`.
        """
        self.wiring = parse_site(wiring.encode(), "site.toml") if wiring else ONE_TOTAL
        self.codec = codec_for(self.wiring)
        self.now_s = 1000.0
        self.round_s = 0.0
        """How long a round takes."""
        self.limit_kw = limit_kw
        self.limits = dict(self.wiring.limits)
        """Those of the circuits, as the site file stands now."""
        self.building_kw = 0.0
        self.building_amps = dict.fromkeys(LINES, 0.0)
        """On each line, beside `building_kw`."""
        self.noise_kw = 0.0
        self.wall_jump_s = 0.0
        self.meter_lag_s = 0.0
        self.meter_every_s = 1.0
        self.meter_says = lambda reading: str(reading)
        self.grid_says = None
        """The grid operator's retained message, such as "on" or "8400". None is a lost broker."""
        self.reading = tariff and Reading(tariff)
        """The tariff as it was last read."""
        self.feed_in = feed_in
        self.station_ahead_s = 0.0
        self.clients = []
        self.bays = []
        self.fullest = 0.0
        self.history = []
        self.after_step = self._keep_history
        self.tap = lambda data, to_station: None
        self.random = random.Random(seed)
        self._protocol = ProtocolSettings(lease_s, min_peers)
        self._meter = MeterSettings(**{} if meter is None else {"url": METER_URL} | meter)
        self._grid_url = None if grid is None else f"{GRID_URL}?{grid}"
        self._readings = deque()
        self._metered_s = -math.inf
        self._limits_read_s = -math.inf
        self.start_station(first_run=True)

    @property
    def unix_s(self):
        return self.now_s + EPOCH_S

    def notify(self, topic, text):
        logger.debug("%s", text)

    def start_station(self, first_run=False):
        settings = replace(self._protocol, first_run=first_run)
        run = self.random.randbytes(RUN_BYTES)
        station = self.station = Station(settings, run, self.now_s, self.notify, self.wiring)

        def use(limit):
            return use_of(station, limit, self.now_s)

        metered = metered_circuits(self._meter, station.site, use)
        self.grid = self._grid_url and grid_limit(
            self._grid_url, self._meter.stale_after_s, station.site, metered, use
        )
        tariff = self.reading and tariff_watch(
            self, self.feed_in, station.site, metered, lambda: self.unix_s + self.station_ahead_s
        )
        self.source = LimitSource({}, [self], metered, grid=self.grid, tariff=tariff)
        self.meters = [meter for circuit in metered for meter in circuit.meters]

    def add_bays(self, wiring):
        """Go on with the text of a site file that has more bays."""
        self.wiring = parse_site(wiring.encode(), "site.toml")
        if self.station:
            self.station.set_site(self.wiring)

    def read(self, now_s):
        capacity = {} if self.limit_kw is None else {CAPACITY: round(self.limit_kw * 1000)}
        return PresentLimits(self.limits | capacity)

    def bay(self, max_amps=16, wishes=None, flags=None, state=None, **habits):
        """Add a wallbox, and give it time to be set up. `max_amps` is its ev-client's limit."""
        habits = Habits(habits.pop("box_amps", max_amps), **{"ocpp": self.ocpp} | habits)
        rate = {"max_rate_kw": kw(max_amps, habits.phases)}
        wishes = {"utility": "log", **rate, **(wishes or {})}
        if "energy_kwh" in wishes:
            del wishes["utility"]
        flags = {"phases": habits.phases, **rate, **(flags or {})}
        client = self.client(wishes, flags, state)
        return self._start(self.add_box(client, SimulatedBox(habits, EPOCH_S), None))

    def box(self, box_id, wishes=None, flags=None, state=None, **habits):
        """Add a wallbox that the site file names, with an ev-client of its own."""
        return self._start(self.named_box(self.client(wishes, flags, state), box_id, **habits))

    def client(self, wishes=None, flags=None, state=None, min_peers=1, trust=None):
        """Add an ev-client. Give it its boxes, and then start it."""
        settings = Settings(
            preferences_with(seed=self.random.getrandbits(32), **wishes or {}),
            LinkSettings(min_peers=min_peers),
            BaySettings(),
            wallbox_with(9000, **flags or {}),
            ProcessSettings(),
        )
        self.clients.append(Client(self, settings, state, trust))
        return self.clients[-1]

    def named_box(self, client, box_id, **habits):
        bays = [bay for bay in self.wiring.bays.values() if bay.box == box_id]
        habits = {"ocpp": self.ocpp} | habits
        if not self.wiring.neutral:
            habits |= {"neutral": False, "voltage_v": self.wiring.stated_voltage_v}
        own = {
            bay.connector: replace(Habits(bay.max_amps, bay.phases, bay.voltage_v), **habits)
            for bay in bays
        }
        connectors = max(habits.get("connectors", 1), *own)
        box = SimulatedBox(replace(own[min(own)], connectors=connectors), EPOCH_S, own)
        return self.add_box(client, box, bays)

    def add_box(self, client, box, bays):
        self.bays.append(Bay(client, box, bays))
        return self.bays[-1]

    def _start(self, bay):
        bay.start_client()
        habits = bay.habits
        self.run(2 + (8 if habits.ocpp == Ocpp.V16 else 14) * habits.reply_delay_s)
        return bay

    @property
    def evs(self):
        return [ev for client in self.clients for ev in client.evs]

    def currents(self):
        """What the cars put on each line of each circuit, as the sum of their phasors."""
        currents = Counter()
        for served in self.bays:
            for number, connector in served.box.connectors.items():
                if not (connector.car and connector.car.amps):
                    continue
                bay = next((b for b in served.bays if b.connector == number), served.bays[0])
                for leg, amps in zip(_legs(bay, connector.car), connector.car.pins_a, strict=False):
                    line, _, other = leg.partition("-")
                    direction = VOLTAGES[line] - VOLTAGES[other]
                    for circuit in self.wiring.paths[bay.circuit][:-1]:
                        currents[circuit, line] += amps * direction / abs(direction)
                        currents[circuit, other] -= amps * direction / abs(direction)
        return currents

    def fullest_now(self):
        """The largest share of its limit that the cars put on a line."""
        limits = self.wiring.circuits
        currents = self.currents().items()
        shares = (abs(a) / limits[name].amps[0] for (name, line), a in currents if line)
        return round(max(shares, default=0.0), 6)

    @property
    def grid_kw(self):
        on_lines_kw = sum(self.building_amps.values()) * (self.wiring.voltage_v / 1000)
        building_kw = self.building_kw + round(on_lines_kw, 3)
        return round(building_kw + sum(bay.box.draw_w for bay in self.bays) / 1000, 3)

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
            self.step(step_s)

    def until(self, condition, within_s):
        """Return how long it took for the condition to hold."""
        start_s = self.now_s
        while not condition():
            assert self.now_s - start_s < within_s, [(b.amps, b.state) for b in self.bays]
            self.step(STEP_S if within_s < 100 else 1.0)
        return self.now_s - start_s

    def step(self, step_s=STEP_S):
        self.now_s += step_s
        for client in self.clients:
            client.tick(self.now_s)
        if self.station:
            self._read_meters()
            self._read_limits()
        self._hold_rounds()
        for bay in self.bays:
            bay.step(self.now_s)
        self.after_step()

    def _keep_history(self):
        if self.wiring.circuits:
            self.fullest = max(self.fullest, self.fullest_now())
        self.history.append((self.now_s, self.grid_kw, self.capacity.power_w / 1000))

    def _read_limits(self):
        source = self.source
        if self.grid:
            _hand_over(self.grid_says, self.grid.order)
        limits, faults = source.read(self.now_s)
        self.capacity = Capacity(self.wiring.most_w(limits), "; ".join(faults) or None)
        self.station.set_limits(
            limits, self.now_s, source.ceilings, source.building, source.is_dimmed
        )
        if source.tariff:
            self.station.set_market(source.tariff.market)
        self._limits_read_s = self.now_s

    def _hold_rounds(self):
        station = self.station
        if station is None:
            for client in self.clients:
                client.arrivals(self.now_s)
            return
        haste_ends_s = self.now_s + HASTE_S
        for _ in range(MOST_ROUNDS_PER_STEP):
            if self.now_s >= self._limits_read_s + LIMITS_INTERVAL_S:
                self._read_limits()
            if self._exchange(station):
                self.now_s += self.round_s
                continue
            due_s = max(self.now_s, station.due_s(self.now_s))
            is_urgent = station.cut.needed or station.fleet.newcomers
            if not (self.round_s and is_urgent and due_s < haste_ends_s):
                break
            self.now_s = due_s + self.round_s

    def _exchange(self, station):
        """Pass messages once each way, through the real codec. Return whether there were any."""
        now_s, codec = self.now_s, self.codec
        arrived = [data for client in self.clients for data in client.arrivals(now_s)]
        out = []
        for data in arrived:
            self.tap(data, True)
            out += station.receive(codec.decode_reply(data), None, now_s)
        out += station.tick(now_s)
        heard = []
        for message in out:
            data = codec.encode(message)
            self.tap(data, False)
            heard.append(codec.decode_broadcast(data))
        for client in self.clients:
            client.hear(heard, now_s)
        return bool(out) or any(client.has_arrivals(now_s) for client in self.clients)

    def _read_meters(self):
        if not self.meters:
            return
        self._readings.append((self.now_s, self._true_readings()))
        while len(self._readings) > 1 and self._readings[1][0] <= self.now_s - self.meter_lag_s:
            self._readings.popleft()
        if self.now_s < self._metered_s + self.meter_every_s:
            return
        self._metered_s = self.now_s
        for meter, reading in zip(self.meters, self._readings[0][1], strict=True):
            noise_w = 1000 * self.random.uniform(-self.noise_kw, self.noise_kw)
            text = self.meter_says(reading + noise_w / (meter.address.amp_w or 1))
            if text is not None:
                _hand_over(text, meter)

    def _true_readings(self):
        """For each meter: the watts of a total, or the amps of a line."""
        limits = [meter.limit for meter in self.meters]
        currents = self.currents() if any(limit.part != TOTAL for limit in limits) else {}
        return [
            1000 * self.grid_kw
            if meter.limit.part == TOTAL
            else self._line_amps(meter, currents[meter.limit])
            for meter in self.meters
        ]

    def _line_amps(self, meter, of_the_cars):
        """Only a meter whose export counts is taken to give a sign."""
        line = meter.limit.part
        current = of_the_cars + self.building_amps[line] * VOLTAGES[line]
        exports = meter.address.counts_export and (current / VOLTAGES[line]).real < 0
        return -abs(current) if exports else abs(current)
