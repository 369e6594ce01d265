"""Boxes that do something other than what they were asked, and a computer with the wrong date."""

import json
from itertools import pairwise

import pytest

from bitcharge.coordinator.wallbox_simulator.habits import Ocpp, Unit
from tests.ev_client.wallbox.test_lines import ROTATED, site_of
from tests.ev_client.wallbox.virtual import VirtualSite, kw


@pytest.mark.parametrize("ocpp", Ocpp)
@pytest.mark.parametrize("max_periods", [1, 8])
def test_a_box_that_clears_too_much_still_stops_when_its_ev_client_dies(ocpp, max_periods):
    site = site_of(20, ROTATED[:2])
    habits = {"clears_all": True, "ocpp": ocpp, "max_periods": max_periods}
    bays = [site.box(str(n), **habits).plug_in() for n in range(2)]
    site.until(lambda: [bay.amps for bay in bays] == [10, 10], 60)
    for bay in bays:
        bay.kill_client()
    site.run(90)
    assert [bay.amps for bay in bays] == [0, 0]
    assert site.fullest <= 1


@pytest.mark.parametrize("ocpp", Ocpp)
@pytest.mark.parametrize("clears_all", [True, False])
def test_no_car_starts_by_itself_at_a_box_that_ignores_a_default_for_all_sockets(ocpp, clears_all):
    site = VirtualSite(kw(10), lease_s=60)
    bay = site.bay(ignores_box_default=True, clears_all=clears_all, ocpp=ocpp)
    site.run(5)
    bay.kill_client()
    bay.plug_in()
    site.run(20)
    assert bay.box.connectors[1].transaction and bay.most_amps == 0
    bay.start_client()
    site.until(lambda: bay.amps == 10, 120)


@pytest.mark.parametrize("ocpp", Ocpp)
def test_the_very_next_call_after_each_accepted_clear_sets_the_zero_again(ocpp):
    site = VirtualSite(kw(10), lease_s=300)
    bay = site.bay(clears_all=True, ocpp=ocpp).plug_in()
    site.until(lambda: bay.amps == 10, 30)
    frames = [(way, json.loads(frame)) for way, frame in bay.frames]
    calls = [frame[1:] for way, frame in frames if way == "in" and frame[0] == 2]
    answers = {frame[1]: frame[2] for way, frame in frames if way == "out" and frame[0] == 3}
    after_clears = [
        following
        for (call_id, action, _), following in pairwise(calls)
        if action == "ClearChargingProfile" and answers[call_id]["status"] == "Accepted"
    ]
    assert len(after_clears) > 1
    for _, action, payload in after_clears:
        text = json.dumps(payload)
        assert action == "SetChargingProfile"
        assert "TxDefaultProfile" in text and '"limit": 0,' in text


def test_a_limit_that_a_clear_took_with_it_is_set_again():
    site = VirtualSite(kw(10), lease_s=300)
    bay = site.bay(clears_all=True, reply_delay_s=0.5).plug_in()
    site.until(lambda: bay.amps == 10, 30)
    # The box is cleared again once it shows that another system has left a profile in it.
    bay.central.box.traits.note_hold_outranked()
    bay.central.box.plan_setup(site.now_s)
    site.run(30)
    assert bay.amps == 10


def test_the_closing_zero_stops_a_car_whose_box_has_lost_its_default():
    site = VirtualSite(kw(10), lease_s=60)
    bay = site.bay().plug_in()
    site.until(lambda: bay.amps == 10, 30)
    bay.kill_client()
    assert bay.box.schedules.clear({"chargingProfilePurpose": "TxDefaultProfile"})
    site.run(90)
    assert (bay.amps, bay.most_amps) == (0, 10)


@pytest.mark.parametrize("ocpp", Ocpp)
@pytest.mark.parametrize(("days", "after_s"), [(3, 20), (-3, 20), (3, 600)])
def test_a_car_charges_once_the_computers_date_is_set(ocpp, days, after_s, caplog):
    site = VirtualSite(kw(10), lease_s=60)
    right_s = days * 86_400
    bay = site.bay(ocpp=ocpp, clock_skew_s=right_s).plug_in()
    site.run(after_s)
    assert bay.amps == 0
    assert f"this computer has the wrong date: the wallbox's is {days:+.1f} days" in caplog.text
    site.wall_jump_s = right_s
    site.until(lambda: bay.amps == 10, 15)
    until_s = bay.ev.lease.until_s
    bay.kill_client()
    site.until(lambda: not bay.amps, until_s - site.now_s)


@pytest.mark.parametrize("by_line", [True, False], ids=["circuits", "one total"])
@pytest.mark.parametrize("pause_s", [2, 5, 10])
def test_a_box_that_pauses_to_switch_phases_does_so_once(by_line, pause_s):
    habits = {"car_phases": 1, "switch_pause_s": pause_s}
    site = site_of(16, ROTATED[:1]) if by_line else VirtualSite(kw(8), lease_s=60)
    bay = site.box("0", **habits) if by_line else site.bay(**habits)
    bay.plug_in()
    for _ in range(4):
        site.run(45)
    assert (bay.amps, bay.stops) == (16, 1)
    assert bay.state.steps_w[-1] == kw(16, 1) * 1000


def test_a_box_that_is_too_slow_to_switch_phases_is_not_asked_again():
    site = site_of(16, ROTATED[:1])
    bay = site.box("0", car_phases=1, switch_pause_s=30).plug_in()
    site.run(150)
    stops = bay.stops
    site.run(150)
    assert (bay.amps, bay.stops) == (16, stops)


@pytest.mark.parametrize("ocpp", Ocpp)
def test_a_box_that_ends_the_session_when_told_fewer_phases_does_so_once(ocpp):
    site = site_of(10, ROTATED[:1])
    habits = {"unit": Unit.WATTS, "spreads_watts": True, "ends_at_zero": True, "ocpp": ocpp}
    bay = site.box("0", flags={"remote_start": True}, car_phases=1, **habits).plug_in()
    for _ in range(3):
        site.run(45)
    assert (bay.amps, len(bay.box.sessions)) == (10, 2)


def box_that_pools_watts(circuit_amps, car_phases):
    """Its first car has shown the habit, and charges within the limit."""
    site = site_of(circuit_amps, ROTATED[:1], max_amps=32)
    bay = site.box("0", unit=Unit.WATTS, pools_watts=True, car_phases=car_phases).plug_in()
    site.until(lambda: bay.amps > circuit_amps, 10)
    site.until(lambda: bay.amps <= circuit_amps, 10)
    site.fullest = 0.0
    site.run(45)
    assert bay.amps == circuit_amps
    assert site.fullest <= 1
    return site, bay


@pytest.mark.parametrize("car_phases", [1, 2])
def test_a_box_that_pools_its_watts_gets_those_of_the_cars_phases(car_phases, caplog):
    site, bay = box_that_pools_watts(16, car_phases)
    stops = bay.stops
    site.run(120)
    _, profile = bay.writes[-1]
    assert profile["chargingSchedule"]["chargingSchedulePeriod"][0]["limit"] == 3680 * car_phases
    assert (bay.amps, bay.stops) == (16, stops)
    assert site.fullest <= 1
    assert "puts all of a limit in watts on the phases that the car uses" in caplog.text


@pytest.mark.parametrize(
    ("circuit_amps", "car_phases"), [(16, 1), (16, 2), (16, 3), (20, 3), (10, 2)]
)
def test_the_next_car_at_such_a_box_overloads_nothing(circuit_amps, car_phases):
    site, bay = box_that_pools_watts(circuit_amps, 1)
    bay.unplug()
    site.run(20)
    bay.box.connectors[1].habits.car_phases = car_phases
    bay.plug_in()
    site.until(lambda: bay.amps == circuit_amps, 30)
    site.run(60)
    assert bay.amps == circuit_amps
    assert site.fullest <= 1
