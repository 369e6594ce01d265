"""On a site with circuits, a car is held only by the lines that it is measured to use."""

import pytest

from bitcharge.coordinator.wallbox_simulator.habits import Meter, Unit
from tests.ev_client.wallbox.virtual import FOLLOW_S, VirtualSite, kw


def site_of(amps, wirings, max_amps=16, voltage=230):
    bays = [
        f'bays.B{n} = {{ circuit = "main", wiring = "{each}", box = "{n}", max_amps = {max_amps} }}'
        for n, each in enumerate(wirings)
    ]
    text = "\n".join([f"voltage = {voltage}", f"circuits.main.amps = {amps}", *bays])
    return VirtualSite(1000, lease_s=60, wiring=text)


ROTATED = ("L1 L2 L3", "L2 L3 L1", "L3 L1 L2")


@pytest.mark.parametrize(
    "habits", [{}, {"unit": Unit.WATTS}, {"meter": Meter.CURRENT}, {"meter_lag_s": 4}], ids=str
)
def test_one_phase_cars_on_three_rotations_each_get_the_whole_current(habits):
    site = site_of(16, ROTATED)
    bays = [site.box(str(n), car_phases=1, **habits) for n in range(3)]
    for bay in bays:
        bay.plug_in()
    site.run(150)
    assert [bay.amps for bay in bays] == [16, 16, 16] and site.fullest <= 1


def test_a_box_that_names_its_lines_as_the_grid_does_is_not_rotated_twice():
    site = site_of(16, ("L2 L3 L1", "L2"))
    bays = [site.box("0", car_phases=1, first_line=1).plug_in(), site.box("1").plug_in()]
    site.run(200)
    assert all(bay.amps >= 6 for bay in bays) and site.fullest <= 1


@pytest.mark.parametrize("meter", [Meter.POWER, Meter.ENERGY, Meter.NONE])
def test_a_car_whose_lines_are_not_measured_counts_on_all_of_them(meter):
    site = site_of(16, ROTATED)
    unknown = site.box("0", car_phases=1, meter=meter).plug_in()
    other = site.box("1", car_phases=1).plug_in()
    site.run(150)
    assert unknown.amps >= 6 and other.amps >= 6 and unknown.amps + other.amps <= 16


def test_after_a_pause_all_lines_are_reserved_again():
    site = site_of(16, ROTATED)
    bays = [site.box(str(n), {"dwell_s": 0}, car_phases=1).plug_in() for n in range(2)]
    site.until(lambda: all(bay.amps == 16 for bay in bays), 120)
    site.limit_kw = 0
    site.run(FOLLOW_S + 5)
    assert all(bay.state.pins.phases is None for bay in bays)
    bays[0].box.connectors[1].habits.car_phases = 3
    site.limit_kw = 1000
    site.run(200)
    assert all(bay.amps >= 6 for bay in bays) and site.fullest <= 1


def test_what_a_car_still_shows_on_a_free_line_stays_reserved():
    site = site_of(16, ROTATED)
    leaky = site.box("0", car_phases=1, car_leak_amps=1.2).plug_in()
    other = site.box("1", car_phases=1).plug_in()
    site.run(100)
    site.fullest = 0
    site.run(200)
    assert (leaky.amps, other.amps) == (16, 14) and site.fullest <= 1


@pytest.mark.parametrize("unit", [Unit.AMPS, Unit.WATTS])
def test_bays_between_two_lines_use_what_the_phasor_sum_leaves(unit):
    site = site_of(56, ("L1-L2", "L2-L3", "L3-L1", "L1-L2"), max_amps=32, voltage=120)
    bays = [site.box(str(n), unit=unit).plug_in() for n in range(3)]
    site.run(60)
    assert [bay.amps for bay in bays] == [32, 32, 32]
    bays.append(site.box("3", unit=unit).plug_in())
    site.run(100)
    assert all(bay.amps >= 6 for bay in bays) and 0.9 < site.fullest_now() <= site.fullest <= 1


@pytest.mark.parametrize("first", range(3))
def test_a_one_phase_car_that_fills_its_line_does_not_keep_the_next_from_being_measured(first):
    site = site_of(16, ROTATED)
    bays = [site.box(str(n), car_phases=1) for n in range(3)]
    for bay in bays[first:] + bays[:first]:
        bay.plug_in()
        site.run(90)
    assert [(bay.amps, bay.stops) for bay in bays] == [(16, 0)] * 3 and site.fullest <= 1


@pytest.mark.parametrize("habits", [{}, {"meter": Meter.POWER}], ids=str)
def test_a_car_that_starts_in_hope_of_a_free_line_does_not_start_and_stop_for_ever(habits):
    site = site_of(10, ROTATED[:2])
    bays = [site.box("0", car_phases=1).plug_in(), site.box("1", **habits)]
    site.run(60)
    bays[1].plug_in()
    site.run(1200)
    assert all(bay.stops <= 2 for bay in bays) and site.fullest <= 1


def test_a_limit_on_imbalance_holds_one_phase_cars_on_a_line_and_no_three_phase_car():
    bays = [
        f'bays.B{n} = {{ circuit = "main", wiring = "{each}", box = "{n}" }}'
        for n, each in enumerate(["L1 L2 L3", "L1", "L1 L2 L3"])
    ]
    text = "\n".join(["circuits.main = { amps = 63, imbalance_amps = 20 }", *bays])
    site = VirtualSite(1000, lease_s=60, wiring=text)
    even, *uneven = [site.box("0"), site.box("1"), site.box("2", car_phases=1)]
    for box in (even, *uneven):
        box.plug_in()
    for _ in range(360):
        site.run(0.5)
        assert sum(box.amps for box in uneven) <= 20
    assert even.amps == 16 and sum(box.amps for box in uneven) >= 19


def test_a_total_from_before_a_second_cut_holds_no_more_than_the_first_cut_left():
    site = site_of(16, ROTATED[:1])
    bay = site.box("0", meter=Meter.ENERGY, car_delay_s=8).plug_in()
    site.until(lambda: bay.amps == 16, 30)
    held_a = []
    for amps in (12, 8):
        site.limit_kw = kw(amps)
        for _ in range(100):
            site.step(1.0)
            held_a.append(max(bay.state.pins.held_w) / 230)
    assert held_a == sorted(held_a, reverse=True)
    assert held_a[-1] == 8


def test_a_car_whose_whole_share_is_slow_to_come_starts_at_its_minimum():
    site = site_of(24, ROTATED[:2])
    slow = site.box("0", flags={"follow_s": 90}, meter=Meter.NONE).plug_in()
    site.until(lambda: slow.amps == 16, 30)
    newcomer = site.box("1").plug_in()
    site.until(lambda: newcomer.amps, 45)
    assert newcomer.amps == 6
    site.until(lambda: newcomer.amps == 12, 120)
    assert site.fullest <= 1
