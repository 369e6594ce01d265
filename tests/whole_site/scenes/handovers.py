"""Power that goes from one car to another, and limits that drop."""

from tests.whole_site.scenes.stage import URGENT, boxes, park, plug_in


def no_part_of_an_amp_is_lost():
    site = park(["amps = 39"], ["L1", "L2", "L3", "L1"])
    bays = boxes(site, 3, 3, 3, 3)
    plug_in(site, bays)
    assert sorted(bay.amps for bay in bays) == [9, 10, 10, 10]


def a_newcomer_starts_once_the_others_have_followed():
    site = park(["amps = 16"], ["L1", "L2"])
    first, newcomer = boxes(site, 3, 3)
    plug_in(site, [first], 30)
    newcomer.plug_in()
    site.until(lambda: newcomer.amps, 11)
    assert site.fullest <= 1


def a_low_reading_alone_frees_nothing():
    """The first car is still on its way up to 16 A when it is lowered."""
    site = park(["amps = 16"], ["L1", "L2"])
    [slow] = boxes(site, 3, car_delay_s=10)
    [newcomer] = boxes(site, 3, car_delay_s=0)
    site.limits = dict.fromkeys(site.limits, 230 * 6)
    plug_in(site, [slow], 40)
    site.limits = dict.fromkeys(site.limits, 230 * 16)
    site.until(lambda: slow.box.offered_amps == 16, 5)
    site.run(2)
    newcomer.plug_in()
    site.run(30)
    assert slow.amps + newcomer.amps == 16 and site.fullest <= 1


def an_order_that_a_dead_link_left_unanswered_is_replaced():
    site = park(["amps = 16"], ["L1", "L2"], lease_s=300)
    first, newcomer = boxes(site, 3, 3, reply_delay_s=0.5)
    site.run(10)
    first.plug_in()
    site.until(lambda: first.central.box.first.offers.allowed_w(site.now_s), 10)
    first.disconnect()
    first.connect()
    site.run(30)
    newcomer.plug_in()
    site.until(lambda: newcomer.amps, 30)
    assert site.fullest <= 1


def bays_take_turns_at_shares_that_can_be_used():
    site = park(["amps = 20"], ["L1", "L2", "L3", "L1"])
    bays = boxes(site, 3, 3, 3, 3, min_peers=5)
    plug_in(site, bays, 30)
    assert sorted(bay.amps for bay in bays) == [0, 6, 6, 6]
    site.until(lambda: all(bay.starts for bay in bays), 90)
    site.run(300)
    assert sum(bay.stops for bay in bays) == 3 and site.fullest <= 1


def a_deep_cut_stops_only_the_cars_that_must():
    """The rounds are too slow for a search to end before the cut begins."""
    kept = []
    for seed in range(5):
        site = park(["amps = 60"], ["L1"] * 10, seed=seed)
        bays = boxes(site, *[3] * 10)
        plug_in(site, bays, 20)
        site.round_s = 0.012
        site.limits = dict.fromkeys(site.limits, 230 * 18)
        site.run(3)
        assert site.granted_kw <= 12.5
        kept.append(sum(not bay.stops for bay in bays))
    assert min(kept) >= 2 and max(kept) == 3


def a_small_cut_stops_no_car_that_is_at_its_minimum():
    """The rounds are too slow for a search to end before the cut begins."""
    for seed in range(3):
        site = park(["amps = 40"], ["L1"] * 5, seed=seed)
        bays = boxes(site, 3, wishes=URGENT) + boxes(site, 3, 3, 3, 3)
        plug_in(site, bays, 30)
        assert [bay.amps for bay in bays] == [16, 6, 6, 6, 6]
        site.round_s = 0.05
        site.limits = dict.fromkeys(site.limits, 230 * 35)
        site.run(20)
        assert [(bay.amps, bay.stops) for bay in bays] == [(11, 0), *[(6, 0)] * 4]


def a_start_that_fits_waits_for_no_slow_charger():
    site = park(["amps = 22"], ["L1", "L2", "L3"])
    [slow] = boxes(site, 3, meter="none")
    newcomers = boxes(site, 3, 3, car_delay_s=0)
    plug_in(site, [slow])
    site.limits = dict.fromkeys(site.limits, 230 * 24)
    for bay in newcomers:
        bay.plug_in()
    site.until(lambda: any(bay.amps for bay in newcomers), 8)
    assert slow.amps + sum(bay.amps for bay in newcomers) <= 24
    site.until(lambda: all(bay.amps for bay in newcomers), 30)


def a_box_that_counts_only_energy_is_believed_to_have_stopped():
    site = park(["amps = 10"], ["L1", "L2"])
    [first] = boxes(site, 3, meter="energy")
    [urgent] = boxes(site, 3, wishes=URGENT | {"weight": 1000})
    plug_in(site, [first], 70)
    urgent.plug_in()
    site.until(lambda: urgent.amps, 20)
    assert site.fullest <= 1
