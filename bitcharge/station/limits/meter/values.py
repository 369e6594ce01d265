"""From a meter's bytes to watts, import being positive. Amps count at the site's voltage."""

import json
import math
import re
import struct
from collections.abc import Sequence
from typing import Any

from bitcharge.station.limits.meter.address import Address, ModbusAddress, MqttAddress

MAX_PAYLOAD_BYTES = 64 * 1024
# What devices send for "no value". The 16-bit ones would pass for real power.
MARKERS = frozenset({-32768, -32767, 32767, 65535, -(2**31), 1 - 2**31, 2**31 - 1, 2**32 - 1})
LARGEST_POWER_OF_TEN = 10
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
    return address.scale * sum(
        (-1 if path.startswith("-") else 1)
        * _watts(_look_up(document, path.removeprefix("-")), address)
        for path in address.fields
    )


def from_registers(registers: Sequence[int], address: ModbusAddress) -> float:
    """`registers` are those of the address's span."""
    span, power_of_ten = address.span, 0
    if len(registers) != len(span):
        raise BadReading(f"got {len(registers)} registers where {len(span)} were asked for")
    if address.scale_register is not None:
        word = registers[span.index(address.scale_register)]
        (power_of_ten,) = struct.unpack(">h", struct.pack(">H", word))
        if abs(power_of_ten) > LARGEST_POWER_OF_TEN:
            raise BadReading(f"{power_of_ten} is not a power of ten. Check scale_register=")
    words = registers[span.index(address.register) :][: address.count]
    words = words[::-1] if address.low_word_first else words
    (value,) = struct.unpack(address.format, struct.pack(f">{len(words)}H", *words))
    return address.scale * 10.0**power_of_ten * _watts(value, address)


def _look_up(document: Any, path: str) -> Any:
    keys = path.split(".")
    while keys:
        if isinstance(document, list):
            document = {str(at): document[at] for at in range(-len(document), len(document))}
        # A key may hold dots itself, as in SML.1.7.0, and a plus may have been meant as a space.
        names = (
            (count, ".".join(keys[:count]).replace("+", plus))
            for count in range(len(keys), 0, -1)
            for plus in "+ "
        )
        known = document if isinstance(document, dict) else {}
        if (found := next((name for name in names if name[1] in known), None)) is None:
            raise BadReading(f"a message has no field {path!r}")
        document, keys = known[found[1]], keys[found[0] :]
    return document


def _watts(value: Any, address: Address) -> float:
    figure, unit = value, address.unit
    if isinstance(value, str) and (match := _WITH_UNIT.fullmatch(value.strip())):
        figure, unit = match[1], match[2].lower()
    try:
        number = math.nan if isinstance(figure, bool) else float(figure)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    unit_w = {"w": 1.0, "kw": 1000.0, "a": address.amp_w}[unit]
    if not math.isfinite(number) or number in MARKERS or unit_w is None:
        raise BadReading(f"{str(value)[:40]!a} is not a {'current' if address.amp_w else 'power'}")
    return number * unit_w
