"""What `--keep-sessions` makes of a box's reports, and how the store keeps it."""

import codecs
import csv
import io
import sqlite3
from contextlib import closing

import pytest

from bitcharge.coordinator.logs import read_log
from bitcharge.coordinator.wallbox_simulator.habits import Meter, Ocpp
from bitcharge.ev_client.owner.months import Month, Total, as_csv, totals_of
from bitcharge.ev_client.state.archive import Archive, KeptSession
from bitcharge.ev_client.state.store import FILE_NAME, Store
from bitcharge.ev_client.wallbox.conversation.fields import format_time
from bitcharge.ev_client.wallbox.logbook.page import Page
from tests.ev_client.owner.month import Garage, faults
from tests.ev_client.wallbox.peer import ScriptedBox
from tests.ev_client.wallbox.virtual import EPOCH_S, VirtualSite, kw
from tests.releases.frozen import copy_state, records_in

DAY_S = 86_400


class Kept:
    """A scripted box with two sockets, whose sessions are kept for 30 days."""

    def __init__(self, folder, ocpp=Ocpp.V16):
        self.folder = folder
        self.ocpp = ocpp
        self.store = None
        self.restart()

    def restart(self):
        now_s = self.peer.now_s if self.store else 1000.0
        if self.store:
            self.store.__exit__()
        self.store = Store(self.folder).__enter__()
        self.peer = ScriptedBox(self.ocpp, connectors=2)
        self.peer.now_s = now_s
        self.archive = Archive(self.store, 30, lambda: EPOCH_S + self.peer.now_s)
        for number, name in ((1, "A"), (2, "B")):
            page = Page(name, self.peer.box.controls[number], self.archive)
            self.peer.box.logbook.add_page(number, page)

    def stamp(self, ago_s):
        return format_time(EPOCH_S + self.peer.now_s - ago_s)

    def start(self, connector, register_wh, card="card", ago_s=0):
        start = {"connectorId": connector, "idTag": card, "meterStart": register_wh}
        answer = self.peer.call("StartTransaction", start | {"timestamp": self.stamp(ago_s)})
        return answer[2]["transactionId"]

    def stop(self, transaction_id, register_wh, ago_s=0):
        stop = {"transactionId": transaction_id, "meterStop": register_wh}
        more = {"timestamp": self.stamp(ago_s), "reason": "EVDisconnected"}
        self.peer.call("StopTransaction", stop | more)

    def read(self, connector, transaction_id, register_wh):
        values = [{"timestamp": self.stamp(0), "sampledValue": [{"value": str(register_wh)}]}]
        place = {"connectorId": connector, "transactionId": transaction_id}
        self.peer.call("MeterValues", place | {"meterValue": values})

    def event(self, kind, sequence, context=None, kwh=None, **more):
        head = {"eventType": kind, "seqNo": sequence, "triggerReason": "Authorized"}
        head |= {"timestamp": self.stamp(0), "transactionInfo": {"transactionId": "t"}}
        if context:
            value = {"value": kwh, "context": context, "unitOfMeasure": {"unit": "kWh"}}
            more["meterValue"] = [{"timestamp": self.stamp(0), "sampledValue": [value]}]
        self.peer.call("TransactionEvent", head | more)

    def wait(self, duration_s):
        self.peer.now_s += duration_s

    @property
    def rows(self):
        sessions = self.archive.sessions()
        return [(each.bay, each.card, each.energy_wh, each.is_estimate) for each in sessions]


@pytest.fixture
def kept(tmp_path):
    box = Kept(tmp_path)
    yield box
    box.store.__exit__()


def test_a_start_and_a_stop_that_come_again_after_a_crash_are_one_session(kept):
    kept.start(1, 1000)
    kept.restart()
    transaction_id = kept.start(1, 1000)
    assert kept.rows == []
    kept.wait(3600)
    for _ in range(2):
        kept.restart()
        kept.stop(transaction_id, 8500)
    [session] = kept.archive.sessions()
    assert session == KeptSession("A", "card", *session[2:4], 7500, False)
    assert session.left_s - session.arrived_s == pytest.approx(3600, abs=1)


def test_stops_with_no_id_find_their_sockets_by_the_meters(kept):
    kept.start(1, 5_000_000, "first", ago_s=3 * DAY_S)
    kept.start(2, 9000, "second", ago_s=2 * DAY_S)
    for _ in range(2):
        kept.stop(-1, 5_020_000, ago_s=DAY_S)
    assert kept.rows == [("A", "first", 20_000, False)]
    kept.stop(-1, 10_000)
    assert kept.rows[1:] == [("B", "second", 1000, False)]
    first, _ = kept.archive.sessions()
    assert first.left_s - first.arrived_s == pytest.approx(2 * DAY_S, abs=1)


def test_a_stop_that_fits_both_sockets_is_marked(kept):
    kept.start(1, 100, ago_s=900)
    kept.start(2, 200, ago_s=800)
    kept.stop(-1, 5000)
    assert kept.rows == [("B", "card", 4800, True)]


def test_a_session_whose_stop_is_missing_is_an_estimate_until_that_comes(kept):
    first = kept.start(1, 1000, "first")
    kept.wait(600)
    kept.start(1, 4000, "second")
    assert kept.rows == [("A", "first", 3000, True)]
    kept.stop(first, 3900, ago_s=60)
    assert kept.rows == [("A", "first", 2900, False)]


def test_a_session_in_a_bay_that_stays_empty_ends_at_its_last_reading(kept):
    transaction_id = kept.start(1, 1000)
    kept.read(1, transaction_id, 2500)
    empty = {"connectorId": 1, "status": "Available", "errorCode": "NoError"}
    for _ in range(2):
        assert kept.rows == []
        kept.peer.call("StatusNotification", empty)
        kept.wait(400)
    assert kept.rows == [("A", "card", 1500, True)]


def test_a_session_that_began_before_any_was_kept_is_an_estimate(kept, caplog):
    kept.read(1, 77, 2000)
    kept.wait(600)
    kept.stop(77, 3000)
    kept.stop(78, 9000)
    assert kept.rows == [("A", "", 1000, True)]
    assert "whose start is unknown" in caplog.text


@pytest.mark.parametrize("stop_wh", [500, 90_000_000, None, "much"])
def test_a_meter_that_was_reset_or_gives_nonsense_makes_an_estimate(kept, stop_wh):
    kept.stop(kept.start(1, 1000), stop_wh)
    assert kept.rows == [("A", "card", 0, True)]


def test_under_201_the_card_may_come_first_and_the_end_may_name_no_socket(tmp_path):
    kept = Kept(tmp_path, Ocpp.V201)
    kept.event("Started", 0, idToken={"idToken": "card", "type": "ISO14443"})
    kept.event("Updated", 1, "Transaction.Begin", 1.5, evse={"id": 2})
    kept.wait(60)
    for _ in range(2):
        kept.restart()
        kept.event("Ended", 2, "Transaction.End", 9.25)
    assert kept.rows == [("B", "card", 7750, False)]
    kept.store.__exit__()


def kept_bay(folder, **habits):
    site = VirtualSite(kw(16), lease_s=60)
    bay = site.bay(state=folder, flags={"remote_start": True}, **habits)
    bay.kill_client()
    bay.client.kept_days = 30
    bay.start_client()
    site.run(80)
    return site, bay.plug_in()


@pytest.mark.parametrize("ocpp", list(Ocpp))
def test_a_box_that_ends_its_transaction_at_each_pause_gives_one_session(ocpp, tmp_path):
    site, bay = kept_bay(tmp_path, ocpp=ocpp, ends_at_zero=True)
    for limit_kw in (kw(16), 0, kw(16)):
        site.limit_kw = limit_kw
        site.run(60)
    assert len(bay.box.sessions) == 2
    bay.unplug()
    site.run(2)
    [session] = bay.client.archive.sessions()
    metered_wh = [each.stop["meterStop"] - each.start["meterStart"] for each in bay.box.sessions]
    assert session.energy_wh == sum(metered_wh) and min(metered_wh) > 100
    assert (session.card, session.is_estimate) == ("simulator", False)
    assert session.left_s - session.arrived_s == pytest.approx(180, abs=2)
    bay.kill_client()


def test_a_box_with_no_meter_is_estimated_from_what_it_was_offered(tmp_path):
    site, bay = kept_bay(tmp_path, ocpp=Ocpp.V201, meter=Meter.NONE)
    site.run(200)
    bay.unplug()
    site.run(2)
    [session] = bay.client.archive.sessions()
    assert session.is_estimate
    assert session.energy_wh == pytest.approx(bay.box.connectors[1].meter.register_wh, rel=0.05)
    bay.kill_client()


@pytest.mark.slow
def test_four_days_with_crashes_and_outages_give_every_session_once(tmp_path):
    garage = Garage(tmp_path, bays=7, days=4, seed=2)
    assert list(faults(garage.visits, garage.play())) == []
    assert garage.counts["sessions that ended offline"] and garage.counts["other crashes"]


def test_old_sessions_go_by_themselves_and_leave_no_trace(kept):
    kept.stop(kept.start(1, 0, "old-card"), 10)
    kept.wait(20 * DAY_S)
    kept.stop(kept.start(1, 10, "new-card"), 30)
    kept.wait(11 * DAY_S)
    assert kept.rows == [("A", "new-card", 20, False)]
    kept.archive.tick(kept.peer.now_s)
    kept.restart()
    on_disk = b"".join(path.read_bytes() for path in kept.folder.iterdir())
    assert b"new-card" in on_disk and b"old-card" not in on_disk


def format_of(folder):
    with closing(sqlite3.connect(folder / FILE_NAME)) as db:
        return db.execute("PRAGMA user_version").fetchone()[0]


def test_a_store_of_the_release_takes_the_second_format_with_its_first_session(tmp_path):
    folder = copy_state("billed", tmp_path / "state")
    before = [records_in(folder, table) for table in ("bays", "billing")]
    kept = Kept(folder)
    assert format_of(folder) == 1
    kept.stop(kept.start(1, 0), 10)
    kept.restart()
    assert (format_of(folder), kept.rows) == (2, [("A", "card", 10, False)])
    assert [kept.store.found, kept.store.read_billing()] == before
    kept.store.__exit__()


def test_sessions_outlive_damage_to_the_rest_of_the_store(kept, caplog):
    for register_wh in (0, 10):
        kept.stop(kept.start(1, register_wh, f"card{register_wh}"), register_wh + 10)
        kept.wait(60)
    kept.store.write({"A": {}}, 0)
    with closing(sqlite3.connect(kept.folder / FILE_NAME)) as db, db:
        db.execute("UPDATE bays SET crc = 1")
        db.execute("UPDATE sessions SET crc = 1 WHERE record LIKE '%card0%'")
    assert kept.rows == [("A", "card10", 10, False)]
    assert "is damaged" in caplog.text
    kept.restart()
    kept.store.write({"A": {}}, 0)
    kept.restart()
    assert (kept.folder / "state.damaged").exists()
    assert kept.rows == [("A", "card10", 10, False)]


def test_a_session_waits_in_memory_while_the_disk_fails(kept, monkeypatch):
    def fail(*_, **__):
        raise OSError("the disk is full")

    with monkeypatch.context() as patch:
        patch.setattr("bitcharge.ev_client.state.database.Database.write", fail)
        kept.stop(kept.start(1, 0), 10)
        assert kept.store.is_failing and len(kept.rows) == 1
    kept.store.write({"A": {}}, kept.peer.now_s + 60)
    kept.restart()
    assert kept.rows == [("A", "card", 10, False)]


DECEMBER = Month(2026, 12)


def in_december():
    start_s = DECEMBER.start_s
    return [
        KeptSession("B10", "=1+1", start_s + 600, start_s + 7200, 12_345, False),
        KeptSession("B2", "ab;@x\n", start_s + DAY_S, start_s + 1.5 * DAY_S, 1000, True),
        KeptSession("Süd", "AB;@X\n", start_s + 2 * DAY_S, start_s + 2.5 * DAY_S, 500, False),
    ]


def test_totals_are_by_bay_and_by_card_in_any_case():
    totals = totals_of(in_december())
    assert totals.whole == Total(3, 13_845, 1)
    assert list(totals.by_bay) == ["B2", "B10", "Süd"]
    assert totals.by_card == {"=1+1": Total(1, 12_345, 0), "ab;@x\n": Total(2, 1500, 1)}


@pytest.mark.parametrize("with_semicolons", [False, True])
def test_the_csv_runs_no_formula_and_replay_reads_it(
    with_semicolons, save, machine_in_berlin, monkeypatch
):
    monkeypatch.setattr("bitcharge.ev_client.owner.months.ROWS_AT_ONCE", 2)
    data = b"".join(as_csv(in_december(), ["Süd"], with_semicolons))
    assert data.startswith(codecs.BOM_UTF8)
    text = io.StringIO(data.decode("utf-8-sig"))
    rows = list(csv.DictReader(text, delimiter=";" if with_semicolons else ","))
    assert [row["card"] for row in rows] == ["'=1+1", "ab;'@x ", "AB;'@X "]
    assert rows[0]["arrival"] == "2026-12-01 00:10:00+01:00"
    assert [row["estimated"] for row in rows] == ["no", "yes", "no"]
    log = read_log(save(data))
    assert [session.energy_kwh for session in log.sessions] == [12.345, 1.0, 0.5]


def test_a_month_ends_at_local_midnight(kept, machine_in_berlin):
    month = Month.at(EPOCH_S)
    kept.peer.now_s = month.end_s - EPOCH_S - 30
    for register_wh in (0, 10):
        kept.stop(kept.start(1, register_wh), 3 * register_wh + 10)
        kept.wait(60)
    months = (month, month.later_by(1))
    found = [totals_of(kept.archive.sessions(each.start_s, each.end_s)).whole for each in months]
    assert found == [Total(1, 10, 0), Total(1, 30, 0)]
