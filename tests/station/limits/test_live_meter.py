"""A real station and EVs, with a real mosquitto or a pymodbus server as the site's meter."""

import time

import pytest

from bitcharge.common.process.clock import elapsed_s
from bitcharge.station.limits.capacity import FixedCapacity
from bitcharge.station.limits.meter import MeterSettings, open_meter
from tests.station.limits.meters import TOPIC, broker, modbus_meter, mqtt_meter
from tests.support import free_port, power_kw, wait_for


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


def opened(port):
    settings = MeterSettings(f"mqtt://127.0.0.1:{port}/{TOPIC}", timeout_s=1)
    return open_meter(settings, FixedCapacity(11_000), lambda: 0, lambda: 0)


def test_a_retained_message_is_not_believed(tmp_path):
    port, capacities_w = free_port(), set()
    with broker(tmp_path, port) as client:
        client.publish(TOPIC, "-9000", qos=1, retain=True).wait_for_publish(10)
        with opened(port) as source:
            # Past the timeout, any reading that comes counts at once.
            source.read(elapsed_s() - 2)
            source.read(elapsed_s())

            def believed():
                capacities_w.add(source.read(elapsed_s()).power_w)
                client.publish(TOPIC, "3000")
                return 8000 in capacities_w

            wait_for(believed, "a live reading")
    assert capacities_w <= {0, 8000}


def test_the_broker_may_come_up_after_the_station(tmp_path):
    port = free_port()
    with opened(port) as source:
        wait_for(lambda: "cannot reach" in (source.read(elapsed_s()).fault or ""), "the complaint")
        with broker(tmp_path, port) as client:
            wait_for(
                lambda: client.publish(TOPIC, "3 kW") and source.read(elapsed_s()) == (8000, None)
            )
