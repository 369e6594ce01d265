"""A meter's URL: where it is, and how to read its figure."""

import math
import struct
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, NoReturn, TypeVar
from urllib.parse import SplitResult, parse_qsl, unquote, urlsplit

from bitcharge.common.site.loads import LINES, TOTAL
from bitcharge.common.site.wiring import DEFAULT_VOLTAGE_V, Limit, Site
from bitcharge.common.units import MAX_CAPACITY_KW, watts_down
from bitcharge.errors import InputError

LONGEST_URL = 4000
EXAMPLES = "mqtt://HOST/TOPIC or modbus://HOST?register=52"
PORTS = {"mqtt": 1883, "mqtts": 8883, "modbus": 502}
REGISTER_FORMATS = {"float32": ">f", "int32": ">i", "int16": ">h", "uint16": ">H"}
# Total power and each line's current on an Eastron SDM630 and its relatives.
DEFAULT_REGISTERS = {TOTAL: 52, "L1": 6, "L2": 8, "L3": 10}
MOST_REGISTERS = 125
"""In one Modbus request."""
REGISTER_TABLES = ("input", "holding")
BIT_TABLES = ("coil", "discrete")
LEAST_GRID_LIMIT_KW = 4.2
"""Under §14a EnWG, no grid operator may leave a site's chargers less."""

Default = TypeVar("Default")


@dataclass(frozen=True)
class MeterAddress:
    host: str
    port: int
    label: str
    """For logs: without the password."""
    amp_w: float | None
    """The watts that stand for one amp of a line. None for a total."""
    unit: str
    scale: float
    range_w: float | None = None
    sees_cars: bool = False
    counts_export: bool = False
    balanced: bool = False
    """Whether the load behind a total lies evenly on the lines."""
    is_standing: bool = False
    """Whether a value holds until the next one, however old it is."""
    is_relay: bool = False
    """Whether it gives on or off, which are read as 1 and 0."""

    def amount(self, power_w: float) -> str:
        """In the unit of the limit that it guards."""
        return f"{round(power_w / (self.amp_w or 1000), 2):g} {'A' if self.amp_w else 'kW'}"


@dataclass(frozen=True, kw_only=True)
class MqttAddress(MeterAddress):
    topic: str
    fields: tuple[str, ...]
    online_topic: str | None
    tls: bool
    ca_file: str | None
    user: str | None
    password: str | None = field(repr=False)


@dataclass(frozen=True, kw_only=True)
class ModbusAddress(MeterAddress):
    register: int
    scale_register: int | None
    format: str
    table: str
    low_word_first: bool
    device: int
    interval_s: float

    @property
    def count(self) -> int:
        return struct.calcsize(self.format) // 2

    @property
    def span(self) -> range:
        """One request reads the figure and its power of ten, so that they belong together."""
        other = self.register if self.scale_register is None else self.scale_register
        return range(min(self.register, other), max(self.register + self.count, other + 1))


class GridAddress(NamedTuple):
    """Where the grid operator's signal is, and what it means."""

    address: MqttAddress | ModbusAddress
    dimmed_w: int
    """The limit while a relay dims, and while any input is lost."""
    dims_when_on: bool


def _refuse(problem: str) -> NoReturn:
    raise InputError(problem)


class _Options:
    """The URL's query. It notes what was asked for, so that a misspelt option is not lost."""

    def __init__(self, query: str) -> None:
        # A plus stands for a space only in web forms.
        pairs = parse_qsl(query.replace("+", "%2B"), keep_blank_values=True)
        self._given = {name.lower(): value.strip() for name, value in pairs}
        self._known: dict[str, None] = {}
        if len(self._given) < len(pairs):
            _refuse("an option is given twice. Keep one of them.")

    def text(self, name: str) -> str | None:
        self._known[name] = None
        return self._given.get(name)

    def choice(self, name: str, *choices: str) -> str:
        given = self.text(name)
        if given is not None and given.lower() not in choices:
            _refuse(f"{name} must be {' or '.join(choices)}, not {given!r}")
        return (given or choices[0]).lower()

    def number(self, name: str, low: float, high: float) -> float | None:
        given = self.text(name)
        if given is None:
            return None
        try:
            value = float(int(given, 16) if given.lower().startswith("0x") else given)
        except (ValueError, OverflowError):
            value = math.nan
        if not low <= value <= high:
            _refuse(f"{name} must be a number from {low:g} to {high:g}, not {given!r}")
        return value

    def whole(self, name: str, high: int, default: Default) -> int | Default:
        value = self.number(name, 0, high)
        if value is not None and not value.is_integer():
            _refuse(f"{name} must be a whole number, not {value:g}")
        return default if value is None else int(value)

    def finish(self) -> None:
        for name in self._given.keys() - set(self._known):
            _refuse(f"unknown option {name!r}. The options are {', '.join(self._known)}.")


def addresses_of(
    site: Site, circuit: str, urls: Sequence[str]
) -> dict[str, MqttAddress | ModbusAddress]:
    """A circuit's meters, by the part that each measures."""
    addresses = {}
    for part, url in zip(LINES if len(urls) > 1 else [TOTAL], urls, strict=False):
        try:
            addresses[part] = parse_address(url, part, site.voltage_v)
        except InputError as error:
            where = f"the site file's meter of {Limit(circuit, part)}" if circuit else "--meter"
            raise InputError(f"{where}: {error}") from None
    return addresses


def parse_address(
    url: str, part: str = TOTAL, voltage_v: float = DEFAULT_VOLTAGE_V
) -> MqttAddress | ModbusAddress:
    """`part` is what the meter measures: the total, or a line."""
    parts, host, port = _split(url)
    options = _Options(parts.query)
    common = _common(options, host, port, parts, None if part == TOTAL else voltage_v)
    return _finished(common, options, parts, DEFAULT_REGISTERS[part])


def parse_grid_address(url: str) -> GridAddress:
    try:
        return _grid_address(url)
    except InputError as error:
        raise InputError(f"--grid-limit: {error}") from None


def _grid_address(url: str) -> GridAddress:
    parts, host, port = _split(url)
    options = _Options(parts.query)
    dimmed_kw = options.number("dim", 0, MAX_CAPACITY_KW)
    common = MeterAddress(host, port, _label(parts), None, "w", 1.0, is_standing=True)
    dims_when_on = True
    if dimmed_kw is None:
        common = replace(common, unit=options.choice("unit", "w", "kw"), scale=_scale(options))
        lost_kw = options.number("lost", 0, MAX_CAPACITY_KW)
        dimmed_kw = LEAST_GRID_LIMIT_KW if lost_kw is None else lost_kw
    else:
        common = replace(common, is_relay=True)
        dims_when_on = options.choice("active", "on", "off") == "on"
    address = _finished(common, options, parts, DEFAULT_REGISTERS[TOTAL])
    return GridAddress(address, watts_down(dimmed_kw), dims_when_on)


def _split(url: str) -> tuple[SplitResult, str, int]:
    """With the host and the port. No refusal repeats a password."""
    if not url.strip().isprintable():
        _refuse("it holds a control character, or bytes that are no text")
    if len(url) > LONGEST_URL:
        _refuse(f"it is longer than {LONGEST_URL} characters")
    # Otherwise the start of the password would pass for a port, and its rest for the topic.
    login = url.partition("://")[2].rpartition("@")[0]
    if ":" in login and set(login) & set("/?#"):
        _refuse("in a password, write / as %2F, ? as %3F and # as %23. Elsewhere, write @ as %40.")
    try:
        parts = urlsplit(url.strip())
        scheme = parts.scheme.removesuffix("+tcp").removesuffix("-tcp")
        port = parts.port
        host = (parts.hostname or "").encode("idna").decode()
    except ValueError:
        _refuse(f"cannot read the host and port. Write {EXAMPLES}.")
    if scheme not in PORTS or not host or " " in host or port == 0:
        _refuse(f"write {EXAMPLES}")
    if "#" in url:
        _refuse("a topic cannot hold the wildcard #. Anywhere else, write it as %23.")
    return parts, host, port or PORTS[scheme]


def _finished(
    common: MeterAddress, options: _Options, parts: SplitResult, register: int
) -> MqttAddress | ModbusAddress:
    address: MqttAddress | ModbusAddress
    if parts.scheme.startswith("modbus"):
        address = _modbus(common, options, parts, register)
    else:
        address = _mqtt(common, options, parts)
    options.finish()
    return address


def _label(parts: SplitResult) -> str:
    return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"


def _scale(options: _Options) -> float:
    scale = options.number("scale", -1e6, 1e6)
    if scale == 0:
        _refuse("scale cannot be 0. Use -1 for a meter that counts export as positive.")
    return scale or 1.0


def _common(
    options: _Options, host: str, port: int, parts: SplitResult, amp_w: float | None
) -> MeterAddress:
    scale = _scale(options)
    stated_range = options.number("range", 1, 1e8)
    # Many meters give amps without a sign, and a clamp that is put on backwards looks like export.
    export = ("ignored", "counted") if amp_w else ("counted", "ignored")
    return MeterAddress(
        host=host,
        port=port,
        label=_label(parts),
        amp_w=amp_w,
        unit=options.choice("unit", *(("a", "w", "kw") if amp_w else ("w", "kw"))),
        scale=scale,
        range_w=None if stated_range is None else stated_range * (amp_w or 1000),
        sees_cars=options.choice("cars", "included", "excluded") == "included",
        counts_export=options.choice("export", *export) == "counted",
        balanced=not amp_w and options.choice("lines", "unknown", "even") == "even",
    )


def _topic(text: str) -> str:
    if not 0 < len(text) <= 1000 or set(text) & set("+#\0"):
        _refuse("name one topic, without wildcards, as in mqtt://HOST/site/power")
    return text


def _mqtt(common: MeterAddress, options: _Options, parts: SplitResult) -> MqttAddress:
    tls = parts.scheme.startswith("mqtts")
    online = options.text("online")
    fields = [each.strip() for each in (options.text("field") or "").split(",")]
    return MqttAddress(
        **vars(common),
        topic=_topic(unquote(parts.path.removeprefix("/"))),
        fields=tuple(each for each in fields if each),
        online_topic=None if online is None else _topic(online),
        tls=tls,
        ca_file=options.text("ca") if tls else None,
        user=parts.username and unquote(parts.username),
        password=parts.password and unquote(parts.password),
    )


def _modbus(
    common: MeterAddress, options: _Options, parts: SplitResult, register: int
) -> ModbusAddress:
    if parts.path.strip("/") or parts.username:
        _refuse("a Modbus URL has no path or user. Write modbus://HOST?device=1&register=52.")
    if common.is_standing and not common.is_relay and options.text("table") in BIT_TABLES:
        _refuse("a single bit is a relay. Add the limit that it switches, as in dim=4.2")
    table = options.choice("table", *REGISTER_TABLES, *(BIT_TABLES if common.is_relay else ()))
    is_bit = table in BIT_TABLES
    address = ModbusAddress(
        **vars(common),
        register=options.whole("register", 65534, 0 if is_bit else register),
        scale_register=options.whole("scale_register", 65535, None),
        format=REGISTER_FORMATS[options.choice("type", *REGISTER_FORMATS)],
        table=table,
        low_word_first=options.choice("first", "high", "low") == "low",
        device=options.whole("device", 255, 1),
        interval_s=options.number("every", 0.05, 60) or 0.5,
    )
    fits = address.count < len(address.span) <= MOST_REGISTERS
    if address.scale_register is not None and not fits:
        _refuse("scale_register must lie outside the reading, and within 123 registers of it")
    return address
