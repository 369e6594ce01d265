"""What goes wrong just after a box has connected: a late boot, a backlog, unplaced sessions."""

import json
import logging
from datetime import datetime

import pytest

from bitcharge.coordinator.wallbox_simulator.habits import Habits, Meter, Ocpp, with_habits
from bitcharge.errors import InputError
from bitcharge.ev_client.wallbox.connector.offers import Order
from bitcharge.ev_client.wallbox.conversation.fields import format_time
from tests.ev_client.wallbox.peer import ScriptedBox
from tests.ev_client.wallbox.schemas import check_conversation
from tests.ev_client.wallbox.virtual import EPOCH_S, VirtualSite, kw

DOUBLE = """
circuits.main.amps = 32
bays.A = { circuit = "main", wiring = "L1 L2 L3", box = "double", connector = 1 }
bays.B = { circuit = "main", wiring = "L1 L2 L3", box = "double", connector = 2 }
"""


@pytest.fixture(autouse=True)
def whole_log(caplog):
    caplog.set_level(logging.INFO)


def serve(bay, duration_s):
    """Hang up when the central system says so, as the server does."""
    for _ in range(2 * duration_s):
        bay.site.step(0.5)
        if bay.central.is_dead(bay.site.now_s):
            bay.disconnect()
            bay.connect()


def first_call_after_s(bay):
    """Connect again, and return how long we then keep quiet."""
    bay.disconnect()
    bay.connect()
    bay.frames.clear()
    return bay.site.until(lambda: any(w == "in" and f[1] == "2" for w, f in bay.frames), 60)


@pytest.mark.parametrize("ocpp", Ocpp)
@pytest.mark.parametrize("upset", ["hangs_up", "deaf"])
@pytest.mark.parametrize(("silent_s", "within_s"), [(3, 20), (12, 50)])
def test_a_box_that_an_early_call_upsets_charges(ocpp, upset, silent_s, within_s, caplog):
    site = VirtualSite(kw(10), lease_s=60)
    bay = site.bay(ocpp=ocpp, silent_s=silent_s, early_call=(upset,))
    serve(bay, within_s)
    bay.plug_in()
    serve(bay, 30)
    assert (bay.amps, bay.most_amps) == (10, 10)
    assert "to send its boot first" in caplog.text

    bay.reboot()
    bay.connect()
    connected_s = site.now_s
    serve(bay, within_s)
    assert bay.amps == 10
    if silent_s == 3:
        assert bay.central.box.connected_s == connected_s


def test_a_box_that_never_speaks_first_is_called_after_a_second_even_after_a_bad_connection():
    site = VirtualSite(kw(10), lease_s=60)
    bay = site.bay(boots=False).plug_in()
    site.run(10)
    assert first_call_after_s(bay) == 1
    site.run(1)
    bay.habits.reply_delay_s = 5
    assert first_call_after_s(bay) == 1
    bay.habits.reply_delay_s = 0
    assert first_call_after_s(bay) == 5
    site.run(1)
    assert first_call_after_s(bay) == 1
    assert (bay.amps, bay.stops) == (10, 0)


def test_a_habit_with_an_unknown_word_is_refused():
    with pytest.raises(InputError, match="hangs_up or deaf"):
        with_habits(Habits(), ["early_call=sulks"])


@pytest.mark.parametrize("ocpp", Ocpp)
@pytest.mark.parametrize(
    "habit", ["inlet_w=5000", "null_temperature", "needs_fraction", "security_events"]
)
def test_an_odd_message_costs_no_charge(ocpp, habit, caplog):
    site = VirtualSite(kw(10), lease_s=60)
    habits = vars(with_habits(Habits(), [habit]))
    name = habit.partition("=")[0]
    bay = site.bay(ocpp=ocpp, **{name: habits[name]}).plug_in()
    site.run(40)
    assert (bay.amps, bay.stops, bay.state.draw_w, bay.state.guessed) == (10, 0, 6900, False)
    assert "fault" not in caplog.text and "disconnected" not in caplog.text
    assert not any(json.loads(frame)[0] == 4 for _, frame in bay.frames)


@pytest.mark.parametrize("ocpp", Ocpp)
def test_the_faults_of_a_simulated_box_are_logged(ocpp, caplog):
    bay = VirtualSite(kw(10)).bay(ocpp=ocpp, faults=("WeakSignal", "GroundFailure"))
    assert "reports 'WeakSignal" in caplog.text and "reports 'GroundFailure" in caplog.text
    check_conversation(bay.frames)


@pytest.mark.parametrize("ocpp", Ocpp)
@pytest.mark.parametrize("keeps_state", [False, True])
@pytest.mark.parametrize("delay_s", [0, 0.25])
def test_a_backlog_does_not_set_the_clock_back(ocpp, keeps_state, delay_s, tmp_path, caplog):
    site = VirtualSite(kw(16), lease_s=60)
    habits = {"stores_statuses": True, "stores_heartbeats": True, "takes_time": True}
    state = tmp_path if keeps_state else None
    bay = site.bay(ocpp=ocpp, state=state, reply_delay_s=delay_s, **habits).plug_in()
    site.run(20)
    bay.kill_client()
    site.run(160)
    bay.start_client()
    site.run(59)
    bay.kill_client()
    assert abs(bay.habits.clock_skew_s) < 1 and "s off" not in caplog.text
    assert bay.amps == 16


def send_sample(peer, behind_s):
    values = [{"measurand": "Power.Active.Import", "value": "0"}]
    entry = {"timestamp": format_time(EPOCH_S + peer.now_s - behind_s), "sampledValue": values}
    peer.call("MeterValues", {"connectorId": 1, "meterValue": [entry]})


def told_behind_s(peer):
    told = datetime.fromisoformat(peer.call("Heartbeat", {})[2]["currentTime"])
    return EPOCH_S + peer.now_s - told.timestamp()


def offering_box():
    """One that has caught up, and may be offering power."""
    peer = ScriptedBox(Ocpp.V16)
    peer.start()
    peer.box.time.note_caught_up()
    peer.box.first.offers.assume_accepted(Order(16, 3, 3, peer.now_s + 1000), peer.now_s)
    return peer


@pytest.mark.parametrize("gap_s", [1, 3, 6])
def test_a_backlog_that_comes_slowly_does_not_set_the_clock_back_either(gap_s):
    peer = offering_box()
    for behind_s in range(300, 100, -20):
        peer.now_s += gap_s
        send_sample(peer, behind_s)
        assert told_behind_s(peer) == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize("gap_s", [0.25, 5])
def test_a_clock_that_keeps_pace_is_believed_even_if_the_box_never_pauses(gap_s):
    peer = offering_box()
    peer.box.time.note_backlog()
    for _ in range(round(30 / gap_s)):
        peer.now_s += gap_s
        send_sample(peer, 105)
    assert told_behind_s(peer) == pytest.approx(105, abs=1)


def restart(bay):
    bay.kill_client()
    bay.site.run(60)
    bay.frames.clear()
    bay.start_client()


def names(bay):
    return {number: f"tx-{each.transaction.id}" for number, each in bay.box.connectors.items()}


@pytest.mark.parametrize(
    "habits",
    [
        {"trigger_delay_s": 0.5},
        {"trigger_delay_s": 3},
        {"trigger_delay_s": 0.5, "meter": Meter.NONE},
        {"ignores_trigger_socket": True},
        {"ignores_trigger_socket": True, "trigger_delay_s": 0.5},
        {"refuses": ("Absolute",)},
        {"refuses": ("TxProfile",)},
    ],
    ids=str,
)
def test_each_session_of_a_double_box_is_found_at_its_own_socket(habits, caplog):
    site = VirtualSite(None, lease_s=60, wiring=DOUBLE)
    bay = site.box("double", ocpp=Ocpp.V201, **habits)
    site.run(15)
    bay.plug_in(1).plug_in(2)
    site.run(20)
    restart(bay)
    site.run(45)
    assert [each.car.amps for each in bay.box.connectors.values()] == [16, 16]
    assert bay.central.box.names == names(bay) and "Wallbox fault" not in caplog.text
    check_conversation(bay.frames)


def test_a_guess_that_the_box_refuses_is_undone(caplog):
    site = VirtualSite(None, lease_s=60, wiring=DOUBLE)
    bay = site.box("double", ocpp=Ocpp.V201, ignores_trigger_socket=True).plug_in(1).plug_in(2)
    site.run(20)
    # Whichever socket is asked about, the report of the second now comes first.
    bay.box.connectors[1] = bay.box.connectors.pop(1)
    restart(bay)
    site.run(30)
    assert [each.car.amps for each in bay.box.connectors.values()] == [16, 16]
    assert bay.central.box.names == names(bay)
    assert "another socket's" in caplog.text and "Wallbox fault" not in caplog.text


@pytest.mark.parametrize("keeps_state", [False, True])
@pytest.mark.parametrize("bay_has_car", [False, True])
def test_a_socket_that_is_no_bay_is_not_taken_for_the_bay(keeps_state, bay_has_car, tmp_path):
    site = VirtualSite(kw(16), lease_s=60)
    state = tmp_path if keeps_state else None
    bay = site.bay(ocpp=Ocpp.V201, connectors=2, trigger_delay_s=0.5, state=state).plug_in(2)
    site.run(12)
    if bay_has_car:
        bay.plug_in(1)
    site.run(20)
    bay.kill_client()
    site.run(10)
    bay.start_client()
    # Without the state, the old share stays reserved for over a lease.
    site.run(40)
    site.run(40)
    stops = bay.stops
    assert bay.state.plugged == bay_has_car
    assert [each.offered_amps for each in bay.box.connectors.values()] == [16 * bay_has_car, 0]
    if bay_has_car:
        assert bay.central.box.names == names(bay)
    bay.kill_client()
    assert not (keeps_state and stops)
