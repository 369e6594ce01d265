"""From a meter's bytes to watts, import being positive. Amps count at the site's voltage."""

import json
import math
import re
import struct
from collections.abc import Sequence
from typing import Any

from bitcharge.station.limits.meter.address import MeterAddress, ModbusAddress, MqttAddress

MAX_PAYLOAD_BYTES = 64 * 1024
# What devices send for "no value". The 16-bit ones would pass for real power.
MARKERS = frozenset({-32768, -32767, 32767, 65535, -(2**31), 1 - 2**31, 2**31 - 1, 2**32 - 1})
LARGEST_POWER_OF_TEN = 10
# No sum or scale takes a smaller figure to infinity.
LARGEST_FIGURE = 1e100
RELAY_WORDS = {
    **dict.fromkeys(("on", "true", "yes", "closed", "high", "active"), 1.0),
    **dict.fromkeys(("off", "false", "no", "open", "low", "inactive"), 0.0),
}
_WITH_UNIT = re.compile(r"([-+]?[0-9.]{1,30})\s*(k?w|a)", re.IGNORECASE)


class BadReading(ValueError):
    """The message says why, in words for the operator."""


def from_payload(payload: bytes | bytearray, address: MqttAddress) -> float:
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise BadReading(f"a message is over {MAX_PAYLOAD_BYTES // 1024} KiB")
    text = payload.decode("utf-8-sig", errors="replace").strip().strip("\0")
    try:
        document = json.loads(text)
    except (ValueError, RecursionError):
        document = text
    if not address.fields:
        if isinstance(document, dict | list):
            raise BadReading("the messages are JSON, so add ?field=NAME to its URL")
        return address.scale * _watts(document, address)
    return address.scale * sum(_field_w(document, path, address) for path in address.fields)


def from_registers(registers: Sequence[int], address: ModbusAddress) -> float:
    """`registers` are those of the address's span."""
    span = address.span
    if len(registers) != len(span):
        raise BadReading(f"got {len(registers)} registers where {len(span)} were asked for")
    power_of_ten = 0
    if address.scale_register is not None:
        word = registers[span.index(address.scale_register)]
        (power_of_ten,) = struct.unpack(">h", struct.pack(">H", word))
        if abs(power_of_ten) > LARGEST_POWER_OF_TEN:
            raise BadReading(f"{power_of_ten} is not a power of ten. Check scale_register=")
    first = span.index(address.register)
    words = list(registers[first : first + address.count])
    if address.low_word_first:
        words.reverse()
    (value,) = struct.unpack(address.format, struct.pack(f">{len(words)}H", *words))
    return address.scale * 10.0**power_of_ten * _watts(value, address)


def _field_w(document: Any, path: str, address: MeterAddress) -> float:
    """A minus before the path turns the sign."""
    power_w = _watts(_look_up(document, path.removeprefix("-")), address)
    return -power_w if path.startswith("-") else power_w


def _look_up(document: Any, path: str) -> Any:
    keys = path.split(".")
    while keys:
        members = _members_of(document)
        found = _first_member(members, keys)
        if found is None:
            raise BadReading(f"a message has no field {path!r}")
        name, used_keys = found
        document = members[name]
        keys = keys[used_keys:]
    return document


def _members_of(document: Any) -> dict[str, Any]:
    """The items of a list go by their places, which count from its end if they are negative."""
    if isinstance(document, list):
        return {str(place): document[place] for place in range(-len(document), len(document))}
    return document if isinstance(document, dict) else {}


def _first_member(members: dict[str, Any], keys: list[str]) -> tuple[str, int] | None:
    """The name that the first keys spell, and their count. A name may hold dots, as in 1.7.0."""
    for count in range(len(keys), 0, -1):
        name = ".".join(keys[:count])
        # In a URL, a plus may have been meant as a space.
        for spelling in (name, name.replace("+", " ")):
            if spelling in members:
                return spelling, count
    return None


def _relay(value: Any) -> float:
    text = str(value).strip().lower()
    try:
        number = RELAY_WORDS[text] if text in RELAY_WORDS else float(text)
    except ValueError:
        number = math.nan
    if math.isnan(number):
        raise BadReading(f"{str(value)[:40]!a} is neither on nor off")
    return float(number != 0)


def _watts(value: Any, address: MeterAddress) -> float:
    if address.is_relay:
        return _relay(value)
    with_unit = _WITH_UNIT.fullmatch(value.strip()) if isinstance(value, str) else None
    figure = with_unit[1] if with_unit else value
    unit = with_unit[2].lower() if with_unit else address.unit
    try:
        number = math.nan if isinstance(figure, bool) else float(figure)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    unit_w = {"w": 1.0, "kw": 1000.0, "a": address.amp_w}[unit]
    # Written so that NaN fails it too.
    if not abs(number) < LARGEST_FIGURE or number in MARKERS or unit_w is None:
        raise BadReading(f"{str(value)[:40]!a} is not a {'current' if address.amp_w else 'power'}")
    return number * unit_w
