"""The relay to a billing back end, in virtual time."""

import json

import pytest

from bitcharge.ev_client.state.store import FILE_NAME, Store
from bitcharge.ev_client.wallbox.billing import backlog as backlog_module
from tests.ev_client.wallbox.billed import TWO_SOCKETS, Billed
from tests.ev_client.wallbox.virtual import kw

SIGNED = {"format": "SignedData", "value": 'OCMF|{"RV":1.10, "é":"\\u00e9"}|{"SD":"3045"}'}


@pytest.mark.parametrize("known_only", [False, True])
def test_the_back_end_decides_on_cards_and_is_remembered_while_it_is_down(known_only):
    billed = Billed(known_only=known_only)
    billed.bad_cards = {"Bad"}
    assert billed.charges("Ann") and not billed.charges("Bad")
    billed.up = False
    billed.restart()
    assert billed.charges("ANN") and not billed.charges("Bad")
    assert billed.charges("New") != known_only
    billed.up, billed.bad_cards = True, {"New"}
    billed.site.until(lambda: len(billed.of("StartTransaction")) == 5 and not billed.bay.amps, 9)


@pytest.mark.parametrize("trouble", [{"up": False}, {"deaf": True}, {"boot_status": "Pending"}])
def test_sessions_go_on_without_the_back_end_and_reach_it_under_its_own_ids(trouble):
    billed = Billed(up=False)
    vars(billed).update({"up": True} | trouble)
    assert billed.charges() and billed.charges()
    billed.restart()
    assert not billed.ids()
    billed.up, billed.deaf, billed.boot_status = True, False, "Accepted"
    billed.site.run(70)
    billed.site.until(lambda: billed.bay.amps == 16, 60)
    assert billed.call("RemoteStopTransaction", transactionId=4712) == {"status": "Accepted"}
    billed.site.run(2)
    assert billed.ids() == ["start", 4711, "start", 4712]
    assert {each["transactionId"] for each in billed.of("MeterValues")} == {4711, 4712}
    assert list(billed.disk.kept) == ["box/notes"]


def test_a_session_that_never_got_an_id_in_the_box_gets_the_back_ends():
    billed = Billed(learns_offline_ids=False)
    billed.bay.disconnect()
    billed.charges()
    billed.bay.unplug()
    billed.bay.connect()
    billed.site.run(5)
    assert billed.ids() == ["start", 4711]
    assert {each["transactionId"] for each in billed.of("MeterValues")} == {4711}


def test_a_stop_with_no_id_ends_the_session_that_began_offline():
    billed = Billed(wiring=TWO_SOCKETS, learns_offline_ids=False)
    first, second = billed.box.connectors[1], billed.box.connectors[2]
    billed.bay.disconnect()
    first.plug_in(billed.site.now_s, "Ann")
    billed.site.run(25)
    billed.bay.connect()
    billed.site.run(25)
    second.plug_in(billed.site.now_s, "Ben")
    billed.site.run(25)
    first.unplug(billed.site.now_s)
    billed.site.run(5)
    assert billed.ids() == ["start", "start", 4711]


def test_a_stop_that_may_be_of_either_socket_is_named_in_the_log(caplog):
    billed = Billed(wiring=TWO_SOCKETS, learns_offline_ids=False)
    billed.bay.disconnect()
    for connector in billed.box.connectors.values():
        connector.plug_in(billed.site.now_s, "Ann")
    billed.site.run(25)
    billed.bay.connect()
    billed.site.run(25)
    billed.connector.unplug(billed.site.now_s)
    billed.site.run(5)
    assert "names no session" in caplog.text and "bill both by hand" in caplog.text


def test_the_box_is_not_answered_before_the_disk_has_its_message_and_a_repeat_counts_once():
    billed = Billed(up=False)
    billed.disk.works = False
    assert not billed.charges() and billed.connector.transaction.id == -1
    billed.disk.works = True
    billed.restart()
    billed.site.until(lambda: billed.bay.amps, 100)
    billed.disk.works = False
    billed.bay.unplug()
    billed.site.run(35)
    billed.restart()
    billed.up = True
    billed.site.run(5)
    assert billed.ids() == ["start", 4711]
    assert sum("StopTransaction" in frame for _, frame in billed.bay.frames) > 2


def test_a_call_that_the_box_is_slow_to_answer_does_not_delay_a_cut():
    billed = Billed()
    billed.charges()
    receive, held = billed.box.receive, []
    billed.box.receive = lambda f, s: held.append(f) if "Trigger" in f else receive(f, s)
    billed.send("TriggerMessage", requestedMessage="MeterValues")
    billed.site.until(lambda: held, 1)
    billed.site.limit_kw = kw(8)
    billed.site.until(lambda: billed.box.offered_amps <= 8, 1)
    billed.site.run(20)
    receive(held[0], billed.site.now_s)
    billed.site.run(1)
    assert billed.replies == [{"status": "Accepted"}]


def test_readings_are_thinned_to_what_the_back_end_asks_for_but_signed_ones_never():
    billed = Billed()
    billed.call("ChangeConfiguration", key="metervaluesampleinterval", value="30")
    billed.call("ChangeConfiguration", key="MeterValuesSampledData", value="Current.Import")
    (*_, setting) = (json.loads(f)[3] for _, f in billed.bay.frames if "ChangeConfig" in f)
    assert setting["value"] == "Current.Import,Power.Active.Import,Energy.Active.Import.Register"
    billed.charges()
    signed = {"connectorId": 1, "meterValue": [{"timestamp": "x", "sampledValue": [SIGNED]}]}
    for _ in range(3):
        billed.box.post("MeterValues", signed, billed.connector.transaction)
    billed.site.run(50)
    readings = billed.of("MeterValues")
    assert readings.count(signed | {"transactionId": 4711}) == 3 and len(readings) == 3 + 3


@pytest.mark.parametrize(
    "action", ["InstallCertificate", "SetNetworkProfile", "setchargingprofile"]
)
def test_a_call_that_is_not_known_to_be_harmless_never_reaches_the_box(action):
    billed = Billed()
    assert billed.call(action) == "NotSupported"
    assert billed.call("RemoteStopTransaction") == "FormationViolation"
    assert not any(action in frame for _, frame in billed.bay.frames)


def test_a_message_that_the_back_end_calls_an_error_is_tried_again_and_at_last_put_aside(caplog):
    billed = Billed()
    billed.failing = {"StartTransaction"}
    assert billed.charges()
    billed.failing = {"StopTransaction"}
    billed.bay.unplug()
    billed.site.run(600, 5)
    assert billed.ids() == ["start"] and billed.relay.backlog.messages
    billed.site.run(3600, 10)
    assert not billed.relay.backlog.messages and "Bill it by hand" in caplog.text
    assert any("refused" in key for key in billed.disk.kept)


def test_a_full_queue_drops_plain_readings_first_and_then_lets_no_session_start(
    monkeypatch, caplog
):
    monkeypatch.setattr(backlog_module, "READINGS_BYTES", 1500)
    monkeypatch.setattr(backlog_module, "MAX_BYTES", 2400)
    billed = Billed(up=False)
    sessions = next(count for count in range(9) if not billed.charges())
    assert sessions >= 2 and billed.relay.backlog.bytes < 2600
    assert "plain readings are being dropped" in caplog.text
    assert "queue for the back end is full" in caplog.text
    billed.up = True
    billed.site.run(20)
    assert billed.ids()[: 2 * sessions] == [x for n in range(sessions) for x in ("start", 4711 + n)]


def test_billing_records_are_saved_from_a_damaged_store(tmp_path):
    with Store(tmp_path) as store:
        store.write({"A": {"kwh": 12.5}}, 0)
        store.read_billing()
        store.keep({"box/1": {"n": 1}, "box/2": {"n": 2}}, 0)
        store.keep({"box/1": None}, 0)
        assert store.flush()
    path = tmp_path / FILE_NAME
    path.write_bytes(path.read_bytes().replace(b"12.5", b"92.5"))
    for _ in range(2):
        with Store(tmp_path) as store:
            assert store.read_billing() == {"box/2": {"n": 2}} and not store.found.get("A")
            store.write({"A": {}}, 0)


def test_a_car_charges_on_while_neither_the_disk_nor_the_back_end_takes_its_readings():
    billed = Billed()
    assert billed.charges()
    billed.disk.works = False
    billed.up = False
    billed.site.run(200)
    assert billed.bay.amps > 0 and billed.bay.stops == 0
    readings = len(billed.of("MeterValues"))
    billed.up = True
    billed.site.run(1)
    assert len(billed.of("MeterValues")) >= readings + 200 // billed.box.habits.sample_interval_s


def test_a_box_whose_start_waits_for_the_back_end_is_not_told_to_start_again(caplog):
    billed = Billed(up=False, waits_for_start=True, flags={"remote_start": True})
    billed.disk.works = False
    assert not billed.charges()
    billed.site.run(60)
    assert sum("RemoteStartTransaction" in frame for _, frame in billed.bay.frames) == 1
    assert "did not accept a remote start" not in caplog.text
    assert billed.site.granted_kw == 0
    billed.up = True
    billed.site.until(lambda: billed.bay.amps, 20)
