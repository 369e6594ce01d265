"""Habits of real boxes that would defeat the limit, or leave a car without power."""

import logging

import pytest

from bitcharge.coordinator.wallbox_simulator.habits import Meter, Unit
from tests.ev_client.wallbox.schemas import check_conversation
from tests.ev_client.wallbox.virtual import EPOCH_S, FOLLOW_S, VirtualSite, kw

TWO_SOCKETS = """
circuits.main = { amps = 13 }
bays.A = { circuit = "main", wiring = "L1 L2 L3", box = "twin", connector = 1 }
bays.B = { circuit = "main", wiring = "L2 L3 L1", box = "twin", connector = 2 }
"""


@pytest.fixture(autouse=True)
def whole_log(caplog):
    caplog.set_level(logging.INFO)


def charges_steadily_and_stops_by_itself(site, bay, amps, stops):
    site.until(lambda: bay.amps == amps, 30)
    site.run(150)
    assert (bay.amps, bay.most_amps, bay.stops) == (amps, amps, stops)
    until_s = bay.ev.lease.until_s
    bay.kill_client()
    site.until(lambda: not bay.amps, until_s - site.now_s)
    site.run(200)
    assert bay.stops == bay.starts and not bay.amps
    check_conversation(bay.frames[:200])


@pytest.mark.parametrize("arrival", [False, True], ids=["from the start", "from its arrival"])
@pytest.mark.parametrize(
    "refuses",
    [
        "Absolute Recurring",
        "Relative",
        "Absolute Relative",
        "TxProfile",
        "TxProfile Absolute Recurring",
        "TxProfile TxDefaultProfile",
        "TxDefaultProfile",
        "connector0",
        "level0",
        "level0 level1 connector0 Absolute",
    ],
)
def test_a_box_is_held_by_whichever_profiles_it_takes(refuses, arrival, caplog):
    unit = Unit.WATTS if arrival else Unit.AMPS
    site = VirtualSite(7, lease_s=60)
    bay = site.bay(refuses=tuple(refuses.split()), counts_from_arrival=arrival, unit=unit)
    # Only a profile that ends too early shows from when the box counts a Relative one.
    stops = "Absolute" in refuses and "Relative" not in refuses and not arrival
    charges_steadily_and_stops_by_itself(site, bay.plug_in(), 10, stops)
    assert site.peak_kw() <= 7 and "Wallbox fault" not in caplog.text


@pytest.mark.parametrize("arrival", [False, True], ids=["from the start", "from its arrival"])
def test_a_box_that_ends_its_session_with_a_relative_profile_does_so_only_once(arrival, caplog):
    site = VirtualSite(7, lease_s=60)
    habits = {"refuses": ("Absolute", "Recurring"), "counts_from_arrival": arrival}
    bay = site.bay(flags={"remote_start": True}, ends_at_zero=True, **habits).plug_in()
    site.run(60)
    stops = bay.stops
    assert caplog.text.count("session has ended") == (0 if arrival else 1)
    charges_steadily_and_stops_by_itself(site, bay, 10, stops)


def test_a_lease_that_cannot_end_is_reported_and_stays_reserved(caplog):
    site = VirtualSite(kw(16), lease_s=60)
    flags = {"keeps_zero": True}
    bay = site.bay(flags=flags, max_periods=1, refuses=("TxProfile", "TxDefaultProfile")).plug_in()
    site.until(lambda: bay.amps == 16, 30)
    assert "its lease cannot end" in caplog.text
    bay.disconnect()
    site.bay().plug_in()
    site.run(200)
    assert bay.amps == 16 and site.peak_kw() <= kw(16)


@pytest.mark.parametrize(
    "habits",
    [
        {},
        {"refuses": ("connector0",)},
        {"old_default_level": 0},
        {"old_default_level": 3},
        {"old_default_level": 2, "clears": False},
        {"old_default_level": 2, "refuses": ("connector0",)},
    ],
    ids=str,
)
@pytest.mark.parametrize("both_are_bays", [False, True])
def test_both_sockets_of_a_box_are_held(habits, both_are_bays):
    site = VirtualSite(9, lease_s=60, wiring=TWO_SOCKETS if both_are_bays else None)
    twin = site.box("twin", **habits) if both_are_bays else site.bay(connectors=2, **habits)
    twin.plug_in(2).plug_in(1)
    site.run(120)
    amps = [each.car.amps for each in twin.box.connectors.values()]
    assert amps in ([[6, 7], [7, 6]] if both_are_bays else [[13, 0]]) and site.peak_kw() <= 9


def test_a_socket_that_cannot_be_held_is_counted_and_never_said_to_be_held(caplog):
    site = VirtualSite(kw(24), lease_s=60)
    twin = site.bay(connectors=2, refuses=("connector0", "connector2")).plug_in(1)
    site.until(lambda: twin.amps == 16, 30)
    twin.plug_in(2)
    site.until(lambda: twin.box.connectors[2].draw_w, 5)
    site.until(lambda: site.grid_kw <= kw(24), FOLLOW_S)
    since_s = site.now_s
    site.run(120)
    assert site.peak_kw(since_s) <= kw(24)
    assert "connector 2: Wallbox fault" in caplog.text and "accepted a limit" not in caplog.text


@pytest.mark.parametrize("zone_h", [2, -5.5])
@pytest.mark.parametrize("ignores_zone", [False, True])
def test_a_box_that_stamps_local_time_charges(zone_h, ignores_zone):
    site = VirtualSite(7, lease_s=60)
    bay = site.bay(zone_h=zone_h, ignores_zone=ignores_zone).plug_in()
    site.until(lambda: bay.amps == 10, 30)
    site.run(150)
    assert (bay.amps, bay.stops) == (10, 0)
    until_s = bay.ev.lease.until_s
    bay.kill_client()
    site.until(lambda: not bay.amps, until_s - site.now_s)


@pytest.mark.parametrize("ends_at_zero", [False, True])
def test_a_box_that_waits_is_started_and_resumes_the_same_charge_after_a_pause(ends_at_zero):
    site = VirtualSite(7, lease_s=60)
    habits = {"waits_for_start": True, "ends_at_zero": ends_at_zero}
    bay = site.bay(wishes={"dwell_s": 0}, flags={"remote_start": True}, **habits).plug_in()
    site.until(lambda: bay.amps == 10, 15)
    bidder = bay.ev.demand.bidder
    for _ in range(2):
        site.limit_kw = 0
        site.run(60)
        assert bay.amps == 0
        site.limit_kw = 7
        site.until(lambda: bay.amps == 10, 30)
        site.run(20)
    assert bay.ev.demand.bidder is bidder and site.peak_kw() <= 7
    assert {"RemoteStartTransaction", "RequestStartTransaction"} & check_conversation(bay.frames)


@pytest.mark.parametrize("habit", ["waits_for_start", "ends_at_zero"])
def test_without_remote_start_the_log_says_what_to_do(habit, caplog):
    site = VirtualSite(7, lease_s=60)
    bay = site.bay(**{habit: True}).plug_in()
    site.run(20)
    site.limit_kw = 0
    site.run(20)
    site.limit_kw = 7
    site.run(20)
    assert not bay.amps and not site.granted_kw and "--remote-start" in caplog.text


@pytest.mark.parametrize("refuses", [(), ("Relative",)])
def test_the_zero_holds_on_a_box_that_reboots_offline_and_has_lost_the_time(refuses):
    site = VirtualSite(kw(16), lease_s=60)
    bay = site.bay(flags={"keeps_zero": True}, reboot_loses=("clock",), refuses=refuses).plug_in()
    site.until(lambda: bay.amps == 16, 30)
    other = site.bay().plug_in()
    bay.reboot()
    site.run(120)
    assert (bay.amps, other.amps) == (0, 16) and site.peak_kw() <= kw(16)
    bay.connect()
    site.until(lambda: bay.amps >= 7, 40)


def test_the_share_of_a_box_that_may_forget_its_zero_stays_reserved(caplog):
    site = VirtualSite(kw(24), lease_s=60)
    bay = site.bay(reboot_loses=("profiles",)).plug_in()
    site.until(lambda: bay.amps == 16, 30)
    bay.disconnect()
    other = site.bay().plug_in()
    site.run(120)
    bay.reboot()
    site.run(120)
    assert bay.amps == 16 and other.amps in (7, 8)
    bay.connect()
    site.until(lambda: other.amps >= 11, 60)
    assert site.peak_kw() <= kw(24)

    # Now that it has been seen to forget, its whole maximum is reserved.
    assert "after a reboot it charged with no limit" in caplog.text
    bay.disconnect()
    site.run(30)
    bay.reboot()
    site.run(120)
    assert bay.amps == 16 and site.peak_kw() <= kw(24)


@pytest.mark.parametrize(
    "habits", [{}, {"stores_statuses": True}, {"learns_offline_ids": False}], ids=str
)
@pytest.mark.parametrize("full", [True, False], ids=["full", "has had its energy"])
def test_a_car_that_came_while_the_link_was_down_is_a_new_car(habits, full):
    site = VirtualSite(kw(16), lease_s=60)
    need = {"energy_kwh": 9 if full else 0.1, "depart_s": EPOCH_S + 9000}
    bay = site.bay(wishes=need, battery_kwh=0.05 if full else None, **habits).plug_in()
    site.until(lambda: bay.stops and not site.granted_kw, 99)
    bay.disconnect()
    bay.unplug()
    bay.habits.battery_kwh = None
    site.run(20)
    bay.plug_in()
    site.run(20)
    bay.connect()
    site.until(lambda: bay.amps == 16, 20)


@pytest.mark.parametrize("skew_s", [50, -50])
@pytest.mark.parametrize("cut_s", [0, 12, 40])
def test_our_own_answer_to_a_heartbeat_does_not_stretch_a_lease(skew_s, cut_s):
    site = VirtualSite(kw(16), lease_s=60)
    bay = site.bay(takes_time=True)
    bay.habits.clock_skew_s = skew_s
    bay.plug_in()
    site.run(50 + cut_s, 0.5)
    until_s = bay.ev.lease.until_s
    assert bay.amps == 16
    bay.disconnect()
    site.until(lambda: not bay.amps, until_s - site.now_s)


@pytest.mark.parametrize("meter", [Meter.FULL, Meter.NONE])
@pytest.mark.parametrize("delay_s", [4, 20])
def test_no_transaction_profile_is_sent_without_its_id(delay_s, meter):
    site = VirtualSite(7, lease_s=60)
    bay = site.bay(boot_delay_s=delay_s, meter=meter).plug_in()
    bay.reboot()
    bay.connect()
    site.run(delay_s + 10)
    profiles = [each for _, each in bay.writes if each["chargingProfilePurpose"] == "TxProfile"]
    assert profiles and all(each["transactionId"] > 0 for each in profiles)
    assert bay.amps == bay.most_amps == 10


@pytest.mark.parametrize("meter", [Meter.NONE, Meter.ENERGY])
@pytest.mark.parametrize("car", [{"car_phases": 1}, {"car_amps": 7}], ids=str)
def test_a_box_without_power_readings_does_not_fool_the_sites_meter(meter, car):
    site = VirtualSite(kw(25), lease_s=60, meter={})
    site.building_kw = kw(9)
    site.run(5)
    silent, other = site.bay(meter=meter, **car).plug_in(), site.bay(32)
    site.run(90)
    other.plug_in()
    site.run(120)
    if "car_phases" in car:
        # Once a car is known to use one phase, only a new start may bring in the others.
        silent.unplug()
        site.run(1)
        silent.plug_in()
    silent.habits.car_amps = silent.habits.car_phases = None
    site.run(120)
    assert site.peak_kw() <= kw(25) and other.amps >= 6
    assert max(site.capacities_kw()) <= kw(16)


def test_a_car_at_a_box_without_power_readings_charges_steadily_on_a_metered_site():
    site = VirtualSite(kw(25), lease_s=60, meter={})
    site.building_kw = kw(12)
    site.run(5)
    bay = site.bay(meter=Meter.NONE).plug_in()
    site.run(400)
    assert (bay.amps, bay.stops) == (12, 0)
    site.building_kw = kw(17)
    site.until(lambda: site.grid_kw <= kw(25), 6)
    site.run(200)
    assert bay.amps >= 6 and bay.stops == 0


@pytest.mark.parametrize(
    "habits", [{}, {"stores_statuses": True}, {"learns_offline_ids": False}], ids=str
)
def test_a_session_that_began_and_ended_offline_is_history(habits, caplog):
    site = VirtualSite(kw(16), lease_s=60)
    empty, real = site.bay(**habits), site.bay().plug_in()
    empty.disconnect()
    empty.plug_in()
    site.run(30)
    empty.unplug()
    site.run(30)
    empty.connect()
    for _ in range(160):
        site.run(0.25)
        assert real.amps == 16 and not empty.state.plugged
    assert "Wallbox fault" not in caplog.text


def test_refusals_for_a_transaction_that_is_over_teach_nothing():
    site = VirtualSite(0, lease_s=60)
    bay = site.bay(reply_delay_s=0.5, stores_statuses=True).plug_in()
    site.run(20)
    bay.disconnect()
    site.run(200)
    bay.unplug()
    bay.connect()
    site.run(60)
    site.limit_kw = kw(16)
    bay.plug_in()
    site.until(lambda: bay.amps == 16, 20)
    assert bay.writes[-1][1]["chargingProfilePurpose"] == "TxProfile"


def test_a_car_that_does_not_wake_after_a_pause_is_reported_and_frees_its_share(caplog):
    site = VirtualSite(kw(16), lease_s=60)
    sleeper = site.bay(wishes={"dwell_s": 0}, car_pauses=1).plug_in()
    for _ in range(2):
        site.until(lambda: sleeper.amps == 16, 30)
        assert "not woken" not in caplog.text
        site.limit_kw = 0
        site.run(30)
        site.limit_kw = kw(16)
    site.until(lambda: "The car has not woken after a pause" in caplog.text, 4 * FOLLOW_S)
    site.until(lambda: not site.granted_kw, 2)


def test_a_car_that_gets_full_is_not_said_to_be_asleep(caplog):
    site = VirtualSite(kw(16), lease_s=60)
    site.bay(battery_kwh=0.1).plug_in()
    site.run(400)
    assert "takes nothing" in caplog.text and "not woken" not in caplog.text
