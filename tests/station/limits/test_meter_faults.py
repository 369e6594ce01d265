"""The site meter in a closed loop with cars that follow late and report later."""

import math
import re
from itertools import cycle

import pytest

from bitcharge.station.limits.meter.cars import Cars
from bitcharge.station.limits.meter.following import Following
from bitcharge.station.protocol.status import Use
from tests.ev_client.wallbox.virtual import VirtualSite, kw


def metered(limit_kw, building_kw, min_peers=1, **meter):
    site = VirtualSite(limit_kw, lease_s=60, meter=meter, min_peers=min_peers)
    site.building_kw = building_kw
    site.run(3)
    return site


@pytest.mark.parametrize(
    ("habits", "min_peers", "minutes"),
    [
        ({"car_delay_s": 30, "meter_lag_s": 10}, 1, 30),
        ({"configurable": False}, 1, 5),
        ({"car_delay_s": 30}, 3, 5),
    ],
    ids=str,
)
def test_a_car_that_the_site_meter_sees_first_is_not_counted_twice(habits, min_peers, minutes):
    site = metered(10, 0.8, min_peers)
    bay = site.bay(32, phases=1, **habits).plug_in()
    site.run(60 * minutes)
    assert (bay.starts, bay.stops, bay.amps) == (1, 0, 32)
    assert site.capacities_kw(1003) == [9.2]


def test_spare_current_that_wavers_around_the_minimum_causes_few_starts():
    site = metered(10, 10 - kw(6.5))
    bay = site.bay().plug_in()
    for second in range(1800):
        site.building_kw = 10 - kw(6 + math.copysign(0.5, math.cos(math.tau * second / 60)))
        site.run(1, step_s=1)
    assert bay.starts <= 4 + 1800 / 300


@pytest.mark.parametrize(("lag_s", "every_s"), [(0, 1), (3, 1), (2, 10)])
def test_cars_make_room_for_the_building_in_one_step_and_come_back_in_one(lag_s, every_s):
    site = metered(30, 2)
    site.meter_lag_s, site.meter_every_s = lag_s, every_s
    bays = [site.bay(car_delay_s=delay_s) for delay_s in (0, 4, 9)]
    for bay in bays:
        bay.plug_in()
    site.run(40)
    site.building_kw = 12
    site.until(lambda: site.granted_kw <= 18, lag_s + every_s + 1)
    site.run(120)
    assert site.grid_kw <= 30
    site.building_kw, since_s = 2, site.now_s
    site.run(120)
    assert site.capacities_kw(1003) == [28, 18, 28]
    assert site.peak_kw(since_s) <= 30


def test_a_second_load_right_after_the_first_is_met_as_quickly():
    site = metered(30, 0)
    site.bay(32, car_delay_s=0).plug_in()
    site.run(30)
    for building_kw in (12, 20):
        site.building_kw = building_kw
        site.until(lambda: site.granted_kw + site.building_kw <= 30, 2)
        site.run(10)


def test_a_car_that_stops_by_itself_does_not_look_like_sunshine():
    site = metered(15, 2)
    bay = site.bay().plug_in()
    site.run(30)
    bay.habits.car_amps = 0
    site.run(90)
    assert site.capacities_kw(1003) == [13]


def test_noise_hardly_moves_the_capacity():
    site = metered(15, 5)
    site.noise_kw = 0.15
    site.bay().plug_in()
    site.run(600)
    assert len(site.capacities_kw(1003)) <= 4
    assert site.peak_kw() <= 15


def test_a_lost_meter_brings_the_fallback_and_a_fresh_reading_ends_it():
    site = metered(kw(25), 0, timeout_s=60, fallback_kw=kw(8))
    bay = site.bay().plug_in()
    site.run(20)
    says, site.meter_says, site.building_kw = site.meter_says, lambda _: None, kw(15)
    assert site.until(lambda: bay.box.offered_amps == 8, 61) > 58
    site.run(120)
    assert bay.amps == 8 and "site meter" in site.capacity.fault
    site.meter_says, site.building_kw = says, 0
    site.until(lambda: bay.box.offered_amps == 16, 3)
    assert site.capacity.fault is None


def test_a_meter_that_repeats_one_value_cannot_run_the_capacity_up():
    site = metered(11, 2)
    site.meter_says = lambda _: "2000"
    site.bay(32).plug_in()
    site.run(120)
    assert max(site.capacities_kw()) == 9 and site.peak_kw() <= 11
    assert "stands still" in site.capacity.fault


@pytest.mark.parametrize(("claimed_s", "doubted"), [(2, False), (20, True)])
def test_a_late_word_on_a_car_that_has_stopped_does_not_discredit_a_steady_meter(
    claimed_s, doubted
):
    cars = Cars()
    following = Following(cars, signed=True)
    for now_s in range(1, 60):
        draw_w = 7_000 if 10 <= now_s < 10 + claimed_s else 0
        cars.sample(Use(draw_w, draw_w), now_s)
        following.advance(True, now_s)
        following.take_reading(6_900, now_s)
    assert (following.frozen_since_s is not None) == doubted


def test_export_adds_to_the_capacity_until_the_sun_goes():
    site = metered(5, -3)
    bay = site.bay().plug_in()
    site.run(90)
    assert (site.granted_kw, bay.amps) == (kw(11), 11)
    site.building_kw = 0
    site.until(lambda: site.grid_kw <= 5, 2 + bay.habits.car_delay_s)
    site.run(60)
    assert (bay.amps, bay.stops) == (7, 0)


def test_surplus_only_follows_the_sun_and_imports_nothing():
    site = metered(22, -6, surplus_only=True)
    bay = site.bay().plug_in()
    site.run(30)
    assert bay.amps == 8
    site.building_kw = -10
    site.run(30)
    assert bay.amps == 14 and site.peak_kw() <= 0
    site.building_kw = -2
    site.until(lambda: bay.amps == 0, 4)


@pytest.mark.parametrize("nonsense", ["-2147483647", "NaN", "-Infinity", "-9e5"])
def test_a_meter_s_no_value_counts_as_a_missing_reading(nonsense):
    site = metered(11, 2, timeout_s=10, fallback_kw=50)
    site.bay().plug_in()
    site.run(10)
    says, site.meter_says = site.meter_says, lambda _: nonsense
    site.run(15)
    assert site.capacity.fault and site.capacities_kw(1003) == [9]
    site.meter_says, site.building_kw = says, 4
    site.until(lambda: site.capacity == (7000, None), 2)


def test_one_wild_but_possible_reading_raises_nothing():
    site = metered(11, 2)
    says, site.meter_says = site.meter_says, lambda _: "-20000"
    site.run(1)
    site.meter_says = says
    site.run(30)
    assert site.capacities_kw(1003) == [9]


def test_the_fallback_is_not_granted_before_the_first_reading_is_overdue():
    site = VirtualSite(11, meter={"fallback_kw": 5, "timeout_s": 20})
    says, site.meter_says, site.building_kw = site.meter_says, lambda _: None, 2
    bay = site.bay().plug_in()
    assert site.until(lambda: bay.amps == 7, 25) > 18
    site.meter_says = says
    site.run(40)
    assert max(site.capacities_kw()) == site.capacities_kw()[-1] == 9


def test_a_restart_of_a_metered_station_interrupts_nobody():
    site = metered(15, 2)
    site.meter_every_s = 5
    bay = site.bay().plug_in()
    site.run(30)
    site.start_station()
    site.run(60)
    assert (bay.amps, bay.stops, site.capacity.power_w) == (16, 0, 13_000)


def test_the_car_of_a_killed_ev_client_is_not_counted_twice():
    site = metered(25, 2)
    killed, other = site.bay().plug_in(), site.bay().plug_in()
    site.run(90)
    killed.kill_client()
    site.run(120)
    assert site.capacities_kw(1003) == [23] and other.stops == 0


def test_without_reports_the_cars_still_make_room_and_hold_still():
    site = metered(22, 1, min_peers=3)
    bay = site.bay(32).plug_in()
    site.run(30)
    site.building_kw = 11
    site.until(lambda: site.grid_kw <= 22 + kw(1), 4)
    site.run(120)
    assert site.grid_kw <= 22 and bay.amps == 15
    assert site.capacities_kw(1003) == sorted(site.capacities_kw(1003), reverse=True)


def sunspec_at_a_fixed_scale(grid_w):
    """Its power of ten moves from -1 to 0 above 3,276 W, and the URL says scale=0.1."""
    return grid_w if grid_w <= 3276 else grid_w / 10


@pytest.mark.parametrize(
    "shows",
    [sunspec_at_a_fixed_scale, lambda grid_w: -grid_w / 2, lambda grid_w: grid_w / 1000],
    ids=["sunspec", "wrong sign", "kW as W"],
)
@pytest.mark.parametrize("fallback_kw", [0, 5])
def test_readings_that_miss_the_cars_raise_nothing_and_bring_the_fallback(shows, fallback_kw):
    site = metered(15, 2, fallback_kw=fallback_kw)
    site.noise_kw, site.meter_says = 0.05, lambda grid_w: str(shows(grid_w))
    site.run(30)
    before_kw, since_s = site.capacity.power_w / 1000, site.now_s
    bay = site.bay(32).plug_in()
    site.until(lambda: site.capacity.fault, 70)
    site.run(300)
    assert max(site.capacities_kw(since_s)) <= before_kw
    assert site.capacities_kw(site.now_s - 300) == [fallback_kw] and bay.starts == 1
    assert "did not rise with the cars" in site.capacity.fault


def test_sun_that_hides_a_car_s_start_costs_one_stop():
    site = metered(15, 2)
    site.noise_kw = 0.05
    bay = site.bay().plug_in()
    site.meter_says = lambda grid_w: str(grid_w - 1000 * kw(16) * bool(bay.starts))
    site.until(lambda: site.capacity.fault, 70)
    site.run(400)
    assert (bay.amps, bay.stops, site.capacity.fault) == (16, 1, None)


def test_passing_clouds_are_no_reason_for_doubt():
    site = metered(22, 0, surplus_only=True)
    site.noise_kw = 0.05
    site.bay(32).plug_in()
    for second in range(600):
        site.building_kw = -13 + 8 * max(-1, min(1, 2 * math.cos(math.tau * second / 200)))
        site.run(1, step_s=1)
        assert site.capacity.fault is None


@pytest.mark.parametrize("every_s", [2, 15])
def test_readings_mixed_with_absurd_ones_raise_nothing_and_bring_the_fallback(every_s):
    site = metered(11, 5, fallback_kw=2)
    site.run(10)
    says, readings = site.meter_says, cycle(["9e9"] + ["-3000"] * (every_s - 1))
    site.meter_says = lambda _: next(readings)
    site.run(300, step_s=1)
    assert site.capacities_kw(1003) == [6, 2] and "absurd" in site.capacity.fault
    site.meter_says = says
    site.until(lambda: site.capacity == (6000, None), 130)


def test_a_meter_that_sends_every_five_minutes_does_not_cycle_the_cars():
    site = VirtualSite(15, lease_s=60, meter={})
    site.meter_every_s = 300
    bay = site.bay().plug_in()
    site.run(1000)
    assert bay.starts == 1
    assert re.search(r"30[01] s apart.*--meter-timeout", site.capacity.fault)
    site.meter_every_s = 10
    site.until(lambda: bay.amps == 16, 400)


def test_a_meter_that_sends_only_changes_does_not_cycle_the_cars():
    site, sent = metered(15, 2, fallback_kw=5), [None]

    def on_change(grid_w):
        sent.append(grid_w)
        return None if sent[-2] == grid_w else str(grid_w)

    site.meter_says = on_change
    site.bay().plug_in()
    site.run(1000)
    assert site.capacities_kw(1003).count(5) == 2 and "online=" in site.capacity.fault


def test_a_meter_is_put_to_the_test_by_the_first_grants_after_the_wait_at_the_start():
    site = VirtualSite(15, lease_s=20, meter={})
    site.building_kw, site.noise_kw, site.meter_every_s = 2, 0.05, 5
    site.meter_says = lambda grid_w: str(sunspec_at_a_fixed_scale(grid_w))
    site.start_station()
    site.bay(32, car_delay_s=0).plug_in()
    site.until(lambda: site.capacity.fault, 99)
    assert max(site.capacities_kw()) <= 13.1


def test_cars_that_come_back_slowly_after_a_restart_cast_no_doubt_on_the_meter():
    site = metered(30, 2)
    site.noise_kw = 0.05
    bay = site.bay().plug_in()
    site.run(30)
    site.start_station()
    evs, bay.evs = bay.evs, []
    site.run(5)
    bay.evs = evs
    site.run(120)
    assert (bay.amps, bay.stops, site.capacity.fault) == (16, 0, None)
