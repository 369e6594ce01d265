"""Whatever a meter sends and whatever its address is, there is a result or a clear refusal."""

import json
import math
import os
from urllib.parse import quote

from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from bitcharge.common.site.wiring import CAPACITY
from bitcharge.errors import InputError
from bitcharge.station.limits.meter.address import MqttAddress, parse_address
from bitcharge.station.limits.meter.mqtt import Subscriber
from bitcharge.station.limits.meter.source import Meter
from bitcharge.station.limits.meter.values import BadReading, from_payload, from_registers
from bitcharge.station.protocol.status import Use

seeded = settings(
    max_examples=int(os.environ.get("FUZZ_EXAMPLES", 100)),
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)

NUMBERS = ["0", "-1", "1.5", "52", "0x10", "65535", "1e6", "1e308", "-1e308", "1e-320", "nan"]
# A command line may hold bytes that are no text, which Python turns into lone surrogates.
ODD = ["", " ", "%00", "\0", "\n", "%ff", "\udce9", "é", "+", "#", "@", ":", "[", "/", "9" * 5000]
OPTIONS = {
    "unit": ["W", "kW", "A"],
    "scale": NUMBERS,
    "range": NUMBERS,
    "export": ["counted", "ignored"],
    "field": ["a", "a,-b", "a.0,a.-1", "a.b", "-", "a..", "a+b"],
    "online": ["up"],
    "ca": ["no-such.pem"],
    "register": NUMBERS,
    "scale_register": NUMBERS,
    "type": ["float32", "int32", "int16", "uint16"],
    "every": NUMBERS,
}


def words(*usual):
    odd = st.lists(st.sampled_from([*usual, *ODD]), max_size=3).map("".join)
    return st.one_of(st.sampled_from(usual), st.sampled_from(usual), odd, st.text(max_size=4))


@st.composite
def urls(draw):
    """They are only parsed. Nothing connects to them."""
    scheme = draw(st.sampled_from(["mqtt", "mqtts", "mqtts+tcp", "modbus", "modbus-tcp", "x"]))
    is_mqtt = scheme.startswith("mqtt")
    login = draw(st.just("") | words("me").map(lambda user: f"{user}:secret@")) if is_mqtt else ""
    host = draw(words("localhost", "[::1]", "localhost:502"))
    path = draw(words("site")) if is_mqtt else ""
    names = draw(st.lists(st.sampled_from(sorted(OPTIONS)), max_size=2))
    query = "&".join(f"{name}={draw(words(*OPTIONS[name]))}" for name in names)
    return f"{scheme}://{login}{host}/{path}?{query}"


figures = st.one_of(
    st.floats(), st.integers(), st.sampled_from([1e308, -1e308, "1 kW", "2A", "1.2.3 W", None])
)
documents = st.recursive(
    figures | st.booleans() | st.text(max_size=4),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from("ab"), inner),
    max_leaves=4,
)
payloads = st.one_of(
    st.binary(max_size=20),
    (documents | st.fixed_dictionaries({"a": figures, "b": figures}))
    .map(json.dumps)
    .map(str.encode),
    st.integers(1, 12_000).map(lambda depth: b'{"a":' + b"[" * depth + b"]" * depth + b"}"),
)
parts = st.sampled_from(["total", "L1"])


def is_one_short_line(text):
    return 0 < len(text) < 400 and text.isprintable()


def check_reading(read, address):
    try:
        grid_w = read()
    except BadReading as refusal:
        assert is_one_short_line(str(refusal))
        return
    assert math.isfinite(grid_w)
    meter = Meter(CAPACITY, address, timeout_s=5)
    for now_s in range(3):
        meter.deliver(grid_w)
        meter.advance(10_000, 10_000, 10_000, Use(0, 0), 4 * now_s)
    assert meter.load_w is not None or "beyond" in meter.fault


@seeded
@given(urls(), parts)
def test_any_address_can_be_used_or_is_refused(url, part):
    try:
        address = parse_address(url, part)
        if isinstance(address, MqttAddress) and address.ca_file:
            Subscriber(address, meter=None)
    except InputError as refusal:
        assert is_one_short_line(str(refusal)) and "secret" not in str(refusal)
        return
    assert address.label.isprintable() and "secret" not in repr(address)
    assert address.host.isprintable() and " " not in address.host
    if isinstance(address, MqttAddress):
        assert address.tls == url.startswith("mqtts")
        for text in (address.topic, address.online_topic, address.user, address.password):
            assert len((text or "").encode()) < 2**16


@seeded
@given(payloads, st.sampled_from(["", *OPTIONS["field"]]), st.sampled_from(["W", "kW"]), parts)
def test_any_payload_is_a_reading_or_is_refused(payload, field, unit, part):
    address = parse_address(f"mqtt://localhost/t?field={quote(field)}&unit={unit}", part)
    check_reading(lambda: from_payload(payload, address), address)


@seeded
@given(
    st.lists(st.integers(0, 0xFFFF) | st.integers(0, 12), min_size=1, max_size=3),
    st.sampled_from(OPTIONS["type"]),
    st.sampled_from(["", "&scale_register=2", "&first=low&scale=1e6"]),
    parts,
)
def test_any_registers_are_a_reading_or_are_refused(registers, kind, more, part):
    address = parse_address(f"modbus://localhost?register=0&type={kind}{more}", part)
    check_reading(lambda: from_registers(registers, address), address)
