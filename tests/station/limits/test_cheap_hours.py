"""Waiting for cheap hours and the sun through the live classes, in virtual time."""

import msgpack
import pytest

from bitcharge.common.tariff import Tariff
from bitcharge.common.wire.messages import Call
from bitcharge.ev_client.protocol.reason import Reason, reason_of
from bitcharge.station.limits.tariff.feed import Reading
from bitcharge.station.limits.tariff.sun import CLOUD_S, Sun
from bitcharge.station.protocol.status import status_of
from tests.ev_client.wallbox.virtual import VirtualSite
from tests.station.limits.test_grid_limit import line_meters, on_lines
from tests.whole_site.clients import EPOCH_S

START_S = EPOCH_S // 900 * 900
CHEAP_S = START_S + 1800
DEAR_THEN_CHEAP = Tariff("prices", (START_S - 86_400, CHEAP_S), (0.40, 0.10))
NO_FIRST = {"first_kwh": 0.0, "utility": None}


def bay_at(site, state=None):
    if site.wiring.bays:
        return site.box(str(len(site.bays)), NO_FIRST, state=state)
    return site.bay(wishes=NO_FIRST, state=state)


def arrive(site, bay, within_h, kwh=10):
    bay.plug_in()
    site.until(lambda: bay.ev.plugged, 10)
    bay.ev.demand.state_need(kwh, site.unix_s + 3600 * within_h)
    return bay


def reason(site, bay):
    return reason_of(bay.ev, site.now_s)


def waiting_car(site, state=None):
    bay = arrive(site, bay_at(site, state), 8)
    site.run(20)
    assert (bay.amps, reason(site, bay)) == (0, Reason.CHEAPER_LATER)
    return bay


@pytest.mark.parametrize("wiring", [None, on_lines()], ids=["one total", "circuits"])
def test_the_urgent_car_charges_and_the_other_waits_for_the_cheap_hour(wiring):
    site = VirtualSite(30, 60, wiring=wiring, tariff=DEAR_THEN_CHEAP)
    patient = waiting_car(site)
    urgent = arrive(site, bay_at(site), 1)
    site.run(40)
    assert (urgent.amps, patient.amps) == (16, 0)
    assert status_of(site.station, site.now_s).binding == []
    assert patient.ev.demand.bidder.waits_until_s == pytest.approx(CHEAP_S, abs=1)
    site.run(CHEAP_S - site.unix_s - 10, 5)
    assert patient.amps == 0
    site.until(lambda: patient.amps == 16, 40)


def test_the_two_clocks_need_not_agree():
    site = VirtualSite(30, 60, tariff=Tariff("prices", (0, CHEAP_S + 9 * 3600), (0.4, 0.1)))
    site.station_ahead_s = 9 * 3600
    assert waiting_car(site).ev.demand.bidder.waits_until_s == pytest.approx(CHEAP_S, abs=1)


@pytest.mark.parametrize(
    "reading",
    [Reading(problem="it is gone"), Reading(Tariff("old", (0.0,), (0.4,), end_s=START_S))],
    ids=["missing", "stale"],
)
def test_a_tariff_at_fault_is_named_and_cars_charge_at_once(reading):
    site = VirtualSite(30, tariff=DEAR_THEN_CHEAP)
    bay = waiting_car(site)
    site.reading = reading
    site.until(lambda: bay.amps == 16, 15)
    assert site.capacity.fault.endswith("Cars charge at once")
    assert not bay.ev.prices.has_tariff


def test_the_driver_s_choice_ends_the_wait_and_outlives_a_restart(tmp_path):
    site = VirtualSite(30, 60, tariff=DEAR_THEN_CHEAP)
    bay = waiting_car(site, tmp_path)
    bay.ev.demand.bidder.choose_when("now")
    site.until(lambda: bay.amps == 16, 15)
    bay.client.kill()
    bay.client.start()
    site.run(30)
    assert (bay.ev.demand.bidder.when, bay.amps) == ("now", 16)
    bay.client.kill()


def test_no_restart_starts_a_waiting_car(tmp_path):
    site = VirtualSite(30, 30, tariff=DEAR_THEN_CHEAP)
    bay = waiting_car(site, tmp_path)
    since_s = site.now_s
    site.start_station()
    site.run(100)
    bay.client.kill()
    bay.client.start()
    site.run(100)
    assert (site.peak_kw(since_s), reason(site, bay)) == (0, Reason.CHEAPER_LATER)
    bay.client.kill()


def test_a_car_on_an_equal_share_charges_at_once():
    site = VirtualSite(30, min_peers=3, tariff=DEAR_THEN_CHEAP)
    bay = arrive(site, bay_at(site), 8)
    site.until(lambda: bay.amps == 16, 30)
    assert bay.ev.prices.has_tariff
    assert not bay.ev.demand.bidder.waits


@pytest.mark.parametrize("on_each_line", [False, True])
def test_a_waiting_car_takes_the_sun_and_rides_out_a_cloud(on_each_line):
    meter = {"url": None} if on_each_line else {}
    wiring = on_lines(line_meters()) if on_each_line else None
    site = VirtualSite(None if wiring else 30, 60, meter, wiring=wiring, tariff=DEAR_THEN_CHEAP)
    site.noise_kw = 0.001
    bay = waiting_car(site)

    def shine(amps):
        site.building_amps = dict.fromkeys(site.building_amps, -amps)

    shine(10.5)
    site.until(lambda: bay.amps == 10, 99)
    assert reason(site, bay) in (Reason.CHEAPER_LATER, Reason.OFFERED)
    shine(0)
    for _ in range(60):
        site.step(2)
        assert bay.amps == 10
    site.until(lambda: bay.amps == 0, CLOUD_S)


def test_a_gleam_starts_no_car_and_tomorrow_s_sun_is_expected():
    sun = Sun()
    for at_s in range(100):
        sun.advance(5000 if 50 <= at_s < 70 else 0, at_s)
        assert (sun.surplus_w, sun.expected_s) == (0, None)
    for at_s in range(100, 1000):
        sun.advance(5000 if at_s < 200 else 0, at_s)
    assert sun.surplus_w == 0
    assert sun.expected_s == pytest.approx(130 + 86_400, abs=1)


def test_few_calls_carry_the_prices_and_every_report_has_one_size():
    site = VirtualSite(15, tariff=DEAR_THEN_CHEAP)
    waiting_car(site)
    others = [bay_at(site), bay_at(site)]
    heard = []
    site.tap = lambda data, to_station: heard.append((to_station, data))
    for bay in others:
        arrive(site, bay, 1)
    site.run(10)
    calls = [site.codec.decode_broadcast(data) for to_station, data in heard if not to_station]
    calls = [call for call in calls if isinstance(call, Call)]
    assert 0 < sum(call.outlook is not None for call in calls) < len(calls) / 4
    reports = [site.codec.decode_reply(data) for to_station, data in heard if to_station]
    assert len({len(report.masked) for report in reports}) == 1


@pytest.mark.parametrize(
    "bad",
    [7, (), (0.0, b"odd", 1.0, 0.0), (0.0, b"\xff" * 8, 1.0, 0.0), (0.0, b"", 2.0, 0.0)],
)
def test_a_call_is_obeyed_even_if_its_outlook_cannot_be_read(bad):
    site = VirtualSite(15, tariff=DEAR_THEN_CHEAP)
    sent = []
    site.tap = lambda data, _: sent.append(data)
    bay_at(site)
    data = max(sent, key=len)
    assert site.codec.decode_broadcast(data).outlook.prices[0] == 0.4
    spoilt = msgpack.packb([*msgpack.unpackb(data)[:-1], bad])
    assert site.codec.decode_broadcast(spoilt).outlook is None


@pytest.mark.parametrize("crashes", [False, True])
def test_a_session_costs_what_its_energy_did_when_it_flowed(tmp_path, crashes):
    site = VirtualSite(30, 300, tariff=DEAR_THEN_CHEAP)
    bay = bay_at(site, tmp_path)
    bay.client.kill()
    bay.client.kept_days = 1
    bay.client.start()
    site.run(CHEAP_S - site.unix_s - 200, 5)
    bay.plug_in()
    cost = 0.0
    for step in range(200):
        if crashes and step == 85:
            bay.client.kill()
        if crashes and step == 105:
            bay.client.start()
        cost += bay.box.draw_w * 2 / 3.6e6 * DEAR_THEN_CHEAP.price_at(site.unix_s)
        site.step(2)
    bay.unplug()
    site.run(10)
    (session,) = bay.client.archive.sessions()
    assert session.cost == pytest.approx(cost, rel=0.02)
    bay.client.kill()
