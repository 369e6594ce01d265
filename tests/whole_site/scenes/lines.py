"""Cars on different lines, and the limit on imbalance."""

from tests.ev_client.wallbox.virtual import VirtualSite
from tests.whole_site.scenes.stage import URGENT, boxes, park, plug_in, watch_imbalance


def a_car_starts_beside_a_line_that_is_out_of_balance():
    site = park(["amps = 63", "imbalance_amps = 20"], ["L1", "L1", "L1", "L2"])
    *on_l1, newcomer = boxes(site, 1, 1, 1, 1)
    differences = watch_imbalance(site)
    plug_in(site, on_l1, 90)
    newcomer.plug_in()
    site.until(lambda: newcomer.amps, 15)
    site.run(60)
    assert newcomer.amps == 16 and [bay.stops for bay in on_l1] == [0, 0, 0]
    assert max(differences) <= 20


def a_car_is_tried_beside_an_urgent_one():
    site = park(["amps = 16"], ["L1", "L2"])
    [urgent] = boxes(site, 1, wishes=URGENT | {"weight": 1000})
    [newcomer] = boxes(site, 1)
    plug_in(site, [urgent])
    newcomer.plug_in()
    site.until(lambda: newcomer.amps, 60)
    site.run(60)
    assert (urgent.amps, newcomer.amps, urgent.stops) == (16, 16, 0)
    assert site.fullest <= 1


def three_cars_on_three_lines_are_measured_in_turn():
    site = park(["amps = 16"], ["L1", "L2", "L3"])
    bays = boxes(site, 1, 1, 1)
    for bay in bays:
        plug_in(site, [bay], 2)
    site.run(90)
    assert [(bay.amps, bay.stops) for bay in bays] == [(16, 0)] * 3


def a_slow_car_holds_its_imbalance_until_it_has_followed():
    site = park(["amps = 63", "imbalance_amps = 20"], ["L1", "L1"])
    [slow] = boxes(site, 1, car_delay_s=10)
    [newcomer] = boxes(site, 1)
    differences = watch_imbalance(site)
    plug_in(site, [slow])
    plug_in(site, [newcomer])
    assert slow.amps + newcomer.amps == 20 == max(differences)


def a_three_phase_car_that_is_full_stops_no_one_phase_car():
    site = park(["amps = 63", "imbalance_amps = 20"], ["L1"] * 4)
    site.round_s = 0.05
    *on_l1, three_phase = boxes(site, 1, 1, 1, 3)
    plug_in(site, [three_phase], 30)
    plug_in(site, on_l1, 90)
    assert three_phase.amps == 16 and all(bay.amps for bay in on_l1)
    three_phase.box.connectors[1].habits.battery_kwh = 0
    site.run(30)
    assert not three_phase.amps and [bay.stops for bay in on_l1] == [0, 0, 0]


def balanced_cars_go_on_through(mishap):
    site = park(["amps = 63", "imbalance_amps = 16"], ["L1", "L2", "L3"], lease_s=120)
    bays = boxes(site, 2, 1, 1)
    for bay in bays:
        plug_in(site, [bay], 1)
    site.until(lambda: all(bay.amps == 16 for bay in bays), 900)
    site.run(20)
    mishap(site, bays[0])
    site.run(10)
    assert [bay.amps for bay in bays] == [16, 16, 16]


def a_box_that_goes_offline_still_balances_its_line():
    balanced_cars_go_on_through(lambda site, bay: bay.disconnect())


def a_lost_bay_still_balances_its_line():
    balanced_cars_go_on_through(lambda site, bay: bay.kill_client())


def a_bay_that_is_late_after_a_restart_still_balances_its_line():
    def restart(site, _):
        site.bays[-1].client.link.down = False
        site.start_station()

    balanced_cars_go_on_through(restart)


def a_lost_car_that_has_stopped_balances_no_raise():
    site = park(["amps = 63", "imbalance_amps = 16"], ["L1", "L2", "L3", "L1"], lease_s=300)
    first, second, third, newcomer = boxes(site, 1, 1, 1, 1)
    for bay in (first, second, third):
        bay.plug_in()
        site.until(lambda bay=bay: bay.amps == 16, 90)
    site.until(lambda: first.amps == second.amps == 16, 90)
    site.run(20)
    second.kill_client()
    second.unplug()
    site.run(20)
    differences = watch_imbalance(site)
    plug_in(site, [newcomer])
    assert max(differences) <= 16


def a_box_that_is_offline_pauses_no_other_car():
    site = park(["amps = 63", "imbalance_amps = 10"], ["L1", "L1"])
    [lost] = boxes(site, 3, wishes=URGENT)
    [other] = boxes(site, 1)
    plug_in(site, [lost])
    plug_in(site, [other])
    lost.disconnect()
    site.run(300)
    assert (other.amps, other.stops) == (10, 0)


def a_car_starts_at_an_angle_to_a_reserve():
    """On their common line, 6 A and 6 A come to 10.4 A."""
    rows = ["[circuits.main]", "amps = 11", "[bays]"]
    rows.append('A = { circuit = "main", wiring = "L1-L2", fallback_amps = 6 }')
    rows.append('B = { circuit = "main", wiring = "L2-L3", box = "0" }')
    site = VirtualSite(None, 60, wiring="\n".join(rows))
    [bay] = boxes(site, 1)
    plug_in(site, [bay], 20)
    assert bay.amps == 6


def cars_press_in_one_at_a_time():
    """Two trials at once would not fit beside the minimum of the car that is there."""
    site = park(["amps = 16"], ["L1", "L2", "L3"])
    [urgent] = boxes(site, 1, wishes=URGENT | {"weight": 1000})
    newcomers = boxes(site, 1, 1)
    plug_in(site, [urgent])
    plug_in(site, newcomers, 120)
    assert [(bay.amps, bay.stops) for bay in site.bays] == [(16, 0)] * 3
