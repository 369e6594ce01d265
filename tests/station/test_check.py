"""`station check`."""

from pathlib import Path

import pytest

from bitcharge.common.site.site_file import parse_site
from bitcharge.station.check import describe, warnings
from tests.support import run

EXAMPLE = Path(__file__).parents[2] / "examples" / "site.toml"


def site_of(wirings, main="", more="", top=""):
    bays = [f'B{at} = {{ circuit = "main", wiring = "{each}" }}' for at, each in enumerate(wirings)]
    text = "\n".join([top, "[circuits.main]", "amps = 32", main, "[bays]", *bays, more])
    return parse_site(text.replace(', wiring = ""', "").encode(), "site.toml")


def words(lines):
    return [" ".join(line.split()) for line in lines]


def test_the_example_prints_as_a_tree_with_no_warning():
    result = run("station", "check", EXAMPLE)
    lines = result.stdout.splitlines()
    assert result.returncode == 0 and "Warning" not in result.stdout
    assert [line for line in lines if len(line.split()) == 1] == ["main", "    garage", "    yard"]
    # Four bays of 16 A and three of 32 A on every line, and one more of 16 A on L3.
    assert "L1 limit 63 A its bays could draw 160 A" in words(lines)
    assert "L3 limit 63 A its bays could draw 176 A" in words(lines)
    assert "total limit 22 kW its bays could draw 69.9 kW" in words(lines)


def test_bays_between_two_lines_add_as_phasors():
    lines = words(describe(site_of(["L1-L2", "L3-L1"])))
    assert "L1 limit 32 A its bays could draw 27.7 A" in lines
    assert "L2 limit 32 A its bays could draw 16 A" in lines


def test_a_grid_with_no_neutral_is_told_in_its_own_figures():
    lines = words(describe(site_of(["L2 L3 L1", "L1 L2"], top="neutral = false")))
    assert lines[0].endswith("at 230 V between lines, with no neutral")
    assert "L1 limit 32 A its bays could draw 30.9 A" in lines
    assert "L3 limit 32 A its bays could draw 16 A" in lines
    assert "total no limit its bays could draw 10.1 kW" in lines
    assert "bay B0: L2 L3 L1, 16 A, one phase between L2 and L1" in lines


@pytest.mark.parametrize(("wiring", "is_doubted"), [("L1 L2 L3", True), ("L1-L2", False)])
def test_a_voltage_that_suggests_no_neutral_is_pointed_out(wiring, is_doubted):
    found = list(warnings(site_of([wiring] * 3, top="voltage = 133")))
    assert ["neutral = false" in warning for warning in found] == [True] * is_doubted


@pytest.mark.parametrize(
    ("wirings", "thin"),
    [
        (["", ""], "main (2 bays)"),
        (["L1", "L1", "L1 L2"], "main L2 (1 bay)"),
        (["L1-L2", "L1-L2", "L1-L2", "L2-L3"], "main L2-L3 (1 bay)"),
        (["L1", "L1", "L1"], None),
        (["", "L2 L3 L1", "L3 L1 L2"], None),
    ],
)
def test_thin_sums_are_named(wirings, thin):
    found = [warning.rpartition(": ")[2] for warning in warnings(site_of(wirings))]
    assert found == ([thin] if thin else [])


def test_the_bays_of_a_circuit_below_are_no_cover():
    below = "".join(f'E{at} = {{ circuit = "east" }}\n' for at in range(3))
    (warning,) = warnings(site_of([""], more=below + '[circuits.east]\nparent="main"\namps=16'))
    assert warning.endswith("main (1 bay)")


@pytest.mark.parametrize(
    ("meter", "hint"),
    [('"mqtt://a:secret@localhost/t"', "lines=even"), (["modbus://localhost"] * 3, "wiring")],
)
def test_a_meter_that_wastes_power_is_pointed_out_without_its_password(meter, hint):
    lines = list(describe(site_of([""] * 3, f"meter = {meter}")))
    assert hint in lines[-1] and "secret" not in "".join(lines)


@pytest.mark.parametrize(
    ("edit", "hint"),
    [
        ("amp = 32", "line 10"),
        ('amps = 32\nmeter = "modbus://localhost?regster=6"', "garage total"),
    ],
)
def test_a_wrong_file_is_refused_with_its_place(save, edit, hint):
    text = EXAMPLE.read_text().replace('parent = "main"\namps = 32', f'{edit}\nparent = "main"')
    result = run("station", "check", save(text, "site.toml"))
    assert (result.returncode, result.stdout) == (2, "")
    assert hint in result.stderr and "Traceback" not in result.stderr
