"""The `--meter` URL, and the forms that a reading comes in."""

import struct

import pytest

from bitcharge.common.site.wiring import ONE_TOTAL
from bitcharge.errors import InputError
from bitcharge.station.limits.meter import MeterSettings, metered_circuits
from bitcharge.station.limits.meter.address import parse_address
from bitcharge.station.limits.meter.values import BadReading, from_payload, from_registers


def mqtt(options=""):
    return parse_address(f"mqtt://localhost/site?{options}")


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
        (b'{"SML": {"1.7.0": 5}}', "field=SML.1.7.0", 5),
        (b'{"SML": {"+A": 5, " A": 6, "-A": 2}}', "field=SML.+A,-SML.-A", 3),
        (b'{"grid power": 5}', "field=grid+power", 5),
        (b"1.5", "scale=1e+3", 1500),
    ],
)
def test_a_payload_is_read_in_each_form(payload, options, power_w):
    assert from_payload(payload, mqtt(options)) == power_w


@pytest.mark.parametrize(
    "payload",
    [b"", b"unavailable", b"true", b"1,500", b"\xff", b"[" * 9999, b"9" * 999, b'{"p":1}', b"5 A"],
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
        ([32760, 1, 2, 3, 0xFFFF], "type=int16&register=40087&scale_register=40091", 3276),
        ([20000, 1, 2, 3, 0], "type=int16&register=40087&scale_register=40091", 20000),
        ([2, 0xFFFF, 0xFFF1], "type=int32&register=11&scale_register=10", -1500),
        ([40000], "type=uint16&scale=0.1", 4000),
    ],
)
def test_registers_are_read_in_each_form(registers, options, power_w):
    address = parse_address(f"modbus://localhost?{options}")
    assert from_registers(registers, address) == pytest.approx(power_w)


def test_a_marker_is_recognised_before_it_is_scaled():
    with pytest.raises(BadReading):
        from_registers([0x8000], parse_address("modbus://localhost?type=int16&scale=0.1"))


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
        ("modbus://localhost?register=52&scale_register=53", "outside the reading"),
        ("modbus://localhost?register=52&scale_register=177", "within 123"),
        ("mqtt://meter:12/secret@localhost/t", "%2F"),
        ("mqtt://meter:12?secret=1@localhost/t", "%3F"),
        ("mqtt://meter:/secret@localhost/t", "%2F"),
        ("mqtt://meter:a@secret/b@localhost/t", "%2F"),
        ("mqtt://me/ter:secret@localhost/t", "%2F"),
        ("mqtt://localhost/t?unit=A", "w or kw"),
        ("mqtt://localhost/a\x1fb", "control character"),
        ("modbus://localhost?every=40", "--meter-timeout"),
    ],
)
def test_a_bad_url_is_explained_without_its_password(url, hint):
    with pytest.raises(InputError, match=hint) as caught:
        metered_circuits(MeterSettings(url), ONE_TOTAL, None)
    assert "secret" not in str(caught.value)


def test_an_escaped_password_is_used_but_never_shown():
    address = parse_address("mqtt://meter:12%2Fsecret@localhost/t")
    assert address.password == "12/secret" and "secret" not in repr(address)
    assert parse_address("mqtt://localhost/meter@home").topic == "meter@home"


def test_a_missing_power_of_ten_is_a_bad_reading():
    address = parse_address("modbus://localhost?type=int16&register=0&scale_register=1")
    with pytest.raises(BadReading, match="scale_register"):
        from_registers([1500, 0x8000], address)


@pytest.mark.parametrize(
    ("payload", "options"), [(b"10", ""), (b"10 A", ""), (b"2300", "unit=W"), (b"2.3 kW", "")]
)
def test_a_line_is_read_in_amps_unless_it_says_otherwise(payload, options):
    assert from_payload(payload, parse_address(f"mqtt://localhost/t?{options}", "L2")) == 2300


def test_every_spelling_of_mqtts_asks_for_tls():
    assert parse_address("mqtts://localhost/t").tls and parse_address("mqtts+tcp://localhost/t").tls


def test_a_figure_that_would_overflow_is_a_bad_reading():
    with pytest.raises(BadReading, match="not a power"):
        from_payload(b"1e308", parse_address("mqtt://localhost/t?unit=kW"))
