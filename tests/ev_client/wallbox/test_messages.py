"""Single messages that real wallboxes send, in both versions of OCPP."""

import json
import re
from itertools import permutations

import pytest
from ocpp.messages import MessageType, get_validator

from bitcharge.coordinator.wallbox_simulator.habits import Ocpp
from bitcharge.ev_client.wallbox.conversation.central import DIALECTS
from bitcharge.ev_client.wallbox.events import CURRENT, POWER
from tests.ev_client.wallbox.peer import ScriptedBox


@pytest.fixture(params=Ocpp)
def peer(request):
    peer = ScriptedBox(request.param)
    peer.start()
    return peer


def power(watts, **more):
    return {"measurand": POWER, "value": watts, **more}


@pytest.mark.parametrize(
    "other",
    [
        power(9000, location="Inlet"),
        power(1000, location="Inlet"),
        power(9000, location="Body"),
        power(9000, context="Transaction.Begin"),
        power(9000, context="Transaction.End"),
        power(9000, phase="L1-L2"),
        power(3900),
    ],
    ids=str,
)
def test_a_value_is_chosen_by_what_it_is_and_not_by_its_place(peer, other):
    for values in permutations([power(4000, location="Outlet"), other]):
        assert peer.meter(list(values)) == 4000


def test_the_currents_of_the_inlet_are_not_mixed_with_the_power_of_the_outlet(peer):
    inlet = {"measurand": CURRENT, "value": 30, "location": "Inlet"}
    peer.meter([power(4000), *(inlet | {"phase": line} for line in ("L1", "L2", "L3"))])
    assert peer.box.first.car.reading(peer.now_s).lines_a == ()


def test_the_inlet_counts_only_until_the_outlet_has_been_heard_of(peer):
    inlet = [power(9000, location="Inlet")]
    assert peer.meter(inlet) == 9000
    assert peer.meter([power(4000)], inlet) == 4000
    assert peer.meter(inlet) == 4000


@pytest.mark.parametrize(
    "broken",
    [
        {"measurand": "Temperature", "value": None},
        {"measurand": CURRENT, "value": None},
        {"measurand": CURRENT},
        {"measurand": POWER, "value": "n/a"},
        {"measurand": POWER, "value": 10**400},
        {"measurand": POWER, "value": 1, "unitOfMeasure": {"multiplier": 999}},
        {"measurand": POWER, "value": "2e4", "format": "SignedData", "signedMeterValue": {}},
        None,
        "Temperature",
    ],
    ids=lambda broken: str(broken)[:70],
)
def test_a_value_that_cannot_be_read_costs_no_other(peer, broken):
    assert peer.meter([broken, power(11_000), broken], None) == 11_000


def test_a_null_is_read_as_a_field_that_is_left_out(peer):
    fields = ("phase", "location", "context", "unit", "unitOfMeasure", "signedMeterValue")
    assert peer.meter([power(11_000, **dict.fromkeys(fields))]) == 11_000


@pytest.mark.parametrize("action", ["BootNotification", "Heartbeat"])
@pytest.mark.parametrize("fraction_s", [0, 0.0004, 0.25])
def test_the_time_always_has_a_fraction_of_a_second(peer, action, fraction_s):
    peer.now_s += fraction_s
    told = peer.call(action, {})[2]["currentTime"]
    assert re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}Z", told)


def notify_event(peer, **event):
    usual = {"component": {"name": "EVSE"}, "variable": {"name": "Problem"}, "trigger": "Delta"}
    return peer.call("NotifyEvent", {"eventData": [usual | {"actualValue": "true"} | event]})


def report_fault(peer, code, detail=None):
    if peer.ocpp == Ocpp.V201:
        return notify_event(peer, techCode=code, techInfo=detail)
    status = {"connectorId": 1, "status": "Charging", "errorCode": code}
    return peer.call("StatusNotification", status | {"vendorErrorCode": detail})


def test_each_different_fault_is_logged_once_however_many_came_before(peer, caplog):
    faults = [("WeakSignal",), *(("OtherError", f"E{n}%s") for n in range(8)), ("GroundFailure",)]
    for fault in faults * 2:
        peer.now_s += 1
        assert report_fault(peer, *fault) == [3, "1", {}]
    lines = [line for line in caplog.messages if "reports" in line]
    assert len(lines) == len(faults)
    assert all(fault[-1] in line for fault, line in zip(faults, lines, strict=True))


def test_a_flood_of_different_faults_does_not_flood_the_log(peer, caplog):
    for number in range(500):
        report_fault(peer, f"E{number}")
    assert 30 < len(caplog.messages) < 50


def test_a_fault_whose_details_keep_changing_hides_no_other(peer, caplog):
    for number in range(100):
        report_fault(peer, "Weak%sSignal", f"-{number} dBm")
    report_fault(peer, "GroundFailure")
    assert "GroundFailure" in caplog.messages[-1] and len(caplog.messages) < 50


@pytest.mark.parametrize(
    ("event", "is_fault"),
    [
        ({}, True),
        ({"variable": {"name": "Tripped"}}, True),
        ({"variable": {"name": "Temperature"}, "actualValue": "91", "trigger": "Alerting"}, True),
        ({"variable": {"name": "AvailabilityState"}, "actualValue": "Faulted"}, True),
        ({"variable": {"name": "AvailabilityState"}, "actualValue": "Occupied"}, False),
        ({"actualValue": "false", "techCode": "CX002"}, False),
        ({"cleared": True}, False),
    ],
    ids=str,
)
def test_an_event_is_logged_only_if_it_is_a_fault(event, is_fault, caplog):
    assert notify_event(ScriptedBox(Ocpp.V201), **event) == [3, "1", {}]
    assert ("The wallbox reports" in caplog.text) == is_fault


def test_a_notification_that_we_have_no_use_for_gets_a_valid_answer(peer):
    assert peer.call("SecurityEventNotification", {"type": "StartupOfTheDevice"}) == [3, "1", {}]
    for action in DIALECTS[f"ocpp{peer.ocpp}"].fixed_replies:
        kind, _, payload = peer.call(action, {})
        assert kind == MessageType.CallResult
        get_validator(kind, action, str(peer.ocpp)).validate(payload)


def test_each_version_refuses_with_its_own_codes(peer):
    code = {Ocpp.V16: "FormationViolation", Ocpp.V201: "FormatViolation"}[peer.ocpp]
    assert peer.call("StatusNotification", {})[:3] == [4, "1", code]
    assert peer.call("Dance", {})[:3] == [4, "1", "NotImplemented"]


def test_a_frame_that_is_nested_too_deeply_to_pass_on_is_ignored(peer, caplog):
    assert peer.send([2, "1", "Heartbeat", {"deep": json.loads("[" * 40 + "]" * 40)}]) == []
    assert "not OCPP-J" in caplog.text
