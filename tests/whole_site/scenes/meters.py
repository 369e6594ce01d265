"""Cars beside a metered building."""

from tests.ev_client.wallbox.virtual import kw
from tests.whole_site.scenes.stage import (
    LINE_METERS,
    ROTATIONS,
    boxes,
    park,
    plug_in,
    watch_imbalance,
)


def restart_behind_a_meter(min_peers):
    site = park(["amps = 63", LINE_METERS], ["L1", "L2", "L3", "L1"])
    site.building_amps = dict.fromkeys(ROTATIONS, 11)
    bays = boxes(site, 3, 3, 3, 3, min_peers=min_peers)
    plug_in(site, bays)
    for bay in bays:
        bay.client.link.down = False
    site.start_station()
    for bay in bays:
        site.run(3)
        bay.client.link.down = True
    site.run(120)
    assert [(bay.amps, bay.stops) for bay in bays] == [(13, 0)] * 4


def cars_outlive_a_metered_station():
    restart_behind_a_meter(min_peers=1)


def cars_outlive_a_metered_station_and_come_back_to_a_thin_roster():
    restart_behind_a_meter(min_peers=3)


def a_lost_box_counts_once_behind_a_meter():
    site = park(["amps = 24", LINE_METERS], ["L1", "L2"], lease_s=300)
    site.building_amps = dict.fromkeys(ROTATIONS, 8)
    lost, other = boxes(site, 3, 3)
    plug_in(site, [lost, other])
    lost.disconnect()
    site.run(400)
    assert (other.amps, other.stops) == (8, 0)


def a_total_meter_guards_the_line_of_a_car_that_is_never_measured():
    site = park(["amps = 25", "meter = 'mqtt://meter/total?lines=even'"], ["L1"])
    [unmeasured] = boxes(site, 1, meter="none")
    site.building_kw = kw(5)
    plug_in(site, [unmeasured])
    site.building_kw = kw(13)
    site.run(45)
    assert 0 < unmeasured.amps <= 12


def an_unused_grant_goes_only_to_room_that_is_there():
    site = park(["amps = 20", LINE_METERS], ["L1", "L2"])
    [idle] = boxes(site, 3, battery_kwh=0)
    [other] = boxes(site, 3, car_delay_s=0)
    plug_in(site, [idle, other], 10)
    site.building_amps = dict.fromkeys(ROTATIONS, 8)
    site.run(60)
    assert other.amps == 12 and site.peak_kw() <= kw(20)


def an_unused_reserve_goes_only_to_room_that_is_there(meter=LINE_METERS):
    """The fallbacks of two empty bays hide a rise of the building, until their owner is back."""
    site = park(["amps = 20", meter], ["L1", "L2", "L3"], fallback_amps=6)
    site.noise_kw = 0.001
    site.building_amps = dict.fromkeys(ROTATIONS, 1)
    bays = boxes(site, 3, 3, 3, car_delay_s=0)
    for bay in bays:
        bay.kill_client()
    site.run(120)
    site.building_amps = dict.fromkeys(ROTATIONS, 9)
    plug_in(site, bays[:1], 30)
    for bay in bays:
        bay.start_client()
    site.run(60)
    assert bays[0].amps in (10, 11) and site.peak_kw() <= kw(20)


def an_unused_reserve_goes_only_to_room_that_is_there_behind_a_total():
    an_unused_reserve_goes_only_to_room_that_is_there("meter = 'mqtt://meter/total?lines=even'")


def noise_does_not_move_the_cars():
    site = park(["amps = 24", LINE_METERS], ["L1"], lease_s=300)
    [bay] = boxes(site, 3)
    site.building_amps = dict.fromkeys(ROTATIONS, 10.1)
    site.noise_kw = kw(2, phases=1)
    plug_in(site, [bay], 120)
    written = len(bay.writes)
    site.run(600)
    assert bay.amps == 11 and len(bay.writes) - written <= 5


def the_lines_that_a_new_car_leaves_go_only_to_room_that_is_there():
    """Until the car is measured, its grant on those lines hides a rise of the building."""
    site = park(["amps = 20", LINE_METERS], ["L1", "L2"])
    site.noise_kw = 0.001
    site.building_amps = dict.fromkeys(ROTATIONS, 1)
    [other] = boxes(site, 1, car_delay_s=0)
    [newcomer] = boxes(site, 1, car_delay_s=0)
    plug_in(site, [other], 120)
    plug_in(site, [newcomer], 8)
    site.building_amps |= {"L1": 6}
    heaviest_amps = []
    site.after_step = lambda: heaviest_amps.append(6 + other.amps)
    site.run(60)
    assert other.amps == 13 and max(heaviest_amps) <= 20


def an_unmeasured_car_hides_no_imbalance_for_long():
    """Its grant is taken off all three readings, and it draws on L3 alone."""
    site = park(["amps = 63", "imbalance_amps = 16", LINE_METERS], ["L3", "L2"])
    site.building_amps = dict.fromkeys(ROTATIONS, 5)
    [unmeasured] = boxes(site, 1, meter="none")
    [other] = boxes(site, 1)
    site.run(30)
    plug_in(site, [unmeasured, other])
    site.building_amps["L2"] += 8
    site.run(45)
    assert (unmeasured.amps, other.amps) == (16, 8)


def unused_amps_hide_no_imbalance(phases, shares_amps):
    """The building rises on L2 by less than the first car leaves of its grant. Then a car comes."""
    site = park(["amps = 63", "imbalance_amps = 16", LINE_METERS], ["L2", "L2"])
    site.noise_kw = 0.001
    site.building_amps = dict.fromkeys(ROTATIONS, 5)
    [modest] = boxes(site, phases, car_amps=10, car_delay_s=0)
    [newcomer] = boxes(site, 1, car_delay_s=0)
    site.run(30)
    plug_in(site, [modest], 15)
    site.building_amps["L2"] += 3.5
    site.run(15)
    differences = watch_imbalance(site)
    plug_in(site, [newcomer], 40)
    assert max(differences) + 3.5 <= 16
    assert (modest.amps, newcomer.amps) == shares_amps


def a_grant_that_is_unused_on_three_lines_hides_no_imbalance():
    unused_amps_hide_no_imbalance(phases=3, shares_amps=(10, 12))


def a_grant_that_is_unused_on_one_line_goes_only_to_room_that_is_there():
    unused_amps_hide_no_imbalance(phases=1, shares_amps=(6, 6))


def a_building_that_falls_on_every_line_makes_no_room_for_imbalance():
    site = park(["amps = 63", "imbalance_amps = 15", LINE_METERS], ["L3"])
    [bay] = boxes(site, 1, car_delay_s=0)
    site.building_amps = {"L1": 5, "L2": 5, "L3": 8}
    site.run(30)
    plug_in(site, [bay])
    site.building_amps = {"L1": 4, "L2": 4, "L3": 5}
    differences = watch_imbalance(site)
    site.run(60)
    assert max(differences) == bay.amps == 14
