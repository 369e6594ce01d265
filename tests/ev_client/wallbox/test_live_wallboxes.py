"""Simulated wallboxes over real WebSockets, with real ev-client and station processes."""

import threading
import time
from contextlib import ExitStack

import pytest

from bitcharge.common.process.clock import elapsed_s
from bitcharge.coordinator.wallbox_simulator.box import Box
from bitcharge.coordinator.wallbox_simulator.client import Client, Clients
from bitcharge.coordinator.wallbox_simulator.habits import Habits, Ocpp, Unit
from tests.ev_client.wallbox.schemas import check_conversation
from tests.support import free_port, wait_for

# Shorter than a real car needs, to keep the test short. Every box here follows within it.
FOLLOW_S = 2


class Bay:
    def __init__(self, site, stack, **habits):
        port, self.frames = free_port(), []
        self.ev = site.ev(
            "--ocpp-port", port, "--follow", FOLLOW_S, "--max-rate", 22.08, "--boxes-checked"
        )
        self.box = Box(Habits(max_amps=32, **habits), time.time() - elapsed_s())
        url = f"ws://127.0.0.1:{port}/box"
        self.client = Client(self.box, url, {}, None, lambda *frame: self.frames.append(frame))
        self.runner, self.connector = Clients([self.client]), self.box.connectors[1]
        self.stack = stack

    def start(self, on_tick):
        thread = threading.Thread(target=self.runner.run, args=(on_tick,))
        thread.start()
        self.stack.callback(thread.join)
        self.stack.callback(self.runner.stop)

    def plug_in(self):
        with self.runner.lock:
            self.connector.plug_in(elapsed_s())

    def unplug(self):
        with self.runner.lock:
            self.connector.unplug(elapsed_s())

    @property
    def kw(self):
        return self.box.draw_w / 1000


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


def test_three_wallboxes_never_draw_more_than_22_kw_whatever_happens(site, stack):
    site.station("--capacity", 22, "--lease", 5)
    bays = quick, watts, slow = [
        Bay(site, stack, car_delay_s=0, ocpp=Ocpp.V201),
        Bay(site, stack, car_delay_s=0.2, unit=Unit.WATTS, boots=False),
        Bay(site, stack, car_delay_s=1.2, reply_delay_s=0.3, clock_skew_s=-120),
    ]
    totals_kw = []
    for bay in bays:
        bay.start(lambda _: totals_kw.append(sum(bay.kw for bay in bays)))
    wait_for(lambda: all(bay.box.writes for bay in bays), "the zero defaults", 60)

    slow.plug_in()
    wait_for(lambda: slow.kw > 21, "all the power for the first car")
    quick.plug_in()
    watts.plug_in()
    wait_for(lambda: all(bay.kw > 6 for bay in bays), "a third each")

    watts.box.habits.battery_kwh = 0
    wait_for(lambda: quick.kw > 10 and slow.kw > 10, "the full car's share")
    watts.unplug()

    slow.client.online = False
    wait_for(lambda: quick.kw > 21, "the share of the box that dropped off")
    assert slow.kw == 0 and "disconnected" in slow.ev.log
    slow.client.online = True
    wait_for(lambda: slow.kw > 10, "the returning box's share")

    quick.ev.kill()
    wait_for(lambda: slow.kw > 21, "the share of the killed ev-client")
    assert quick.kw == 0

    slow.ev.terminate()
    assert slow.ev.wait(20) == 0 and slow.connector.offered_amps == 0
    stack.close()
    assert 21 < max(totals_kw) <= 22
    actions = set().union(*(check_conversation(bay.frames) for bay in bays))
    assert {"BootNotification", "MeterValues", "StopTransaction", "TransactionEvent"} <= actions


def test_the_simulator_charges_from_an_ev_client_with_default_flags(site):
    port = free_port()
    site.station("--capacity", 9)
    site.ev("--ocpp-port", port)
    box = site.start("wallbox-simulator", f"ws://127.0.0.1:{port}/a", "--json", "--car-delay", 0)
    wait_for(lambda: box.lines and box.lines[-1]["kw"] == 8.97, "13 A", 60)
