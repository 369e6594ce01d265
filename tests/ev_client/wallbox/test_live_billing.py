"""A real ev-client between a simulated wallbox and a back end."""

import base64
import json
import ssl
import threading
import time
from contextlib import contextmanager

import pytest

from bitcharge.common.process import background
from bitcharge.common.process.clock import elapsed_s
from bitcharge.coordinator.wallbox_simulator.box import Box
from bitcharge.coordinator.wallbox_simulator.client import Client, Clients
from bitcharge.coordinator.wallbox_simulator.habits import Habits
from bitcharge.errors import InputError
from bitcharge.ev_client.wallbox import open_wallboxes
from bitcharge.ev_client.wallbox.billing.uplink import Uplink
from bitcharge.ev_client.wallbox.server import backend as backend_module
from tests.ev_client.wallbox.backend import Backend
from tests.ev_client.wallbox.billed import Billed
from tests.ev_client.wallbox.schemas import check_conversation
from tests.ev_client.wallbox.test_wallbox_server import dial, is_served, refusal, write_certificate
from tests.settings import wallbox_with
from tests.support import free_port, wait_for

EVERYTHING = {
    "chargingProfileId": 2,
    "stackLevel": 3,
    "chargingProfilePurpose": "TxProfile",
    "chargingProfileKind": "Relative",
    "chargingSchedule": {
        "chargingRateUnit": "A",
        "chargingSchedulePeriod": [{"startPeriod": 0, "limit": 32}],
    },
}


@contextmanager
def running_box(port, **habits):
    box = Box(Habits(car_delay_s=0, **habits), time.time() - elapsed_s())
    box.frames, box.amps = [], []
    client = Client(box, f"ws://127.0.0.1:{port}/garage", {}, None, lambda *f: box.frames.append(f))
    runner, connector = Clients([client]), box.connectors[1]

    def act(action):
        with runner.lock:
            getattr(connector, action)(elapsed_s())

    box.act = act
    thread = threading.Thread(
        target=runner.run, args=(lambda _: box.amps.append(connector.offered_amps),)
    )
    thread.start()
    try:
        yield box
    finally:
        runner.stop()
        thread.join()


def has_its_answer(box, action):
    frames = [json.loads(frame) for _, frame in list(box.frames)]
    calls = {frame[1] for frame in frames if frame[0] == 2 and frame[2] == action}
    return any(frame[0] == 3 and frame[1] in calls for frame in frames)


def ev_flags(site, port, backend):
    return (
        "--ocpp-port",
        port,
        "--follow",
        1,
        "--backend",
        backend.url,
        "--state",
        site.folder / "s",
    )


def test_the_back_end_sees_a_whole_session_and_cannot_lift_the_limit(site):
    port = free_port()
    site.station("--capacity", 7)
    with Backend() as backend, running_box(port, waits_for_start=True) as box:
        site.ev(*ev_flags(site, port, backend))
        wait_for(lambda: backend.of("StatusNotification"), "the box at the back end", 60)
        box.act("plug_in")
        start = backend.call("RemoteStartTransaction", idTag="Ann", chargingProfile=EVERYTHING)
        assert start == {"status": "Accepted"}
        wait_for(lambda: box.amps[-1] == 10, "the grant")
        assert box.connectors[1].transaction.id == 4711
        lifting = EVERYTHING | {"transactionId": 4711}
        statuses = [
            backend.call("SetChargingProfile", connectorId=1, csChargingProfiles=lifting),
            backend.call("ClearChargingProfile"),
            backend.call("ChangeConfiguration", key="CentralSystemUrl", value="ws://elsewhere"),
            backend.call("ChangeConfiguration", key="AuthorizationKey", value="00"),
            backend.call("ChangeConfiguration", key="MeterValueSampleInterval", value="2"),
        ]
        expected = ["Rejected", "Unknown", "Rejected", "Rejected", "Accepted"]
        assert [each["status"] for each in statuses] == expected
        seen = len(backend.of("MeterValues"))
        wait_for(lambda: len(backend.of("MeterValues")) > seen, "a reading")
        assert (box.amps[-1], box.habits.sample_interval_s) == (10, 1)
        assert backend.call("RemoteStopTransaction", transactionId=4711) == {"status": "Accepted"}
        (stop,) = wait_for(lambda: backend.of("StopTransaction"), "the stop")
    assert max(box.amps) == 10 and backend.logins == [("/ocpp/garage", None)]
    assert [each["idTag"] for each in backend.of("StartTransaction")] == ["Ann"]
    assert {each["transactionId"] for each in (*backend.of("MeterValues"), stop)} == {4711}
    assert "RemoteStartTransaction" in check_conversation(box.frames)
    assert {"BootNotification", "Authorize"} <= check_conversation(backend.frames)


def test_a_session_outlives_an_outage_of_the_back_end_and_a_crash(site):
    port, backend = free_port(), Backend()
    site.station("--capacity", 11.04)
    with running_box(port) as box:
        meter, ev = box.connectors[1].meter, site.ev(*ev_flags(site, port, backend))
        wait_for(lambda: box.writes, "the box's zero", 60)
        box.act("plug_in")
        wait_for(lambda: meter.register_wh > 4, "some energy")
        ev.kill()
        ev.wait()
        ev, before_wh = site.ev(*ev_flags(site, port, backend)), meter.register_wh
        wait_for(
            lambda: "has connected" in ev.log and meter.register_wh > before_wh + 6, "more", 60
        )
        box.act("unplug")
        wait_for(lambda: has_its_answer(box, "StopTransaction"), "the stop")
    # The box has gone too, and a third process has nothing but the disk.
    ev.kill()
    ev.wait()
    with backend:
        site.ev(*ev_flags(site, port, backend))
        (stop,) = wait_for(lambda: backend.of("StopTransaction"), "the stop", 60)
    (start,), readings = backend.of("StartTransaction"), backend.of("MeterValues")
    assert stop["meterStop"] - start["meterStart"] == pytest.approx(meter.register_wh, abs=1)
    actions = [action for action, _ in backend.calls]
    assert actions == [
        "BootNotification",
        "StartTransaction",
        *["MeterValues"] * len(readings),
        "StopTransaction",
    ]
    assert {each["transactionId"] for each in (*readings, stop)} == {4711}
    stamps = [each["meterValue"][0]["timestamp"] for each in readings]
    # The one on its way at the crash may be lost, since this box does not send a reading again.
    sent = sum(way == "out" and '"MeterValues",' in frame for way, frame in box.frames)
    assert stamps == sorted(stamps) and len(readings) >= 3 and sent - 1 <= len(readings) <= sent


def test_tls_is_verified_and_passwords_reach_the_back_end_but_not_the_log(
    tmp_path, caplog, monkeypatch
):
    caplog.set_level("DEBUG", "bitcharge")
    certificate, key = write_certificate(tmp_path)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(certificate, key)
    (tmp_path / "passwords").write_text('box = "filed"')

    def log_in(until, **flags):
        port = free_port()
        settings = wallbox_with(port, **{"backend": backend.url} | flags)
        with open_wallboxes(settings, None), dial(port, "box", b"box:boxed") as connection:
            assert is_served(connection) and refusal(port, protocol="ocpp2.0.1") == 400
            wait_for(until, "the dial")

    with Backend(tls) as backend:
        with_password = backend.url.replace("//", "//me:s3cr%40t@")
        log_in(lambda: "certificate is not trusted" in caplog.text, backend=with_password)
        monkeypatch.setenv("SSL_CERT_FILE", str(certificate))
        log_in(lambda: len(backend.logins) == 1)
        log_in(lambda: len(backend.logins) == 2, backend=with_password)
        log_in(lambda: len(backend.logins) == 3, backend_passwords=tmp_path / "passwords")
    logins = [base64.b64decode(header.split()[1]) for _, header in backend.logins]
    assert logins == [b"box:boxed", b"me:s3cr@t", b"box:filed"]
    assert not any(word in caplog.text for word in ("boxed", "s3cr", "filed", "Basic"))


def server_with_a_waiting_bill(backend):
    billed = Billed(up=False)
    billed.charges()
    billed.bay.unplug()
    billed.site.run(2)
    server = open_wallboxes(wallbox_with(free_port(), backend=backend.url), None)
    server.keep_bills_in(billed.disk)
    return server, billed.disk


def test_bills_that_cannot_be_read_at_the_start_are_delivered_once_they_can(caplog, monkeypatch):
    monkeypatch.setattr(backend_module, "REREAD_S", 0.01)
    with Backend() as backend:
        server, disk = server_with_a_waiting_bill(backend)
        disk.readable = False
        with server:
            assert "The bills in --state cannot be read" in caplog.text
            disk.readable = True
            (stop,) = wait_for(lambda: backend.of("StopTransaction"), "the stop")
    assert stop["transactionId"] == 4711


def test_the_task_that_dials_is_started_again_when_it_dies(caplog, monkeypatch):
    def die_once(_uplink):
        monkeypatch.setattr(Uplink, "is_needed", is_needed)
        raise KeyError("a fault of ours")

    is_needed = Uplink.is_needed
    monkeypatch.setattr(background, "RESTART_S", 0)
    with Backend() as backend:
        server, _ = server_with_a_waiting_bill(backend)
        monkeypatch.setattr(Uplink, "is_needed", property(die_once))
        with server:
            wait_for(lambda: backend.of("StopTransaction"), "the stop")
    assert "Dialling the back end for 'box' has stopped" in caplog.text


@pytest.mark.parametrize("url", ["", "billing", "https://a:secret@b", "ws://a:secret@b:x", "ws://"])
def test_a_bad_url_is_refused_without_being_quoted(url):
    with pytest.raises(InputError, match=r"^--backend must be a URL such as wss://[a-z./]*$"):
        wallbox_with(9000, backend=url)
