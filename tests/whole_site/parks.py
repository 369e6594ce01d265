"""One circuit of rotated bays, to be played in virtual time or with real processes on loopback.

Both kinds of park have the same methods, so that one scenario and one scoring serve for both.
Lines are numbered 0 to 2, and every current is what a simulated car really draws.
"""

import random
import threading
import time
from contextlib import ExitStack
from dataclasses import dataclass

from bitcharge.common.process.clock import elapsed_s
from bitcharge.coordinator.wallbox_simulator.box import Box
from bitcharge.coordinator.wallbox_simulator.client import Client, Clients
from bitcharge.coordinator.wallbox_simulator.habits import Habits
from tests.ev_client.wallbox.virtual import VirtualSite
from tests.station.limits.meters import gateway, registers
from tests.support import free_port, wait_for

LINES = range(3)
ROTATIONS = ("L1 L2 L3", "L2 L3 L1", "L3 L1 L2")
VOLTAGE_V = 230
MIN_AMPS = 6
MAX_AMPS = 16
METER_REGISTERS = (6, 8, 10)
# About what a round takes on a local network.
ROUND_S = 0.005


@dataclass(frozen=True)
class Layout:
    bays: int
    amps: float
    imbalance_amps: float | None = None
    metered: bool = False
    owners: int = 1
    lease_s: float = 60
    fallback_amps: int = 0

    def site_text(self, meter_prefix="mqtt://localhost/"):
        """A line's meter has the prefix and its register as its address."""
        rows = ["[circuits.main]", f"amps = {self.amps}"]
        if self.imbalance_amps:
            rows.append(f"imbalance_amps = {self.imbalance_amps}")
        if self.metered:
            urls = ", ".join(f'"{meter_prefix}{each}"' for each in METER_REGISTERS)
            rows.append(f"meter = [{urls}]")
        rows.append("[bays]")
        for bay in range(self.bays):
            keys = f'circuit = "main", wiring = "{ROTATIONS[bay % 3]}", box = "box{bay}"'
            rows.append(f"B{bay} = {{ {keys}, fallback_amps = {self.fallback_amps} }}")
        return "\n".join(rows)

    def owner_of(self, bay):
        return bay * self.owners // self.bays


def lines_of(bay, phases):
    """The lines that a car with this many phases uses at that bay."""
    return [(bay + pin) % 3 for pin in range(phases)]


class NoisyBuilding:
    """On each line: a base load, noise, and an appliance that switches on and off.

    Its load depends on the time alone, and not on how often it is asked.
    """

    def __init__(self, base_amps, noise_amps, step_amps, mean_on_s, mean_off_s, seed):
        self._base_amps = base_amps
        self._noise_amps = noise_amps
        self._step_amps = step_amps
        self._mean_s = {True: mean_on_s, False: mean_off_s}
        self._seed = seed
        self._lots = [random.Random(f"{seed} {line}") for line in LINES]
        self._is_on = [True for _ in LINES]
        self._switches_s = [0.0 for _ in LINES]

    @property
    def peak_amps(self):
        """The most that the noise can make of each line's load, as of the last `amps`."""
        steady_amps = (self._base_amps + self._step_amps * is_on for is_on in self._is_on)
        return [amps + self._noise_amps for amps in steady_amps]

    def amps(self, at_s):
        """The time must not go back. The noise is new each second, and goes either way."""
        noise = random.Random(self._seed * 10**9 + int(at_s))
        return [
            self._steady_amps(line, at_s) + noise.uniform(-self._noise_amps, self._noise_amps)
            for line in LINES
        ]

    def _steady_amps(self, line, at_s):
        while at_s >= self._switches_s[line]:
            self._is_on[line] = not self._is_on[line]
            mean_s = self._mean_s[self._is_on[line]]
            self._switches_s[line] += mean_s * self._lots[line].uniform(0.5, 1.5)
        return self._base_amps + self._step_amps * self._is_on[line]


class Park:
    """What both kinds can tell from their simulated boxes, of which each bay has one."""

    def __init__(self, layout, boxes):
        self.layout = layout
        self.boxes = boxes
        self.building_amps = [0.0 for _ in LINES]

    def car(self, bay):
        return self.boxes[bay].connectors[1].car

    def amps(self, bay):
        car = self.car(bay)
        return car.amps if car else 0.0

    def cars_amps(self):
        """What all cars together put on each line."""
        amps = [0.0 for _ in LINES]
        for bay in range(self.layout.bays):
            if car := self.car(bay):
                for line in lines_of(bay, car.phases):
                    amps[line] += car.amps
        return amps

    def line_amps(self):
        return [sum(pair) for pair in zip(self.building_amps, self.cars_amps(), strict=True)]

    @property
    def profiles_written(self):
        return sum(box.writes for box in self.boxes)

    def _plug_in(self, bay, phases, battery_kwh, now_s):
        connector = self.boxes[bay].connectors[1]
        connector.habits.car_phases = phases
        connector.habits.battery_kwh = battery_kwh
        connector.plug_in(now_s)


class VirtualPark(Park):
    def __init__(self, layout, seed=1, wishes=None):
        site = VirtualSite(None, layout.lease_s, seed=seed, wiring=layout.site_text())
        site.round_s = ROUND_S
        site.after_step = lambda: None
        clients = [site.client(wishes) for _ in range(layout.owners)]
        for bay in range(layout.bays):
            site.named_box(clients[layout.owner_of(bay)], f"box{bay}")
        for client in clients:
            client.start()
        super().__init__(layout, [bay.box for bay in site.bays])
        self.site = site
        site.run(20)

    @property
    def now_s(self):
        return self.site.now_s

    def plug_in(self, bay, phases=3, battery_kwh=None):
        self._plug_in(bay, phases, battery_kwh, self.now_s)

    def unplug(self, bay):
        self.site.bays[bay].unplug()

    def step(self, step_s):
        self.site.building_amps = {f"L{line + 1}": self.building_amps[line] for line in LINES}
        self.site.step(step_s)
        # Days of frames would fill the memory.
        for bay in self.site.bays:
            bay.frames.clear()
            bay.writes.clear()


class LoopbackPark(Park):
    """A real station and an ev-client for each owner. The boxes and the meter run in threads."""

    def __init__(self, layout, site, station_flags=(), client_flags=(), building_amps=0.0):
        """`site` is a `tests.support.Site`, which ends the processes.

        The building has `building_amps` on each line from the start.
        """
        epoch_s = time.time() - elapsed_s()
        super().__init__(layout, [Box(Habits(), epoch_s) for _ in range(layout.bays)])
        self.building_amps = [building_amps for _ in LINES]
        self.site = site
        self._station_flags = station_flags
        self._client_flags = client_flags
        self.site_file = site.folder / "site.toml"
        self._ports = [free_port() for _ in range(layout.owners)]
        self.links = [
            Client(box, f"ws://127.0.0.1:{self._ports[layout.owner_of(bay)]}/box{bay}")
            for bay, box in enumerate(self.boxes)
        ]
        self._runner = Clients(self.links)
        self.lowest_amps = {}
        """The least that each bay has drawn since `watch`."""

    def __enter__(self):
        with ExitStack() as stack:
            meter_url = stack.enter_context(gateway(self._answer_as_meter))
            self.site_file.write_text(self.layout.site_text(f"{meter_url}?register="))
            self.start_station(first_run=True)
            # The meter serves its one connection until that is closed.
            stack.callback(lambda: self.station.kill())
            self.clients = [self.start_client(owner) for owner in range(self.layout.owners)]
            wait_for(lambda: all("looking for" in each.log for each in self.clients), "starts", 60)
            thread = threading.Thread(target=self._runner.run, args=(self._note_lowest,))
            thread.start()
            stack.callback(thread.join)
            stack.callback(self._runner.stop)
            wait_for(lambda: all(box.writes for box in self.boxes), "the boxes' set-up", 60)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def start_station(self, first_run):
        flags = ("--site", self.site_file, "--lease", self.layout.lease_s, *self._station_flags)
        self.station = self.site.station(*flags, first_run=first_run)

    def state_folder(self, owner):
        return self.site.folder / f"state-{owner}"

    def start_client(self, owner):
        flags = ["--site", self.site_file, "--ocpp-port", self._ports[owner]]
        flags += ["--state", self.state_folder(owner)]
        for bay in range(self.layout.bays):
            if self.layout.owner_of(bay) == owner:
                flags += ["--bay", f"B{bay}"]
        return self.site.ev(*flags, *self._client_flags)

    @property
    def now_s(self):
        return elapsed_s()

    def plug_in(self, bay, phases=3, battery_kwh=None):
        with self._runner.lock:
            self._plug_in(bay, phases, battery_kwh, self.now_s)

    def unplug(self, bay):
        with self._runner.lock:
            self.boxes[bay].connectors[1].unplug(self.now_s)

    def step(self, step_s):
        time.sleep(step_s)

    def watch(self):
        with self._runner.lock:
            self.lowest_amps = {bay: self.amps(bay) for bay in range(self.layout.bays)}

    def has_stopped_none(self):
        return min(self.lowest_amps.values()) > 0

    def _note_lowest(self, _now_s):
        for bay, amps in self.lowest_amps.items():
            self.lowest_amps[bay] = min(amps, self.amps(bay))

    def _answer_as_meter(self, register, _count):
        with self._runner.lock:
            return registers(">f", self.line_amps()[METER_REGISTERS.index(register)])
