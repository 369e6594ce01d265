"""The `--state` folders of the release open whole."""

import copy
import json
from functools import partial
from unittest.mock import patch

import pytest

from bitcharge.common.process.notices import ignore
from bitcharge.ev_client.bidding.bidder import Bidder
from bitcharge.ev_client.bidding.preferences import Preferences
from bitcharge.ev_client.protocol.charger import InstantCharger
from bitcharge.ev_client.protocol.demand import Demand
from bitcharge.ev_client.protocol.ev import Ev
from bitcharge.ev_client.protocol.footprint import Footprint
from bitcharge.ev_client.state.keeper import Keeper
from bitcharge.ev_client.state.store import Store
from tests.ev_client.driver.phones import Phone
from tests.ev_client.wallbox.backend import Backend
from tests.ev_client.wallbox.test_wallbox_server import dial
from tests.releases.frozen import RELEASE, copy_state, records_in
from tests.releases.upgrade import AWAY_S, stopped_client
from tests.support import free_port, wait_for

BOXES = ["billed", "modern", "odd", "forgetful", "overriding", "pausing", "barring"]
CLAIMING_PHONE = "fixture-phone-00000000"


def assert_holds(found, expected, place="the store"):
    """Every expected value is there, in its place. A later release may add keys."""
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert key in found, f"{place} has lost {key}"
            assert_holds(found[key], value, f"{place}/{key}")
    elif isinstance(expected, list):
        assert len(found) == len(expected), place
        for index, value in enumerate(expected):
            assert_holds(found[index], value, f"{place}/{index}")
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, rel=0, abs=1e-5), place
    else:
        assert found == expected, place
        assert isinstance(found, bool) == isinstance(expected, bool), place


def after_the_restart(record):
    """What a new process should save at once, if all that it read has arrived."""
    expected = copy.deepcopy(record)
    if "charge" not in record:
        return expected
    expected["unix_s"] += AWAY_S
    expected["charge"]["delivered_kwh"] += record["draw_w"] * AWAY_S / 3.6e6
    # The draw is measured anew. The energy above shows that the stored one was read.
    del expected["draw_w"]
    # The station's run and its books count again only once that station is heard.
    expected["lease"][0] = ""
    expected["lease"][3] = 0
    return expected


@pytest.mark.parametrize("box_id", BOXES)
def test_every_value_of_a_bay_is_taken_up_and_saved_under_the_same_name(box_id, tmp_path, caplog):
    folder = copy_state(box_id, tmp_path / "state")
    released = records_in(folder)
    _, client = stopped_client(box_id, folder)
    caplog.clear()
    # The first save replaces every record with one made from the running objects.
    client.start_client()
    saved = records_in(folder)
    client.kill_client()
    assert_holds(saved, {bay: after_the_restart(record) for bay, record in released.items()})
    assert caplog.text == ""


@pytest.mark.parametrize(("box_id", "bay"), [("billed", "A"), ("modern", "B")])
def test_the_whole_lease_is_taken_up_once_its_station_is_heard(box_id, bay, tmp_path):
    folder = copy_state(box_id, tmp_path / "state")
    lease = records_in(folder)[bay]["lease"]
    site, client = stopped_client(box_id, folder)
    with patch.object(site.random, "randbytes", return_value=bytes.fromhex(lease[0])):
        site.start_station(first_run=True)
    client.start_client()
    assert site.granted_kw == lease[1] / 1000 > 0
    for broadcast in site.station.tick(site.now_s):
        for ev in client.evs:
            ev.receive(broadcast, site.now_s)
    client.client.keeper.see(site.now_s)
    saved = records_in(folder)
    client.kill_client()
    assert saved[bay]["lease"] == lease


def test_a_car_without_a_wallbox_is_taken_up(tmp_path):
    folder = copy_state("no-wallbox", tmp_path / "state")
    released = records_in(folder)[""]
    now_s = released["lease"][4] - 1
    unix_s = released["unix_s"] + AWAY_S
    wishes = Preferences(energy_kwh=20, depart_s=unix_s + 600)
    demand = Demand(partial(Bidder, wishes), lambda at_s: at_s - now_s + unix_s, now_s)
    ev = Ev(demand, InstantCharger(), 1, bytes, ignore, Footprint())
    with Store(folder) as store:
        keeper = Keeper(store)
        keeper.add(ev, None, wishes, now_s)
        keeper.save_all(now_s)
    assert ev.lease.grant_w == 7000
    assert_holds(records_in(folder)[""], after_the_restart(released))


def start_on(site, folder, *flags):
    """A real ev-client for the box with the bills. Return it and the box's port."""
    port = free_port()
    served = ("--site", RELEASE / "bays.toml", "--bay", "A", "--ocpp-port", port)
    ev = site.ev(*served, "--state", folder, *flags)
    wait_for(lambda: "looking for" in ev.log, "the ev-client", 60)
    return ev, port


def test_the_unsent_bills_reach_the_back_end_in_order_and_under_its_ids(site):
    folder = copy_state("billed", site.folder / "state")
    released = records_in(folder, "billing")
    notes = released.pop("billed/notes")
    refused = {name: released.pop(name) for name in list(released) if "refused" in name}
    assert (len(released), len(refused)) == (5, 1)
    with Backend() as backend:
        backend.next_id = 9000
        start_on(site, folder, "--backend", backend.url)
        wait_for(lambda: len(records_in(folder, "billing")) == 2, "an empty queue", 60)

    expected = [(each["action"], json.loads(each["text"])) for each in released.values()]
    # These readings are of the session that began while the back end was down.
    for _, reading in expected[-2:]:
        reading["transactionId"] = 9000
    assert backend.calls == [("BootNotification", notes["boot"]), *expected]
    assert backend.logins == [("/ocpp/billed", None)]

    notes["boot_due"] = False
    notes["sessions"][-1]["answer"] = {"idTagInfo": {"status": "Accepted"}, "transactionId": 9000}
    assert_holds(records_in(folder, "billing"), {"billed/notes": notes, **refused})


def test_the_back_ends_verdicts_on_cards_hold_while_it_is_down(site):
    folder = copy_state("billed", site.folder / "state")
    ev, port = start_on(site, folder, "--backend", Backend().url, "--known-cards-only")
    wait_for(lambda: "The back end is down" in ev.log, "the failed dial")

    def verdict(connection, card):
        connection.send(json.dumps([2, card, "Authorize", {"idTag": card}]))
        while True:
            kind, unique_id, payload, *_ = json.loads(connection.recv(30))
            if (kind, unique_id) == (3, card):
                return payload["idTagInfo"]["status"]

    with dial(port, "billed") as connection:
        assert verdict(connection, "simulator") == "Accepted"
        assert verdict(connection, "blocked-card") == "Invalid"


def test_a_printed_sign_still_leads_to_the_charge_and_only_for_the_phone_that_claimed_it(site):
    folder = copy_state("billed", site.folder / "state")
    secret = json.loads((folder / "signs.json").read_text())["bays"]["A"]
    url = f"http://127.0.0.1:{free_port()}"
    start_on(site, folder, "--driver-port", url.rpartition(":")[2], "--driver-url", url)
    link = f"{url}/{secret}"
    cookie = {"Cookie": f"phone={CLAIMING_PHONE}"}
    wait_for(lambda: Phone().get(link).status, "the driver's page")
    answer = Phone().send(f"{link}/need", headers=cookie)
    assert answer.status == 200, answer.text
    assert answer.json["energy_kwh"] == 23.5
    assert answer.json["delivered_kwh"] >= 0.12
    assert "claimed" in Phone().get(link).text
