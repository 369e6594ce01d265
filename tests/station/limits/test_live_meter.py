"""A real station and EVs, with a real mosquitto or a pymodbus server as the site's meter."""

import os
import time
from contextlib import ExitStack, contextmanager

import pytest

from bitcharge.common.process.clock import elapsed_s
from bitcharge.common.process.lifetime import raise_file_limit
from bitcharge.common.site.wiring import CAPACITY, ONE_TOTAL
from bitcharge.station.limits.meter import MeterSettings, modbus
from bitcharge.station.limits.settings import LimitSettings
from bitcharge.station.limits.source import open_limits
from bitcharge.station.protocol.status import Use
from tests.station.limits.meters import (
    TOPIC,
    broker,
    gateway,
    guarded_listener,
    modbus_meter,
    mqtt_meter,
    registers,
)
from tests.station.web.client import fetch
from tests.support import die_once, free_port, power_kw, wait_for


class Building:
    """What the meter measures: the building's own load and the cars' grants."""

    def __init__(self, site):
        self.site, self.load_kw, self.silent = site, 2, False
        self.first_read = {}

    def grid_w(self):
        if self.silent:
            return None
        load_kw = self.load_kw
        self.first_read.setdefault(load_kw, time.time())
        return round(1000 * (load_kw + self.site.total_kw()))


def totals_kw(site, start, end):
    logs = [ev.lines for ev in site.evs]
    moments = {start} | {line["time"] for log in logs for line in log if start < line["time"] < end}
    return [round(sum(power_kw(log, moment) for log in logs), 3) for moment in sorted(moments)]


@pytest.mark.parametrize("meter", [mqtt_meter, modbus_meter])
def test_grants_make_room_for_the_building_and_fall_back_without_the_meter(site, tmp_path, meter):
    building = Building(site)
    with meter(tmp_path, building.grid_w) as url:
        flags = ["--meter", url, "--meter-timeout", 2, "--fallback-capacity", 4]
        station = site.station("--capacity", 24, *flags)
        evs = [site.ev("--max-rate", 22) for _ in range(2)]
        wait_for(lambda: site.total_kw() > 21.5 and all(ev.kw for ev in evs), "22 kW", 60)

        building.load_kw = 12
        read = wait_for(lambda: building.first_read.get(12), "the reading")
        wait_for(lambda: time.time() > read + 5, "time to oscillate")
        assert all(11.5 < total <= 12 for total in totals_kw(site, read + 2, read + 5))

        building.silent = True
        wait_for(lambda: 3.9 < site.total_kw() <= 4, "the fallback")
        fallen = time.time()
        wait_for(lambda: time.time() > fallen + 1 and "site meter for 2 s" in station.log)
        assert max(totals_kw(site, fallen, time.time())) <= 4

        building.silent = False
        wait_for(lambda: site.total_kw() > 11.5, "the capacity back")


LINES_SITE = """
[circuits.main]
amps = 25
meter = ["{0}?register=6", "{0}?register=8", "{0}?register=10"]
[bays]
L1 = {{ circuit = "main", wiring = "L1" }}
L2 = {{ circuit = "main", wiring = "L2" }}
L3 = {{ circuit = "main", wiring = "L3" }}
"""


def test_each_car_makes_room_for_the_building_on_its_own_line(site, save):
    building_amps, evs = [15, 0, 5], []

    def amps():
        return [ev.kw / 0.23 for ev in evs] or [0, 0, 0]

    def answer(register, _count):
        line = (register - 6) // 2
        own = building_amps[line]
        return b"\x84\x0b" if own is None else registers(">f", own + amps()[line])

    def get(*wanted):
        def is_so():
            return all(most - 0.5 < a < most + 0.01 for a, most in zip(amps(), wanted, strict=True))

        wait_for(is_so, f"{wanted} A", 60)

    with gateway(answer) as url:
        path = save(LINES_SITE.format(url), "site.toml")
        station = site.station("--site", path, "--meter-timeout", 3, "--fallback-capacity", 4.14)
        try:
            evs += [site.ev("--site", path, "--bay", bay) for bay in ("L1", "L2", "L3")]
            get(10, 16, 16)
            building_amps[1] = 17
            get(10, 8, 16)
            building_amps[2] = None
            get(10, 8, 6)
            wait_for(lambda: "the meter of main L3 for 3 s" in station.log, "the fault")
        finally:
            station.kill()


def test_the_page_says_what_to_do_about_a_line_that_shows_export(site, save):
    port = free_port()
    with gateway(lambda register, _count: registers(">f", -12 if register == 6 else 1)) as url:
        path = save(LINES_SITE.format(url), "site.toml")
        station = site.station("--site", path, "--http-port", port)
        try:
            wait_for(lambda: "export=counted" in fetch(port, "/").text, "the hint", 60)
        finally:
            station.kill()


class Watch:
    """A meter on a connection of 11 kW, with no cars."""

    def __init__(self, source):
        self.source, self.seen_w = source, set()
        # Past the timeout, any reading that comes counts at once.
        source.read(elapsed_s() - 2)
        self.read()

    def read(self):
        limits, faults = self.source.read(elapsed_s())
        self.seen_w.add(limits[CAPACITY])
        return limits[CAPACITY], "".join(faults)

    def leaves(self, power_w, publish=lambda: None):
        wait_for(lambda: (publish(), self.read())[1] == (power_w, ""), f"{power_w} W")

    def says(self, hint):
        wait_for(lambda: hint in self.read()[1], repr(hint))
        return self.read()[1]


@contextmanager
def opened(url):
    settings = LimitSettings(11, meter=MeterSettings(url, timeout_s=1))
    with open_limits(settings, ONE_TOTAL, lambda _: Use(0, 0)) as source:
        yield Watch(source)


def test_a_reader_that_dies_is_started_again(caplog, monkeypatch):
    die_once(monkeypatch, modbus, "poll")
    with gateway(lambda *_: registers(">f", 3000)) as url, opened(f"{url}?register=0") as watch:
        watch.leaves(8000)
    assert "has stopped after an error of our own, and is started again" in caplog.text


def test_a_retained_message_is_not_believed(tmp_path):
    port = free_port()
    with broker(tmp_path, port) as client:
        client.publish(TOPIC, "-9000", qos=1, retain=True).wait_for_publish(10)
        with opened(f"mqtt://127.0.0.1:{port}/{TOPIC}") as watch:
            watch.leaves(8000, lambda: client.publish(TOPIC, "3000"))
    assert watch.seen_w <= {0, 8000}


@contextmanager
def crowded():
    """Every descriptor that select() can take is in use, as on a station with 500 EVs."""
    if raise_file_limit(2048) < 2048:
        pytest.skip("too few open files are allowed")
    with ExitStack() as stack:
        while stack.enter_context(open(os.devnull)).fileno() < 1024:
            pass
        yield


def test_the_broker_may_come_up_after_a_station_with_many_open_files(tmp_path):
    port = free_port()
    with opened(f"mqtt://127.0.0.1:{port}/{TOPIC}") as watch:
        watch.says("cannot reach")
        with broker(tmp_path, port) as client:
            watch.leaves(8000, lambda: client.publish(TOPIC, "3 kW"))
            with crowded(), opened(f"mqtt://127.0.0.1:{port}/{TOPIC}") as late:
                late.leaves(8000, lambda: client.publish(TOPIC, "3 kW"))


def test_while_a_meter_is_online_its_silence_means_no_change(tmp_path):
    port = free_port()
    with broker(tmp_path, port) as client:
        client.publish("lwt", "Online", qos=1, retain=True).wait_for_publish(10)
        with opened(f"mqtt://127.0.0.1:{port}/{TOPIC}?online=lwt") as watch:
            watch.leaves(8000, lambda: client.publish(TOPIC, "3000"))
            end_s = elapsed_s() + 2.5
            wait_for(lambda: watch.read() and elapsed_s() > end_s)
            watch.leaves(8000)
            client.publish("lwt", "Offline")
            watch.says("lwt does not say that it is online")


def test_tls_and_a_login_work_and_each_mistake_with_them_is_named(tmp_path):
    port, guarded = free_port(), free_port()
    at, ca = f"127.0.0.1:{guarded}/{TOPIC}", f"?ca={tmp_path}/ca.pem"
    with broker(tmp_path, port, guarded_listener(tmp_path, guarded)) as client:
        with opened(f"mqtts://meter:12%2FSecret@{at}{ca}") as watch:
            watch.leaves(8000, lambda: client.publish(TOPIC, "3000"))
        for url, hint in {
            f"mqtts://meter:Secret@{at}{ca}": "the user and the password",
            f"mqtts://{at}{ca}": "the user and the password",
            f"mqtts://meter:12%2FSecret@{at}": "certificate is not trusted",
            f"mqtts://meter:12%2FSecret@localhost:{guarded}/t{ca}": "not valid for 'localhost'",
            f"mqtt://meter:12%2FSecret@{at}": "a port for TLS needs mqtts://",
            f"mqtts://127.0.0.1:{port}/t{ca}": "a plain port needs mqtt://",
        }.items():
            with opened(url) as watch:
                assert "Secret" not in watch.says(hint)


def test_a_reading_and_its_power_of_ten_come_in_one_request():
    requests = set()

    def answer(*request):
        requests.add(request)
        return registers(">5h", 30_000, 0, 0, 0, -1)

    options = "?type=int16&register=40087&scale_register=40091"
    with gateway(answer) as url, opened(url + options) as watch:
        watch.leaves(8000)
    assert requests == {(40087, 5)}


@pytest.mark.parametrize(
    ("reply", "hint"),
    [
        (b"\x84\x02", "Check register="),
        (b"\x84\x06", "the meter is busy"),
        (b"\x84\x0b", "the gateway gets no answer from the meter"),
        (b"\x04\x02\x00\x01", "1 registers where 2"),
        (b"\x04\x04\x00", "answer from modbus://"),
        (b"\x84", "answer from modbus://"),
        (None, "no answer from modbus://"),
    ],
)
def test_a_bad_modbus_reply_is_named_and_the_meter_comes_back_among_many_open_files(reply, hint):
    replies = [reply]
    with gateway(lambda *_: replies[-1]) as url, crowded(), opened(f"{url}?every=0.05") as watch:
        watch.says(hint)
        replies.append(registers(">f", 3000))
        watch.leaves(8000)


def test_a_meter_s_thread_survives_whatever_its_library_raises(monkeypatch, caplog):
    with gateway(lambda *_: registers(">f", 3000)) as url, monkeypatch.context() as patch:
        patch.setattr("pymodbus.client.ModbusTcpClient.execute", lambda *_: 1 / 0)
        with opened(url) as watch:
            watch.says("ZeroDivisionError")
            patch.undo()
            watch.leaves(8000)
    [death] = [record for record in caplog.records if record.exc_info]
    assert death.getMessage().startswith("The reader of modbus://127.0.0.1")
