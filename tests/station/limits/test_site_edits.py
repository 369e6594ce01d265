"""The site file, changed while the station runs."""

import pytest

from bitcharge.common.site import load_site
from bitcharge.station.limits.files import site_file
from tests.station.web.client import fetch, metrics
from tests.support import free_port, wait_for

SITE = """
[bays]
A = { circuit = "east", wiring = "L1", max_amps = 32 }
[circuits.east]
parent = "main"
amps = 20
[circuits.main]
amps = 32
kw = 15
"""
WITH_B = SITE.replace("[bays]", '[bays]\nB = { circuit = "main", wiring = "L2" }')
AS_WRITTEN = {"east L1": 4600, "main L1": 7360, "main total": 15_000}


class Watched:
    def __init__(self, path):
        self.path, self.now_s = path, 0.0
        path.write_text(SITE)
        self.source = site_file(path, load_site(path))

    def run(self, text, reads=12):
        """Write, and give the limits of each read that follows, four to the second."""
        self.path.write_text(text)
        seen = []
        for _ in range(reads):
            limits, self.faults = self.source.read(self.now_s)
            seen.append({str(at): w for at, w in limits.items() if at.part in ("L1", "total")})
            self.now_s += 0.25
        return seen


@pytest.fixture
def file(tmp_path):
    return Watched(tmp_path / "site.toml")


def test_one_edit_lowers_at_once_and_raises_after_a_second(file):
    seen = file.run(SITE.replace("20", "10").replace("15", "18"), 5)
    lowered = AS_WRITTEN | {"east L1": 2300}
    assert seen == [lowered] * 4 + [lowered | {"main total": 18_000}]
    assert file.faults == ()


def test_a_limit_can_be_added_and_taken_away(file):
    added = file.run(SITE.replace("amps = 20", "amps = 20\nkw = 4"))
    assert added == [AS_WRITTEN | {"east total": 4000}] * 12
    assert file.run(SITE, 5) == [*added[:4], AS_WRITTEN]


@pytest.mark.parametrize(
    ("old", "new", "hint"),
    [
        ("kw = 15", "kw = lots", "not valid TOML"),
        ("kw = 15", "kv = 15", "not a key"),
        ('"L1"', '"L2"', "bay A needs a restart"),
        ("A = {", "B = {", "bay A needs a restart"),
        ('"L1",', '"L1", fallback_amps = 6,', "bay A needs a restart"),
        ('parent = "main"', "", "circuit east needs a restart"),
        ("kw = 15", "kw = 15\nimbalance_amps = 20", "circuit main needs a restart"),
        ("kw = 15", 'kw = 15\nmeter = "mqtt://a:secret@localhost/t"', "needs a restart"),
        ("[bays]", "voltage = 240\n[bays]", "the voltage needs a restart"),
    ],
)
def test_an_edit_that_cannot_apply_changes_nothing(file, old, new, hint):
    edited = SITE.replace(old, new).replace("amps = 20", "amps = 10").replace("= 32\n", "= 63\n")
    assert file.run(edited) == [AS_WRITTEN] * 12
    (fault,) = file.faults
    assert hint in fault and "site.toml" in fault and "secret" not in fault
    assert (file.run(SITE.replace("20", "25"))[-1]["east L1"], file.faults) == (5750, ())


def test_a_new_bay_counts_once_the_file_has_stood_still(file):
    file.run(WITH_B.replace(', wiring = "L2"', ""), 3)
    file.run(WITH_B, 4)
    assert list(file.source.site.bays) == ["A"]
    file.run(WITH_B)
    assert (file.source.site.bays["B"].wiring, file.faults) == (("L2",), ())
    file.run(SITE)
    assert "bay B needs a restart" in file.faults[0] and "B" in file.source.site.bays


def test_what_only_the_ev_client_needs_may_change(file):
    edited = SITE.replace("max_amps = 32", 'max_amps = 16, owner = "me", box = "X", connector = 2')
    assert (file.run(edited), file.faults) == ([AS_WRITTEN] * 12, ())


def test_an_edit_of_a_limit_leaves_the_site_as_it_is(file):
    running = file.source.site
    file.run(SITE.replace("20", "25"))
    assert file.source.site is running


def test_a_file_with_a_new_bay_that_is_cut_before_its_last_limit_adds_and_raises_nothing(file):
    assert file.run(WITH_B.removesuffix("kw = 15\n")) == [AS_WRITTEN] * 12
    assert "cut short" in file.faults[0] and "B" not in file.source.site.bays


def test_a_rewrite_that_dies_at_any_byte_never_raises(file):
    for length in range(len(SITE)):
        for seen in file.run(SITE[:length], 6):
            assert all(seen[name] <= most_w for name, most_w in AS_WRITTEN.items()), SITE[:length]
        assert file.run(SITE, 6)[-1] == AS_WRITTEN


def test_an_end_line_confirms_that_the_last_limit_was_deleted_on_purpose(file):
    assert file.run(SITE.replace("kw = 15\n", ""))[-1] == AS_WRITTEN
    assert "'# end'" in file.faults[0]
    assert "main total" not in file.run(SITE.replace("kw = 15", "# end"))[-1]


def test_a_running_station_follows_the_file_and_logs_a_bad_edit_once(site, save):
    path, port = save(SITE, "site.toml"), free_port()
    station = site.station("--site", path, "--http-port", port)
    ev = site.ev("--site", path, "--bay", "A")

    def gets(power_kw, limit):
        wait_for(lambda: power_kw - 0.05 < ev.kw <= power_kw, f"{power_kw} kW")
        wait_for(lambda: metrics(port).get(limit) == 1 == metrics(port)["binding_limits"], limit)

    gets(4.6, "line_binding=east=L1")
    assert "east (1 bay)" in station.log
    path.write_text(SITE.replace("20", "10").replace('"L1"', '"L2"'))
    wait_for(lambda: "needs a restart" in fetch(port, "/").text, "the fault")
    assert ev.kw > 4.5
    path.write_text(SITE.replace("20", "25"))
    gets(5.75, "line_binding=east=L1")
    path.write_text(SITE.replace("20", "25\nkw = 3"))
    gets(3, "circuit_binding=east")
    assert station.log.count("needs a restart") == 1
    assert "the limit of east L1 is now 25 A" in station.log


@pytest.mark.slow
def test_a_bay_that_was_turned_away_joins_once_the_station_s_file_has_it(site, save):
    path = save(SITE, "site.toml")
    station = site.station("--site", path)
    first = site.ev("--site", path, "--bay", "A")
    second = site.ev("--site", save(WITH_B, "more.toml"), "--bay", "B")
    wait_for(lambda: first.kw > 4.5 and "lacks this bay" in station.log, "the refusal")
    path.write_text(WITH_B)
    wait_for(lambda: second.kw > 3.6, "power for the new bay")
    assert first.kw > 4.5 and "took up 1 new bay" in station.log
