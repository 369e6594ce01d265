"""What is written is what format 1 declares, and what does not fit it never stops a start."""

import copy
import json

import pytest

from bitcharge.ev_client.state.store import Store
from bitcharge.ev_client.stored import schema
from bitcharge.ev_client.stored.reader import read
from bitcharge.ev_client.wallbox.billing.backlog import Backlog
from bitcharge.ev_client.wallbox.billing.journal import read_by_box
from bitcharge.ev_client.wallbox.conversation.calls import Request
from tests.ev_client.wallbox.virtual import VirtualSite
from tests.releases.frozen import copy_state, put_record, records_in
from tests.releases.upgrade import stopped_client


def declared_part(kind, record):
    """Reading drops whatever the schema does not declare."""
    return json.loads(json.dumps(read(kind, record)))


def with_value(record, path, value):
    changed = copy.deepcopy(record)
    inner = changed
    for key in path[:-1]:
        inner = inner[key]
    inner[path[-1]] = value
    return changed


def reopened_backlog(folder):
    """Open the bills of the box `billed`, and queue one more message, which saves them."""
    with Store(folder) as store:
        backlog = Backlog("billed", store)
        backlog.take_up(read_by_box(store)["billed"], 0.0)
        backlog.add(Request("StopTransaction", {"transactionId": 1}), 0.0)
    return backlog


def test_a_charging_bay_writes_all_that_is_declared_and_no_more(tmp_path):
    site = VirtualSite(11)
    bay = site.bay(state=tmp_path).plug_in()
    site.until(lambda: bay.amps > 0, 60)
    bay.kill_client()
    [record] = records_in(tmp_path).values()
    assert record["charger"]["car"]
    assert record == declared_part(schema.Bay, record) | declared_part(schema.Stay, record)


def test_the_bills_are_written_as_declared(tmp_path):
    folder = copy_state("billed", tmp_path / "state")
    reopened_backlog(folder)
    records = records_in(folder, "billing")
    notes = records.pop("billed/notes")
    assert notes == declared_part(schema.Notes, notes)
    assert len(records) == 7
    for message in records.values():
        assert message == declared_part(schema.Message, message)


@pytest.mark.parametrize(
    ("path", "value", "complaint"),
    [
        (["charge"], {}, "charge.arrived_s is missing"),
        (["charge", "energy_kwh"], "23.5", "charge.energy_kwh is not a number"),
        (["charge", "source"], 9, "charge.source has a value that it cannot have"),
        (["draw_w"], float("nan"), "draw_w has a value that it cannot have"),
        (["lease"], [""], "lease.grant_w is missing"),
        (["charger"], [], "charger is not an object"),
        (["charger", "car", "phases"], True, "charger.car.phases is not a whole number"),
    ],
)
def test_a_bay_with_an_unreadable_record_still_charges(path, value, complaint, tmp_path, caplog):
    folder = copy_state("billed", tmp_path / "state")
    put_record(folder, "bays", "A", with_value(records_in(folder)["A"], path, value))
    site, bay = stopped_client("billed", folder)
    caplog.clear()
    bay.start_client()
    assert f"of bay A cannot be used ({complaint}), so it is set aside" in caplog.text
    bay.plug_in()
    site.until(lambda: bay.amps > 0, 200)
    bay.kill_client()


def test_a_key_of_a_later_release_is_passed_over(tmp_path, caplog):
    folder = copy_state("billed", tmp_path / "state")
    released = records_in(folder)["A"]
    put_record(folder, "bays", "A", with_value(released, ["charger", "novelty"], 1))
    _, bay = stopped_client("billed", folder)
    caplog.clear()
    bay.start_client()
    bay.kill_client()
    assert caplog.text == ""
    assert records_in(folder)["A"]["claim"] == released["claim"] != ""


def test_an_unreadable_bill_is_kept_for_a_person_and_the_others_go_on(tmp_path, caplog):
    folder = copy_state("billed", tmp_path / "state")
    released = records_in(folder, "billing")
    first, *others = (name for name in released if name.removeprefix("billed/").isdecimal())
    damaged = released[first] | {"text": "{"}
    put_record(folder, "billing", first, damaged)
    backlog = reopened_backlog(folder)
    assert [message.key for message in backlog.messages][:-1] == others
    assert "Bill it by hand" in caplog.text
    saved = records_in(folder, "billing")
    assert first not in saved
    assert [each["record"] for name, each in saved.items() if "unreadable" in name] == [damaged]


def test_one_unreadable_session_costs_the_notes_nothing_else(tmp_path, caplog):
    folder = copy_state("billed", tmp_path / "state")
    notes = records_in(folder, "billing")["billed/notes"]
    put_record(folder, "billing", "billed/notes", with_value(notes, ["sessions", 0], "lost"))
    reopened_backlog(folder)
    assert "sessions[0] is not an object" in caplog.text
    saved = records_in(folder, "billing")["billed/notes"]
    assert saved == notes | {"sessions": notes["sessions"][1:]}
