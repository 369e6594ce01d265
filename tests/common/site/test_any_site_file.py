"""Every file under the size limit gives a site, or a quick and short refusal.

For a longer search, set TEST_EXAMPLES to some thousands.
"""

import os
import time

import pytest
from hypothesis import HealthCheck, given, seed, settings
from hypothesis import strategies as st

from bitcharge.common.site.site_file import MAX_BYTES, parse_site
from bitcharge.errors import InputError
from bitcharge.station.check import describe
from tests.common.site.test_site_file import SITE

EXAMPLES = int(os.environ.get("TEST_EXAMPLES", "150"))
ACCENTS = "\u0301\u0316"
"""Unicode sorts these, in a time that grows with the square of their number."""

HUGE = {
    "blank lines": ("\n" * 200_000 + SITE.replace("amps = 63", "ampz = 63"), "line 200004"),
    "spaces": (" " * 200_000 + SITE.replace("amps = 63", "ampz = 63"), "line 4"),
    "commas": (f"bays = [{'1,' * 20_000}]\n'{',' * 4000}x' = 1", "line 2"),
    "lines in a table": ("a = {" + "\n" * 50_000 + "}", "'a' is not a key"),
    "dotted key": (SITE + "a." * 30_000 + "a = 1", "over 16 parts (at line 16)"),
    "dotted heading": (SITE + "[" + '"a" . ' * 30_000 + "a]", "over 16 parts (at line 16)"),
    "curly dotted key": ("\u201ca\u201d." * 10_000 + "a = 1", "over 16 parts (at line 1)"),
    "long key": (SITE + f'"{ACCENTS * 100_000}" = 1', "over 4,096 characters"),
    "long key twice": (f"[{'a' * 100_000}]\n" * 2, "line 2"),
    "long text": (SITE.replace("63", f'"6{ACCENTS * 100_000}"'), "'amps' has over 4,096"),
    "hex number": (SITE.replace("63", "0x" + "f" * 5000), "1,000 digits (at line 4)"),
    "binary number": (SITE.replace("63", "0b" + "1" * 50_000), "1,000 digits (at line 4)"),
    "decimal number": (SITE.replace("63", "9" * 5000), "1,000 digits (at line 4)"),
    "large number": (SITE.replace("63", "0x" + "f" * 900), "plain number"),
    "nested lists": (SITE.replace("63", "[" * 100_000), "nested over 16 deep"),
    "nested tables": (SITE.replace("63", "{a.b.c.d=" * 200 + "1" + "}" * 200), "nested over 16"),
    "spaces in a wiring": (SITE.replace('"L3"', str(["L1", *[" " * 4000] * 100, "x"])), "line 15"),
}


@pytest.mark.parametrize("kind", HUGE)
def test_a_huge_mistake_is_refused_quickly(kind):
    text, cause = HUGE[kind]
    assert len(text.encode()) <= MAX_BYTES
    start_s = time.process_time()
    with pytest.raises(InputError) as refusal:
        parse_site(text.encode(), "site.toml")
    assert time.process_time() - start_s < 2
    assert cause in str(refusal.value) and len(str(refusal.value)) < 400


KEYS = st.sampled_from(
    "format voltage neutral circuits bays main east A1 parent amps kw imbalance_amps meter "  # noqa: SIM905
    'circuit wiring max_amps box connector fallback_amps "" Süd'.split()
)
PLAIN_VALUES = st.sampled_from(
    "0 -0.0 1 6 16 133 0.1 1e-320 1e6 1e999 nan 0xff 7,4 true False 07:00 2026-12-25 "  # noqa: SIM905
    '"main" "EAST" "" "L1" "L1-L2" "L3_L1" "L3,L1,L2" "\\u0000" "16A" "mqtt://a/b" '
    '"modbus://[" "modbus://a:99999" "http://a?scale=nan" "²"'.split()
)
VALUES = st.recursive(
    PLAIN_VALUES,
    lambda inner: (
        st.lists(inner, max_size=3).map(lambda values: f"[{', '.join(values)}]")
        | st.builds("{{ {} = {} }}".format, KEYS, inner)
    ),
    max_leaves=4,
)
SCRAPS = st.text("[]{}=.,#\"'\\\n `\u201c\u201d\u2018\u00a0\uff1d-L1", max_size=4) | st.text(
    max_size=3
)


@st.composite
def site_files(draw):
    """A good file with a few changes: to a value, by a new setting, or to any few characters."""
    lines = SITE.replace("{ ", "{\n").replace('", ', '",\n').splitlines()
    if draw(st.booleans()):
        lines = ["neutral = false", *(line.replace('"L3"', '"L3 L1"') for line in lines)]
    for _ in range(draw(st.integers(1, 3))):
        number = draw(st.integers(0, len(lines) - 1))
        line = lines[number]
        comma = "," if line.endswith(",") else ""
        cut = draw(st.integers(0, len(line)))
        changes = [
            f"{line.rpartition('=')[0]}= {draw(VALUES)}{comma}",
            f"{line}\n{draw(KEYS)} = {draw(VALUES)}{comma}",
            line[:cut] + draw(SCRAPS) + line[cut + 1 :],
        ]
        lines[number] = draw(st.sampled_from(changes))
    return "\n".join(lines).encode(draw(st.sampled_from(["utf-8", "utf-16", "cp1252"])), "replace")


@seed(1)
@settings(max_examples=EXAMPLES, deadline=None, database=None, suppress_health_check=HealthCheck)
@given(site_files() | st.binary(max_size=40))
def test_any_file_gives_a_site_that_can_be_checked_or_a_refusal(data):
    try:
        site = parse_site(data, "site.toml")
    except InputError as refusal:
        assert str(refusal).startswith("site.toml") and len(str(refusal)) < 400
        return
    assert site.bays and all(bay.circuit in site.circuits for bay in site.bays.values())
    assert all(most_w >= 0 for most_w in site.limits.values())
    try:
        assert len(list(describe(site))) > len(site.bays)
    except InputError as refusal:
        assert "meter" in str(refusal)
