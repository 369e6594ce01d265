"""Every scene is played on the real product, and again with its safeguard broken."""

import math

import pytest

from bitcharge.common.site import wiring
from bitcharge.common.site.loads import UNMEASURED
from bitcharge.common.wire.tally import pack
from bitcharge.ev_client.protocol import lease
from bitcharge.ev_client.protocol.demand import Demand
from bitcharge.ev_client.protocol.footprint import Footprint
from bitcharge.ev_client.protocol.hookup import OnCircuit
from bitcharge.ev_client.protocol.lease import Lease
from bitcharge.ev_client.protocol.trial import Trial
from bitcharge.ev_client.wallbox.box import memory
from bitcharge.ev_client.wallbox.connector import offers, pacing
from bitcharge.ev_client.wallbox.connector.control import Control
from bitcharge.ev_client.wallbox.connector.load import ConnectorLoad
from bitcharge.ev_client.wallbox.conversation import fields
from bitcharge.station.limits.meter import building, circuit, source
from bitcharge.station.limits.meter.building import Building
from bitcharge.station.limits.meter.imbalance import Imbalance
from bitcharge.station.protocol import bookkeeper
from bitcharge.station.protocol.account import Account
from bitcharge.station.protocol.ledger import Books, Ledger
from bitcharge.station.protocol.shares import ThinRosters
from bitcharge.station.protocol.station import Station
from tests.ev_client.wallbox.virtual import VirtualSite
from tests.whole_site.scenes import handovers, lines, meters, wallboxes
from tests.whole_site.scenes.stage import LINE_METERS, ROTATIONS, boxes, park, plug_in


def on_three_lines(bay, phases, shape=wiring.Bay.shape):
    return shape(bay, phases) if phases else UNMEASURED


def with_no_guessed_draw(footprint, state, offered, of_charger=Footprint.of_charger):
    held, draw, stuck = of_charger(footprint, state, offered)
    return held, 0 if state.guessed else draw, stuck


def without_uneven_parts(hookup, pins_w, shape):
    return pack(hookup.bay.load(pins_w))


@property
def with_lost_cars(ledger):
    return ledger._balanced_by(ledger.books.balancing)


SAFEGUARDS = [
    (lines.a_car_starts_beside_a_line_that_is_out_of_balance, wiring.Bay, "shape", on_three_lines),
    (lines.cars_press_in_one_at_a_time, Account, "trials", 0),
    (lines.a_car_is_tried_beside_an_urgent_one, Trial, "hear", lambda *_: None),
    (
        lines.a_slow_car_holds_its_imbalance_until_it_has_followed,
        OnCircuit,
        "at_most",
        without_uneven_parts,
    ),
    (
        lines.a_three_phase_car_that_is_full_stops_no_one_phase_car,
        Footprint,
        "is_booked_for",
        lambda *_: True,
    ),
    (
        lines.a_box_that_goes_offline_still_balances_its_line,
        Footprint,
        "of_charger",
        with_no_guessed_draw,
    ),
    (
        lines.a_lost_bay_still_balances_its_line,
        Books,
        "balancing",
        property(lambda self: self.drawn),
    ),
    (lines.a_bay_that_is_late_after_a_restart_still_balances_its_line, bookkeeper, "RETURN_S", 0),
    (handovers.no_part_of_an_amp_is_lost, Demand, "_on_a_step_w", lambda _, wish_w, state: wish_w),
    (
        handovers.a_newcomer_starts_once_the_others_have_followed,
        offers,
        "CLEARLY_ABOVE_A",
        math.inf,
    ),
    (
        handovers.an_order_that_a_dead_link_left_unanswered_is_replaced,
        offers.Offers,
        "disconnected",
        lambda _: None,
    ),
    (handovers.a_low_reading_alone_frees_nothing, offers.Offers, "_has_followed", lambda *_: True),
    (meters.cars_outlive_a_metered_station, Building, "least_load_w", lambda self: self.load_w),
    (
        meters.cars_outlive_a_metered_station_and_come_back_to_a_thin_roster,
        source,
        "is_regrouping",
        lambda _: False,
    ),
    (
        meters.cars_outlive_a_metered_station_and_come_back_to_a_thin_roster,
        Station,
        "_is_thin_after_restart",
        lambda *_: False,
    ),
    (meters.a_lost_box_counts_once_behind_a_meter, Footprint, "unmetered", lambda *_: 0),
    (
        meters.a_total_meter_guards_the_line_of_a_car_that_is_never_measured,
        circuit,
        "FIRST_READING_S",
        math.inf,
    ),
    (
        handovers.bays_take_turns_at_shares_that_can_be_used,
        ThinRosters,
        "_bench",
        lambda *_: frozenset(),
    ),
    (
        handovers.bays_take_turns_at_shares_that_can_be_used,
        ThinRosters,
        "_take_turns",
        lambda *_: None,
    ),
    (handovers.a_deep_cut_stops_only_the_cars_that_must, lease, "LOT_ROUND_S", 1e-9),
    (lines.a_lost_car_that_has_stopped_balances_no_raise, Ledger, "limits", with_lost_cars),
    (lines.a_box_that_is_offline_pauses_no_other_car, Control, "_takes_orders", lambda *_: True),
    (lines.a_car_starts_at_an_angle_to_a_reserve, wiring.Site, "has_loads_between_lines", False),
    (handovers.a_small_cut_stops_no_car_that_is_at_its_minimum, lease, "CUT_DEPTH", 1),
    (
        handovers.a_start_that_fits_waits_for_no_slow_charger,
        Lease,
        "lets_others_start",
        lambda *_: False,
    ),
    (meters.an_unused_reserve_goes_only_to_room_that_is_there, Building, "others_w", None),
    (
        meters.an_unused_reserve_goes_only_to_room_that_is_there_behind_a_total,
        Building,
        "others_w",
        None,
    ),
    (
        meters.the_lines_that_a_new_car_leaves_go_only_to_room_that_is_there,
        Building,
        "others_w",
        None,
    ),
    (
        handovers.a_box_that_counts_only_energy_is_believed_to_have_stopped,
        ConnectorLoad,
        "_standing_reading",
        lambda load: load.car.reading(load.now_s),
    ),
    (
        meters.an_unmeasured_car_hides_no_imbalance_for_long,
        Imbalance,
        "most_reading_w",
        lambda *_: None,
    ),
    (
        meters.a_building_that_falls_on_every_line_makes_no_room_for_imbalance,
        Building,
        "falling_to_w",
        property(lambda self: self.load_w),
    ),
    (
        meters.a_grant_that_is_unused_on_three_lines_hides_no_imbalance,
        Imbalance,
        "_advance_unreported",
        lambda *_: [0, 0, 0],
    ),
    (
        meters.a_grant_that_is_unused_on_one_line_goes_only_to_room_that_is_there,
        Imbalance,
        "_advance_unreported",
        lambda *_: [0, 0, 0],
    ),
    (meters.noise_does_not_move_the_cars, building, "SMALLEST_FALL_WAITS", 1),
    (
        wallboxes.a_car_that_comes_as_its_box_takes_our_time_gets_nothing,
        fields,
        "format_current_time",
        fields.format_time,
    ),
    (wallboxes.an_order_outlasts_a_restart_at_the_worst_moment, pacing, "SET_UP_S", 0),
    (
        wallboxes.an_order_outlasts_a_restart_at_the_worst_moment,
        memory,
        "_recall_settings",
        lambda *_: None,
    ),
]
SCENES = list(dict.fromkeys(scene for scene, *_ in SAFEGUARDS))


@pytest.mark.slow
@pytest.mark.parametrize("scene", SCENES, ids=lambda scene: scene.__name__)
def test_the_site_serves_its_cars(scene):
    scene()


def test_three_cars_on_three_lines_are_measured_in_turn():
    lines.three_cars_on_three_lines_are_measured_in_turn()


def test_a_car_that_cannot_be_told_to_stop_has_had_no_pause():
    site = park(["amps = 16"], ["L1"], lease_s=300)
    [bay] = boxes(site, 3)
    plug_in(site, [bay], 30)
    bay.disconnect()
    for amps in (0, 16, 0, 16):
        site.limits = dict.fromkeys(site.limits, 230 * amps)
        site.run(10)
    bay.connect()
    site.run(30)
    assert (bay.amps, bay.stops, bay.ev.demand.charge.stops) == (16, 0, 0)


def test_an_unused_grant_goes_only_to_room_that_is_there():
    meters.an_unused_grant_goes_only_to_room_that_is_there()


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


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scene", "holder", "name", "broken"), SAFEGUARDS, ids=[each[2] for each in SAFEGUARDS]
)
def test_a_broken_safeguard_is_caught(scene, holder, name, broken, monkeypatch):
    monkeypatch.setattr(holder, name, broken)
    with pytest.raises(AssertionError):
        scene()
