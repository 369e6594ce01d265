"""The grid operator's limit, in virtual time."""

import logging

import pytest

from bitcharge.coordinator.wallbox_simulator.habits import Meter
from bitcharge.errors import InputError
from bitcharge.ev_client.protocol.reason import Reason, reason_of
from bitcharge.station.limits.grid.order import Order
from bitcharge.station.limits.meter.address import parse_grid_address
from bitcharge.station.limits.meter.values import BadReading, from_payload
from tests.ev_client.wallbox.virtual import GRID_URL, VirtualSite

RELAY = "dim=8.4"


def charging(site, says="off", cars=4, **habits):
    site.grid_says = says
    for number in range(cars):
        bay = site.box(str(number), **habits) if site.wiring.bays else site.bay(**habits)
        bay.plug_in()
    site.until(lambda: all(bay.amps == 16 for bay in site.bays), 90)
    return site


def cars_kw(site):
    return sum(bay.box.draw_w for bay in site.bays) / 1000


def reasons(site):
    return {reason_of(ev, site.now_s) for ev in site.evs}


def on_lines(meter=""):
    bays = (f'{n} = {{ circuit = "main", wiring = "L1 L2 L3", box = "{n}" }}' for n in range(2))
    return f"[circuits.main]\namps = 63\n{meter}\n[bays]\n" + "\n".join(bays)


def line_meters(options="?export=counted"):
    return f"meter = {[f'mqtt://localhost/{line}{options}' for line in 'abc']}"


def test_a_relay_dims_the_cars_and_the_two_that_fit_never_stop(caplog):
    caplog.set_level(logging.INFO, "bitcharge")
    site = charging(VirtualSite(50, grid=RELAY))
    site.run(10)
    site.grid_says = "ON"
    assert site.until(lambda: site.granted_kw <= 8.4, 2) <= 1
    never_stopped = set(site.bays)
    for _ in range(160):
        site.step()
        never_stopped = {bay for bay in never_stopped if bay.amps}
    assert (len(never_stopped), cars_kw(site)) == (2, 8.28)
    assert Reason.GRID_OPERATOR in reasons(site) <= {Reason.GRID_OPERATOR, Reason.RESTING}
    site.grid_says = "0"
    site.until(lambda: cars_kw(site) > 22, 20)
    assert Reason.GRID_OPERATOR not in reasons(site)
    began, ended = (line for line in caplog.messages if line.startswith("dimming"))
    assert began.endswith("the grid operator limits the cars' import to 8.4 kW")
    assert ended.endswith("limit 8.4 kW, highest import 44.2 kW, and 8.3 kW after the first 30 s")


def test_a_value_limits_a_site_of_circuits_and_a_large_one_is_no_dimming():
    site = charging(VirtualSite(None, wiring=on_lines(), grid=""), "100000", cars=2)
    assert site.source.grid.limit_w is None
    site.grid_says = "14000"
    site.run(15)
    assert (cars_kw(site), reasons(site)) == (13.8, {Reason.GRID_OPERATOR})
    site.grid_says = "0"
    site.run(15)
    assert (cars_kw(site), reasons(site)) == (0, {Reason.GRID_OPERATOR})


def test_the_operator_is_not_blamed_where_another_limit_is_lower():
    site = charging(VirtualSite(50, grid="dim=20"), cars=2)
    site.grid_says = "on"
    site.limit_kw = 14
    site.run(15)
    assert reasons(site) == {Reason.SHARING}


@pytest.mark.parametrize("habits", [{}, {"meter": Meter.NONE}], ids=["measured", "unmeasured"])
def test_the_surplus_comes_on_top_while_it_lasts_and_the_building_never_comes_off(habits):
    site = VirtualSite(50, meter={}, grid=RELAY)
    site.building_kw = -10
    charging(site, cars=2, **habits)
    site.grid_says = "on"
    site.run(40)
    assert 17 < cars_kw(site) <= 18.4
    site.building_kw = 5
    site.until(lambda: cars_kw(site) <= 8.4, 40)
    site.run(40)
    assert cars_kw(site) == 8.28


def test_a_stale_reading_gives_no_surplus():
    site = VirtualSite(50, meter={"timeout_s": 5, "fallback_kw": 40}, grid=RELAY)
    site.building_kw = -10
    charging(site, cars=2)
    site.grid_says = "on"
    site.run(5)
    site.meter_says = lambda _: None
    site.run(6)
    assert site.granted_kw <= 8.4


@pytest.mark.parametrize(("options", "most_kw"), [("?export=counted", 15.3), ("", 8.4)])
def test_the_lines_surplus_is_added_up_where_their_export_counts(options, most_kw):
    site = VirtualSite(None, wiring=on_lines(line_meters(options)), grid=RELAY)
    site.building_amps = {"L1": -20, "L2": -20, "L3": 10}
    charging(site, cars=2)
    site.grid_says = "on"
    site.run(40)
    assert most_kw - 0.9 < cars_kw(site) <= most_kw
    site.building_amps = {"L1": 0, "L2": 0, "L3": 10}
    site.until(lambda: site.granted_kw <= 8.4, 3)


@pytest.mark.parametrize(("says", "building_kw"), [("off", 0), ("on", -15)])
def test_a_restart_stops_no_car(says, building_kw):
    site = VirtualSite(50, meter={}, grid=RELAY)
    site.building_kw = building_kw
    charging(site)
    site.grid_says = says
    site.run(20)
    site.grid_says = None
    site.start_station()
    for step in range(160):
        site.grid_says = says if step > 8 else None
        site.step()
        assert all(bay.amps for bay in site.bays)


def order_after(options, *values):
    order = Order(parse_grid_address(f"{GRID_URL}?{options}"), 30)
    for value in values:
        order.deliver(value)
    order.advance(0)
    return order


@pytest.mark.parametrize(
    ("options", "values", "heard_w", "lost_w"),
    [
        (RELAY, [0], None, 8400),
        (RELAY + "&active=off", [0], 8400, 8400),
        (RELAY, [], 8400, 8400),
        ("", [30_000], 30_000, 4200),
        ("", [1000], 1000, 1000),
        ("lost=0", [30_000], 30_000, 0),
    ],
)
def test_a_lost_input_counts_as_dimmed(options, values, heard_w, lost_w):
    order = order_after(options, *values)
    order.complain("lost the broker")
    order.advance(4)
    assert (order.limit_w, order.fault) == (heard_w, None)
    order.advance(6)
    assert order.limit_w == lost_w and "lost the broker" in order.fault


def test_silence_is_no_loss_until_the_connection_is_made_anew():
    order = order_after(RELAY, 0)
    order.advance(1e7)
    assert (order.limit_w, order.fault) == (None, None)
    order.connected()
    order.advance(1e7 + 6)
    assert order.limit_w == 8400 and "retained" in order.fault


def test_a_negative_value_is_no_limit():
    order = order_after("", -8400)
    order.advance(6)
    assert order.limit_w == 4200 and "scale=-1" in order.fault


def test_a_relay_is_read_however_it_is_spelt():
    address = parse_grid_address(f"{GRID_URL}?{RELAY}").address
    for on in (b"on", b"ON\n", b"true", b"True", b'"on"', b"1", b"1.0", b"-1", b"65535"):
        assert from_payload(on, address) == 1
    for off in (b"off", b"OFF", b"false", b"0", b"0.0", b'"0"'):
        assert from_payload(off, address) == 0
    for neither in (b"", b"null", b"NaN", b"unavailable", b"{}"):
        with pytest.raises(BadReading):
            from_payload(neither, address)
    address = parse_grid_address(f"{GRID_URL}?{RELAY}&field=state").address
    assert from_payload(b'{"state": true}', address) == 1


@pytest.mark.parametrize(
    ("url", "hint"),
    [
        ("relay", "write mqtt://"),
        (f"{GRID_URL}?dim=-1", "dim must be a number"),
        (f"{GRID_URL}?dim=", "dim must be a number"),
        (f"{GRID_URL}?cars=excluded", "unknown option"),
        ("modbus://localhost?table=coil", "dim=4.2"),
    ],
)
def test_a_bad_address_is_refused_with_its_fix(url, hint):
    with pytest.raises(InputError, match=f"--grid-limit: .*{hint}"):
        parse_grid_address(url)
