"""Each thing that keeps a whole site serving its cars, with and without its safeguard.

A scene fails with an `AssertionError` if the cars are served wrongly or a limit is broken. Every
scene is played on the real product, and again with the safeguard that it rests on broken.
"""

import math

import pytest

from bitcharge.common.site import wiring
from bitcharge.common.site.loads import UNMEASURED
from bitcharge.common.wire.tally import pack
from bitcharge.ev_client.protocol import lease, trial
from bitcharge.ev_client.protocol.demand import Demand
from bitcharge.ev_client.protocol.footprint import Footprint
from bitcharge.ev_client.protocol.trial import Trial
from bitcharge.ev_client.wallbox.connector import offers
from bitcharge.station.limits.meter import circuit, source
from bitcharge.station.limits.meter.building import Building
from bitcharge.station.protocol import station
from bitcharge.station.protocol.ledger import Books
from bitcharge.station.protocol.shares import ThinRosters
from bitcharge.station.protocol.station import Station
from tests.ev_client.wallbox.virtual import VirtualSite, kw

ROTATIONS = {"L1": "L1 L2 L3", "L2": "L2 L3 L1", "L3": "L3 L1 L2"}
LINE_METERS = "meter = ['mqtt://meter/1', 'mqtt://meter/2', 'mqtt://meter/3']"
URGENT = {"energy_kwh": 60, "depart_s": 1_800_000_000 + 2 * 3600}


def park(circuit_keys, first_lines, lease_s=60, seed=1):
    """A circuit with a bay for each of these lines, which is on the bay's first pin."""
    rows = ["[circuits.main]", *circuit_keys, "[bays]"]
    for number, line in enumerate(first_lines):
        rows.append(
            f'B{number} = {{ circuit = "main", wiring = "{ROTATIONS[line]}", box = "{number}" }}'
        )
    site = VirtualSite(None, lease_s, seed=seed, wiring="\n".join(rows))
    site.round_s = 0.005
    return site


def boxes(site, *car_phases, min_peers=1, wishes=None, **habits):
    """Add the next boxes, each with an owner of its own."""
    added = []
    for phases in car_phases:
        client = site.client(wishes, min_peers=min_peers)
        added.append(site.named_box(client, str(len(site.bays)), car_phases=phases, **habits))
        client.start()
    site.run(3)
    return added


def plug_in(site, bays, wait_s=60):
    for bay in bays:
        bay.plug_in()
    site.run(wait_s)


def watch_imbalance(site):
    """Gives a list that gains the difference between the lines at every step."""
    differences = []

    def look():
        amps = [abs(site.currents()["main", line]) for line in ROTATIONS]
        differences.append(round(max(amps) - min(amps), 6))

    site.after_step = look
    return differences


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


def on_three_lines(bay, phases, shape=wiring.Bay.shape):
    return shape(bay, phases) if phases else UNMEASURED


def with_no_guessed_draw(footprint, state, of_charger=Footprint.of_charger):
    held, draw, stuck = of_charger(footprint, state)
    return held, 0 if state.guessed else draw, stuck


def without_uneven_parts(footprint, bay, pins_w):
    return pack(bay.load(pins_w))


SAFEGUARDS = [
    (a_car_starts_beside_a_line_that_is_out_of_balance, wiring.Bay, "shape", on_three_lines),
    (three_cars_on_three_lines_are_measured_in_turn, trial, "WAIT_S", (3, 9)),
    (a_car_is_tried_beside_an_urgent_one, Trial, "hear", lambda *_: None),
    (
        a_slow_car_holds_its_imbalance_until_it_has_followed,
        Footprint,
        "_at_most",
        without_uneven_parts,
    ),
    (
        a_three_phase_car_that_is_full_stops_no_one_phase_car,
        Footprint,
        "is_booked_for",
        lambda *_: True,
    ),
    (
        a_box_that_goes_offline_still_balances_its_line,
        Footprint,
        "of_charger",
        with_no_guessed_draw,
    ),
    (a_lost_bay_still_balances_its_line, Books, "balancing", property(lambda self: self.drawn)),
    (a_bay_that_is_late_after_a_restart_still_balances_its_line, station, "RETURN_S", 0),
    (no_part_of_an_amp_is_lost, Demand, "_on_a_step_w", lambda _, wish_w, state: wish_w),
    (a_newcomer_starts_once_the_others_have_followed, offers, "CLEARLY_ABOVE_A", math.inf),
    (
        an_order_that_a_dead_link_left_unanswered_is_replaced,
        offers.Offers,
        "disconnected",
        lambda _: None,
    ),
    (a_low_reading_alone_frees_nothing, offers.Offers, "_has_followed", lambda *_: True),
    (cars_outlive_a_metered_station, Building, "least_load_w", lambda self: self.load_w),
    (
        cars_outlive_a_metered_station_and_come_back_to_a_thin_roster,
        source,
        "is_regrouping",
        lambda _: False,
    ),
    (
        cars_outlive_a_metered_station_and_come_back_to_a_thin_roster,
        Station,
        "_is_thin_after_restart",
        lambda *_: False,
    ),
    (a_lost_box_counts_once_behind_a_meter, Footprint, "unmetered", lambda *_: 0),
    (
        a_total_meter_guards_the_line_of_a_car_that_is_never_measured,
        circuit,
        "FIRST_READING_S",
        math.inf,
    ),
    (an_unused_grant_goes_only_to_room_that_is_there, Building, "_reveal", lambda _: None),
    (bays_take_turns_at_shares_that_can_be_used, ThinRosters, "_bench", lambda *_: frozenset()),
    (bays_take_turns_at_shares_that_can_be_used, ThinRosters, "_take_turns", lambda *_: None),
    (a_deep_cut_stops_only_the_cars_that_must, lease, "LOT_ROUND_S", 1e-9),
]
SCENES = list(dict.fromkeys(scene for scene, *_ in SAFEGUARDS))


@pytest.mark.parametrize("scene", SCENES, ids=lambda scene: scene.__name__)
def test_the_site_serves_its_cars(scene):
    scene()


def test_a_car_between_two_lines_that_takes_little_keeps_its_minimum():
    text = (
        '[circuits.main]\namps = 17\n[bays]\nA = { circuit = "main", wiring = "L1-L2", box = "0" }'
    )
    site = VirtualSite(None, 60, wiring=text)
    [bay] = boxes(site, 1, car_amps=3.2)
    plug_in(site, [bay], 90)
    assert (bay.box.offered_amps, bay.stops) == (6, 0)


def test_a_lone_car_gets_its_last_amp_however_late_it_starts():
    for delay_s in (0, 5, 11):
        site = park(["amps = 10"], ["L1"])
        [bay] = boxes(site, 3, car_delay_s=delay_s)
        plug_in(site, [bay], 40)
        assert bay.amps == 10


def test_eight_cars_start_within_45_s_after_a_power_cut():
    site = park(["amps = 63", "imbalance_amps = 20", LINE_METERS], [*ROTATIONS] * 3)
    site.building_amps = dict.fromkeys(ROTATIONS, 10)
    site.start_station()
    bays = boxes(site, *[1, 3] * 4)
    plug_in(site, bays, 50)
    site.until(lambda: site.granted_kw, 30)
    site.until(lambda: all(bay.amps for bay in bays), 45)


@pytest.mark.parametrize(
    ("scene", "holder", "name", "broken"), SAFEGUARDS, ids=[each[2] for each in SAFEGUARDS]
)
def test_a_broken_safeguard_is_caught(scene, holder, name, broken, monkeypatch):
    monkeypatch.setattr(holder, name, broken)
    with pytest.raises(AssertionError):
        scene()
