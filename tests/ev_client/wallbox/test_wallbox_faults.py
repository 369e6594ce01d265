"""Faults that load managers have shown in the field, where the wallbox plays a part."""

import pytest

from bitcharge.coordinator.wallbox_simulator.habits import Cuts
from tests.ev_client.wallbox.faults import violation
from tests.ev_client.wallbox.virtual import FOLLOW_S, VirtualSite, kw


def charging(site, amps, **habits):
    bay = site.bay(**habits).plug_in()
    site.until(lambda: bay.amps == amps, 60)
    return bay


def test_cars_that_start_together_never_draw_more_than_the_feed():
    site = VirtualSite(kw(16))
    bays = [site.bay(), site.bay()]
    for bay in bays:
        bay.plug_in()
    site.run(60)
    assert site.peak_kw() <= kw(16)
    assert all(bay.amps in (7, 8) for bay in bays)


def test_a_car_that_arrives_full_leaves_everything_to_the_other():
    site = VirtualSite(kw(16), lease_s=60)
    full, other = site.bay(battery_kwh=0), site.bay()
    full.plug_in()
    other.plug_in()
    site.until(lambda: full.ev.lease.grant_w, 5)
    site.until(lambda: not full.ev.lease.grant_w, 3 * FOLLOW_S + 2)
    site.until(lambda: other.amps == 16, FOLLOW_S + 4)
    since_s = site.now_s
    site.run(1800)
    at_full_rate = [grid_kw == kw(16) for at_s, grid_kw, _ in site.history if at_s > since_s]
    assert sum(at_full_rate) > 0.85 * len(at_full_rate)
    assert other.stops == 0 and site.peak_kw() <= kw(16)


def test_a_latecomer_gets_a_share_of_actual_power():
    site = VirtualSite(kw(35))
    bays = [charging(site, 16), charging(site, 16), site.bay().plug_in()]
    site.until(lambda: sorted(bay.amps for bay in bays) == [11, 12, 12], 60)
    assert site.peak_kw() <= kw(35)


def test_a_checked_box_that_is_offline_stops_by_itself_and_only_then_is_its_share_given_away():
    site = VirtualSite(kw(16), lease_s=60)
    lost = charging(site, 16, flags={"keeps_zero": True})
    site.run(20)
    lost.disconnect()
    other = site.bay().plug_in()
    site.until(lambda: lost.amps == 0, 60)
    assert other.amps == 0
    site.until(lambda: other.amps == 16, FOLLOW_S + 10)
    assert site.peak_kw() <= kw(16)
    lost.connect()
    site.until(lambda: lost.amps >= 7, 30)
    assert site.peak_kw() <= kw(16)


def test_an_offline_box_stops_within_a_lease_when_the_building_needs_the_power(caplog):
    site = VirtualSite(kw(25), meter={})
    bay = charging(site, 16)
    bay.disconnect()
    site.building_kw = kw(20)
    site.until(lambda: bay.amps == 0, 10 + bay.habits.car_delay_s)
    assert "disconnected" in caplog.text
    site.run(60)
    assert site.grid_kw == kw(20)


@pytest.mark.parametrize("lease_s", [10, 60])
def test_a_restarted_ev_client_never_leaves_the_box_unlimited(lease_s):
    site = VirtualSite(kw(25), lease_s)
    bay = charging(site, 16, max_amps=16, box_amps=32)
    other = site.bay().plug_in()
    site.until(lambda: other.amps >= 12, 60)
    for pause_s in (0, 3, lease_s + 20):
        bay.kill_client()
        site.run(pause_s)
        bay.start_client()
        site.run(lease_s + 60)
        assert {bay.amps, other.amps} == {12, 13}
    assert bay.most_amps == 16 and site.peak_kw() <= kw(25)


def test_a_restarted_station_interrupts_nobody_and_counts_the_old_leases():
    site = VirtualSite(kw(25))
    bay = charging(site, 16, max_amps=16, box_amps=32)
    site.start_station()
    late = site.bay().plug_in()
    site.until(lambda: {bay.amps, late.amps} == {12, 13}, 60)
    assert bay.stops == 0 and bay.most_amps == 16 and site.peak_kw() <= kw(25)


def test_with_a_long_lease_a_slow_car_has_stopped_before_a_new_station_gives_its_share_away():
    site = VirtualSite(kw(16), lease_s=60)
    bay = charging(site, 16, car_delay_s=11)
    other = site.bay(car_delay_s=0)
    written = len(bay.writes)
    site.until(lambda: len(bay.writes) > written, 60)
    bay.kill_client()
    site.start_station()
    other.plug_in()
    site.until(lambda: other.amps == 16, 100)
    assert site.peak_kw() <= kw(16)


@pytest.mark.parametrize("cuts", [Cuts.IGNORE, Cuts.REJECT])
def test_a_box_that_does_not_apply_a_cut_stays_counted_and_is_reported(cuts, caplog):
    site = VirtualSite(kw(22), lease_s=300)
    bad = charging(
        site, 6, max_amps=6, cuts=cuts, car_amps=6, wishes={"weight": 0.01, "dwell_s": 0}
    )
    bad.habits.car_amps = 5.6
    good = charging(site, 16)
    site.limit_kw = kw(16)
    site.until(lambda: site.grid_kw <= kw(16), FOLLOW_S + 12)
    since_s = site.now_s
    site.run(90)
    assert bad.amps == 5.6 and good.amps in (9, 10)
    assert site.peak_kw(since_s) <= kw(16)
    assert "Wallbox fault" in caplog.text
    bad.unplug()
    site.until(lambda: good.amps == 16, 15)


@pytest.mark.parametrize("cuts", [Cuts.IGNORE, Cuts.REJECT])
def test_a_newcomer_gets_nothing_that_a_disobedient_box_still_draws(cuts):
    site = VirtualSite(kw(16))
    charging(site, 16, cuts=cuts)
    site.bay(car_delay_s=0).plug_in()
    site.run(120)
    assert site.peak_kw() <= kw(16)


@pytest.mark.parametrize("skew_s", [-7200, -120, 5, 120])
def test_a_box_with_a_wrong_clock_starts_at_once_and_ends_on_time(skew_s):
    site = VirtualSite(kw(16), lease_s=60)
    bay = site.bay(clock_skew_s=skew_s).plug_in()
    site.until(lambda: bay.box.offered_amps == 16, 2)
    site.run(100)
    written = len(bay.writes)
    site.until(lambda: len(bay.writes) > written, 60)
    until_s = bay.ev.lease.until_s
    bay.kill_client()
    assert bay.stops == 0
    site.until(lambda: not bay.box.offered_amps, 60)
    assert -4 <= site.now_s - (until_s - bay.charger.tail_s) <= 0.5


@pytest.mark.parametrize("jump_s", [3600, -3600, -30])
def test_a_jump_of_either_clock_does_not_stretch_a_lease(jump_s):
    site = VirtualSite(kw(16), lease_s=60)
    bay = charging(site, 16)
    site.wall_jump_s = jump_s
    site.run(60)
    assert bay.stops == 0
    bay.habits.clock_skew_s = jump_s
    site.run(12)
    assert bay.amps == 16
    until_s = bay.ev.lease.until_s
    bay.kill_client()
    site.until(lambda: not bay.amps, until_s - site.now_s)


@pytest.mark.parametrize(("lease_s", "hours", "per_hour"), [(10, 0.05, 900), (300, 1, 20)])
def test_a_steady_limit_is_written_only_to_renew_it_and_a_cut_at_once(lease_s, hours, per_hour):
    site = VirtualSite(kw(6), lease_s)
    bay = charging(site, 6)
    written = bay.box.writes
    site.run(3600 * hours)
    assert bay.box.writes - written <= per_hour * hours
    assert (bay.starts, bay.stops) == (1, 0)
    written = bay.box.writes
    site.until(lambda: bay.box.writes > written, lease_s)
    site.limit_kw = 0
    site.until(lambda: not bay.box.offered_amps, 1)


def test_a_box_that_jumps_on_a_repeated_limit_is_caught_and_the_limit_restored(caplog):
    site = VirtualSite(kw(23))
    charging(site, 16)
    bad = charging(site, 6, max_amps=6, box_amps=16)
    bad.habits.jumps_on_repeat = True
    site.until(lambda: bad.amps == 16, 15)
    site.until(lambda: site.grid_kw <= kw(23), 10)
    assert "may be drawing 11.10 kW" in caplog.text


@pytest.mark.parametrize("seed", [0, 1, 328, 473])
def test_no_limit_is_exceeded_under_random_habits_and_mishaps(seed):
    assert violation(seed) is None


@pytest.mark.parametrize("seed", [910, 1141, 1950])
def test_a_car_charges_at_a_box_that_stamps_a_local_time_behind_ours(seed):
    assert violation(seed) is None
