"""One wallbox logic under OCPP 1.6J and 2.0.1.

To run every other test in virtual time under 2.0.1 too, set TEST_OCPP=2.0.1.
"""

import json
import logging
from functools import partial

import pytest

from bitcharge.common.process.notices import Notices
from bitcharge.coordinator.wallbox_simulator.habits import Cuts, Meter, Ocpp, Unit
from bitcharge.ev_client.bidding.charge import Source
from bitcharge.ev_client.wallbox.box.wallbox import Wallbox
from bitcharge.ev_client.wallbox.connector.control import Control
from bitcharge.ev_client.wallbox.conversation.central import V201, CentralSystem
from bitcharge.ev_client.wallbox.conversation.fields import format_time
from tests.ev_client.wallbox import test_habits as habits
from tests.ev_client.wallbox import test_other_boxes as boxes
from tests.ev_client.wallbox import test_wallbox_faults as faults
from tests.ev_client.wallbox.schemas import check_conversation
from tests.ev_client.wallbox.test_lines import ROTATED, site_of
from tests.ev_client.wallbox.virtual import EPOCH_S, FOLLOW_S, Bay, VirtualSite, kw

steady = boxes.test_the_car_charges_steadily_and_stops_by_itself_when_we_die
SCENARIOS = {
    "amps": partial(steady, {"unit": Unit.AMPS}),
    "watts, no settings": partial(steady, {"unit": Unit.WATTS, "configurable": False}),
    "no boot, no meter": partial(steady, {"boots": False, "meter": Meter.NONE}),
    "relative only": partial(steady, {"refuses": ("Absolute",), "counts_from_arrival": True}),
    "a ceiling only": partial(steady, {"refuses": ("TxProfile", "TxDefaultProfile")}),
    "latecomer": faults.test_a_latecomer_gets_a_share_of_actual_power,
    "offline": faults.test_a_checked_box_that_is_offline_stops_by_itself_and_only_then_is_its_share_given_away,  # noqa: E501
    "ignores cuts": partial(
        faults.test_a_newcomer_gets_nothing_that_a_disobedient_box_still_draws, Cuts.IGNORE
    ),
    "wrong clock": partial(
        faults.test_a_box_with_a_wrong_clock_starts_at_once_and_ends_on_time, -120
    ),
    "found charging": boxes.test_a_car_found_charging_without_a_limit_is_counted_until_it_has_followed,  # noqa: E501
    "old profiles": boxes.test_profiles_left_by_another_system_are_cleared,
    "two sockets": partial(
        habits.test_both_sockets_of_a_box_are_held, {"old_default_level": 0}, True
    ),
    "remote start": partial(
        habits.test_a_box_that_waits_is_started_and_resumes_the_same_charge_after_a_pause, True
    ),
    "power cut": partial(
        habits.test_the_zero_holds_on_a_box_that_reboots_offline_and_has_lost_the_time, ()
    ),
}


@pytest.mark.parametrize("ocpp", Ocpp)
@pytest.mark.parametrize("scenario", SCENARIOS)
def test_each_scenario_holds_in_each_dialect_with_every_frame_valid(scenario, ocpp, monkeypatch):
    bays, init = [], Bay.__init__
    monkeypatch.setattr(VirtualSite, "ocpp", ocpp)
    monkeypatch.setattr(Bay, "__init__", lambda bay, *more: bays.append(bay) or init(bay, *more))
    SCENARIOS[scenario]()
    actions = set().union(*(check_conversation(bay.frames) for bay in bays))
    assert ("GetVariables" if ocpp == Ocpp.V201 else "GetConfiguration") in actions


def test_a_need_that_the_car_states_moves_the_power_unless_the_driver_has_typed_one():
    site = VirtualSite(kw(16), lease_s=60)
    wishes = {"energy_kwh": None, "dwell_s": 0}
    old = site.bay(wishes=wishes, ocpp=Ocpp.V16).plug_in()
    new = site.bay(wishes=wishes, ocpp=Ocpp.V201, car_needs_kwh=4, car_stay_h=0.5)
    site.until(lambda: old.amps == 16, 10)
    new.plug_in()
    site.until(lambda: new.amps >= 10, 40)
    demand = new.ev.demand
    assert demand.charge.energy_kwh == pytest.approx(4)
    assert demand.charge.depart_s - demand.charge.arrived_s == pytest.approx(1800, abs=2)
    assert "NotifyEVChargingNeeds" in check_conversation(new.frames)

    site.run(10)
    demand.set_claim("a phone")
    demand.state_need(0.01, EPOCH_S + 90_000)
    new.central.box.need(1, 60, None, 3, site.now_s)
    # Each then bids by the utility that it began with.
    site.until(lambda: abs(old.amps - new.amps) <= 1, 40)
    assert demand.charge.energy_kwh == 0.01 and site.peak_kw() <= kw(16)


def test_a_need_given_as_a_flag_wins_too():
    site = VirtualSite(kw(16))
    need = {"energy_kwh": 9, "depart_s": EPOCH_S + 9000}
    bay = site.bay(wishes=need, ocpp=Ocpp.V201, car_needs_kwh=40).plug_in()
    site.run(5)
    assert bay.state.need and bay.ev.demand.charge[2:4] == (Source.EXACT, 9)


@pytest.mark.parametrize("truth", [1, 3])
def test_stated_phases_free_the_other_lines_at_the_first_reading_that_agrees(truth):
    site = site_of(16, ROTATED)
    bay = site.box("0", ocpp=Ocpp.V201, car_phases=1, car_needs_kwh=10).plug_in()
    bay.box.connectors[1].habits.car_phases = truth
    site.until(lambda: bay.state.pins.phases, FOLLOW_S)
    assert bay.state.pins.phases == truth


def test_a_restart_keeps_the_boxs_name_for_its_transaction(tmp_path):
    site = VirtualSite(kw(16), lease_s=60)
    bay = site.bay(ocpp=Ocpp.V201, state=tmp_path).plug_in()
    site.run(20)
    bay.kill_client()
    bay.start_client()
    site.run(100)
    bay.kill_client()
    assert (bay.amps, bay.stops) == (16, 0)


def test_a_reconnection_that_needs_no_setup_at_all_goes_on_charging():
    site = VirtualSite(kw(16), lease_s=60)
    bay = site.bay(ocpp=Ocpp.V201, refuses=("TxProfile",)).plug_in()
    site.run(20)
    bay.disconnect()
    bay.connect()
    site.run(100)
    assert (bay.amps, bay.stops) == (16, 0)


class Peer:
    """A box of 2.0.1 that says only what a test makes it say."""

    def __init__(self, cards=None):
        admits = (lambda card: card in cards) if cards else lambda card: True
        self.box = Wallbox({1: Control(boxes.RATING, Notices())}, EPOCH_S, admits=admits)
        self.central, self.presence = CentralSystem(self.box), self.box.first.presence
        self.central.connect("box", 0, V201)

    def call(self, action, payload):
        self.central.receive(json.dumps([2, "1", action, payload]), 0.5)
        return json.loads(self.central.poll(0.5)[0])[2]

    def event(self, kind, sequence, state=None, trigger="ChargingStateChanged", **more):
        info = {"transactionId": "a"} | ({"chargingState": state} if state else {})
        head = {"eventType": kind, "seqNo": sequence, "triggerReason": trigger}
        head["timestamp"] = format_time(EPOCH_S)
        return self.call("TransactionEvent", head | {"transactionInfo": info} | more)


def test_an_event_that_is_repeated_or_follows_the_end_changes_nothing():
    peer = Peer()
    peer.event("Started", 0, "Charging")
    peer.event("Updated", 2, "SuspendedEV")
    peer.event("Updated", 1, "Charging")
    assert peer.presence.running and peer.presence.status == "SuspendedEV"
    peer.event("Ended", 3)
    peer.event("Updated", 4, "Charging")
    assert not peer.presence.running


@pytest.mark.parametrize("card", ["good", "bad"])
def test_a_transaction_that_opens_with_the_cable_counts_from_its_card_to_its_stop(card):
    peer, token = Peer(cards={"good"}), {"idToken": card, "type": "ISO14443"}
    peer.event("Started", 0, "EVConnected", "CablePluggedIn")
    assert not peer.presence.running
    status = peer.event("Updated", 1, trigger="Authorized", idToken=token)["idTokenInfo"]["status"]
    assert peer.presence.running and peer.presence.barred == (card == "bad") == (
        status == "Invalid"
    )
    peer.event("Updated", 2, "EVConnected", "StopAuthorized", idToken=token)
    peer.event("Updated", 3, trigger="MeterValuePeriodic")
    assert not peer.presence.running


def test_neither_a_stored_nor_a_signed_sample_is_taken_for_the_draw():
    peer = Peer()
    peer.event("Started", 0, "Charging")
    power = {"measurand": "Power.Active.Import", "value": 7, "unitOfMeasure": {"unit": "kW"}}

    def reading_after(sequence, sample, **more):
        values = [{"timestamp": format_time(EPOCH_S), "sampledValue": [sample]}]
        peer.event("Updated", sequence, meterValue=values, **more)
        return peer.box.first.car.reading(1)

    assert reading_after(1, power, offline=True) is None
    assert reading_after(2, power | {"signedMeterValue": {}}) is None
    assert reading_after(3, power).power_w == 7000


def test_a_spoilt_payload_of_2_0_1_breaks_nothing(caplog):
    caplog.set_level(logging.ERROR)
    site = VirtualSite(11)
    bay = site.bay(ocpp=Ocpp.V201, car_needs_kwh=5).plug_in()
    site.run(6)
    bay.unplug()
    site.run(1)
    messages = [json.loads(frame) for direction, frame in bay.frames if direction == "out"]
    for _ in range(60):
        central = Peer().central
        for *head, payload in messages:
            central.receive(json.dumps([*head, boxes.spoilt(payload, site.random)]), 2)
            answers = [json.loads(frame)[:2] for frame in central.poll(2)]
            assert head[0] != 2 or answers[0] in ([3, head[1]], [4, head[1]])
            central.box.advance(1, 2)
            assert 0 <= central.box.state(1).held_w < 100_000


def test_both_sockets_are_found_again_though_no_event_names_them():
    wiring = """
        circuits.main.amps = 32
        bays.A = { circuit = "main", wiring = "L1 L2 L3", box = "double", connector = 1 }
        bays.B = { circuit = "main", wiring = "L1 L2 L3", box = "double", connector = 2 }
    """
    site = VirtualSite(None, lease_s=30, wiring=wiring)
    bay = site.box("double", ocpp=Ocpp.V201).plug_in(1).plug_in(2)
    site.run(30)
    bay.kill_client()
    site.run(60)
    bay.start_client()
    site.run(90)
    assert [each.car.amps for each in bay.box.connectors.values()] == [16, 16]
