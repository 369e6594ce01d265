"""From a meter's bytes to watts, import being positive."""

import json
import math
import re
import struct
from collections.abc import Sequence
from typing import Any

from bitcharge.station.limits.meter.address import UNITS_W, ModbusAddress, MqttAddress

MAX_PAYLOAD_BYTES = 64 * 1024
# What devices send for "no value". The 16-bit ones would pass for real power.
MARKERS = frozenset({-32768, -32767, 32767, 65535, -(2**31), 1 - 2**31, 2**31 - 1, 2**32 - 1})
_WITH_UNIT = re.compile(r"([-+]?[0-9.]{1,30})\s*(k?w)", re.IGNORECASE)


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
            raise BadReading("the messages are JSON, so add ?field=NAME to --meter")
        return address.scale * _watts(document, address.unit_w)
    return address.scale * sum(
        (-1 if path.startswith("-") else 1)
        * _watts(_look_up(document, path.removeprefix("-")), address.unit_w)
        for path in address.fields
    )


def from_registers(registers: Sequence[int], address: ModbusAddress) -> float:
    if len(registers) != address.count:
        raise BadReading(f"got {len(registers)} registers where {address.count} were asked for")
    words = registers[::-1] if address.low_word_first else registers
    (value,) = struct.unpack(address.format, struct.pack(f">{len(words)}H", *words))
    return address.scale * _watts(value, address.unit_w)


def _look_up(document: Any, path: str) -> Any:
    if isinstance(document, dict) and path in document:
        return document[path]
    try:
        for key in path.split("."):
            document = document[int(key) if isinstance(document, list) else key]
    except (LookupError, TypeError, ValueError):
        raise BadReading(f"a message has no field {path!r}") from None
    return document


def _watts(value: Any, unit_w: float) -> float:
    if isinstance(value, str) and (match := _WITH_UNIT.fullmatch(value.strip())):
        value, unit_w = match[1], UNITS_W[match[2].lower()]
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number) or number in MARKERS:
        raise BadReading(f"{str(value)[:40]!a} is not a power")
    return number * unit_w
