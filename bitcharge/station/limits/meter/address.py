"""The `--meter` URL: where the meter is, and how to read its figure."""

import math
import struct
from dataclasses import dataclass, field
from typing import NoReturn
from urllib.parse import SplitResult, parse_qsl, unquote, urlsplit

from bitcharge.errors import InputError

EXAMPLES = "mqtt://HOST/TOPIC or modbus://HOST?register=52"
PORTS = {"mqtt": 1883, "mqtts": 8883, "modbus": 502}
UNITS_W = {"w": 1.0, "kw": 1000.0}
REGISTER_FORMATS = {"float32": ">f", "int32": ">i", "int16": ">h"}
# Total power on an Eastron SDM630 and its relatives.
DEFAULT_REGISTER = 52


@dataclass(frozen=True)
class Address:
    host: str
    port: int
    label: str
    """For logs: without the password."""
    unit_w: float
    scale: float
    range_w: float | None
    sees_cars: bool


@dataclass(frozen=True)
class MqttAddress(Address):
    topic: str
    fields: tuple[str, ...]
    tls: bool
    ca_file: str | None
    user: str | None
    password: str | None = field(repr=False)


@dataclass(frozen=True)
class ModbusAddress(Address):
    register: int
    format: str
    holding: bool
    low_word_first: bool
    device: int
    interval_s: float

    @property
    def count(self) -> int:
        return struct.calcsize(self.format) // 2


def _refuse(problem: str) -> NoReturn:
    raise InputError(f"--meter: {problem}")


class _Options:
    """The URL's query. It notes what was asked for, so that a misspelt option is not lost."""

    def __init__(self, query: str) -> None:
        pairs = parse_qsl(query, keep_blank_values=True)
        self._given = {name.lower(): value.strip() for name, value in pairs}
        self._known: list[str] = []
        if len(self._given) < len(pairs):
            _refuse("an option is given twice. Keep one of them.")

    def text(self, name: str) -> str | None:
        self._known.append(name)
        return self._given.get(name)

    def choice(self, name: str, *choices: str) -> str:
        given = self.text(name)
        if given is not None and given.lower() not in choices:
            _refuse(f"{name} must be {' or '.join(choices)}, not {given!r}")
        return (given or choices[0]).lower()

    def number(self, name: str, low: float, high: float) -> float | None:
        if (given := self.text(name)) is None:
            return None
        try:
            value = float(int(given, 16) if given.lower().startswith("0x") else given)
        except (ValueError, OverflowError):
            value = math.nan
        if not low <= value <= high:
            _refuse(f"{name} must be a number from {low:g} to {high:g}, not {given!r}")
        return value

    def whole(self, name: str, high: int, default: int) -> int:
        value = self.number(name, 0, high)
        if value is not None and not value.is_integer():
            _refuse(f"{name} must be a whole number, not {value:g}")
        return default if value is None else int(value)

    def finish(self) -> None:
        for name in self._given.keys() - set(self._known):
            _refuse(f"unknown option {name!r}. The options are {', '.join(self._known)}.")


def parse_address(url: str) -> MqttAddress | ModbusAddress:
    try:
        parts = urlsplit(url.strip())
        scheme = parts.scheme.removesuffix("+tcp").removesuffix("-tcp")
        port = parts.port
        host = (parts.hostname or "").encode("idna").decode()
    except ValueError:
        _refuse(f"cannot read the host and port. Write {EXAMPLES}.")
    if scheme not in PORTS or not host or port == 0:
        _refuse(f"write {EXAMPLES}")
    if "#" in url:
        _refuse("a topic cannot hold the wildcard #. In a password, write it as %23.")
    options = _Options(parts.query)
    common = _common(options, host, port or PORTS[scheme], parts)
    address = (
        _modbus(common, options, parts) if scheme == "modbus" else _mqtt(common, options, parts)
    )
    options.finish()
    return address


def _common(options: _Options, host: str, port: int, parts: SplitResult) -> Address:
    scale, range_kw = options.number("scale", -1e6, 1e6), options.number("range", 1, 1e8)
    if scale == 0:
        _refuse("scale cannot be 0. Use -1 for a meter that counts export as positive.")
    return Address(
        host=host,
        port=port,
        label=f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}",
        unit_w=UNITS_W[options.choice("unit", *UNITS_W)],
        scale=scale or 1.0,
        range_w=range_kw and range_kw * 1000,
        sees_cars=options.choice("cars", "included", "excluded") == "included",
    )


def _mqtt(common: Address, options: _Options, parts: SplitResult) -> MqttAddress:
    topic = unquote(parts.path.removeprefix("/"))
    if not 0 < len(topic) <= 1000 or set(topic) & set("+#\0"):
        _refuse("name one topic, without wildcards, as in mqtt://HOST/site/power")
    tls = parts.scheme == "mqtts"
    return MqttAddress(
        **vars(common),
        topic=topic,
        fields=tuple(filter(None, map(str.strip, (options.text("field") or "").split(",")))),
        tls=tls,
        ca_file=options.text("ca") if tls else None,
        user=parts.username and unquote(parts.username),
        password=parts.password and unquote(parts.password),
    )


def _modbus(common: Address, options: _Options, parts: SplitResult) -> ModbusAddress:
    if parts.path.strip("/") or parts.username:
        _refuse("a Modbus URL has no path or user. Write modbus://HOST?device=1&register=52.")
    return ModbusAddress(
        **vars(common),
        register=options.whole("register", 65534, DEFAULT_REGISTER),
        format=REGISTER_FORMATS[options.choice("type", *REGISTER_FORMATS)],
        holding=options.choice("table", "input", "holding") == "holding",
        low_word_first=options.choice("first", "high", "low") == "low",
        device=options.whole("device", 255, 1),
        interval_s=options.number("every", 0.05, 60) or 0.5,
    )
