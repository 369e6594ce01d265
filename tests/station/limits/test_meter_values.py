"""The `--meter` URL, and the forms that a reading comes in."""

import struct

import pytest

from bitcharge.errors import InputError
from bitcharge.station.limits.capacity import Capacity, FixedCapacity
from bitcharge.station.limits.meter import MeterSettings
from bitcharge.station.limits.meter.source import MeterCapacity
from bitcharge.station.limits.meter.values import BadReading, from_payload, from_registers


def mqtt(options=""):
    return MeterSettings(f"mqtt://localhost/site?{options}").address


@pytest.mark.parametrize(
    ("payload", "options", "power_w"),
    [
        (b"1500", "", 1500),
        (b"\xef\xbb\xbf -1.5e3\r\n", "", -1500),
        (b"1.5", "unit=kW&scale=-1", -1500),
        (b'"1.5 kW"', "", 1500),
        (b'{"em:0": {"power": "1500"}}', "field=em:0.power", 1500),
        (b'{"p": [100, 200, 300]}', "field=p.0,p.1,p.2", 600),
        (b'{"in": 0, "out": 900}', "field=in,-out", -900),
        (b'{"1.7.0": 5}', "field=1.7.0", 5),
    ],
)
def test_a_payload_is_read_in_each_form(payload, options, power_w):
    assert from_payload(payload, mqtt(options)) == power_w


@pytest.mark.parametrize(
    "payload",
    [b"", b"unavailable", b"true", b"1,500", b"\xff", b"[" * 9999, b"9" * 999, b'{"p":1}'],
)
def test_anything_else_is_a_bad_reading(payload):
    with pytest.raises(BadReading):
        from_payload(payload, mqtt())


@pytest.mark.parametrize(
    ("registers", "options", "power_w"),
    [
        (struct.unpack(">2H", struct.pack(">f", -1500)), "", -1500),
        ([0xC568, 0xFFFF], "type=int32&first=low&scale=0.1", -1500),
        ([1500], "type=int16&table=holding&register=0x9c40", 1500),
    ],
)
def test_registers_are_read_in_each_form(registers, options, power_w):
    address = MeterSettings(f"modbus://localhost?{options}").address
    assert from_registers(registers, address) == pytest.approx(power_w)


def test_a_marker_is_recognised_before_it_is_scaled():
    with pytest.raises(BadReading):
        from_registers([0x8000], MeterSettings("modbus://localhost?type=int16&scale=0.1").address)


@pytest.mark.parametrize(
    ("url", "hint"),
    [
        ("localhost", "mqtt://HOST/TOPIC"),
        ("mqtt://user:secret@localhost:port/t", "host and port"),
        ("mqtt://user:secret@localhost", "one topic"),
        ("mqtt://localhost/site/#", "wildcard"),
        ("mqtt://localhost/t?feild=p", "unknown option 'feild'"),
        ("mqtt://localhost/t?scale=nan", "scale must be"),
        ("modbus://localhost?register=1.5", "whole number"),
        ("modbus://localhost?type=double", "float32 or int32"),
        ("modbus://localhost?every=40", "--meter-timeout"),
    ],
)
def test_a_bad_url_is_explained_without_its_password(url, hint):
    with pytest.raises(InputError, match=hint) as caught:
        MeterSettings(url)
    assert "secret" not in str(caught.value)


def capacity_w(source, grid_w, start_s):
    for second in range(start_s, start_s + 3):
        source.deliver(grid_w)
        capacity = source.read(second)
    return capacity.power_w


def test_a_meter_that_does_not_see_the_cars_is_taken_as_it_is():
    settings = MeterSettings("mqtt://localhost/t?cars=excluded")
    source = MeterCapacity(settings, FixedCapacity(22_000), lambda: 11_000, lambda: 11_000)
    assert capacity_w(source, 10_000, 0) == 12_000


def test_a_change_or_fault_of_the_connection_s_limit_passes_straight_through():
    class Connection:
        def read(self, now_s):
            return Capacity(22_000) if now_s < 5 else Capacity(9_000, "the file is gone")

    source = MeterCapacity(MeterSettings("mqtt://localhost/t"), Connection(), lambda: 0, lambda: 0)
    assert capacity_w(source, 2000, 0) == 20_000
    assert source.read(5) == (7_000, "the file is gone")
