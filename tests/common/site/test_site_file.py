"""A site file reads the same however it was typed, and a wrong one is refused with its place."""

import re

import pytest

from bitcharge.common.site.site_file import MAX_BAYS, MAX_BYTES, MAX_CIRCUITS, parse_site, read_site
from bitcharge.errors import InputError

SITE = """voltage = 230  # It's "line to neutral".

[circuits.main]
amps = 63
kw = 40.5
meter = ["modbus://gw?register=6", "modbus://gw?register=8", "modbus://gw?register=10"]

[circuits.east]
parent = "main"
amps = [32, 32, 25]

[bays]
A1 = { circuit = "east", wiring = "L1 L2 L3", max_amps = 16, box = "garage", connector = 1 }
A2 = { circuit = "east", wiring = "L2 L3 L1", box = "garage", connector = 2, fallback_amps = 6 }
B1 = { circuit = "main", wiring = "L3", max_amps = 31.5 }
"""


def parse(text, encoding="utf-8"):
    site = parse_site(text.encode(encoding), "site.toml")
    return site.voltage_v, site.circuits, site.bays


def test_site_file_gives_its_circuits_and_bays():
    voltage_v, circuits, bays = parse(SITE)
    main, east = circuits.values()
    assert (voltage_v, main.amps, main.kw, len(main.meters)) == (230, (63, 63, 63), 40.5, 3)
    assert (east.parent, east.amps, east.kw) == ("main", (32, 32, 25), None)
    assert [
        (b.circuit, b.wiring, b.max_amps, b.box, b.connector, b.fallback_amps)
        for b in bays.values()
    ] == [
        ("east", ("L1", "L2", "L3"), 16, "garage", 1, 0),
        ("east", ("L2", "L3", "L1"), 16, "garage", 2, 6),
        ("main", ("L3",), 31.5, None, 1, 0),
    ]


def quoted(opening, closing):
    return re.sub(r'"([^"]*)"', rf"{opening}\1{closing}", SITE)


TYPED = {
    "English quotes": quoted("\u201c", "\u201d"),
    "German quotes": quoted("\u201e", "\u201c"),
    "French quotes": quoted("\u00ab\u00a0", "\u00a0\u00bb"),
    "single quotes": quoted("\u2018", "\u2019"),
    "one curly quote": SITE.replace('"east",', '"east\u201d,'),
    "non-breaking spaces": SITE.replace(" ", "\u00a0"),
    "decimal commas": SITE.replace(".5", ",5"),
    "no spaces": SITE.replace(", ", ",").replace(" = ", "="),
    "code fence": f"```toml\n{SITE}```\n",
    "indented": SITE.replace("\n", "\n\t "),
    "Windows": "\ufeff" + SITE.replace("\n", "\r\n"),
    "broken inline tables": SITE.replace("{ ", "{\n ")
    .replace('", ', '", # Why.\n')
    .replace(" }", ",\n}"),
    "capitals": SITE.replace("max_amps", "Max-Amps").replace("[bays]", "[Bays]"),
    "other spellings": SITE.replace('"L2 L3 L1"', '["l2", "l3", "l1"]').replace('"main"', '"Main"'),
    "quoted numbers": SITE.replace("63", '"63"').replace("40.5", '"40,5"'),
    "units": SITE.replace("63", '"63 A"').replace("40.5", '"40.5kW"').replace("230", '"230 V"'),
}


@pytest.mark.parametrize("way", TYPED)
def test_site_reads_the_same_however_it_was_typed(way):
    assert parse(TYPED[way]) == parse(SITE)


@pytest.mark.parametrize("encoding", ["utf-16", "cp1252"])
def test_site_reads_the_same_in_any_encoding(encoding):
    text = TYPED["English quotes"].replace("B1", '"Süd"')
    assert parse(text, encoding) == parse(SITE.replace("B1", "Süd"))


@pytest.mark.parametrize(
    ("old", "new", "line", "fix"),
    [
        ("voltage = 230", "voltage = 400", 1, "230 on a 400 V supply"),
        ("voltage = 230", "neutral = 0", 1, "true or false"),
        ("voltage = 230", "neutral = false\nvoltage = 400", 2, "between two lines"),
        ("voltage = 230", "neutral = false", 15, "two lines or three"),
        ("voltage = 230", "format = 2", 1, "Upgrade"),
        ("amps = 63", "ampz = 63", 4, "Did you mean amps?"),
        ("amps = 63", "amps = 63\nAMPS = 32", 4, "given twice"),
        ("amps = 63", "amps = -1", 4, "from 0 to"),
        ("amps = 63", "amps = nan", 4, "plain number"),
        ("amps = 63", "amps = true", 4, "plain number"),
        ("amps = 63", 'amps = "63 kW"', 4, "plain number"),
        ("amps = 63", "amps = 63 A", 4, "not valid TOML"),
        ("amps = 63", 'parent = "east"', 4, "main -> east -> main"),
        ("kw = 40.5", "kw = 1,250", 5, "like 1234.5"),
        ("kw = 40.5", 'kw = "1,250"', 5, "plain number"),
        ("kw = 40.5", "imbalance_amps = 2", 5, "from 6 to"),
        ('"modbus://gw?register=6", ', "", 6, "one URL"),
        ("amps = [32, 32, 25]", "", 8, "Give its amps"),
        ('parent = "main"', 'parent = "mian"', 9, "Did you mean main?"),
        ("[32, 32, 25]", "[32, 32]", 10, "or three"),
        ('"L1 L2 L3"', '"L1 L1 L3"', 13, "each pin, once"),
        ("max_amps = 16", "max_amps = 5", 13, "under 6 A"),
        ("connector = 1", "connector = 1.5", 13, "whole number"),
        ('"garage", connector = 1', '"ws://a/b"', 13, "last part of its URL"),
        ('"garage", connector = 1', "[]", 13, "text in quotes"),
        ("connector = 2", "connector = 1", 14, "A1 and A2 are both on connector 1"),
        ("fallback_amps = 6", "fallback_amps = 3", 14, "Give 0, or more"),
        ("fallback_amps = 6", "fallback_amps = 20", 14, "from 0 to 16"),
        ('circuit = "main", ', "", 15, "Add one"),
        ('circuit = "main"', 'circuit = "roof"', 15, "The circuits are east, main"),
        ("B1 = {", "B1 = 5 #", 15, "must be a table"),
        ("B1", '""', 12, "cannot name a bay"),
        ("B1", "A1", 15, "not valid TOML"),
    ],
)
def test_wrong_site_is_refused_with_its_line_and_the_fix(old, new, line, fix):
    with pytest.raises(InputError, match=rf"^site\.toml.*line {line}\b") as refusal:
        parse(SITE.replace(old, new, 1))
    assert fix in str(refusal.value)


def test_lines_keep_their_numbers_after_a_broken_inline_table():
    with pytest.raises(InputError, match="line 17,"):
        parse(SITE.replace("A1 = {", "A1 = {\n\n").replace("B1 =", "B1"))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "has no circuits"),
        (SITE.partition("[bays]")[0], "has no bays"),
        (SITE.replace("[32, 32, 25]", "5"), "fallback_amps together exceed"),
        (SITE + "".join(f"[circuits.c{n}]\n" for n in range(MAX_CIRCUITS)), "at most 200 circuits"),
        (SITE + "".join(f"c{n} = {{}}\n" for n in range(MAX_BAYS)), "at most 2,000 bays"),
        (SITE + "#" * MAX_BYTES, "limit of 0.5 MB"),
    ],
    ids=lambda value: value[-20:],
)
def test_site_that_is_wrong_as_a_whole_is_refused_with_the_cause(save, text, cause):
    with pytest.raises(InputError, match=cause):
        read_site(save(text))
