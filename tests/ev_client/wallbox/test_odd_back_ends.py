"""Back ends whose ids repeat, whose answers are lost or incomplete, and that refuse."""

import json
from pathlib import Path

import pytest

from bitcharge.ev_client.state.store import Store
from tests.ev_client.state.test_store import full_disk
from tests.ev_client.wallbox.billed import TWO_SOCKETS, Billed

START = "StartTransaction"
STOP = "StopTransaction"


def answer_with(billed, action, change):
    """`change` gets the usual reply to that action, and returns the one to send."""
    usual = billed.answer

    def answer(unique_id, called, payload):
        frame = json.loads(usual(unique_id, called, payload))
        is_changed = called == action and frame[0] == 3
        return json.dumps([3, unique_id, change(frame[2])] if is_changed else frame)

    billed.answer = answer


def in_use(reply):
    return reply | {"idTagInfo": {"status": "ConcurrentTx"}}


def two_sockets(named):
    billed = Billed(wiring=TWO_SOCKETS)
    answer_with(billed, START, lambda reply: reply | {"transactionId": named})
    return billed, billed.box.connectors[1], billed.box.connectors[2]


def plug_in(billed, socket):
    socket.plug_in(billed.site.now_s)
    billed.site.until(lambda: socket.car.amps, 90)


@pytest.mark.parametrize("named", [1, 0, -1, 2**40, "one"])
@pytest.mark.parametrize("leaves", [1, 2])
def test_sessions_to_which_the_back_end_gives_one_id_end_one_by_one(named, leaves):
    billed, first, second = two_sockets(named)
    plug_in(billed, first)
    plug_in(billed, second)
    assert 0 < first.transaction.id != second.transaction.id > 0
    billed.bay.unplug(leaves)
    stays = second if leaves == 1 else first
    billed.site.run(20)
    assert stays.car.amps == 16 and billed.site.fullest <= 1
    assert [charger.state.plugged for charger in billed.bay.chargers] == [leaves != 1, leaves != 2]
    billed.bay.unplug(stays.number)
    billed.site.run(2)
    assert billed.ids() == ["start", "start", named, named]


@pytest.mark.parametrize("is_up", [True, False])
@pytest.mark.parametrize("overlaps", [True, False])
@pytest.mark.parametrize("repeats_id", [True, False])
def test_the_log_names_sessions_that_the_back_end_cannot_tell_apart(
    is_up, overlaps, repeats_id, caplog
):
    billed = Billed(up=is_up, wiring=TWO_SOCKETS)
    if repeats_id:
        answer_with(billed, START, lambda reply: reply | {"transactionId": 1})
    plug_in(billed, billed.box.connectors[1])
    if not overlaps:
        billed.bay.unplug(1)
        billed.site.run(2)
    plug_in(billed, billed.box.connectors[2])
    if overlaps:
        billed.bay.unplug(1)
    billed.bay.unplug(2)
    billed.site.run(2)
    billed.up = True
    billed.site.until(lambda: len(billed.of(STOP)) == 2, 90)
    told = [line for line in caplog.messages if "Check both by hand" in line]
    assert len(told) == (1 if overlaps and repeats_id else 0)
    assert all('"connectorId": 2' in line for line in told)


@pytest.mark.parametrize("keeps_notes", [True, False])
def test_an_id_that_is_in_use_is_not_given_out_again_after_a_restart(keeps_notes):
    billed, first, second = two_sockets(1)
    plug_in(billed, first)
    if not keeps_notes:
        billed.disk.kept.clear()
    billed.restart()
    second.plug_in(billed.site.now_s)
    billed.site.run(2)
    assert first.transaction.id == 1 and second.transaction.id > 1


def test_a_remote_stop_that_could_mean_either_car_stops_neither(caplog):
    billed, first, second = two_sockets(1)
    plug_in(billed, first)
    plug_in(billed, second)
    assert billed.call("RemoteStopTransaction", transactionId=1) == {"status": "Rejected"}
    assert first.transaction and second.transaction and "could mean either car" in caplog.text
    billed.bay.unplug(1)
    billed.site.run(2)
    assert billed.call("RemoteStopTransaction", transactionId=1) == {"status": "Accepted"}
    assert second.transaction is None


@pytest.mark.parametrize("loss", ["timeout", "link", "crash", "error"])
def test_a_car_goes_on_when_its_repeated_start_is_called_concurrent(loss, caplog):
    billed = Billed()
    answer_with(billed, START, in_use)
    billed.failing = {START}
    billed.unanswered = set() if loss == "error" else {START}
    billed.connector.plug_in(billed.site.now_s, "Ann")
    billed.site.until(lambda: billed.bay.amps, 90)
    if loss == "link":
        billed.relay.uplink.disconnect(billed.site.now_s)
    elif loss == "crash":
        billed.restart()
    billed.unanswered = set()
    billed.failing = set()
    billed.site.until(lambda: billed.of(START), 130)
    billed.site.run(70)
    assert billed.bay.amps == 16 and "so the car goes on" in caplog.text
    billed.bay.unplug()
    billed.site.run(2)
    assert billed.ids() == ["start", 4711]


@pytest.mark.parametrize("status", ["Blocked", "Expired", "Invalid", "ConcurrentTx", "NoCredit"])
@pytest.mark.parametrize("late", [False, True])
def test_every_refusal_of_a_first_start_stops_the_car_and_is_logged(status, late, caplog):
    billed = Billed(up=not late)
    answer_with(billed, START, lambda reply: reply | {"idTagInfo": {"status": status}})
    assert billed.charges() == late
    billed.up = True
    billed.site.run(10)
    assert billed.bay.amps == 0
    assert f"refused the card 'Ann' with '{status}', so its car gets no power" in caplog.text


@pytest.mark.parametrize("action", ["Authorize", START])
@pytest.mark.parametrize(
    ("status", "advice"),
    [("ConcurrentTx", "any number of concurrent sessions"), ("Invalid", "register it there")],
)
def test_a_refusal_of_the_card_of_remote_starts_says_what_to_set(action, status, advice, caplog):
    billed = Billed()
    answer_with(billed, action, lambda reply: reply | {"idTagInfo": {"status": status}})
    billed.charges("bitcharge")
    assert "--remote-start gives every car this card" in caplog.text and advice in caplog.text


def test_the_manual_says_what_to_set_for_the_card_of_remote_starts():
    manual = (Path(__file__).parents[3] / "docs/wallbox.md").read_text(encoding="utf-8")
    [line] = [line for line in manual.splitlines() if "the card `bitcharge`" in line]
    assert "--remote-start" in line and "any number of sessions" in line


def boots_when_asked(billed):
    receive = billed.box.receive

    def receive_and_boot(frame, now_s):
        if '"requestedMessage":"BootNotification"' in frame:
            billed.box.post("BootNotification", {"chargePointVendor": "v", "chargePointModel": "m"})
            billed.bay.central.receive(
                json.dumps([3, json.loads(frame)[1], {"status": "Accepted"}]), now_s
            )
        else:
            receive(frame, now_s)

    billed.box.receive = receive_and_boot


@pytest.mark.parametrize("knows_boot", [False, True])
def test_a_back_end_that_takes_nothing_before_a_boot_gets_one_and_then_the_bill(knows_boot):
    billed = Billed(boots=knows_boot)
    boots_when_asked(billed)
    billed.calls.clear()
    billed.failing = {"Authorize", START, "MeterValues", STOP}
    assert billed.charges()
    reply = billed.call("TriggerMessage", requestedMessage="BootNotification")
    assert reply == {"status": "Accepted"}
    billed.site.until(lambda: billed.of("BootNotification"), 5)
    billed.failing = set()
    billed.bay.unplug()
    billed.site.run(40)
    assert billed.ids() == ["start", 4711]


def test_a_trigger_for_a_boot_waits_for_a_box_that_is_away():
    billed = Billed(boots=False)
    boots_when_asked(billed)
    billed.bay.disconnect()
    billed.relay.detach()
    assert billed.call("TriggerMessage", requestedMessage="BootNotification") == "GenericError"
    billed.bay.connect()
    billed.relay.attach()
    billed.site.run(5)
    assert billed.of("BootNotification") == [{"chargePointVendor": "v", "chargePointModel": "m"}]


def test_a_box_that_will_not_send_a_boot_is_named(caplog):
    billed = Billed(boots=False)
    reply = billed.call("TriggerMessage", requestedMessage="BootNotification")
    assert reply == {"status": "NotImplemented"} and "restart the wallbox" in caplog.text


@pytest.mark.parametrize(
    "empty",
    [None, [], {}, "ok", {"idTagInfo": {"status": "Accepted"}}, {"transactionId": None}],
    ids=str,
)
def test_a_start_that_gets_no_id_is_sent_again(empty, caplog):
    billed = Billed()
    answer_with(billed, START, lambda reply: empty if len(billed.of(START)) < 3 else reply)
    assert billed.charges()
    billed.bay.unplug()
    billed.site.run(2)
    assert billed.ids() == ["start", "start", "start", 4713]
    assert "answered with no transaction id" in caplog.text


def test_a_start_that_never_gets_an_id_is_left_to_a_person_with_its_stop(caplog):
    billed = Billed()
    answer_with(billed, START, lambda _reply: None)
    assert billed.charges()
    billed.bay.unplug()
    billed.site.run(4500, 20)
    by_hand = [line for line in caplog.messages if "ill it by hand" in line]
    assert len(by_hand) == 2 and "meterStart" in by_hand[0] and "meterStop" in by_hand[1]
    assert not billed.relay.backlog.messages


@pytest.mark.parametrize("start_was_delivered", [False, True])
def test_a_stop_waits_for_a_disk_that_cannot_be_read_and_then_has_the_back_ends_id(
    start_was_delivered, caplog
):
    billed = Billed(up=False)
    assert billed.charges()
    billed.up = start_was_delivered
    billed.site.run(5)
    billed.disk.readable = False
    billed.restart()
    billed.up = True
    billed.bay.unplug()
    billed.site.run(25)
    assert not billed.of(STOP) and "waits until --state can be read" in caplog.text
    billed.disk.readable = True
    billed.site.run(25)
    assert billed.ids() == ["start", 4711]
    assert {each["transactionId"] for each in billed.of("MeterValues")} == {4711}
    assert list(billed.disk.kept) == ["box/notes"]


def test_billing_is_whole_after_a_start_on_a_full_disk_that_is_then_mended(tmp_path):
    billed = Billed(up=False)
    with Store(tmp_path) as billed.disk:
        billed.restart()
        assert billed.charges()
    with full_disk():
        billed.disk = Store(tmp_path)
        billed.restart()
        billed.up = True
        billed.site.run(5)
    with billed.disk:
        billed.site.run(15)
        billed.bay.unplug()
        billed.site.run(15)
        assert billed.disk.flush()
    assert billed.ids() == ["start", 4711]
    with Store(tmp_path) as store:
        assert list(store.read_billing()) == ["box/notes"]
