"""Reads a site file. Whatever is wrong with one is refused with its place and the fix."""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path

from bitcharge.common.site.loads import LINES, ROOT_3, UNEVEN, pair_of
from bitcharge.common.site.section import EXAMPLE, Section, SiteText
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
from bitcharge.tables.toml import parse_toml

FORMAT = 1
MAX_BYTES = MEGABYTE // 2
MAX_CIRCUITS = 200
MAX_BAYS = 2_000
MAX_CIRCUIT_AMPS = 1_000_000
MAX_BAY_AMPS = 1_000
MAX_CONNECTOR = 99
VOLTAGE_RANGE_V = (100.0, 300.0)

_SITE_KEYS = ("format", "voltage", "neutral", "circuits", "bays")
_CIRCUIT_KEYS = ("parent", "amps", "kw", "imbalance_amps", "meter")
_BAY_KEYS = ("circuit", "wiring", "max_amps", "box", "connector", "fallback_amps", "owner")

_BETWEEN_TWO_LINES = re.compile("L[123]\\s*[-\u2010-\u2015\u2212]\\s*L[123]")
_LIST_OF_LINES = re.compile(r"(L[123][\s,_/]*)+")


def read_site(path: Path | str) -> Site:
    return parse_site(read_bytes(path, MAX_BYTES), str(path))


def parse_site(data: bytes, name: str) -> Site:
    content = decode(data, name).content
    top = Section(SiteText(name, content), (), parse_toml(content, name, EXAMPLE), _SITE_KEYS)
    if top.values.get("format", FORMAT) != FORMAT:
        raise top.wrong("format", f"this release reads format {FORMAT}. Upgrade bitcharge.")
    site = _grid(top)
    circuits = _circuits(top.sections("circuits", "circuit", _CIRCUIT_KEYS, MAX_CIRCUITS))
    site = replace(site, circuits=circuits)
    site = replace(site, bays=_bays(top.sections("bays", "bay", _BAY_KEYS, MAX_BAYS), site))
    _check_fallbacks(site, name)
    return site


def _grid(top: Section) -> Site:
    """The site without its circuits and bays."""
    neutral = top.switch("neutral", default=True)
    advice = " It is from line to neutral: 230 on a 400 V supply."
    if not neutral:
        advice = " With no neutral it is between two lines. A 400 V supply has a neutral."
    voltage_v = top.number("voltage", *VOLTAGE_RANGE_V, advice) or DEFAULT_VOLTAGE_V
    return Site(voltage_v if neutral else voltage_v / ROOT_3, neutral=neutral)


def _circuits(sections: Mapping[str, Section]) -> dict[str, Circuit]:
    """In the order of a printed tree."""
    circuits = {name: _circuit(name, section, sections) for name, section in sections.items()}
    ordered: dict[str, Circuit] = {}

    def descend(parent: str) -> None:
        for circuit in circuits.values():
            if circuit.parent == parent:
                ordered[circuit.name] = circuit
                descend(circuit.name)

    descend(WHOLE)
    unreached = [name for name in circuits if name not in ordered]
    if unreached:
        loop = _loop_above(unreached[0], circuits)
        fix = "Take the parent off the circuit that is fed from the grid."
        problem = f"the parents form a loop: {' -> '.join(loop)}. {fix}"
        raise sections[loop[0]].wrong("parent", problem)
    return ordered


def _loop_above(name: str, circuits: Mapping[str, Circuit]) -> list[str]:
    """It starts and ends with the same circuit."""
    chain = []
    while name not in chain:
        chain.append(name)
        name = circuits[name].parent
    return [*chain[chain.index(name) :], name]


def _circuit(name: str, section: Section, names: Collection[str]) -> Circuit:
    amps = _line_amps(section)
    kw = section.number("kw", 0, MAX_CAPACITY_KW)
    # Otherwise a file that was cut short just after a heading would lift that circuit's limit.
    if amps is None and kw is None:
        raise section.wrong("", "this circuit has no limit. Give its amps, its kw, or both.")
    meters = _meters(section)
    imbalance_amps = section.number("imbalance_amps", MIN_AMPS, MAX_CIRCUIT_AMPS)
    parent = section.circuit("parent", names) or WHOLE
    return Circuit(name, parent, amps, kw, imbalance_amps, meters)


def _line_amps(section: Section) -> tuple[float, ...] | None:
    value = section.values.get("amps")
    if value is None:
        return None
    lines = value if isinstance(value, list) else [value] * len(LINES)
    if len(lines) != len(LINES):
        raise section.wrong("amps", "give one number for all lines, or three, as in [63, 63, 50].")
    return tuple(section.as_number("amps", each, 0, MAX_CIRCUIT_AMPS) for each in lines)


def _meters(section: Section) -> tuple[str, ...]:
    value = section.values.get("meter", [])
    urls = value if isinstance(value, list) else [value]
    if len(urls) not in (0, 1, len(LINES)) or not all(isinstance(url, str) for url in urls):
        fix = "give one URL for the total watts, or three for the lines' amps."
        raise section.wrong("meter", fix)
    return tuple(urls)


def _bays(sections: Mapping[str, Section], site: Site) -> dict[str, Bay]:
    bays: dict[str, Bay] = {}
    bay_on_socket: dict[tuple[str, int], str] = {}
    for name, section in sections.items():
        bay = _bay(name, section, site)
        bays[name] = bay
        if bay.box is None:
            continue
        first = bay_on_socket.setdefault((bay.box, bay.connector), name)
        if first != name:
            raise section.wrong(
                "box",
                f"{first} and {name} are both on connector {bay.connector} of the box "
                f"{quote(bay.box)}. Give one of them another connector or box.",
            )
    return bays


def _bay(name: str, section: Section, site: Site) -> Bay:
    circuit = section.circuit("circuit", site.circuits)
    if circuit is None:
        fix = f'Add one, as in circuit = "{min(site.circuits)}".'
        raise section.wrong("", f"this bay has no circuit. {fix}")
    max_amps = section.number("max_amps", 0.1, MAX_BAY_AMPS) or DEFAULT_MAX_AMPS
    fallback_amps = section.number("fallback_amps", 0, max_amps) or 0.0
    if 0 < fallback_amps < MIN_AMPS:
        raise section.wrong("fallback_amps", f"no car charges under {MIN_AMPS} A. Give 0, or more.")
    box, connector = _socket(section)
    if box and max_amps < MIN_AMPS:
        raise section.wrong("max_amps", f"a wallbox cannot offer under {MIN_AMPS} A. Give more.")
    above = [site.circuits[each] for each in site.paths[circuit] if each != WHOLE]
    return Bay(
        name=name,
        circuit=circuit,
        wiring=_wiring(section, site.neutral),
        max_amps=max_amps,
        line_voltage_v=site.voltage_v,
        box=box,
        connector=connector,
        fallback_amps=fallback_amps,
        limits_imbalance=any(each.imbalance_amps is not None for each in above),
        neutral=site.neutral,
        owner=section.text("owner"),
    )


def _socket(section: Section) -> tuple[str | None, int]:
    """The bay's box, and its connector on that."""
    box = section.text("box")
    connector = section.number("connector", 1, MAX_CONNECTOR) or 1.0
    if not connector.is_integer():
        raise section.wrong("connector", "give a whole number.")
    if box and ("/" in box or not box.isprintable()):
        raise section.wrong("box", "give the wallbox's OCPP id: the last part of its URL.")
    return box, int(connector)


def _wiring(section: Section, neutral: bool) -> tuple[str, ...] | None:
    value = section.values.get("wiring")
    if value is None:
        return None
    text = fold(" ".join(map(str, value)) if isinstance(value, list) else str(value)).upper()
    lines = tuple(re.findall("L[123]", text))
    has_repeats = len(set(lines)) < len(lines)
    is_pair = _BETWEEN_TWO_LINES.fullmatch(text) is not None
    if has_repeats or not (is_pair or _LIST_OF_LINES.fullmatch(text)):
        raise section.wrong(
            "wiring",
            f"{quote(str(value))} is not a wiring. Name the line on each pin, once, as in "
            '"L2 L3 L1" or "L3". For one phase between two lines, write "L1-L2".',
        )
    if not neutral and len(lines) == 1:
        fix = 'Name the one on its N terminal too, as in "L1-L3".'
        raise section.wrong("wiring", f"with no neutral, a box needs two lines or three. {fix}")
    if is_pair or (not neutral and len(lines) == 2):
        return (pair_of(*lines),)
    return lines


def _check_fallbacks(site: Site, name: str) -> None:
    loads = site.by_circuit((bay.circuit, bay.fallback_load) for bay in site.bays.values())
    breakers = {limit: most_w for limit, most_w in site.limits.items() if limit.part not in UNEVEN}
    exceeded = site.exceeded(breakers, loads)
    if exceeded:
        raise InputError(
            f"{name}: the bays' fallback_amps together exceed the limit of {exceeded[0]}. "
            "Lower them, or give fewer bays a fallback."
        )
