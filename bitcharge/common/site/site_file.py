"""Reads a site file. Whatever is wrong with one is refused with its place and the fix."""

import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from bitcharge.common.site.loads import LINES, PAIRS, UNEVEN
from bitcharge.common.site.wiring import (
    DEFAULT_MAX_AMPS,
    DEFAULT_VOLTAGE_V,
    MIN_AMPS,
    WHOLE,
    Bay,
    Circuit,
    Site,
)
from bitcharge.common.units import MAX_CAPACITY_KW
from bitcharge.errors import InputError
from bitcharge.tables.text import MEGABYTE, decode, fold, quote, read_bytes
from bitcharge.tables.toml import known_key, parse_toml, suggestion

FORMAT = 1
MAX_BYTES = MEGABYTE // 2
MAX_CIRCUITS, MAX_BAYS = 200, 2_000
MAX_NAME_CHARACTERS = 64
MAX_CIRCUIT_AMPS, MAX_BAY_AMPS = 1_000_000, 1_000
VOLTAGE_RANGE_V = (100.0, 300.0)

_SITE_KEYS = ("format", "voltage", "circuits", "bays")
_CIRCUIT_KEYS = ("parent", "amps", "kw", "imbalance_amps", "meter")
_BAY_KEYS = ("circuit", "wiring", "max_amps", "box", "connector", "fallback_amps")
_EXAMPLE = (
    "Write a circuit as [circuits.main] and amps = 63, "
    'and a bay under [bays] as A1 = { circuit = "main" }.'
)


def read_site(path: Path | str) -> Site:
    return parse_site(read_bytes(path, MAX_BYTES), str(path))


def parse_site(data: bytes, name: str) -> Site:
    content = decode(data, name).content
    top = _Table(name, content, "", parse_toml(content, name, _EXAMPLE), _SITE_KEYS)
    if top.values.get("format", FORMAT) != FORMAT:
        raise top.wrong("format", f"this release reads format {FORMAT}. Upgrade bitcharge.")
    voltage_v = top.number(
        "voltage", *VOLTAGE_RANGE_V, " It is from line to neutral: 230 on a 400 V supply."
    )
    voltage_v = voltage_v or DEFAULT_VOLTAGE_V
    circuits = _circuits(top.tables("circuits", "circuit", _CIRCUIT_KEYS, MAX_CIRCUITS))
    bays = _bays(top.tables("bays", "bay", _BAY_KEYS, MAX_BAYS), circuits, voltage_v)
    for bay in bays.values():
        if _limits_imbalance(circuits, bay.circuit):
            bays[bay.name] = replace(bay, limits_imbalance=True)
    site = Site(voltage_v, circuits, bays)
    _check_fallbacks(site, name)
    return site


class _Table:
    """One table of the file, which knows where it stands."""

    def __init__(
        self, file: str, content: str, place: str, values: object, known: Collection[str]
    ) -> None:
        self._file, self._content, self._place = file, content, place
        self.values: dict[str, Any] = {}
        if not isinstance(values, dict):
            raise self.wrong("", f"this must be a table. {_EXAMPLE}")
        for key, value in values.items():
            if (spelled := known_key(key, known)) is None:
                raise self.wrong(
                    key, f"{quote(key)} is not a key. {suggestion(key, known, 'keys')}"
                )
            if spelled in self.values:
                raise self.wrong(key, f"{spelled} is given twice. Keep one.")
            self.values[spelled] = value

    def wrong(self, key: str, problem: str) -> InputError:
        # The parser keeps no positions, so the line is found again by its words.
        at = 0
        for word in filter(None, (*self._place.split(".", 1), key)):
            pattern = rf"^(?:[^#\n]*[\[.{{,])?\s*[\"']?{re.escape(word)}[\"']?\s*[=.\]]"
            if found := re.compile(pattern, re.MULTILINE | re.IGNORECASE).search(self._content, at):
                at = self._content.rfind("\n", 0, found.end()) + 1
        place = ".".join(filter(None, (self._place, key if key in self.values else "")))
        line = self._content.count("\n", 0, at) + 1
        return InputError(f"{self._file}, line {line}{place and f' ({place})'}: {problem}")

    def tables(self, key: str, noun: str, known: Collection[str], most: int) -> dict[str, "_Table"]:
        found = self.values.get(key)
        if not found or not isinstance(found, dict):
            raise InputError(f"{self._file} has no {key}. {_EXAMPLE}")
        if len(found) > most:
            raise self.wrong(key, f"a site has at most {most:,} {key}, not {len(found):,}.")
        for name in found:
            if not (name.strip() and name.isprintable() and len(name) <= MAX_NAME_CHARACTERS):
                rule = f"Use 1 to {MAX_NAME_CHARACTERS} printable characters."
                raise self.wrong(key, f"{quote(name)} cannot name a {noun}. {rule}")
        return {
            name: _Table(self._file, self._content, f"{key}.{name}", values, known)
            for name, values in found.items()
        }

    def number(self, key: str, low: float, high: float, advice: str = "") -> float | None:
        if key not in self.values:
            return None
        return self.checked(key, self.values[key], low, high, advice)

    def checked(self, key: str, value: object, low: float, high: float, advice: str = "") -> float:
        # In quotes, a number may have its unit, and a comma that cannot be for thousands.
        unit = {"kw": "kw", "voltage": "v"}.get(key, "a")
        text = re.sub(r",(?=\d\d?\b)", ".", fold(str(value)).removesuffix(unit))
        with suppress(ValueError):
            if low <= (number := float(text)) <= high:
                return number
        raise self.wrong(key, f"give a plain number from {low:,.10g} to {high:,.10g}.{advice}")

    def text(self, key: str) -> str | None:
        value = self.values.get(key)
        if value is not None and (type(value) not in (str, int) or not str(value).strip()):
            raise self.wrong(key, "give a text in quotes.")
        return None if value is None else str(value).strip()

    def circuit(self, key: str, circuits: Collection[str]) -> str | None:
        name = self.text(key)
        if name is None or name in circuits:
            return name
        if len(alike := [each for each in circuits if fold(each) == fold(name)]) == 1:
            return alike[0]
        fix = suggestion(name, circuits, "circuits")
        raise self.wrong(key, f"there is no circuit {quote(name)}. {fix}")


def _circuits(tables: Mapping[str, _Table]) -> dict[str, Circuit]:
    """In the order of a printed tree."""
    circuits = {name: _circuit(name, table, tables) for name, table in tables.items()}
    ordered: dict[str, Circuit] = {}

    def descend(parent: str) -> None:
        for circuit in circuits.values():
            if circuit.parent == parent:
                ordered[circuit.name] = circuit
                descend(circuit.name)

    descend(WHOLE)
    if chain := [name for name in circuits if name not in ordered][:1]:
        while chain[-1] not in chain[:-1]:
            chain.append(circuits[chain[-1]].parent)
        loop = " -> ".join(chain[chain.index(chain[-1]) :])
        fix = "Take the parent off the circuit that is fed from the grid."
        raise tables[chain[-1]].wrong("parent", f"the parents form a loop: {loop}. {fix}")
    return ordered


def _circuit(name: str, table: _Table, names: Collection[str]) -> Circuit:
    amps = table.values.get("amps")
    if isinstance(amps, list) and len(amps) != len(LINES):
        raise table.wrong("amps", "give one number for all lines, or three, as in [63, 63, 50].")
    if amps is not None:
        lines = amps if isinstance(amps, list) else [amps] * len(LINES)
        amps = tuple(table.checked("amps", each, 0, MAX_CIRCUIT_AMPS) for each in lines)
    kw = table.number("kw", 0, MAX_CAPACITY_KW)
    # Otherwise a file that was cut short just after a heading would lift that circuit's limit.
    if amps is None and kw is None:
        raise table.wrong("", "this circuit has no limit. Give its amps, its kw, or both.")
    meter = table.values.get("meter", [])
    meters = tuple(meter if isinstance(meter, list) else [meter])
    if len(meters) not in (0, 1, len(LINES)) or not all(type(url) is str for url in meters):
        raise table.wrong(
            "meter", "give one URL for the total watts, or three for the lines' amps."
        )
    imbalance_amps = table.number("imbalance_amps", MIN_AMPS, MAX_CIRCUIT_AMPS)
    return Circuit(name, table.circuit("parent", names) or WHOLE, amps, kw, imbalance_amps, meters)


def _limits_imbalance(circuits: Mapping[str, Circuit], name: str) -> bool:
    while name != WHOLE and circuits[name].imbalance_amps is None:
        name = circuits[name].parent
    return name != WHOLE


def _bays(
    tables: Mapping[str, _Table], circuits: Collection[str], voltage_v: float
) -> dict[str, Bay]:
    bays: dict[str, Bay] = {}
    sockets: dict[tuple[str, int], str] = {}
    for name, table in tables.items():
        bay = bays[name] = _bay(name, table, circuits, voltage_v)
        if bay.box and (other := sockets.setdefault((bay.box, bay.connector), name)) != name:
            raise table.wrong(
                "box",
                f"{other} and {name} are both on connector {bay.connector} of the box "
                f"{quote(bay.box)}. Give one of them another connector or box.",
            )
    return bays


def _bay(name: str, table: _Table, circuits: Collection[str], voltage_v: float) -> Bay:
    if (circuit := table.circuit("circuit", circuits)) is None:
        raise table.wrong(
            "", f'this bay has no circuit. Add one, as in circuit = "{min(circuits)}".'
        )
    max_amps = table.number("max_amps", 0.1, MAX_BAY_AMPS) or DEFAULT_MAX_AMPS
    fallback_amps = table.number("fallback_amps", 0, max_amps) or 0.0
    if 0 < fallback_amps < MIN_AMPS:
        raise table.wrong("fallback_amps", f"no car charges under {MIN_AMPS} A. Give 0, or more.")
    box, connector = table.text("box"), table.number("connector", 1, 99) or 1.0
    if not connector.is_integer():
        raise table.wrong("connector", "give a whole number.")
    if box and ("/" in box or not box.isprintable()):
        raise table.wrong("box", "give the wallbox's OCPP id: the last part of its URL.")
    if box and max_amps < MIN_AMPS:
        raise table.wrong("max_amps", f"a wallbox cannot offer under {MIN_AMPS} A. Give more.")
    return Bay(
        name, circuit, _wiring(table), max_amps, voltage_v, box, int(connector), fallback_amps
    )


def _wiring(table: _Table) -> tuple[str, ...] | None:
    if (value := table.values.get("wiring")) is None:
        return None
    text = fold(" ".join(map(str, value)) if isinstance(value, list) else str(value)).upper()
    text = re.sub("\\s*[-\u2010-\u2015\u2212]\\s*", "-", text)
    if pairs := [pair for pair in PAIRS if sorted(pair.split("-")) == sorted(text.split("-"))]:
        return (pairs[0],)
    pins = tuple(re.findall("L[123]", text))
    if re.fullmatch(r"(L[123][\s,_/]*)+", text) and len(set(pins)) == len(pins):
        return pins
    raise table.wrong(
        "wiring",
        f"{quote(str(value))} is not a wiring. Name the line on each pin, once, as in "
        '"L2 L3 L1" or "L3". For one phase between two lines, write "L1-L2".',
    )


def _check_fallbacks(site: Site, name: str) -> None:
    loads = site.by_circuit((bay.circuit, bay.fallback_load) for bay in site.bays.values())
    breakers = {limit: most_w for limit, most_w in site.limits.items() if limit.part not in UNEVEN}
    if over := site.exceeded(breakers, loads):
        raise InputError(
            f"{name}: the bays' fallback_amps together exceed the limit of {over[0]}. "
            "Lower them, or give fewer bays a fallback."
        )
