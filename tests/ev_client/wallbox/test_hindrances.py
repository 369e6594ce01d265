"""A charger's state says what the box itself puts in a car's way, and nothing else."""

import pytest

from bitcharge.coordinator.wallbox_simulator.habits import Cuts, Ocpp
from bitcharge.ev_client.protocol.charger import Hindrance
from bitcharge.ev_client.wallbox.connector.status import Status
from tests.ev_client.wallbox.billed import Billed
from tests.ev_client.wallbox.virtual import VirtualSite, kw


@pytest.fixture(params=Ocpp, autouse=True)
def each_version(request, monkeypatch):
    monkeypatch.setattr(VirtualSite, "ocpp", request.param)


def charging(**habits):
    site = VirtualSite(kw(16), lease_s=60)
    bay = site.bay(**habits).plug_in()
    site.until(lambda: bay.amps == 16, 30)
    assert bay.state.hindrance is None
    return site, bay


def test_a_box_that_is_offline_is_named_until_it_is_back():
    site, bay = charging()
    bay.disconnect()
    assert bay.state.hindrance is Hindrance.BOX_OFFLINE
    bay.connect()
    site.run(5)
    assert bay.state.hindrance is None


def test_a_box_that_reports_a_fault_is_named():
    site, bay = charging()
    bay.central.box.status(1, Status.FAULTED, None, site.now_s)
    assert bay.state.hindrance is Hindrance.BOX_FAULT


def test_a_box_that_rejects_a_cut_is_named():
    site, bay = charging(cuts=Cuts.REJECT)
    site.limit_kw = kw(10)
    site.run(5)
    assert bay.state.hindrance is Hindrance.BOX_FAULT


def test_a_car_that_the_box_gives_nothing_is_not_taken_for_full():
    site = VirtualSite(kw(16), lease_s=60)
    bay = site.bay(clock_skew_s=3 * 86_400).plug_in()
    site.until(lambda: bay.state.usable_w == 0, 90)
    assert bay.state.hindrance is Hindrance.BOX_FAULT


def test_a_full_car_is_not_put_down_to_the_box():
    site, bay = charging()
    bay.habits.car_amps = 0.0
    for _ in range(200):
        site.step(1.0)
        assert bay.state.hindrance is None
    assert bay.state.usable_w == 0


def test_a_refused_card_is_named_although_no_transaction_begins(tmp_path):
    cards = tmp_path / "cards.txt"
    cards.write_text("known\n")
    site = VirtualSite(kw(16), lease_s=60)
    bay = site.bay(flags={"cards": cards}, waits_for_start=True).plug_in()
    site.run(2)
    assert bay.state.hindrance is Hindrance.NOT_STARTED
    bay.box.post("Authorize", {"idTag": "stranger"})
    site.run(2)
    assert bay.state.hindrance is Hindrance.CARD_REFUSED
    bay.box.connectors[1].start("known", site.now_s)
    site.until(lambda: bay.amps, 10)
    assert bay.state.hindrance is None


@pytest.mark.parametrize("each_version", [Ocpp.V16], indirect=True)
def test_a_card_that_the_back_end_refuses_is_named():
    billed = Billed()
    billed.bad_cards = {"Bad"}
    bay = billed.bay
    bay.habits.waits_for_start = True
    bay.plug_in()
    billed.site.run(2)
    bay.box.post("Authorize", {"idTag": "Bad"})
    billed.site.run(2)
    assert bay.state.hindrance is Hindrance.CARD_REFUSED


def test_a_charge_that_the_driver_ends_is_named_until_the_car_leaves():
    site, bay = charging()
    bay.box.connectors[1].stop("Local", site.now_s)
    site.run(2)
    assert bay.state.hindrance is Hindrance.ENDED
    bay.unplug()
    site.run(2)
    assert bay.state.hindrance is None
