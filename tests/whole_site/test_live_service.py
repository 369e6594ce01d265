"""Cars get and keep their power, with a real station and ev-client, and boxes on WebSockets."""

import pytest

from tests.ev_client.driver.phones import Phone, in_hours, print_signs
from tests.support import free_port, wait_for
from tests.whole_site.parks import Layout, LoopbackPark

# `make test` watches until the fault would have shown, and `make sweeps` until the site is still.
short_and_long = pytest.mark.parametrize(
    "to_the_end", [False, pytest.param(True, marks=pytest.mark.sweeps)], ids=["short", "long"]
)


def charge_at(park, bays, least_amps):
    """Wait until the cars in those bays all draw at least that."""
    wait_for(lambda: min(map(park.amps, bays)) >= least_amps, f"{least_amps} A for {bays}", 90)


def holds_for(park, condition, duration_s):
    """That nothing happens can only be shown by watching for longer than it would take."""
    end_s = park.now_s + duration_s
    wait_for(lambda: not condition() or park.now_s > end_s, "the end", 2 * duration_s)
    return condition()


@short_and_long
@pytest.mark.slow
def test_newcomers_start_beside_a_line_that_is_at_its_limit_of_imbalance(site, to_the_end):
    on_l1 = [0, 3, 6]
    with LoopbackPark(Layout(bays=7, amps=63, imbalance_amps=20), site) as park:
        for bay in on_l1:
            park.plug_in(bay, phases=1)
        charge_at(park, on_l1, 6)
        park.plug_in(2, phases=3)
        park.plug_in(1, phases=1)
        charge_at(park, [1, 2], 6)
        if to_the_end:
            charge_at(park, [1, 2], 16)
            charge_at(park, on_l1, 6)
            assert max(park.cars_amps()) - min(park.cars_amps()) <= 20


@short_and_long
def test_behind_a_meter_no_car_stops_when_the_station_and_the_ev_client_restart(site, to_the_end):
    bays = range(6)
    layout = Layout(bays=6, amps=84, metered=True, lease_s=40)
    with LoopbackPark(layout, site, building_amps=4) as park:
        for bay in bays:
            park.plug_in(bay)
        charge_at(park, bays, 13)
        park.watch()
        for process in (park.station, *park.clients):
            process.kill()
            process.wait()
        park.start_station(first_run=False)
        wait_for(lambda: "it reads" in park.station.log, "a reading with no bay connected")
        assert holds_for(park, park.has_stopped_none, 3)
        park.start_client(owner=0)
        wait_for(lambda: "6 bays connected" in park.station.log, "the bays")
        if to_the_end:
            wait_for(lambda: "6 bays, settled" in park.station.log, "the end of the wait", 90)
        assert holds_for(park, park.has_stopped_none, 10), park.lowest_amps
        charge_at(park, bays, 13)


@pytest.mark.slow
def test_behind_a_meter_a_box_that_loses_its_link_costs_its_neighbour_nothing(site):
    layout = Layout(bays=2, amps=20, metered=True, lease_s=300)
    with LoopbackPark(layout, site, building_amps=3) as park:
        park.plug_in(0)
        park.plug_in(1)
        charge_at(park, [0, 1], 8)
        park.watch()
        park.links[0].online = False
        wait_for(lambda: not park.boxes[0].online, "the link to drop")
        assert holds_for(park, lambda: park.lowest_amps[1] >= 8, 25), park.lowest_amps
        assert park.lowest_amps[0] >= 8


def test_a_driver_who_states_a_need_is_not_stopped_for_a_silent_one(site):
    port = free_port()
    page = ("--driver-port", port, "--driver-url", f"http://127.0.0.1:{port}")
    default_need = ("--default-energy", 15, "--default-stay", 11)
    layout = Layout(bays=2, amps=10)
    with LoopbackPark(layout, site, client_flags=(*page, *default_need)) as park:
        served = ("--site", park.site_file, "--state", park.state_folder(owner=0))
        first_link, second_link = print_signs(site.folder / "signs.html", *served, *page)
        park.plug_in(0)
        charge_at(park, [0], 9)
        park.plug_in(1)
        wait_for(lambda: Phone().get(second_link).status == 200, "the second car")
        park.watch()
        assert Phone().put(first_link, 20, in_hours(10)).status == 200
        assert holds_for(park, lambda: park.lowest_amps[0] > 0, 8)
        assert park.amps(1) == 0
