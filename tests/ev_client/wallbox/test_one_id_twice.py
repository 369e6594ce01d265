"""Two wallboxes that dial in under one id, and one wallbox that only dials again."""

from dataclasses import replace

import pytest

from bitcharge.coordinator.wallbox_simulator.habits import Ocpp
from tests.ev_client.wallbox.virtual import EPOCH_S, VirtualSite, kw
from tests.whole_site.clients import SimulatedBox

LEASE_S = 60
WIRING = """
[circuits]
main = { amps = 16 }
[bays]
A = { circuit = "main", wiring = "L1 L2 L3", box = "twin" }
B = { circuit = "main", wiring = "L1 L2 L3", box = "other" }
"""


class Twins:
    """On 16 A, a bay whose car charges, a second box with the same id, and another bay."""

    def __init__(self, ocpp=Ocpp.V16, wiring=None):
        self.site = VirtualSite(None if wiring else kw(16), LEASE_S, wiring=wiring)
        if wiring:
            self.bay = self.site.box("twin", ocpp=ocpp)
            self.other = self.site.box("other", ocpp=ocpp)
        else:
            self.bay = self.site.bay(ocpp=ocpp)
            self.other = self.site.bay(ocpp=ocpp)
        self.away = SimulatedBox(replace(self.bay.habits), EPOCH_S)
        self.most_amps = 0
        self.site.after_step = self._measure
        self.bay.plug_in()
        self.site.until(lambda: self.bay.amps == 16, 2 * LEASE_S)
        self.site.run(10)

    def _measure(self):
        self.away.poll(self.site.now_s)
        away_amps = self.away.car.amps if self.away.car else 0
        self.most_amps = max(self.most_amps, away_amps + self.bay.amps + self.other.amps)

    def swap(self):
        """The box that is away dials in."""
        displaced = self.bay.box
        displaced.disconnect(self.site.now_s)
        self.bay.box = self.away
        self.away = displaced
        self.bay.connect()


@pytest.mark.parametrize("ocpp", Ocpp)
@pytest.mark.parametrize("wiring", [None, WIRING], ids=["one total", "circuits"])
@pytest.mark.parametrize("next_car", ["other bay", "second box"])
def test_a_displaced_offer_stays_reserved_until_it_runs_out(next_car, wiring, ocpp, caplog):
    twins = Twins(ocpp, wiring)
    twins.swap()
    twins.site.run(2)
    waiting = (twins.other if next_car == "other bay" else twins.bay).plug_in()
    twins.site.until(lambda: waiting.amps == 16, LEASE_S + 60)
    assert twins.most_amps == 16
    assert "has displaced one that was still open" in caplog.text
    assert "its 16 A stay reserved" in caplog.text


@pytest.mark.parametrize("ocpp", Ocpp)
@pytest.mark.parametrize("turn_s", [2, 15])
def test_two_boxes_that_take_turns_with_a_car_each_keep_the_limit(turn_s, ocpp):
    twins = Twins(ocpp)
    twins.away.connectors[1].plug_in(twins.site.now_s)
    twins.away.schedules.profiles = [
        each for each in twins.bay.box.schedules.profiles if each.purpose != "TxProfile"
    ]
    twins.other.plug_in()
    for _ in range(90 // turn_s):
        twins.swap()
        twins.site.run(turn_s, 0.5)
    assert twins.most_amps == 16


def test_another_serial_number_shows_a_second_box_though_the_first_had_hung_up(caplog):
    def boot(serial_number):
        names = {"chargePointVendor": "bitcharge", "chargePointModel": "simulator"}
        twins.bay.box.post("BootNotification", names | {"chargePointSerialNumber": serial_number})

    twins = Twins()
    boot("1")
    twins.site.run(20)
    twins.bay.disconnect()
    twins.swap()
    twins.other.plug_in()
    twins.site.until(lambda: twins.other.amps == 16, LEASE_S + 60)
    assert twins.most_amps == 16 and "serial number has changed from '1'" in caplog.text


@pytest.mark.parametrize("ocpp", Ocpp)
def test_a_box_that_only_dials_again_charges_on(ocpp, caplog):
    twins = Twins(ocpp)
    twins.bay.box.disconnect(twins.site.now_s)
    twins.bay.connect()
    twins.site.run(30)
    assert twins.bay.amps == 16 and twins.bay.stops == 0
    twins.bay.unplug()
    twins.other.plug_in()
    twins.site.until(lambda: twins.other.amps == 16, 15)
    assert "stay reserved" not in caplog.text


@pytest.mark.parametrize("ocpp", Ocpp)
def test_the_stop_of_a_displaced_session_frees_its_share_at_once(ocpp):
    twins = Twins(ocpp)
    twins.bay.box.disconnect(twins.site.now_s)
    twins.bay.unplug()
    twins.bay.connect()
    twins.other.plug_in()
    twins.site.until(lambda: twins.other.amps == 16, 15)
